"""Several predictors as one table in an order of its own, and which rows belong together."""

import itertools
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

from .._backend import Array, Arrays, Backend
from .._sums.features import numbers_by_size
from .._sums.ranks import argsort_again, first_rows, joint_classes, rank
from .._sums.response import Response, sort_response
from .._sums.sample import Sample, coordinate_count, take_points
from .repeated_rows import merged_groups, read_rows, tied_rows

# The square of a number below this prime fits in 32 bits. The factor is its golden section.
_PRIME, _FACTOR = 46337, 28638


class JointRows(NamedTuple):
    """The samples with their rows sorted by y, and where that ties, by a hash of the predictors.

    So nothing that follows depends on the order in which the rows came.
    """

    be: Backend
    sample: Sample  # The classes of a nominal y are numbered by their size.
    order: Array
    response: Response
    # (columns, samples, n): twice each mid-rank, less that of the median. Classes come last.
    ranks: Array
    numbers: Array  # The same for the values of the numeric columns.
    cells: Array  # A label that only rows which are equal in every predictor share.

    @classmethod
    def of(cls, be: Backend, sample: Sample, classes: tuple[bool, ...]) -> Self:
        """`classes` says which coordinates hold them."""
        xp, shape = be.xp, (-1, *sample.y.shape)
        starts = itertools.accumulate(map(coordinate_count, sample.predictors), initial=0)
        each = [(x, classes[start]) for x, start in zip(sample.predictors, starts, strict=False)]
        numeric = [x for x, is_class in each if not is_class]
        labels = [numbers_by_size(be, sample, x) for x, is_class in each if is_class]
        ranked = (sample.by_coordinate(be, partial(_ranks, be), x) for x in (*numeric, *labels))
        ranks = xp.concat([xp.reshape(x, shape) for x in ranked])
        y = numbers_by_size(be, sample, sample.y) if sample.nominal else sample.y

        # The hash ignores the order and the direction of the columns.
        sizes, cells = xp.abs(ranks) % _PRIME, _cells(be, sample, ranks)
        hashes = xp.sum(sizes * sizes % _PRIME * _FACTOR % _PRIME, axis=0) % _PRIME
        order = be.sorting.argsort(cells if sample.groups is None else sample.groups)
        for keys in (cells, sample.masked(be, hashes, _PRIME), y):
            order = argsort_again(be, order, keys)

        def ordered(*arrays: Array) -> Arrays:
            return tuple(None if a is None else take_points(be, a, order) for a in arrays)

        y, groups, ranks, cells = ordered(y, sample.groups, ranks, cells)
        numbers = [xp.reshape(be.to_real(x), shape) for x in ordered(*numeric)]
        numbers = xp.concat(numbers) if numbers else ranks[:0, ...]
        own = replace(sample, predictors=ordered(*sample.predictors), y=y, groups=groups)
        return cls(be, own.with_own_status(), order, sort_response(be, own), ranks, numbers, cells)

    def repeats_in_columns(self) -> Arrays:
        """The `first_rows` of the groups that repeats in the numeric columns make; whether there
        are any; and the `pattern` of a design in each column, as (samples, columns).
        """
        be, xp, count, columns = self.be, self.be.xp, self.sample.count, self.numbers.shape[0]
        alone = xp.broadcast_to(be.arange(self.cells.shape[-1]), self.cells.shape)
        state = alone, count < 0, be.full((count.shape[0], self.ranks.shape[0]), 0.0)

        def with_column(number: int, state: Arrays) -> Arrays:
            (labels, repeats, patterns), x = state, self.numbers[number, ...]
            reading = read_rows(be, x, self.response)
            labels = be.loops.when(reading.repeats, lambda: self.with_ties(labels, x), labels)
            pattern = xp.broadcast_to(reading.pattern, count.shape)
            return labels, repeats | reading.repeats, be.loops.paste(patterns, number, pattern)

        return be.loops.fold(columns, with_column, state) if columns else state

    def with_ties(self, labels: Array, x: Array) -> Array:
        """The groups of `labels`, joined where their rows may repeat each other in `x`."""
        be = self.be
        return merged_groups(be, labels, tied_rows(be, x, self.response), self.sample.count)

    def cells_repeat(self, index: Array) -> Array:
        """Whether equal rows are more alike in y than their neighbours along an `index` are."""
        be, (order, begins) = self.be, self.be.sorting.sort_runs(index)
        if begins is None:
            return self.sample.count < 0
        # As whole numbers, cells with many rows each are codes.
        whole = be.sorting.unsort(order, be.cumsum(be.to_index(begins)))
        reading = read_rows(be, whole, self.response)
        return reading.repeats if self.numbers.shape[0] else reading.repeats & ~reading.may_be_codes

    def alike_in_cells(self, index: Array, labels: Array) -> Array:
        """`index`, equal to the last digit in the equal rows of a group. Padding comes last."""
        found = self.be.take(
            index, first_rows(self.be, joint_classes(self.be, (self.cells, labels)))
        )
        return self.sample.masked(self.be, found, self.be.xp.inf)


def _ranks(be: Backend, sample: Sample, x: Array) -> Array:
    order, start, stop, _ = rank(be, sample, x)
    return be.sorting.unsort(order, start + stop - sample.count)


def _cells(be: Backend, sample: Sample, ranks: Array) -> Array:
    """Numbers from 1, in the order of a dictionary."""

    def with_column(number: int, labels: Array) -> Array:
        has_ties = be.extremes(labels)[1] < labels.shape[-1]
        finer = partial(joint_classes, be, (labels, ranks[number, ...]))
        return be.loops.when(has_ties, finer, labels)

    return be.loops.fold(ranks.shape[0], with_column, be.full(sample.y.shape, 1, be.index))
