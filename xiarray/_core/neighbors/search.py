"""Who is near: by a sort on one axis, a tree on the host, or tiles of all distances."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self

from ..._backend import Array, Arrays, Backend
from ..base.vectors import coordinate_count, squares_to, take_points

# With more one-hot coordinates than this, a tree is slower than comparing all pairs. A tree
# degrades with the dimension; the limit is a judgement, and not a measured crossover.
MOST_INDICATORS = 256
# From so many independent numeric coordinates on, a tree visits most rows, and a matrix product is
# quicker. But real coordinates are seldom independent, so a tree keeps the long samples.
_MANY_COORDINATES, _ROWS_TO_A_COORDINATE = 12, 1000
# A row that is alone in its classes is equally near to all that differ in one, and a tree is slow
# to list them. This bounds the share of such rows times the classes of a column.
_MOST_TIED = 3


class Axis(NamedTuple):
    """A column of one sample, (1, n), or a vector: numbers, or with `levels` codes of classes."""

    values: Array
    levels: int


def suits_tree(be: Backend, n: int, numbers: int, levels: Sequence[int]) -> bool:
    """Whether a k-d tree is the way to search so many numbers, and classes with these `levels`."""
    is_wide = numbers >= _MANY_COORDINATES and n <= _ROWS_TO_A_COORDINATE * numbers
    counts = [count for count in levels if count]
    share_alone = math.exp(-n / math.prod(counts))
    has_many_ties = share_alone * sum(counts) > _MOST_TIED * len(counts)
    takes_all_pairs = (is_wide or has_many_ties) and n * n <= (be.settings.max_pairs or n * n)
    return sum(counts) <= MOST_INDICATORS and not takes_all_pairs


def tolerance(be: Backend) -> float:
    """Distances this close, relatively, are tied: rounding must not pick the neighbour."""
    return 1e-9 if be.has_float64 else 1e-5


class Space(NamedTuple):
    """The predictors of one sample, with the Euclidean distance."""

    axes: Sequence[Axis]
    unit: Array  # A class's indicator is 0 or this.
    valid: Array | None

    @property
    def n(self) -> int:
        """The rows."""
        return int(self.axes[0].values.shape[-1])

    @property
    def is_line(self) -> bool:
        """Whether a sort can search it."""
        return len(self.axes) == 1 and self.axes[0].values.ndim == 2

    def has_tree(self, be: Backend) -> bool:
        """Whether a k-d tree searches it."""
        numbers = sum(coordinate_count(values) for values, levels in self.axes if not levels)
        suits = suits_tree(be, self.n, numbers, [axis.levels for axis in self.axes])
        return suits and be.on_host and self.valid is None and not self.is_line

    def points(self, be: Backend) -> Array:
        """The rows as (n, coordinates), with classes coded one-hot."""
        columns = [
            be.to_real(be.to_index(values) == be.arange(levels).T) * self.unit
            if levels
            else be.xp.reshape(values, (-1, self.n))
            for values, levels in self.axes
        ]
        return be.xp.concat(columns, axis=0).T

    def squared_distances(self, be: Backend) -> Callable[[Array], Array]:
        """A function from rows to those from each to all, (rows, n). To itself it is infinite."""

        def across_classes(values: Array, at: Array) -> Array:
            return be.to_real(values[:, None, :] != at[:, :, None]) * (2 * self.unit**2)

        parts = [
            (values, partial(across_classes, values) if levels else squares_to(be, values))
            for values, levels in self.axes
        ]

        def of_rows(rows: Array) -> Array:
            own = be.arange(self.n) == rows.T
            squares = sum(part(take_points(be, values, rows))[0, ...] for values, part in parts)
            return be.xp.where(own if self.valid is None else own | ~self.valid, be.xp.inf, squares)

        return of_rows


class Line(NamedTuple):
    """One axis, sorted. Each array is (1, n).

    A row's sure neighbours are nearer than its k-th, and its tied ones are as near. Each kind lies
    in one stretch around it.
    """

    order: Array
    start: Array  # The run of equal values around each position.
    stop: Array
    before: Array  # How many sure neighbours lie on each side.
    after: Array
    first: Array  # The stretch of those that are sure or tied, and of the row itself.
    end: Array

    @classmethod
    def of(cls, be: Backend, space: Space, k: int) -> Self:
        """For `k` neighbours."""
        xp, ((values, levels),), valid = be.xp, space.axes, space.valid
        values, n = be.to_real(values), values.shape[-1]
        values = values if valid is None else xp.where(valid, values, xp.inf)
        order, positions = be.sorting.argsort(values), be.arange(n)
        values, count = be.take(values, order), n if valid is None else be.count(valid)

        def within(flags: Array) -> Array:
            return xp.sum(be.to_index(flags[1:, :]), axis=0, keepdims=True)

        def tile(own: Array, at: Array) -> Arrays:
            def distances(others: Array) -> Array:
                gaps = xp.abs(be.take(values, be.clip(others, 0, n - 1)) - at)
                gaps = be.to_real(gaps > 0) if levels else gaps
                return xp.where((others >= 0) & (others < count) & (own < count), gaps, xp.inf)

            steps = be.arange(k + 1).T
            left, right = distances(own - steps), distances(own + steps)
            radius = xp.min(xp.maximum(left, xp.flip(right, axis=0)), axis=0, keepdims=True)
            sure = (within(side < radius * (1 - tolerance(be))) for side in (left, right))
            tied = (within(side <= radius * (1 + tolerance(be))) for side in (left, right))
            return radius, *sure, *tied

        length = be.loops.tile_length(n, k + 1)
        radius, before, after, back, on = be.loops.map_tiles(tile, (positions, values), length)
        start, stop = be.sorting.run_bounds(be.sorting.changes(values))
        first = be.take(start, xp.maximum(positions - back, 0))
        end = be.take(stop, xp.minimum(positions + on, n - 1))
        if levels:  # All other classes are equally far.
            first, end = xp.where(radius > 0, 0, first), xp.where(radius > 0, count, end)
        return cls(order, start, stop, before, after, first, end)
