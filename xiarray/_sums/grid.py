"""The grid: rows are added into (blocks of y) by (cells of x), and matrix products give the sums.

Shapes are static, and the rows need no order in x.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

from .._backend import Array, Arrays, Backend, State
from .._data.flags import Flag, Status
from .dense import DenseEngine
from .engine import (
    Engine,
    KernelSums,
    Route,
    RowFormulas,
    RowSums,
    RowValues,
    SmoothFormulas,
    empty_rows,
    stored,
)
from .grid_blocks import (
    Blocks,
    PairCoefficients,
    cut_blocks,
    most_rows,
    node_totals,
    pair_sums,
    running_sum,
)
from .grid_windows import BlockRows, RowTile, Window, lay_grid
from .lattice import LatticeEngine
from .ranks import counted_positions, lagged
from .response import centred
from .stencils import LEAST_S, Resolution, gaussian, squared_gaussian, to_nodes

# A grid's errors cancel over many rows, but not over a few: on two axes they reached 1e-4 at 5
# rows, and 6e-6 at 100. Up to this many rows, a mean is left to the dense engine.
_FEW_ROWS = 128

# From a window's sums at its nodes to values at its rows, for any kind of response.


# The total weight is raised to this, so that no formula divides by 0. No row is interpolated from
# a node so far from all rows.
LEAST_WEIGHT = 1e-6
# Interpolated sums include a row's own weight of 1, which is then subtracted. With less weight than
# this on pairs of other rows, that leaves too few digits. Larger values send more rows to the dense
# engine; these two pass the designs of bench/studies/binned.py.
_LEAST_PAIRS = 0.1
# The largest relative error of that weight with which a row is still trusted.
_ROUGHEST = 0.02


class GridSums(NamedTuple):
    """What one window gives for a mean."""

    sums: KernelSums  # Each is (samples, 1, nodes).
    moments: Array  # Of all rows, as (samples, 1, cells..., powers). They are the quadrature.


class RowPass(NamedTuple):
    """What the windows so far have given for the rows."""

    found: Arrays  # As from `empty_rows`.
    conditional_variance: Array | None  # If asked for, at the end of each block.


def _row_reader(
    be: Backend,
    formulas: RowFormulas,
    window: Window,
    totals: Arrays,
    powers: int,
) -> Callable[..., Arrays]:
    """A function from a tile of rows, their M_jj and their sums of w_k M_jk to what `stored` takes.

    `totals` are those of `RowSums.without_own` at the nodes, each (samples, 1, nodes), or for the
    two diagonal ones `None` if they are 0.
    The function's `shift` is a constant that M has, and that those sums lack.
    """
    xp, W, n = be.xp, totals[0], window.axes[0].values.shape[-1]
    at_nodes = xp.concat([W * W, *(each for each in totals if each is not None)], axis=1)
    shared = be.contiguous(xp.permute_dims(window.to_cells(be, at_nodes, powers), (0, 2, 1, 3)))

    def read(tile: RowTile, own: Array, wM: Array, shift: float = 0) -> Arrays:
        square, *found = xp.unstack(tile.basis.read(be, shared, tile.cell), axis=-1)
        at_rows = tuple(0.0 if each is None else found.pop(0) for each in totals)
        w = at_rows[0]
        others = RowSums.without_own(own, wM + shift * w if shift else wM, at_rows)
        others, trusted = _corrected(be, others, square - w * w)
        rows = xp.where(tile.counted & be.take(window.owned, tile.cell), tile.rows, n)
        return rows, *(formula(be, others) for formula in formulas), trusted

    return read


def _corrected(be: Backend, sums: RowSums, error: Array) -> tuple[RowSums, Array]:
    """Interpolated sums made consistent, and flags on the rows that can be trusted.

    `wwM` is the hardest to interpolate. The square of the total weight has much the same `error`,
    so adding that to `ww` makes the two cancel in their ratio.
    """
    ww, enough = sums.ww + error, be.xp.abs(error) / _ROUGHEST
    return sums._replace(ww=ww), (ww > be.xp.maximum(enough, _LEAST_PAIRS)) & (sums.w > 0)


# The grid for an ordered y, whose blocks are ranges of the sorted rows.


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
        be, edges, response = self.engine.be, self.edges, self.engine.response
        stop = response.stop
        own_block = be.sorting.segment_numbers(edges[:, :-1], stop.shape[-1])
        block = response.at_thresholds(be, own_block)
        rise = at_ends - lagged(be, at_ends)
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
            own = xp.matrix_transpose(be.loops.cut(factors, first, size))
            totals = be.numerics.matmul(own, xp.reshape(plain, (samples, size, -1)))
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
        read = _row_reader(be, formulas, window, totals, fine)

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


# The grid for a nominal y, which has a block for each class.


# Where the number of classes cannot be read, so many share a step. More would waste work on a
# response with few classes, and fewer would add steps. A judgement, not a measurement.
_USUAL_CLASSES = 8


class ClassTotals(NamedTuple):
    """The sums that (M.2) needs, over some classes. Each array is (samples, 1, nodes)."""

    w: Array
    means: Array  # Of w_k times the mean of M_kl over l.
    pairs: Array  # Of w_k w_l M_kl.

    @classmethod
    def of(cls, be: Backend, a: Array, sizes: Array, n: Array) -> Self:
        """From each class's sum of weights, (samples, classes, nodes), and its rows."""
        xp, running = be.xp, be.xp.cumulative_sum(a, axis=1)
        means = xp.sum(a * ((sizes - n) / n)[..., None], axis=1, keepdims=True)
        pairs = -2 * xp.sum(a[:, 1:, :] * running[:, :-1, :], axis=1, keepdims=True)
        return cls(running[:, -1:, :], means, pairs)

    def joined(self, other: Self) -> Self:
        """With the sums over some other classes."""
        pairs = self.pairs + other.pairs - 2 * self.w * other.w
        return self._replace(w=self.w + other.w, means=self.means + other.means, pairs=pairs)

    def kernel_sums(self, be: Backend, w2: Array, S: Array) -> KernelSums:
        """Once all classes are in."""
        W = be.xp.maximum(self.w, LEAST_WEIGHT)
        return KernelSums(W, w2, centred(self.pairs, self.means, W, S[..., None]))


