"""The grid for one sample whose rows lie in chunks: a few passes, and no sort of the whole."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

from .._backend import Array, Arrays, Backend, Chunk, Rows
from .._data.flags import FATAL, Flag
from .engine import Engine, KernelSums, Route, RowFormulas, RowSums, RowValues, SmoothFormulas
from .grid import LEAST_WEIGHT, ClassTotals
from .grid_blocks import Blocks, PairCoefficients, node_totals, pair_sums
from .grid_windows import Basis, BlockRows, Powers, RowTile, Window, cover
from .margins import BLOCKS, Counts, Margins, Scale, Sketches, block_ends, blocks_of, read_margins
from .ranks import counted_positions, lagged
from .response import Response, kernel_of
from .sample import Sample
from .scales import rank_bandwidth, usual_span
from .stencils import (
    LEAST_S,
    Resolution,
    Weight,
    chunked_resolution,
    gaussian,
    lagrange,
    squared_gaussian,
    to_nodes,
)
from .weights import Geometry, SortedX, relative_weights

# The values of x as points with exact counts, for the rows that a grid would serve badly.


# A row whose total weight is less than this gets exact sums. With fewer neighbours, the loss turns
# sharply between a grid's nodes; a higher limit would take more passes. tests/sums/test_routes.py
# holds samples on both sides of it to the promised error.
_FEW_NEIGHBOURS = 48
# How many points on each side can weigh on such a row. The kernel ends at 7 bandwidths, and a
# bandwidth holds under 39 untied rows: with more, one side alone would give the weight above.
_POINTS_IN_REACH = 272


class ChunkPoints(NamedTuple):
    """Each value of a sketch is a point, and so are all the rows between two of its values."""

    values: Array  # Of the sketch.
    numbers: Array  # (1, 2 * values): the point just below each value, and that at it.
    sizes: Array  # (1, points): the rows at each, then zeros.
    x: Array | None  # Each one's position, in bandwidths; `None` for classes.
    count: Array

    @classmethod
    def of(cls, be: Backend, counts: Counts, scale: Scale | None) -> Self:
        """From the counts at a sketch's values. Classes have no `scale`."""
        xp, (values, below, up_to) = be.xp, counts
        is_new, zero = be.sorting.changes(values), 0 * up_to[:, :1]
        between = below - lagged(be, up_to)
        sizes = xp.where(is_new[..., None], xp.stack([between, up_to - below], axis=-1), 0)
        sizes = xp.reshape(sizes, (1, -1))
        slots, count = counted_positions(be, sizes > 0, zero + sizes.shape[-1] - 1)
        own = xp.where(be.arange(slots.shape[-1]) < count, be.take(sizes, slots), 0)
        x = None if scale is None else scale.of_points(be, be.take(values, slots // 2), own)
        return cls(values, be.cumsum(be.to_index(sizes > 0)) - 1, own, x, count)

    def number_of(self, be: Backend, x: Array) -> Array:
        """The point of each of `x`, (1, rows)."""
        above = be.xp.minimum(be.sorting.searchsorted(self.values, x), self.values.shape[-1] - 1)
        return be.take(self.numbers, 2 * above + be.to_index(x == be.take(self.values, above)))

    def among(self, chosen: Array, be: Backend, x: Array) -> Array:
        """For each of `x`, whether its point is `chosen`, a mask of (1, points)."""
        return be.take(chosen, be.xp.maximum(self.number_of(be, x), 0))

    def with_few_neighbours(self, be: Backend) -> Array:
        """Flags on the points whose total weight is low, as (1, points)."""
        xp, sizes, last = be.xp, be.to_real(self.sizes), self.sizes.shape[-1] - 1
        # Each point has a row, so twice that many on either side are enough to look at.
        steps = be.arange(4 * _FEW_NEIGHBOURS + 1).T - 2 * _FEW_NEIGHBOURS

        def tile(numbers: Array) -> Arrays:
            others = be.clip(numbers + steps, 0, last)
            w = xp.exp(-0.5 * (be.take(self.x, others) - be.take(self.x, numbers)) ** 2)
            w = xp.where(others == numbers + steps, w * be.take(sizes, others), 0.0)
            return (xp.sum(w, axis=0, keepdims=True),)

        length = be.loops.tile_length(last + 1, steps.shape[0])
        (W,) = be.loops.map_tiles(tile, (be.arange(last + 1),), length)
        return (W < _FEW_NEIGHBOURS) & (self.sizes > 0)


# The passes in which each chunk fills a grid, and the grids are added up.


# The most points in one pass. Each takes a column of the grid that every chunk sends, so this keeps
# that grid at 16 MB. Where their number cannot be read, a pass takes a quarter as many classes.
_MOST_POINTS = 1024


class NodeGrid(NamedTuple):
    """Sums of weights at some nodes, or at some points of x."""

    a: Array  # The sums of w, as (1, blocks, nodes).
    squares: Array  # The sums of w², by each weighting of the blocks.
    rows: Array  # Shaped like `a`: the quadrature weight of a value there, in rows.


# From a few nodes of a grid to the terms that they add, as (1, sums, nodes).
Summand = Callable[[NodeGrid], Array]


class Passes(NamedTuple):
    """Sums of `summand` over the rows of all chunks, each as (1, sums)."""

    be: Backend
    rows: Rows
    margins: Margins
    weightings: Array  # (1, weightings, blocks)
    summand: Summand
    nothing: Array

    def over_cells(self, first: Window, points: ChunkPoints, left_out: Array) -> Array:
        """By interpolation. Rows at the points `left_out` give weight, but add no term."""
        be, xp, resolution = self.be, self.be.xp, first.resolution
        has_left_out = xp.any(left_out, axis=-1, keepdims=True)

        def add(window: Window, total: Array) -> Array:
            def filled(wanted: Callable[..., Array] | None) -> Array:
                return self._merged(partial(_in_cells, self.margins, window, wanted))[..., None]

            moments = filled(None)
            totals = be.numerics.matmul(self.weightings, moments[..., 0])[..., None]
            a = _to_nodes(be, moments, resolution, gaussian)
            squares = to_nodes(be, totals, resolution, squared_gaussian)
            others = partial(points.among, ~left_out)
            (moments,) = be.loops.when(has_left_out, lambda: (filled(others),), (moments,))
            rows = _to_nodes(be, moments, resolution, lagrange, window.owned[..., None])
            return total + self._summed(NodeGrid(a, squares, rows))

        return first.fold(be, add, self.nothing)

    def over_points(self, points: ChunkPoints, wanted: Array, leaves_out: bool) -> Array:
        """Exactly, for the rows at the points that are `wanted`, a range of points at a time."""
        be, xp, size = self.be, self.be.xp, points.sizes.shape[-1]
        are_classes = points.x is None
        most = _MOST_POINTS // 4 if are_classes else _MOST_POINTS
        width = min(be.loops.capacity(points.count, most), _MOST_POINTS)
        halo = 0 if are_classes or width < _MOST_POINTS else _POINTS_IN_REACH
        step, slots = width - 2 * halo, be.arange(width)

        def of_range(first: Any, numbers: Array, own: Array) -> Arrays:
            a = counts = self._merged(partial(_at_points, self.margins.y, points, first, width))
            squares = be.numerics.matmul(self.weightings, counts)
            if not are_classes:
                is_point = (first + slots >= 0) & (first + slots < points.count)
                x, sizes = be.take(points.x, numbers), be.take(points.sizes, numbers)
                w = _weights_between(be, x, xp.where(is_point, sizes, 0), leaves_out)
                a, squares = be.numerics.matmul(counts, w), be.numerics.matmul(squares, w * w)
            return (self._summed(NodeGrid(a, squares, xp.where(own[:, None, :], counts, 0.0))),)

        def add(number: Any, total: Array) -> Array:
            first = number * step - halo
            numbers = be.clip(first + slots, 0, size - 1)
            own = (slots >= halo) & (slots < width - halo) & (first + slots < points.count)
            own = own & be.take(wanted, numbers)
            compute = partial(of_range, first, numbers, own)
            is_needed = xp.any(own, axis=-1, keepdims=True)
            return total + be.loops.when(is_needed, compute, (self.nothing,))[0]

        count = be.loops.largest(xp.where(wanted, be.arange(size) + 1, 0))
        return be.loops.fold((count + step - 1) // step, add, self.nothing)

    def _merged(self, fill: Callable[..., Array]) -> Array:
        """One pass: the sum of the grids that `fill` makes of the chunks."""
        return self.be.to_real(self.rows.merged(partial(_filled, fill))[0])

    def _summed(self, grid: NodeGrid) -> Array:
        """Add up the summand over tiles of the nodes."""
        be, length = self.be, self.be.loops.tile_length(grid.a.shape[-1], 2 * BLOCKS)
        (terms,) = be.loops.map_tiles(lambda *part: (self.summand(NodeGrid(*part)),), grid, length)
        return be.sum(terms)[..., 0]


def _to_nodes(
    be: Backend, moments: Array, resolution: Resolution, weight: Weight, counted: Array = None
) -> Array:
    """`to_nodes` of the `counted` cells, for a few blocks at a time, which stay in the cache."""
    xp, size = be.xp, moments.shape[2]
    length = 2 ** int(math.log2(be.loops.tile_length(BLOCKS, 3 * size)))

    def of_blocks(number: Any) -> tuple[Any, Array]:
        own = be.loops.cut(moments, number * length, length)
        own = own if counted is None else xp.where(counted, own, 0.0)
        return number * length, to_nodes(be, own, resolution, weight)

    room = be.empty((1, BLOCKS, size))
    return be.loops.reduce(
        BLOCKS // length, of_blocks, lambda old, new: be.loops.paste(old, *new), room
    )


def _weights_between(be: Backend, x: Array, sizes: Array, leaves_out: bool) -> Array:
    """Gaussian weights among points of `sizes` rows, as (1, sources, targets), with 1 for itself.

    If a row's own weight is to be left out and it has its point to itself, the others are scaled
    up, so that the subtraction leaves their digits.
    """
    xp, is_own = be.xp, be.arange(x.shape[-1]).T == be.arange(x.shape[-1])
    squares = (x[:, None, :] - x[:, :, None]) ** 2
    is_absent = (sizes == 0)[:, None, :] | (is_own & (sizes == 1)[:, None, :] & leaves_out)
    w = relative_weights(be, xp.where(is_absent, xp.inf, squares))[0]
    return xp.matrix_transpose(xp.where(is_own, 1.0, w))


def _filled(fill: Callable[..., Array], be: Backend, chunk: Chunk) -> Arrays:
    """Rounded once, the entries of a grid lose nothing that counts, and travel twice as fast."""
    return (be.xp.astype(fill(be, chunk), be.xp.float32, copy=False),)


def _in_cells(
    margins: Margins, window: Window, wanted: Callable[..., Array] | None, be: Backend, chunk: Chunk
) -> Array:
    """A chunk's grid of splines in one window, of the rows whose x is `wanted`."""
    xp, (x, y, complete), ends = be.xp, chunk, margins.y.values
    if wanted is not None:
        complete = wanted(be, x) if complete is None else complete & wanted(be, x)

    def place(be: Backend, x: Array) -> tuple[Array, Basis]:
        values = margins.scale.applied(be, x)
        # An incomplete row has no weight, but may lie infinitely far out.
        return window.place(be, (xp.where(xp.isfinite(values), values, 0.0),))

    def located(x: Array, y: Array) -> Arrays:
        # As in `block_ends`, a value of the sketch goes to the last block that ends with it.
        blocks = be.sorting.searchsorted(ends, y, "right")
        blocks -= be.take(ends, xp.maximum(blocks - 1, 0)) == y
        positions = window.positions(margins.scale.applied(be, x))
        return positions, xp.astype(xp.minimum(blocks, BLOCKS - 1), xp.int16)

    if (loops := be.compiled(__name__, BLOCKS * window.size)) is None:
        return _grid_of(be, margins.y, Chunk(x, y, complete), window.size, place)
    positions, blocks = be.loops.map_tiles(located, (x, y), be.loops.tile_length(x.size, 2))
    positions = positions if complete is None else xp.where(complete, positions, xp.nan)
    grid = be.empty((1, BLOCKS, window.size), xp.float32)
    loops.fill_splines(positions[0], blocks[0], be.empty((x.size,)), grid[0])
    return grid


def _at_points(
    y: Counts, points: ChunkPoints, first: Any, width: int, be: Backend, chunk: Chunk
) -> Array:
    """A chunk's counts at each point from `first` on. Rows at other points add nothing."""

    def place(be: Backend, x: Array) -> tuple[Array, Basis]:
        number = points.number_of(be, x) - first
        own = be.clip(number, 0, width - 1)
        return own, Powers(be.to_real(own), own == number)

    return _grid_of(be, y, chunk, width, place)


def _grid_of(
    be: Backend, y: Counts, chunk: Chunk, width: int, place: Callable[..., tuple[Array, Basis]]
) -> Array:
    """Of the complete rows, as (1, blocks, width). `place(be, x)` gives their cells and basis."""
    xp, order, n = be.xp, be.sorting.argsort(chunk.y), chunk.y.shape[-1]
    ascending = be.take(chunk.y, order)
    sides = (be.sorting.searchsorted(ascending, y.values, side) for side in ("left", "right"))
    inner = block_ends(be, Counts(y.values, *sides))[:, :-1]
    del ascending
    edges = xp.concat([be.full((1, 1), 0, be.index), inner, be.full((1, 1), n, be.index)], axis=-1)

    def of_rows(values: Array, rows: Array) -> Array:
        return be.take(values, be.take(order, rows))

    def factors(tile: RowTile, ones: Array) -> Arrays:
        if chunk.complete is None:
            return (ones,)
        return (xp.where(of_rows(chunk.complete, tile.rows), ones, 0.0),)

    rows = BlockRows.in_tiles(be, edges, n, width, lambda be, at: place(be, of_rows(chunk.x, at)))
    return xp.reshape(rows.moments(be, [1], factors)[0], (1, BLOCKS, width))


class ChunkedRows(NamedTuple):
    """What `Sample.chunks` holds: the rows, and the result of the first pass over them."""

    rows: Rows
    sketches: Sketches


@dataclass(frozen=True)
class ChunkedEngine(Engine):
    """For one predictor. Each entry of its response is a block, and its design has no rows."""

    margins: Margins = field(kw_only=True)
    blocks: Blocks = field(kw_only=True)
    coefficients: PairCoefficients = field(kw_only=True)

    in_chunks = True

    @classmethod
    def of(
        cls,
        be: Backend,
        sample: Sample,
        route: Route,
        bandwidths: Arrays,
        response: Response | None,
    ) -> Engine:
        h = be.to_real(bandwidths[0]) if bandwidths else None
        h = rank_bandwidth(be.to_real(sample.count), 1) if route.smoothing.leaves_out else h
        margins = read_margins(be, sample, route.smoothing, h, route.subsample is not None)
        stop = block_ends(be, margins.y)
        start = lagged(be, stop)
        response = Response(
            None, start, stop, True, sample.count, be.to_real(sample.count), sample.nominal
        )
        blocks, S = blocks_of(be, margins.y)
        S = kernel_of(be, response).variance() if sample.nominal else S
        geometry = Geometry(route.smoothing, (), sample)
        return cls(
            be,
            geometry,
            response,
            S,
            margins=margins,
            blocks=blocks,
            coefficients=blocks.coefficients(be, fitted=1),
        )

    @property
    def length(self) -> int:
        return max(2, self.be.loops.capacity(self.sample.count, self.sample.chunks.rows.most))

    def points(self) -> SortedX:
        values, rows, _ = self.sample.chunks.sketches.x
        return SortedX.of_points(self.be, self.margins.scale.applied(self.be, values), rows)

    def class_sizes(self) -> Array:
        return self.be.to_real(self.sample.chunks.sketches.x.rows)

    def mean(self, formulas: SmoothFormulas, squares: bool = False) -> Arrays:
        be, xp, blocks, n = self.be, self.be.xp, self.blocks, self.response.n
        factors, shares = self.coefficients.factors(), (blocks.m / n)[..., None]

        def summand(grid: NodeGrid) -> Array:
            a, W, w2 = grid.a, xp.sum(grid.a, axis=1, keepdims=True), grid.squares[:, :1, :]
            if self.response.nominal:
                sums = ClassTotals.of(be, a, blocks.m, n).kernel_sums(be, w2, self.S)
            else:
                wwH = pair_sums(be, factors, a, _no_phi(be, a), a - shares * W)
                sums = KernelSums(xp.maximum(W, LEAST_WEIGHT), w2, wwH + grid.squares[:, 2:, :])
            values = xp.concat([formula(be, sums) for formula in formulas], axis=1)
            return values * xp.sum(grid.rows, axis=1, keepdims=True)

        means = self._summed(summand, len(formulas), leaves_out=False) / n
        return tuple(means[:, i : i + 1] for i in range(len(formulas)))

    def leave_one_out(self, formulas: RowFormulas, conditional_variance: bool = False) -> RowValues:
        """No row is at hand, so the result has one entry for each formula: its mean."""
        be, xp, blocks = self.be, self.be.xp, self.blocks

        def summand(grid: NodeGrid) -> Array:
            """The formulas at each block and node, as if a row lay there."""
            a, (w2, w2L, rest) = grid.a, (grid.squares[:, i : i + 1, :] for i in range(3))
            if self.response.nominal:
                W, _, pairs = ClassTotals.of(be, a, blocks.m, self.response.n)
                sums = RowSums.without_own(0.0, a - W, (W, 0.0, w2, 0.0, pairs))
            else:
                W, wL, pairs, level, _ = node_totals(
                    be, blocks, self.coefficients, a, _no_phi(be, a)
                )
                sums = RowSums.without_own(
                    blocks.L[..., None], level, (W, wL, w2, w2L, pairs + rest)
                )
            # This leaves out a class of one row, and nodes that no row is interpolated from.
            counted = W > 1.5
            values = *(xp.where(counted, f(be, sums), 0.0) for f in formulas), be.to_real(counted)
            return xp.stack([xp.sum(grid.rows * each, axis=1) for each in values], axis=1)

        totals = self._summed(summand, len(formulas) + 1, leaves_out=True)
        means = (totals[:, i : i + 1] / totals[:, -1:] for i in range(len(formulas)))
        return RowValues(tuple(means), totals[:, -1:] != 0)

    def _summed(self, summand: Summand, sums: int, leaves_out: bool) -> Array:
        """The sum of `summand` over all rows, as (1, sums)."""
        be, xp, sample, (x, y, _) = self.be, self.be.xp, self.sample, self.sample.chunks.sketches
        (is_class,), scale = self.geometry.smoothing.classes, self.margins.scale
        # Each class, of x or of y, needs a column or a block of its own.
        too_wide = (x.lossy & is_class) | (y.lossy & sample.nominal)
        wanted = sample.usable & ~too_wide & (sample.status.code(be) & FATAL == 0)

        L, rest = self.blocks.L, self.coefficients.rest
        weightings, nothing = xp.stack([xp.ones_like(L), L, rest], axis=1), be.full((1, sums), 0.0)
        passes = Passes(be, sample.chunks.rows, self.margins, weightings, summand, nothing)
        points = ChunkPoints.of(be, self.margins.x, None if is_class else scale)
        all_exact = (points.count <= _POINTS_IN_REACH) | is_class
        exact = all_exact & (points.sizes > 0)
        if leaves_out and not is_class:
            exact = exact | points.with_few_neighbours(be)
        total = passes.over_points(points, exact & wanted, leaves_out)
        if not is_class:
            ends = scale.applied(be, xp.stack([x.values[:, 0], x.values[:, -1]]).T)
            span = usual_span(self.length, 1, self.geometry.smoothing.rank_x, leaves_out)
            resolution = chunked_resolution(span, BLOCKS, be.settings.memory)
            ranges, unwanted = [(None, ends[:, :1], ends[:, 1:] - ends[:, :1])], all_exact | ~wanted
            # Each grid comes with the samples that it leaves out.
            if leaves_out:
                grids = [(resolution, unwanted)]
            else:
                is_rare, finer = self.S < LEAST_S, resolution.finer()
                grids = [(resolution, unwanted | is_rare), (finer, unwanted | ~is_rare)]
            for own, left_out in grids:
                first, skipped = cover(be, ranges, own, left_out)
                total = total + passes.over_cells(first, points, exact)
                too_wide = too_wide | (skipped & ~left_out)
        sample.status.flag(be, Flag.TOO_WIDE_FOR_CHUNKS, too_wide)
        return xp.where(wanted & ~too_wide, total, xp.nan)


def _no_phi(be: Backend, a: Array) -> Array:
    """Zeros for f. No row's position within its block is known, so the grid has no sums of phi."""
    return be.xp.broadcast_to(be.full((1, 1, 1), 0.0), a.shape)
