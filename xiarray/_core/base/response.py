"""The sorted response: its order, and its empirical distribution."""

from typing import NamedTuple

from ..._backend import Array, Backend
from .ranks import rank
from .sample import Sample, complete_sample


class Response(NamedTuple):
    """The entries of y in ascending order. A run of equal entries is a level.

    Usually each row is an entry. A sparse column leaves out most of its zeros, and for rows in
    chunks an entry is a whole block of rows. For padding, `start` and `stop` equal `count`.
    """

    order: Array  # The row of each entry.
    start: Array  # How many rows are smaller.
    stop: Array  # How many are no larger.
    tied: bool  # False only if each row has a value of its own.
    count: Array
    n: Array  # The count, as a float.
    nominal: bool  # Whether the order of the levels means nothing.

    def sizes(self, be: Backend) -> Array:
        """At the last entry of each level, how many rows it has; 0 at the other entries."""
        if not self.tied:
            return self.stop - self.start
        is_last = be.xp.roll(be.sorting.changes(self.start), -1, axis=-1)
        return be.xp.where(is_last, self.stop - self.start, 0)

    def F(self, be: Backend) -> Array:
        """F_i, the share of rows with Y_k <= Y_i."""
        # A compiler may turn n / n into n * (1 / n), which need not be 1.
        return be.xp.where(self.stop < self.count, be.to_real(self.stop) / self.n, 1.0)

    def dF(self, be: Backend) -> Array:
        """The share of the thresholds at each entry; 0 where F = 1."""
        return be.to_real(self.threshold_counts(be)) / self.n

    def threshold_counts(self, be: Backend, strict: bool = False) -> Array:
        """The w_t of (Q.1): at the end of each level but the top one, how many rows it has.

        If `strict`, as in Chatterjee's coefficient, the rows of the next level up count instead.
        """
        xp, sizes = be.xp, self.sizes(be)
        if strict:
            sizes = xp.where(sizes > 0, xp.roll(self.stop - self.start, -1, axis=-1), 0)
        return xp.where(self.stop < self.count, sizes, 0)


def sort_response(be: Backend, sample: Sample) -> Response:
    """Sort each sample's y."""
    order, start, stop, tied = rank(be, sample, sample.y)
    start, stop = sample.rows_before(be, start), sample.rows_before(be, stop)
    return Response(
        order, start, stop, tied, sample.count, be.to_real(sample.count), sample.nominal
    )


def sort_columns(be: Backend, values: Array, rows: Array | None = None, n: int = 0) -> Response:
    """The same for complete columns, (columns, entries), each taken as an ordered response.

    With `rows`, each column has `n` rows, and `values` holds those that `rows` names: all that are
    not zero, and at least one that is.
    """
    xp, sample = be.xp, complete_sample(be, be.orderable(values))
    response = sort_response(be, sample)
    if rows is None:
        return response
    absent, negative, zero = n - values.shape[-1], be.count(sample.y < 0), be.count(sample.y == 0)
    positions, (order, start, stop, *_) = be.arange(values.shape[-1]), response
    return response._replace(
        order=be.take(rows, order),
        start=xp.where(positions >= negative + zero, start + absent, start),
        stop=xp.where(positions >= negative, stop + absent, stop),
        tied=True,
        count=sample.count + absent,
        n=response.n + absent,
    )
