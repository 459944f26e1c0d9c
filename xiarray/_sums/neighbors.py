"""Nearest neighbours, and the sum in (N.1) over them."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

from .._backend import RANDOM_LIMIT, Array, Arrays, Backend
from .kdtree import choose_slots, tree_neighbors, tree_ties
from .sample import coordinate_count, squares_to, take_points

# Who is near: by a sort on one axis, a tree on the host, or tiles of all distances.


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
    in one range around it.
    """

    order: Array
    start: Array  # The run of equal values around each position.
    stop: Array
    before: Array  # How many sure neighbours lie on each side.
    after: Array
    first: Array  # The range of those that are sure or tied, and of the row itself.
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


# The sum in (N.1), as its exact mean over all choices among equally near neighbours.
#
# Each of those counts by its chance of being chosen. The rows at one point are summed together.


def drop(be: Backend, R: Array, other: Array, nominal: bool) -> Array:
    """How far the rank falls from a row to another. For a nominal y, 1 if their classes differ."""
    return be.to_real(other != R if nominal else be.xp.maximum(R - other, 0))


def mean_drops(be: Backend, space: Space, R: Array, k: int, nominal: bool) -> Array:
    """The sum of `drop` over the rows and over the `k` neighbours of each, as (1, 1)."""
    if space.has_tree(be):
        order, start, batches = tree_ties(be, space.points(be), k, tolerance(be))
        points = _RowsByPoint.of(be, start, be.take(R, order), nominal)
        return sum(
            be.sum(chance * points.drops(be, be.take(points.R, rows), first, end))
            for rows, first, end, chance in batches
        )
    each = (_on_line if space.is_line else _by_tiles)(be, space, R, k, nominal)
    return be.sum(each if space.valid is None else be.xp.where(space.valid, each, 0.0))


class _RowsByPoint(NamedTuple):
    """The rows by their point, and by rank at each. Searches in that order stay in the cache."""

    start: Array  # The first position of each row's point.
    R: Array
    running: Array  # The running sum of R less the least at its point.
    nominal: bool

    @classmethod
    def of(cls, be: Backend, start: Array, R: Array, nominal: bool) -> Self:
        """From `R` in an order that puts equal points together, and where each point starts."""
        R = be.to_index(be.sorting.sort_within(start, R))
        return cls(start, R, be.cumsum(be.to_real(R - be.take(R, start)), initial=True), nominal)

    def drops(self, be: Backend, R: Array, first: Array, end: Array) -> Array:
        """The sum of `drop` from each of `R` to the rows of a point, from `first` to `end`."""
        R = be.to_index(R)
        lower = _search_within(be, self.start, self.R, first, R)
        if self.nominal:
            alike = _search_within(be, self.start, self.R, first, R + 1) - lower
            return be.to_real(end - first - alike)
        to_least = be.to_real(lower - first) * be.to_real(R - be.take(self.R, first))
        return to_least - (be.take(self.running, lower) - be.take(self.running, first))


def _on_line(be: Backend, space: Space, R: Array, k: int, nominal: bool) -> Array:
    """Each row's sum of drops, (1, n), for a space of one axis."""
    xp, n = be.xp, R.shape[-1]
    order, start, stop, before, after, first, end = Line.of(be, space, k)
    R, positions, steps = be.take(R, order), be.arange(n), be.arange(k).T + 1
    offsets = xp.concat([-steps, steps])

    def among(R: Array, *ends: Array) -> Arrays:
        """The drops to the rows within k positions, for each range between two of `ends`."""

        def tile(position: Array, own: Array, *ends: Array) -> Arrays:
            others = position + offsets
            near = drop(be, own, be.take(R, be.clip(others, 0, n - 1)), nominal)
            return tuple(
                xp.sum(xp.where((others >= low) & (others < high), near, 0.0), axis=0)[None, :]
                for low, high in zip(ends[::2], ends[1::2], strict=True)
            )

        return be.loops.map_tiles(tile, (positions, R, *ends), be.loops.tile_length(n, 2 * k))

    def with_ties() -> Arrays:
        # Only the first and the last point of a range reach more than k rows away.
        points = _RowsByPoint.of(be, start, R, nominal)
        first_end, last = be.take(stop, first), be.take(start, end - 1)
        inner, surely = among(points.R, first_end, last, positions - before, positions + after + 1)
        pool = points.drops(be, points.R, first, first_end) + inner
        pool = pool + xp.where(last > first, points.drops(be, points.R, last, end), 0.0)
        if space.axes[0].levels:
            everyone = _RowsByPoint.of(be, 0 * start, R, nominal).drops(
                be, points.R, 0 * first, end
            )
            pool = xp.where(last > first, everyone, pool)
        sure = before + after
        return (
            surely + (pool - surely) * be.to_real(k - sure) / be.to_real(end - first - 1 - sure),
        )

    has_choices = xp.any(end - first - 1 != k, axis=-1, keepdims=True)
    return be.loops.when(has_choices, with_ties, among(R, first, end))[0]


def _by_tiles(be: Backend, space: Space, R: Array, k: int, nominal: bool) -> Array:
    """The same for any space, from all n² distances."""
    xp, n, squared_distances = be.xp, R.shape[-1], space.squared_distances(be)

    def tile(rows: Array) -> Arrays:
        squares = squared_distances(rows)

        def widened(_: int, radius: Array) -> Array:
            inside = squares <= radius
            beyond = xp.min(xp.where(inside, xp.inf, squares), axis=-1, keepdims=True)
            return xp.where(be.count(inside) < k, beyond, radius)

        radius = be.loops.fold(k - 1, widened, xp.min(squares, axis=-1, keepdims=True))
        drops = drop(be, be.take(R, rows).T, R, nominal)
        pool = be.to_real(squares <= radius * (1 + 2 * tolerance(be)))
        if k == 1:
            return ((be.dot(pool, drops)[:, None] / be.sum(pool)).T,)
        sure = be.to_real(squares < radius * (1 - 2 * tolerance(be)))
        chance = (k - be.sum(sure)) / be.sum(pool - sure)
        return (be.dot(sure + chance * (pool - sure), drops)[None, :],)

    return be.loops.map_tiles(tile, (be.arange(n),), be.loops.tile_length(n, n))[0]


