"""The grid for an ordered y, whose blocks are stretches of the sorted rows."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

from ...._backend import Array, Arrays, Backend, State
from ..engine import Engine
from ..sums import KernelSums, RowFormulas, stored
from .blocks import (
    Blocks,
    PairCoefficients,
    cut_blocks,
    most_rows,
    node_totals,
    pair_sums,
    running_sum,
)
from .fill import BlockRows, RowTile
from .reading import LEAST_WEIGHT, GridSums, RowPass, row_reader
from .stencils import gaussian, squared_gaussian, to_nodes
from .windows import Window


class _Filled(NamedTuple):
    """One window's grid (B.1)."""

    a: Array  # The sums of w, as (samples, blocks, nodes).
    f: Array  # Those of w phi.
    moments: Array  # Summed over the blocks, by each weighting: (samples, -1, cells..., powers).
    phi_moments: Array  # Summed over the blocks.


class OrderedGrid(NamedTuple):
    """It keeps a and f for all blocks at once, since (B.2) and (B.4) run down the blocks."""

    engine: Engine
    edges: Array  # These three are as from `cut_blocks`.
    centres: Array
    blocks: Blocks
    coefficients: PairCoefficients

    @classmethod
    def of(cls, engine: Engine, count: int) -> Self:
        """With `count` blocks."""
        edges, centres, blocks = cut_blocks(engine.be, engine.sample, engine.response, count)
        return cls(engine, edges, centres, blocks, blocks.coefficients(engine.be))

    def node_sums(self, window: Window) -> GridSums:
        """The sums at the window's nodes, for a mean."""
        be, xp, rest = self.engine.be, self.engine.be.xp, self.coefficients.rest
        grid = self._filled(window, xp.stack([xp.ones_like(rest), rest], axis=1))
        squares = to_nodes(be, grid.moments, window.resolution, squared_gaussian)
        shares = (self.blocks.m / self.engine.response.n)[..., None]

        def tile(a: Array, f: Array) -> Arrays:
            W = xp.sum(a, axis=1, keepdims=True)
            return W, pair_sums(be, self.coefficients.factors(), a, f, a - shares * W)

        length = be.loops.tile_length(window.size, 3 * math.prod(rest.shape))
        W, wwH = be.loops.map_tiles(tile, (grid.a, grid.f), length)
        sums = KernelSums(xp.maximum(W, LEAST_WEIGHT), squares[:, :1, :], wwH + squares[:, 1:, :])
        return GridSums(sums, grid.moments[:, :1, ...])

    def add_rows(self, formulas: RowFormulas, window: Window, so_far: RowPass) -> RowPass:
        """With the values of the rows that the window answers for."""
        be, xp, L, (found, at_edges) = self.engine.be, self.engine.be.xp, self.blocks.L, so_far
        grid = self._filled(window, xp.stack([xp.ones_like(L), L, self.coefficients.rest], axis=1))
        if at_edges is not None:
            variance = _conditional_variance(be, grid.a, window.own_rows(be, grid.moments))
            at_edges = at_edges + variance / self.engine.response.n
        return RowPass(self._read_rows(formulas, window, grid, found), at_edges)

    def between_edges(self, at_ends: Array) -> Array:
        """Values at the end of each block, (samples, blocks), interpolated to each row's y."""
        be, edges, stop = self.engine.be, self.edges, self.engine.response.stop
        block = be.take(be.sorting.stretch_numbers(edges[:, :-1], stop.shape[-1]), stop - 1)
        rise = at_ends - be.lagged(at_ends)
        slope = rise / be.xp.maximum(self.blocks.m, 1.0)
        short = be.to_real(be.take(edges[:, 1:], block) - stop)
        return be.take(at_ends, block) - short * be.take(slope, block)

    def _filled(self, window: Window, weightings: Array) -> _Filled:
        """Add up the rows. `weightings` is (samples, weightings, blocks)."""
        be, xp, (samples, _, count) = self.engine.be, self.engine.be.xp, weightings.shape
        degree, factors = window.resolution.degree, xp.matrix_transpose(weightings)
        powers = degree + 1, degree // 2 + 1

        def shape(grids: int, powers: int) -> tuple[int, ...]:
            return samples, grids, *window.shape, powers

        def compute(first: Any, size: int, rows: BlockRows) -> tuple[Any, _Filled]:
            found = rows.moments(
                be, powers, lambda t, ones: (ones, ones * self._phi(first, size, t))
            )
            plain, sloped = (xp.reshape(each, shape(size, each.shape[-1])) for each in found)
            # One weighting at a time, since BLAS would start threads of its own for them all.
            own = xp.matrix_transpose(be.loops.cut(factors, first, size))[:, :, None, :]
            totals = be.numerics.matmul(own, xp.reshape(plain, (samples, 1, size, -1)))
            return first, _Filled(
                to_nodes(be, plain, window.resolution, gaussian),
                to_nodes(be, sloped, window.resolution, gaussian),
                xp.reshape(totals, shape(weightings.shape[1], powers[0])),
                xp.sum(sloped, axis=1, keepdims=True),
            )

        def merge(grid: _Filled, result: tuple[Any, _Filled]) -> _Filled:
            (a, f, moments, phi_moments), (first, part), paste = grid, result, be.loops.paste
            moments += part.moments
            phi_moments += part.phi_moments
            return _Filled(paste(a, first, part.a), paste(f, first, part.f), moments, phi_moments)

        shapes = *[(samples, count, window.size)] * 2, shape(weightings.shape[1], powers[0])
        empty = _Filled(*(be.full(each, 0.0) for each in (*shapes, shape(1, powers[1]))))
        return self._over_blocks(window, compute, merge, empty)

    def _read_rows(
        self, formulas: RowFormulas, window: Window, grid: _Filled, found: Arrays
    ) -> Arrays:
        """Interpolate the sums to the window's rows, with each row's own sum by (B.4)."""
        engine, blocks, resolution = self.engine, self.blocks, window.resolution
        be, xp, coefficients = engine.be, engine.be.xp, self.coefficients
        squares = to_nodes(be, grid.moments, resolution, squared_gaussian)
        W, wL, pairs, level, slope = node_totals(be, blocks, coefficients, grid.a, grid.f)
        w2L = squares[:, 1:2, :] + to_nodes(be, grid.phi_moments, resolution, squared_gaussian)
        totals = W, wL, squares[:, :1, :], w2L, pairs + squares[:, 2:3, :]
        fine, coarse = (
            (resolution.degree + 2, resolution.degree - 1) if resolution.degree else (1, 1)
        )
        read = row_reader(be, formulas, window, totals, fine)

        def compute(first: Any, size: int, rows: BlockRows) -> Arrays:
            tile = rows.tile(be)

            def own(values: Array, powers: int) -> Array:
                part = window.to_cells(be, be.loops.cut(values, first, size), powers)
                part = xp.reshape(part, (part.shape[0], -1, 1, powers))
                return tile.basis.read(be, part, tile.index)[..., 0]

            phi, each = self._phi(first, size, tile), (blocks.L, coefficients.ff)
            L, bend = (be.take(be.loops.cut(array, first, size), tile.block) for array in each)
            return read(tile, L + phi, own(level, fine) + phi * (own(slope, coarse) - bend * phi))

        return self._over_blocks(window, compute, partial(stored, be), found)

    def _phi(self, first: Any, size: int, tile: RowTile) -> Array:
        """Each row's L less the mean L of its block, for `size` blocks from `first` on."""
        be, response = self.engine.be, self.engine.response
        below = be.take(response.start, tile.rows) if response.tied else tile.rows
        centres = be.take(be.loops.cut(self.centres, first, size), tile.block)
        return (centres - be.to_real(below)) / response.n

    def _over_blocks(
        self,
        window: Window,
        compute: Callable[[Any, int, BlockRows], Any],
        merge: Callable[[State, Any], State],
        state: State,
    ) -> State:
        """Merge `compute(first, size, rows)` over groups of blocks, each of which is one tile."""
        be, n, (samples, count) = self.engine.be, self.engine.length, self.blocks.m.shape
        each = max(window.size * (window.resolution.degree + 1), 3 * n // count)
        fitting = max(1, min(count, be.loops.tile // (samples * each)))
        size = next(size for size in range(fitting, 0, -1) if count % size == 0)

        def task(number: Any) -> Any:
            edges = be.loops.cut(self.edges, number * size, size + 1)
            length = be.loops.capacity(edges[:, -1:] - edges[:, :1], most_rows(n, count, size))
            rows = BlockRows(edges, n, length, 1, window.size, window.locate)
            return compute(number * size, size, rows)

        return be.loops.reduce(count // size, task, merge, state)


def _conditional_variance(be: Backend, a: Array, rows: Array) -> Array:
    """`RowValues.conditional_variance` at each block's end, summed over the cells' `rows`."""
    running = running_sum(be, a)
    below = running / be.xp.maximum(running[:, -1:, :], 1e-6)
    at_nodes = (rows + be.xp.roll(rows, 1, axis=-1)) / 2
    return be.dot(below * (1 - below), at_nodes[:, None, :])
