"""Orders, ranks and segments of rows, with padding kept last."""

import math
from typing import NamedTuple, Self

from .._backend import RANDOM_LIMIT, Array, Arrays, Backend
from .sample import Sample

# On more values, the work saved by knowing of no ties outweighs one wait for a device.
_WORTH_A_WAIT = 2**16


class Ranking(NamedTuple):
    """A stable order, and the run of equal values around each position in it."""

    order: Array
    start: Array  # How many values are smaller.
    stop: Array  # How many are no larger.
    tied: bool  # False only if nothing is tied, so that `start` is 0, 1, 2, ...


class Segments(NamedTuple):
    """Rows that are summed together: a run of ties, a class, a group or a slice.

    Each is a range of positions in `order`. Padding is a last segment, and counts as empty.
    """

    order: Array  # The row at each position; `None` if the rows lie in order already.
    number: Array  # The segment at each position.
    edges: Array  # (samples, segments + 1): where each starts, and the end.
    sizes: Array  # (samples, segments), as floats.

    @classmethod
    def of(cls, be: Backend, sample: Sample, begins: Array, order: Array = None) -> Self:
        """From flags on the positions at which a segment begins."""
        if sample.valid is not None:
            begins = sample.masked(be, begins, be.arange(begins.shape[-1]) == sample.count)
        edges = counted_positions(be, begins, sample.count)[0]
        sizes = be.to_real(edges[:, 1:] - edges[:, :-1])
        return cls(order, be.cumsum(be.to_index(begins)) - 1, edges, sizes)

    @classmethod
    def of_labels(cls, be: Backend, sample: Sample, labels: Array) -> Self:
        """One for each label. The order is stable, and padding must hold the largest label."""
        order, begins = sort_runs(be, sample, labels)
        return cls.of(be, sample, run_flags(be, order, begins), order)

    @classmethod
    def of_any_labels(cls, be: Backend, sample: Sample, labels: Array) -> Self:
        """The same where padding repeats the label of a real row."""
        if sample.valid is not None:
            labels = sample.masked(be, labels, be.extremes(labels)[1])
        return cls.of_labels(be, sample, labels)

    def occupied(self, be: Backend) -> Array:
        """How many are not empty, as a float."""
        return be.to_real(be.count(self.sizes > 0))

    def inverse_sizes(self, be: Backend) -> Array:
        """1 / size, or 0."""
        return be.xp.where(self.sizes > 0, 1 / self.sizes, 0.0)

    def earlier(self, be: Backend) -> Array:
        """At each position, how many rows of its segment come before it, as floats."""
        return be.to_real(be.arange(self.number.shape[-1]) - be.take(self.edges, self.number))

    def sums(self, be: Backend, values: Array) -> Array:
        """From `values` by position, (samples, n) or (samples, features, n), to each segment's."""
        running = take_features(be, be.cumsum(values, initial=True), self.edges)
        return running[..., 1:] - running[..., :-1]

    def centred(self, be: Backend, features: Array) -> Array:
        """`features` by position, less their means in each segment."""
        means = self.sums(be, features) / be.xp.maximum(self.sizes, 1.0)[:, None, :]
        return features - take_features(be, means, self.number)

    def row_numbers(self, be: Backend) -> Array:
        """The segment of each row, with the rows as they came."""
        return be.sorting.unsort(self.order, self.number)

    def at_rows(self, be: Backend, values: Array) -> Array:
        """From one of `values` for each segment to one for each row."""
        return be.sorting.unsort(self.order, be.take(values, self.number))

    def totals(self, be: Backend, values: Array) -> Array:
        """For each row, the sum of the rows' `values` over its segment."""
        return self.at_rows(be, self.sums(be, be.take(values, self.order)))