# The sum in (N.1), with the neighbours that are equally near drawn evenly.


# From some rows, (1, rows), and their neighbours, (k, rows), to a value for each row.
Visit = Callable[[Array, Array], Array]
# At most so many draws are stored for each row.
_STORED = 8


class Draws(NamedTuple):
    """For each row, k independent numbers that are uniform on [0, 1)."""

    stored: Array
    k: int

    @classmethod
    def of(cls, be: Backend, seed: Any, stream: int, k: int, n: int) -> Self:
        """From one stream of a seed."""
        integers = be.random.integers(seed, stream, (min(k, _STORED), n))
        return cls(be.to_real(integers) / RANDOM_LIMIT, k)

    def at(self, be: Backend, rows: Array) -> Array:
        """Those of `rows`, as (k, rows). Further draws add a later row's to its own, modulo 1."""
        xp, (count, n), own = be.xp, self.stored.shape, be.take(self.stored, rows)
        if self.k == count:
            return own
        shifts = be.arange(-(-self.k // count) - 1).T + 1
        later = be.take(self.stored, xp.reshape((rows + shifts) % n, (1, -1)))
        sums = xp.reshape(later, (count, -1, rows.shape[-1])) + own[:, None, :]
        return xp.concat([own, xp.reshape(sums % 1, (-1, rows.shape[-1]))])[: self.k, :]


def sum_over_rows(be: Backend, space: Space, draws: Draws, visit: Visit) -> Array:
    """The sum of `visit` over the rows, each with its k nearest others, as (1, 1)."""
    if space.has_tree(be):
        points, of_rows = space.points(be), lambda rows: draws.at(be, rows)
        batches = tree_neighbors(be, points, draws.k, of_rows, tolerance(be))
        return sum(be.sum(visit(*batch)) for batch in batches)
    each = (_drawn_on_line if space.is_line else _drawn_by_tiles)(be, space, draws, visit)
    return be.sum(each if space.valid is None else be.xp.where(space.valid, each, 0.0))


def _drawn_on_line(be: Backend, space: Space, draws: Draws, visit: Visit) -> Array:
    """Each value of `visit`, for a space of one axis. Padding comes last."""
    xp, n, line = be.xp, space.n, Line.of(be, space, draws.k)

    def tile(positions: Array, rows: Array, *ranges: Array) -> Arrays:
        before, after, first, end = ranges
        sure = before + after
        slots = choose_slots(xp, sure[0, :], (end - first - 1)[0, :], draws.at(be, rows))
        close, tied = positions - before + slots, first + slots - sure
        found = xp.where(
            slots < sure,
            xp.where(close < positions, close, close + 1),
            xp.where(tied < positions - before, tied, tied + sure + 1),
        )
        return (visit(rows, be.take(line.order, be.clip(found, 0, n - 1))),)

    arrays = be.arange(n), line.order, line.before, line.after, line.first, line.end
    return be.loops.map_tiles(tile, arrays, be.loops.tile_length(n, draws.k))[0]


def _drawn_by_tiles(be: Backend, space: Space, draws: Draws, visit: Visit) -> Array:
    """The same for any space, from all n² distances."""
    xp, n, squared_distances = be.xp, space.n, space.squared_distances(be)
    positions = be.arange(n)

    def tile(rows: Array) -> Arrays:
        chances = draws.at(be, rows).T

        def choose(slot: int, state: Arrays) -> Arrays:
            squares, found = state
            limit = xp.min(squares, axis=-1, keepdims=True) * (1 + 2 * tolerance(be))
            tied_so_far = be.cumsum(be.to_index(squares <= limit))
            tied = tied_so_far[:, -1:]
            pick = be.to_index(be.loops.cut(chances, slot, 1) * be.to_real(tied))
            chosen = be.count(tied_so_far <= xp.minimum(pick, tied - 1))
            squares = xp.where(positions == chosen, xp.inf, squares) if draws.k > 1 else squares
            return squares, be.loops.paste(found, slot, chosen)

        state = squared_distances(rows), be.full(chances.shape, 0, be.index)
        return (visit(rows, be.loops.fold(draws.k, choose, state)[1].T),)

    return be.loops.map_tiles(tile, (positions,), be.loops.tile_length(n, n))[0]


def _search_within(
    be: Backend, groups: Array, ascending: Array, group: Array, value: Array
) -> Array:
    """After `sort_within`, the first position in each `group` that is not below its `value`."""
    xp, n = be.xp, ascending.shape[-1]
    if xp.iinfo(be.index).bits == 64:
        return be.sorting.searchsorted(groups * (n + 2) + ascending, group * (n + 2) + value)

    def halve(turn: Any, position: Array) -> Array:
        tried = xp.minimum(position + 2 ** (n.bit_length() - 1 - turn), n)
        there = be.take(groups, tried - 1)
        below = (there < group) | ((there == group) & (be.take(ascending, tried - 1) < value))
        return xp.where(below, tried, position)

    return be.loops.fold(n.bit_length(), halve, xp.zeros_like(group))
