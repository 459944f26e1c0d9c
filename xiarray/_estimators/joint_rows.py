"""Several predictors as one table in an order of its own, and which rows belong together."""

import itertools
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

from .._backend import Array, Arrays, Backend
from .._sums.features import numbers_by_size
from .._sums.ranks import argsort_again, centred_ranks, first_rows, joint_classes
from .._sums.response import Response, sort_response
from .._sums.sample import Sample, coordinate_count, take_points
from .repeated_rows import merged_groups, read_rows, tied_rows

# The square of a number below this prime fits in 32 bits. The factor is its golden section.
_PRIME, _FACTOR = 46337, 28638


class JointReading(NamedTuple):
    """What the columns show of how the rows were made."""

    groups: Array  # As `first_rows`.
    repeats: Array  # Whether those are repeated rows that no one named.
    patterns: Array  # (samples, columns): the `pattern` of each column's `Reading`.
    codes: Array  # The same for whether its values were read as those.
    even_columns: Array  # How many of those `may_be_design`.

    @property
    def is_design(self) -> Array:
        """In a design, the last digits of one input can fix the first digits of another."""
        return self.even_columns > 1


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
        ranked = (
            sample.by_coordinate(be, partial(centred_ranks, be), x) for x in (*numeric, *labels)
        )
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

    def read_columns(self) -> JointReading:
        """Each numeric column is read as it would be alone. With `groups`, none is."""
        be, xp, count, groups = self.be, self.be.xp, self.sample.count, self.sample.groups
        alone = xp.broadcast_to(be.arange(self.cells.shape[-1]), self.cells.shape)
        patterns = be.full((count.shape[0], self.ranks.shape[0]), 0.0)
        found = JointReading(alone, count < 0, patterns, patterns > 0, 0 * count)
        if groups is not None or not self.numbers.shape[0]:
            return found if groups is None else found._replace(groups=first_rows(be, groups))

        def with_column(number: int, found: JointReading) -> JointReading:
            x, labels = self.numbers[number, ...], found.groups
            reading = read_rows(be, x, self.response)
            return JointReading(
                be.loops.when(reading.repeats, partial(self.with_ties, labels, x), labels),
                found.repeats | reading.repeats,
                be.loops.paste(found.patterns, number, reading.pattern),
                be.loops.paste(found.codes, number, reading.codes),
                found.even_columns + be.to_index(reading.may_be_design),
            )

        return be.loops.fold(self.numbers.shape[0], with_column, found)

    def with_ties(self, labels: Array, x: Array) -> Array:
        """The groups of `labels`, joined where their rows may repeat each other in `x`."""
        be = self.be
        return merged_groups(be, labels, tied_rows(be, x, self.response), self.sample.count)

    def alike_in_cells(self, index: Array, labels: Array) -> Array:
        """`index`, equal to the last digit in the equal rows of a group. Padding comes last."""
        found = self.be.take(
            index, first_rows(self.be, joint_classes(self.be, (self.cells, labels)))
        )
        return self.sample.masked(self.be, found, self.be.xp.inf)


def _cells(be: Backend, sample: Sample, ranks: Array) -> Array:
    """For each row, its combination of values as a number from 1, in lexicographic order."""

    def with_column(number: int, labels: Array) -> Array:
        has_ties = be.extremes(labels)[1] < labels.shape[-1]
        finer = partial(joint_classes, be, (labels, ranks[number, ...]))
        return be.loops.when(has_ties, finer, labels)

    return be.loops.fold(ranks.shape[0], with_column, be.full(sample.y.shape, 1, be.index))