def sort_runs(be: Backend, sample: Sample, values: Array) -> tuple[Array, Array | None]:
    """The stable order, and flags where runs begin in it; `None` if nothing is tied.

    Each row of padding is a run of its own.
    """
    order, begins = be.sorting.sort_runs(values)
    worth_a_look = be.is_eager and not be.on_host and math.prod(values.shape) > _WORTH_A_WAIT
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


def centred_ranks(be: Backend, sample: Sample, values: Array) -> Array:
    """Twice each row's mid-rank, less that of the median, in row order. They are whole numbers."""
    order, start, stop, _ = rank(be, sample, values)
    return be.sorting.unsort(order, start + stop - sample.count)


def joint_classes(be: Backend, columns: Arrays) -> Array:
    """For each row, one label for its combination of the columns' labels."""
    sorting, labels = be.sorting, columns[0]
    for column in columns[1:]:
        order = sorting.argsort(column)
        order = argsort_again(be, order, labels)
        begins = sorting.changes(be.take(labels, order)) | sorting.changes(be.take(column, order))
        labels = sorting.unsort(order, be.cumsum(be.to_index(begins)))
    return labels


def take_features(be: Backend, values: Array, indices: Array) -> Array:
    """`Backend.take` for `values` that may have an axis of features in the middle."""
    if values.ndim == 2:
        return be.take(values, indices)
    if indices.shape[0] == 1:
        return be.xp.take(values, indices[0, :], axis=-1)
    if values.shape[0] == 1:
        found = be.xp.take(values[0, ...], be.xp.reshape(indices, (-1,)), axis=-1)
        return be.xp.moveaxis(be.xp.reshape(found, (-1, *indices.shape)), 0, 1)
    shape = *values.shape[:-1], indices.shape[-1]
    return be.xp.take_along_axis(values, be.xp.broadcast_to(indices[:, None, :], shape), axis=-1)


class PredictorOrder(NamedTuple):
    """The rows in the order of x."""

    order: Array
    begins: Array | None  # Where runs of tied x begin; `None` if ties do not matter.


def order_predictor(
    be: Backend, sample: Sample, x: Array, ties: str, noise: Array | None = None
) -> PredictorOrder:
    """Sort `x`. Ties go by the random integers `noise`, or else as the option `ties` says."""
    argsort = be.sorting.argsort
    if noise is not None:
        shuffle = argsort(sample.masked(be, noise[:, : x.shape[-1]], RANDOM_LIMIT))
        return PredictorOrder(be.take(shuffle, argsort(be.take(x, shuffle))), None)
    if ties == "stable":
        return PredictorOrder(argsort(x), None)
    return PredictorOrder(*sort_runs(be, sample, x))


def argsort_again(be: Backend, order: Array, keys: Array) -> Array:
    """The order of `keys`, with ties left as they are in `order`."""
    return be.take(order, be.sorting.argsort(be.take(keys, order)))


def least_within(be: Backend, labels: Array, values: Array) -> Array:
    """For each row, the least of `values` over the rows with its label."""
    order = argsort_again(be, be.sorting.argsort(values), labels)
    start = be.sorting.run_bounds(be.sorting.changes(be.take(labels, order)))[0]
    return be.sorting.unsort(order, be.take(values, be.take(order, start)))


def first_rows(be: Backend, labels: Array) -> Array:
    """For each row, the first that has its label."""
    return least_within(be, labels, be.xp.broadcast_to(be.arange(labels.shape[-1]), labels.shape))


def counted_positions(be: Backend, flags: Array, fill: Array) -> tuple[Array, Array]:
    """`Sorting.positions`, kept no longer than it need be, and how many flags hold."""
    count = be.count(flags)
    length = be.loops.capacity(count, flags.shape[-1]) + 1
    return be.xp.asarray(be.sorting.positions(flags, fill)[:, :length], copy=True), count


def lagged(be: Backend, values: Array) -> Array:
    """The entry before each along the last axis, with 0 before the first."""
    return be.xp.concat([be.xp.zeros_like(values[:, :1]), values[:, :-1]], axis=-1)