class NominalGrid(NamedTuple):
    """It holds only a few classes at a time, since there may be as many as there are rows."""

    engine: Engine
    edges: Array  # The rows before each class, and before the end.
    classes: Any  # In the sample that has most.

    @classmethod
    def of(cls, engine: Engine) -> Self:
        """Find the classes."""
        be, sample = engine.be, engine.sample
        begins = engine.response.start == be.arange(engine.length)
        begins = sample.masked(be, be.xp.broadcast_to(begins, sample.y.shape), False)
        edges, classes = counted_positions(be, begins, sample.count)
        return cls(engine, edges, be.loops.largest(classes))

    def node_sums(self, window: Window) -> GridSums:
        """The sums at the window's nodes, for a mean."""
        be, (totals, moments, _) = self.engine.be, self._filled(window, lambda *_: None, None)
        squares = to_nodes(be, moments, window.resolution, squared_gaussian)
        return GridSums(totals.kernel_sums(be, squares, self.engine.S), moments)

    def add_rows(self, formulas: RowFormulas, window: Window, so_far: RowPass) -> RowPass:
        """With the values of the rows that the window answers for."""
        be, xp, count, n = self.engine.be, self.engine.be.xp, self.edges[:, -1:], self.engine.length
        samples, powers = count.shape[0], window.resolution.degree + 1

        def read_own_class(rows: BlockRows, a: Array, own: Array) -> Array:
            polynomials = xp.reshape(window.to_cells(be, a, powers), (samples, -1, 1, powers))

            def step(tile: RowTile, own: Array) -> Array:
                found = tile.basis.read(be, polynomials, tile.index)[..., 0]
                return be.sorting.scatter(own, xp.where(tile.counted, tile.rows, n), found)

            return rows.fold(be, step, own)

        (W, _, pairs), moments, own = self._filled(
            window, read_own_class, be.full((samples, n + 1), 0.0)
        )
        squares = to_nodes(be, moments, window.resolution, squared_gaussian)
        read = _row_reader(be, formulas, window, (W, None, squares, None, pairs), powers)

        def finish(tile: RowTile, found: Arrays) -> Arrays:
            # `own` is the weight of the row's class, and M is that class's indicator less 1.
            return stored(be, found, read(tile, 0.0, be.take(own, tile.rows), -1.0))

        everyone = BlockRows.in_tiles(
            be, xp.concat([0 * count, count], axis=-1), n, window.size, window.locate
        )
        return so_far._replace(found=everyone.fold(be, finish, so_far.found))

    def _filled(
        self, window: Window, visit: Callable[[BlockRows, Array, State], State], state: State
    ) -> tuple[ClassTotals, Array, State]:
        """The totals at the nodes; the moments of all rows; and `state`, after `visit`.

        That sees each group of classes, with its sums of w as (samples, classes, nodes).
        """
        be, xp, (samples, length) = self.engine.be, self.engine.be.xp, self.edges.shape
        n, powers = be.to_real(self.edges[:, -1:]), window.resolution.degree + 1
        fitting = max(1, be.loops.tile // (samples * window.size * powers))
        width = min(fitting, self.classes if be.is_eager else _USUAL_CLASSES)

        def compute(group: Any) -> tuple[Any, ...]:
            edges = be.take(
                self.edges, xp.minimum(group * width + be.arange(width + 1), length - 1)
            )
            rows = BlockRows.in_tiles(be, edges, self.engine.length, window.size, window.locate)
            moments = xp.reshape(*rows.moments(be, [powers]), (samples, width, *window.shape, -1))
            a = to_nodes(be, moments, window.resolution, gaussian)
            totals = ClassTotals.of(be, a, be.to_real(edges[:, 1:] - edges[:, :-1]), n)
            return totals, xp.sum(moments, axis=1, keepdims=True), rows, a

        def merge(old: tuple[ClassTotals, Array, State], new: Any) -> Any:
            return old[0].joined(new[0]), old[1] + new[1], visit(new[2], new[3], old[2])

        nothing = ClassTotals(*[be.full((samples, 1, window.size), 0.0)] * 3)
        start = nothing, be.full((samples, 1, *window.shape, powers), 0.0), state
        return be.loops.reduce((self.classes + width - 1) // width, compute, merge, start)


class GridEngine(Engine):
    """Linear time after the sort, for the Gaussian kernel on up to two numeric coordinates."""

    resolution: Resolution

    @staticmethod
    def scratch(n: int, route: Route) -> int:
        assert route.resolution is not None
        return max(2 * n, route.resolution.blocks * route.resolution.usual_cells)

    def mean(self, formulas: SmoothFormulas, squares: bool = False) -> Arrays:
        be, xp, sample = self.be, self.be.xp, self.sample
        is_short = sample.count <= _FEW_ROWS
        has_lattice = self.geometry.smoothing.classes.count(False) == 1
        is_rare = (self.S < (LEAST_S if has_lattice else 0.0)) & ~is_short
        first, skipped = lay_grid(be, self.geometry, self.resolution, is_short | is_rare)
        nothing = be.full((sample.y.shape[0], len(formulas)), 0.0)
        sums = first.fold(be, partial(self._add_window, self._grid(), formulas), nothing)
        means = xp.where(skipped, xp.nan, sums / self.response.n)
        sample.status.flag(be, Flag.TOO_WIDE, skipped & ~is_short & ~is_rare)
        if sample.valid is not None or self.length <= _FEW_ROWS:
            exact = partial(self._mean_of_first_rows, formulas, squares)
            (means,) = be.loops.when(is_short, exact, (means,))
        if has_lattice:
            finer = partial(self._mean_on_lattice, formulas, squares)
            (means,) = be.loops.when(is_rare, finer, (means,))
        return tuple(means[:, i : i + 1] for i in range(len(formulas)))

    def leave_one_out(self, formulas: RowFormulas, conditional_variance: bool = False) -> RowValues:
        be, (samples, n), grid, between = self.be, self.sample.y.shape, self._grid(), None
        first, too_wide = lay_grid(be, self.geometry, self.resolution, self.sample.count < 0)
        at_edges = be.full((samples, self.resolution.blocks), 0.0) if conditional_variance else None
        nothing = RowPass(empty_rows(be, formulas, samples, n), at_edges)
        found, at_edges = first.fold(be, partial(grid.add_rows, formulas), nothing)
        if conditional_variance and isinstance(grid, OrderedGrid):
            between = grid.between_edges(at_edges)
        found = tuple(each[:, :n] for each in found)
        rows = self.using(DenseEngine).completed(formulas, found, too_wide, self.resolution.noise)
        return rows._replace(conditional_variance=between)

    def _grid(self) -> OrderedGrid | NominalGrid:
        """The blocks that suit the response."""
        if self.response.nominal:
            return NominalGrid.of(self)
        return OrderedGrid.of(self, self.resolution.blocks)

    def _add_window(
        self,
        grid: OrderedGrid | NominalGrid,
        formulas: SmoothFormulas,
        window: Window,
        total: Array,
    ) -> Array:
        """Add to the sums over the rows, (samples, formulas)."""
        be, xp, (sums, moments) = self.be, self.be.xp, grid.node_sums(window)
        samples, powers = moments.shape[0], moments.shape[-1]
        values = xp.concat([formula(be, sums) for formula in formulas], axis=1)
        moments = xp.reshape(moments, (samples, 1, -1, powers))
        parts = be.dot(window.to_cells(be, values, powers), moments)
        return total + be.sum(xp.where(window.owned[:, None, :], parts, 0.0))[..., 0]

    def _mean_on_lattice(self, formulas: SmoothFormulas, squares: bool) -> Arrays:
        """The means as one array. No flag could leave a compiled branch, and the grid's suffice."""
        geometry = self.geometry._replace(sample=replace(self.sample, status=Status()))
        lattice = replace(self, geometry=geometry).using(LatticeEngine)
        return (self.be.xp.concat(lattice.mean(formulas, squares), axis=-1),)

    def _mean_of_first_rows(self, formulas: SmoothFormulas, squares: bool) -> Arrays:
        """The means as one array, from exact sums, for samples of up to `_FEW_ROWS` rows."""
        be, length = self.be, min(self.length, _FEW_ROWS)
        values = self.using(DenseEngine).at_first_rows(formulas, length, squares)
        is_row = be.arange(length) < self.sample.count
        sums = [be.sum(be.xp.where(is_row, each, 0.0)) for each in values]
        return (be.xp.concat(sums, axis=-1) / self.response.n,)
