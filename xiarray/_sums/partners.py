"""Sums over the pairs of rows that share a slice of x, but not a group."""

from typing import NamedTuple, Self

from .._backend import Array, Arrays, Backend
from .ranks import Segments, argsort_again, lagged
from .response import Response, kernel_of, sort_response
from .sample import Sample
from .slices import work_of_kernel


class PartnerSums(NamedTuple):
    """For each row, sums over its partners: the rows of its slice that are in other groups."""

    partners: Array
    distance: Array  # Of half the mean of (I_j - I_k)² over the thresholds.
    balance: Array  # How many come later in the order of y, less how many come earlier.
    slices: Array  # The number of its slice.
    # For each slice, its rows, and their totals of the first two. Some slices may be empty.
    totals: Arrays


class Streaks(NamedTuple):
    """Ranks of a numeric column, in which a streak of rows from one group counts once.

    A slice of these holds several groups even if the column is constant within each.
    """

    ranks: Array  # Twice the mid-rank, less that of the median. Tied rows stay together.
    count: Array
    ties: Array  # For each row, in any order: how many other streaks share its value, as floats.

    def squared_lags(self, be: Backend, sample: Sample, widths: Array) -> Array:
        """Up to a factor, in slices of each of `widths`. Ties have no lag."""
        whole = (be.to_real(widths) + 1) ** 2
        if be.loops.holds_nowhere(self.ties > 0):
            return whole
        left = be.xp.maximum(whole.T[..., None] - self.ties**2, 0.0)
        return sample.mean(be, left)[..., 0].T


class AcrossGroups(NamedTuple):
    """The samples, with all rows in the order of y."""

    be: Backend
    sample: Sample
    response: Response
    groups: Segments
    group: Array  # The number of each row's group.

    @classmethod
    def of(cls, be: Backend, sample: Sample) -> Self:
        """Sort by y, and find the groups."""
        response = sort_response(be, sample)
        groups = Segments.of_labels(be, sample, be.take(sample.groups, response.order))
        return cls(be, sample, response, groups, groups.row_numbers(be))

    def streaks(self, values: Array) -> Streaks:
        """For one of the sample's predictors."""
        be, sample, sorting = self.be, self.sample, self.be.sorting
        values = be.take(values, self.response.order)
        order = argsort_again(be, self.groups.order, values)
        is_new, group = sorting.changes(be.take(values, order)), be.take(self.group, order)
        start, stop = sorting.run_bounds(sample.masked(be, is_new, True))
        # Ties between groups have no order, so no streak runs on into them or out of them.
        is_mixed = be.take(group, start) != be.take(group, stop - 1)
        begins = sorting.changes(group) | (is_new & (is_mixed | lagged(be, is_mixed)))
        number = be.cumsum(be.to_index(sample.masked(be, begins, False)))
        first, last, count = be.take(number, start), be.take(number, stop - 1), number[:, -1:]
        ranks = sorting.unsort(order, first + last - count - 1)
        return Streaks(ranks, count, be.to_real(last - first))

    def numbered(self, labels: Array) -> Array:
        """Numbers from 0 for `labels` of any type, which are in the order of y."""
        return Segments.of_any_labels(self.be, self.sample, labels).row_numbers(self.be)

    def partner_sums(self, labels: Array) -> PartnerSums:
        """The sums over each row's slice, less those over the part that is in its own group.

        The `labels` of the slices are whole numbers, from 0 to about the number of rows at most.
        """
        be, sorting, sample = self.be, self.be.sorting, self.sample
        if loops := be.compiled(__name__, work_of_kernel(labels)):
            rows = labels, self.response.start, self.group
            found, totals = loops.partner_sums(*rows, sample.count, sample.nominal)
            return PartnerSums(found[0], found[1], found[2], labels, tuple(totals))
        slices = Segments.of_any_labels(be, sample, labels)
        numbers, is_new = slices.row_numbers(be), sorting.changes(slices.number)
        order = argsort_again(be, self.groups.order, numbers)
        own = self._within(order, is_new | sorting.changes(be.take(self.group, order)))
        whole = self._within(slices.order, is_new)
        partners, distance, balance = (
            sample.masked(be, a - b) for a, b in zip(whole, own, strict=True)
        )
        totals = (slices.sums(be, be.take(each, slices.order)) for each in (partners, distance))
        return PartnerSums(partners, distance, balance, numbers, (slices.sizes, *totals))

    def _within(self, order: Array, begins: Array) -> Arrays:
        """The sums over all rows of a run."""
        be = self.be
        runs = Segments.of(be, self.sample, begins, order)
        own, products = kernel_of(be, self.response).sums_in_classes(runs)
        rows, diagonal = (be.take(a, runs.number) for a in (runs.sizes, runs.sums(be, own)))
        sums = rows, (rows * own + diagonal) / 2 - products, rows - 1 - 2 * runs.earlier(be)
        return tuple(be.sorting.unsort(order, each) for each in sums)
