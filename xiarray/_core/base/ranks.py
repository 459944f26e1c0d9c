"""Orders, ranks and runs of tied values, with padding kept last."""

import math
from typing import NamedTuple, Self

from ..._backend import Array, Arrays, Backend
from .sample import Sample

# On more values, the work saved by knowing of no ties outweighs one wait for a device.
_WORTH_A_WAIT = 2**16


class Ranking(NamedTuple):
    """A stable order, and the run of equal values around each position in it."""

    order: Array
    start: Array  # How many values are smaller.
    stop: Array  # How many are no larger.
    tied: bool  # False only if nothing is tied, so that `start` is 0, 1, 2, ...


class Runs(NamedTuple):
    """The runs of equal values in a sorted column."""

    number: Array  # The run of each row.
    edges: Array  # (samples, runs + 1): where each run starts, and the end.
    sizes: Array  # (samples, runs), as floats; 0 for padding and for runs past the last.
    inverse: Array  # 1 / size, or 0.

    @classmethod
    def of(cls, be: Backend, sample: Sample, begins: Array) -> Self:
        """From flags on the rows at which a run begins."""
        xp, (samples, n) = be.xp, begins.shape
        edges = be.sorting.counted_positions(begins, be.full((samples, 1), n, be.index))[0]
        rows = sample.rows_before(be, edges)
        sizes = be.to_real(rows[:, 1:] - rows[:, :-1])
        inverse = xp.where(sizes > 0, 1 / sizes, 0.0)
        return cls(be.cumsum(be.to_index(begins)) - 1, edges, sizes, inverse)

    def sums(self, be: Backend, terms: Array) -> Array:
        """The sum of the rows' `terms` over each run, as (samples, runs)."""
        running = be.take(be.cumsum(terms, initial=True), self.edges)
        return running[:, 1:] - running[:, :-1]

    def earlier(self, be: Backend) -> Array:
        """For each row, how many rows of its run come before it, as floats."""
        return be.to_real(be.arange(self.number.shape[-1]) - be.take(self.edges, self.number))


def sort_runs(be: Backend, sample: Sample, values: Array) -> tuple[Array, Array | None]:
    """The stable order, and flags where runs begin in it; `None` if nothing is tied.

    Each row of padding is a run of its own.
    """
    order, begins = be.sorting.sort_runs(values)
    worth_a_look = be.can_read and not be.on_host and math.prod(values.shape) > _WORTH_A_WAIT
    if worth_a_look and sample.valid is None and bool(be.xp.all(begins)):
        return order, None
    return order, None if begins is None else sample.masked(be, begins, True)


def run_flags(be: Backend, order: Array, begins: Array | None) -> Array:
    """The flags from `sort_runs`, written out where it gave `None`."""
    return be.full(order.shape, True, be.xp.bool) if begins is None else begins


def rank(be: Backend, sample: Sample, values: Array) -> Ranking:
    """Sort each sample's `values`."""
    order, begins = sort_runs(be, sample, values)
    if begins is None:
        positions = be.arange(values.shape[-1] + 1)
        return Ranking(order, positions[:, :-1], positions[:, 1:], False)
    return Ranking(order, *be.sorting.run_bounds(begins), True)


def mid_rank(be: Backend, smaller: Array, no_larger: Array, count: Array) -> Array:
    """The mid-rank over n, in (0, 1), from how many of `count` values are smaller and no larger."""
    return be.to_real(smaller + no_larger) / (2 * be.to_real(count))


def mid_ranks(be: Backend, sample: Sample, ranking: Ranking) -> Array:
    """Each row's `mid_rank`, in row order. Padding gets 1/2."""
    middle = mid_rank(be, ranking.start, ranking.stop, sample.count)
    return sample.masked(be, be.sorting.unsort(ranking.order, middle), 0.5)


def joint_classes(be: Backend, columns: Arrays) -> Array:
    """For each row, one label for its combination of the columns' labels."""
    sorting, labels = be.sorting, columns[0]
    for column in columns[1:]:
        order = sorting.argsort(column)
        order = sorting.argsort_again(order, labels)
        begins = sorting.changes(be.take(labels, order)) | sorting.changes(be.take(column, order))
        labels = sorting.unsort(order, be.cumsum(be.to_index(begins)))
    return labels
