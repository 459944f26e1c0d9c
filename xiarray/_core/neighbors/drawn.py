"""The sum in (N.1), with the neighbours that are equally near drawn evenly."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

from ..._backend import RANDOM_LIMIT, Array, Arrays, Backend, choose_slots, tree_neighbors
from .search import Line, Space, tolerance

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
    each = (_on_line if space.is_line else _by_tiles)(be, space, draws, visit)
    return be.sum(each if space.valid is None else be.xp.where(space.valid, each, 0.0))


def _on_line(be: Backend, space: Space, draws: Draws, visit: Visit) -> Array:
    """Each value of `visit`, for a space of one axis. Padding comes last."""
    xp, n, line = be.xp, space.n, Line.of(be, space, draws.k)

    def tile(positions: Array, rows: Array, *stretches: Array) -> Arrays:
        before, after, first, end = stretches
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


def _by_tiles(be: Backend, space: Space, draws: Draws, visit: Visit) -> Array:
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
