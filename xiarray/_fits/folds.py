"""Which rows a fit learns from, and which it is scored on."""

from typing import NamedTuple, Self

from .._backend import Array, Backend
from .._sums.sample import Sample

FOLDS = 5


class Subset(NamedTuple):
    """Some rows of each sample. Spare slots keep the shapes fixed, and have a weight of 0."""

    rows: Array
    weights: Array

    @classmethod
    def evenly(cls, be: Backend, start: Array, size: Array, most: Array | int, limit: int) -> Self:
        """At `most` so many of the `size` rows from `start` on. No sample wants over `limit`."""
        taken = be.xp.minimum(size, most)
        slots = be.arange(be.loops.capacity(taken, limit))
        rows = start + (2 * slots + 1) * size // (2 * be.xp.maximum(taken, 1))
        return cls(be.xp.where(slots < taken, rows, 0), be.to_real(slots < taken))

    def of(self, be: Backend, table: Array) -> Array:
        """Its rows of a `table`, (samples, rows, columns), with zeros in the spare slots."""
        return be.take_rows(table, self.rows) * self.weights[..., None]


class Folds(NamedTuple):
    """The rows, sorted by fold and within each by group."""

    be: Backend
    order: Array
    number: Array  # The fold at each position.
    edges: Array  # (samples, FOLDS + 1): where each starts, and the count.

    @classmethod
    def of(cls, be: Backend, sample: Sample, first_rows: Array) -> Self:
        """Deal the groups in turn. Each row names its group by the first row of that."""
        is_first = first_rows == be.arange(first_rows.shape[-1])
        dealt = be.take(be.cumsum(be.to_index(is_first)) - 1, first_rows) % FOLDS
        fold, by_group = sample.masked(be, dealt, FOLDS), be.sorting.argsort(first_rows)
        number, by_fold = be.sorting.sort_with_order(be.take(fold, by_group))
        edges = be.sorting.searchsorted(number, be.arange(FOLDS + 1) + 0 * sample.count)
        return cls(be, be.take(by_group, by_fold), number, edges)

    def training(self, fold: int, most: int) -> Subset:
        """At `most` so many rows of the other folds."""
        be, n, count = self.be, self.order.shape[-1], self.edges[:, -1:]
        start, stop = (be.loops.cut(self.edges, fold + step, 1) for step in (0, 1))
        others = Subset.evenly(be, stop, count - (stop - start), most, min(most, n))
        return others._replace(rows=be.take(self.order, others.rows % count))

    def held_out(self, fold: int) -> Array:
        """The rows of `fold`, and then any others, up to the length of the longest fold."""
        be, n = self.be, self.order.shape[-1]
        slots = be.arange(be.loops.capacity(self.edges[:, 1:] - self.edges[:, :-1], n))
        return be.take(self.order, be.xp.minimum(be.loops.cut(self.edges, fold, 1) + slots, n - 1))

    def joined(self, held_out: Array) -> Array:
        """From the `held_out` rows of a table for each fold, stacked, to the table of all rows."""
        be, xp, (_, samples, slots, columns) = self.be, self.be.xp, held_out.shape
        fold = xp.minimum(self.number, FOLDS - 1)
        slot = xp.minimum(be.arange(fold.shape[-1]) - be.take(self.edges, fold), slots - 1)
        end_to_end = xp.reshape(xp.moveaxis(held_out, 0, 1), (samples, -1, columns))
        return be.take_rows(end_to_end, be.sorting.unsort(self.order, fold * slots + slot))
