"""Sums within slices: the classes that come from cutting the ranks of one numeric x evenly."""

from typing import NamedTuple, Self

from ..._backend import Array, Backend
from ..base.response import Response
from ..summaries.of_ranks import ResponseMoments


class SliceSums(NamedTuple):
    """Sums over the rows that are not alone in their slice, each as (samples, widths).

    Each width is cut twice, half a slice apart, and the sums run over both cuts.
    """

    rows: Array
    slices: Array
    H: Array  # Of H_kk, which is what a row adds to n S.
    distance: Array  # Of half the mean distance between a row's rank in y and those of its slice.
    differing: Array  # Of half the share of its slice that has another y.


class Slices(NamedTuple):
    """The ranks of x and y, with the rows in the order of y. Widths are even numbers of rows."""

    be: Backend
    response: Response
    moments: ResponseMoments
    ranks: Array  # Twice the mid-rank of x, less that of the median. Tied rows stay together.

    @classmethod
    def of(cls, be: Backend, response: Response, moments: ResponseMoments, x: Array) -> Self:
        """`x` has each row's `mid_rank`."""
        n = response.n
        return cls(be, response, moments, be.to_index(be.xp.round(x * (2 * n) - n)))

    def sums(self, widths: Array) -> SliceSums:
        """For `widths` of shape (samples, widths)."""
        rows = self.ranks, self.response.start, self.moments.H
        return self._sums(rows, widths, self.response.tied)

    def mean_lags(self, widths: Array) -> Array:
        """For each width, the mean distance in the ranks of x between two rows of one slice."""
        be, count = self.be, self.response.count
        is_row = be.arange(self.ranks.shape[-1]) < count
        ranks = be.sorting.sort(be.xp.where(is_row, self.ranks, count))
        sums = self._sums((ranks, ranks + count, be.to_real(is_row)), widths, tied=False)
        return sums.distance / sums.rows

    def labels(self, width: Array) -> Array:
        """Each row's slice in one cut. Padding gets a slice of its own, the last."""
        return self.be.numerics.slice_labels(self.ranks, self.response.count, width, width)

    def conditional_variance(self, width: Array) -> Array:
        """`RowValues.conditional_variance`, with each row's slice as its neighbours."""
        be, xp, labels = self.be, self.be.xp, self.labels(width)
        earlier = be.sorting.earlier_equals(labels)
        later = xp.flip(be.sorting.earlier_equals(xp.flip(labels, axis=-1)), axis=-1)
        others = earlier + later
        # A threshold that passes a row parts it from the later rows, and joins it to the earlier.
        passed = be.cumsum((later - earlier) / xp.maximum(others, 1.0))
        counted = be.count((others > 0) & (be.arange(labels.shape[-1]) < self.response.count))
        return be.take(passed, self.response.stop - 1) / be.to_real(xp.maximum(counted, 1))

    def _sums(self, rows: tuple[Array, Array, Array], widths: Array, tied: bool) -> SliceSums:
        xp, count = self.be.xp, widths.shape[-1]
        both = xp.concat([widths, widths], axis=-1)
        offsets = xp.concat([widths, 2 * widths], axis=-1)
        sums = self.be.numerics.slice_sums(rows, self.response.count, both, offsets, tied)
        return SliceSums(*(each[:, :count] + each[:, count:] for each in sums))
