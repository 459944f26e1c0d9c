"""The sum in (N.1), as its exact mean over all choices among equally near neighbours.

Each of those counts by its chance of being chosen. The rows at one point are summed together.
"""

from typing import NamedTuple, Self

from ..._backend import Array, Arrays, Backend, tree_ties
from .search import Line, Space, tolerance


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
        lower = be.sorting.search_within(self.start, self.R, first, R)
        if self.nominal:
            alike = be.sorting.search_within(self.start, self.R, first, R + 1) - lower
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
        """The drops to the rows within k positions, for each stretch between two of `ends`."""

        def tile(position: Array, own: Array, *ends: Array) -> Arrays:
            others = position + offsets
            near = drop(be, own, be.take(R, be.clip(others, 0, n - 1)), nominal)
            return tuple(
                xp.sum(xp.where((others >= low) & (others < high), near, 0.0), axis=0)[None, :]
                for low, high in zip(ends[::2], ends[1::2], strict=True)
            )

        return be.loops.map_tiles(tile, (positions, R, *ends), be.loops.tile_length(n, 2 * k))

    def with_ties() -> Arrays:
        # Only the first and the last point of a stretch reach more than k rows away.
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
