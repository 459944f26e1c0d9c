"""The cells of a grid, the windows of them that fit the memory, and how rows are added to those."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

from .._backend import Array, Arrays, Backend, State
from .stencils import Resolution, to_cells
from .weights import Geometry, compact

# How a row is added to a grid of cells, and how it reads a value back.
#
# On one axis a cell keeps a number for each power of u. On two, most cells are empty and that would
# be wasteful, so a row is shared among the sixteen nearest nodes, which keep one number each.
# Splines also keep small the grids that chunks send to each other.


class Powers(NamedTuple):
    """A row adds each power of its position in its cell."""

    u: Array  # (samples, rows): the position in the cell, from -1/2 to 1/2.
    inside: Array | None = None  # If given, the other rows add nothing.

    def added(self, be: Backend, grid: Array, index: Array, factor: Array) -> Array:
        """`grid`, (samples, cells, powers), with each row's `factor` added at its `index`.

        The grid is modified in place.
        """
        factor = factor if self.inside is None else be.xp.where(self.inside, factor, 0.0)
        return be.numerics.add_rows(grid, index, self._times(factor, grid.shape[-1]))

    def read(self, be: Backend, grid: Array, index: Array) -> Array:
        """Evaluate polynomials, (samples, cells, grids, powers), as (samples, rows, grids)."""
        terms = list(self._times(be.xp.ones_like(self.u), grid.shape[-1]))
        return be.dot(be.take_rows(grid, index), be.xp.stack(terms, axis=-1)[:, :, None, :])

    def _times(self, factor: Array, powers: int) -> Iterator[Array]:
        """`factor` times each power of u, from 0 up."""
        return itertools.accumulate(range(1, powers), lambda term, _: term * self.u, initial=factor)


class Splines(NamedTuple):
    """A row is shared among the four nearest nodes on each axis, by cubic B-splines."""

    shifts: Array  # From a row's cell to its nodes.
    weights: Array  # (samples, rows, nodes)

    @classmethod
    def of(cls, be: Backend, u: Arrays, cells: tuple[int, ...]) -> Self:
        """From each row's position in its cell on each axis, for a grid of `cells`."""
        positions, weights = be.arange(4 ** len(u)), cubic_splines(u[0])
        shifts = positions % 4 - 1
        if len(u) == 2:
            weights = tuple(a * b for a, b in itertools.product(weights, cubic_splines(u[1])))
            shifts = shifts + (positions // 4 - 1) * cells[1]
        return cls(shifts, be.xp.stack(weights, axis=-1))

    def added(self, be: Backend, grid: Array, index: Array, factor: Array) -> Array:
        """As `Powers.added`, with one power."""
        shares = be.xp.reshape(factor[..., None] * self.weights, (index.shape[0], -1))
        return be.numerics.add_rows(grid, self._nodes(be, index), [shares])

    def read(self, be: Backend, grid: Array, index: Array) -> Array:
        """As `Powers.read`, with one power."""
        near = be.take_rows(grid[..., 0], self._nodes(be, index))
        near = be.xp.matrix_transpose(be.xp.reshape(near, (*self.weights.shape, -1)))
        return be.dot(near, self.weights[:, :, None, :])

    def _nodes(self, be: Backend, index: Array) -> Array:
        """The nodes of all rows in turn, as (samples, rows * nodes)."""
        return be.xp.reshape(index[..., None] + self.shifts, (index.shape[0], -1))


Basis: TypeAlias = Powers | Splines


def cubic_splines(u: Array) -> Arrays:
    """The B-splines of the two nodes below and the two above, each shaped like `u`."""
    below, above = 0.5 + u, 0.5 - u
    lowest, highest = above * above * above / 6, below * below * below / 6
    return lowest, 2 / 3 - below * below + 3 * highest, 2 / 3 - above * above + 3 * lowest, highest


# Add rows into a grid. Every kind of grid is filled here.


class RowTile(NamedTuple):
    """Some consecutive rows, each array (samples, rows). Those past the end are not `counted`."""

    rows: Array
    counted: Array
    block: Array  # Counted from the first of the `BlockRows`.
    cell: Array
    index: Array  # Of the row's block and cell together.
    basis: Basis


class BlockRows(NamedTuple):
    """The rows of some adjacent blocks of y, and where each lies in x."""

    edges: Array  # (samples, blocks + 1): where each block starts, and the end.
    n: int  # The length of a sample.
    tile_length: int
    tiles: Any  # An int, or a traced scalar.
    cells: int
    locate: Callable[[Backend, Array], tuple[Array, Basis]]  # From rows to their cells and basis.

    @classmethod
    def in_tiles(
        cls, be: Backend, edges: Array, n: int, cells: int, locate: Callable[..., Any]
    ) -> Self:
        """For blocks that may hold any number of the rows."""
        longest = edges[:, -1:] - edges[:, :1]
        length = be.loops.tile_length(be.loops.capacity(longest, n // 16 + 1), 4 * edges.shape[0])
        return cls(
            edges, n, length, (be.loops.largest(longest) + length - 1) // length, cells, locate
        )

    def tile(self, be: Backend, number: Any = 0) -> RowTile:
        """One tile of the rows."""
        first = self.edges[:, :1] + number * self.tile_length
        positions = first + be.arange(self.tile_length)
        starts = be.clip(self.edges[:, :-1] - first, 0, self.tile_length)
        block = be.sorting.segment_numbers(starts, self.tile_length)
        rows = be.xp.minimum(positions, self.n - 1)
        cell, basis = self.locate(be, rows)
        index = block * self.cells + cell
        return RowTile(rows, positions < self.edges[:, -1:], block, cell, index, basis)

    def fold(self, be: Backend, step: Callable[[RowTile, State], State], state: State) -> State:
        """Carry `state` through all the tiles."""
        return be.loops.fold(
            self.tiles, lambda number, old: step(self.tile(be, number), old), state
        )

    def moments(
        self,
        be: Backend,
        powers: Sequence[int],
        factors: Callable[[RowTile, Array], Arrays] = lambda _, ones: (ones,),
    ) -> Arrays:
        """For each factor, its sums times the basis, as (samples, blocks * cells, powers).

        `factors(tile, ones)` gives them for a tile, where `ones` is 0 in the rows not counted.
        """

        def add(tile: RowTile, grids: Arrays) -> Arrays:
            each = zip(grids, factors(tile, be.to_real(tile.counted)), strict=True)
            return tuple(tile.basis.added(be, grid, tile.index, factor) for grid, factor in each)

        samples, size = self.edges.shape[0], (self.edges.shape[1] - 1) * self.cells
        return self.fold(be, add, tuple(be.full((samples, size, count), 0.0) for count in powers))


# Cells along the numeric coordinates, and windows of them that fit the memory.


class GridAxis(NamedTuple):
    """One numeric coordinate, and how windows cover it."""

    values: Array  # Of the rows, in bandwidths.
    low: Array  # The least of them.
    cells: int  # In one window.
    windows: Any  # An int, or a traced scalar.
    number: Any = 0  # Of the window at hand.


class Window(NamedTuple):
    """A part of the grid that fits the memory.

    Rows outside it fall near its edge, in cells too far away to weigh on those that it answers for.
    """

    resolution: Resolution
    axes: tuple[GridAxis, ...]
    # For the window at hand: flags on the cells that it answers for, as one row.
    owned: Array = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The cells on each axis."""
        return tuple(axis.cells for axis in self.axes)

    @property
    def size(self) -> int:
        """The cells in all."""
        return math.prod(self.shape)

    @property
    def count(self) -> Any:
        """How many windows there are."""
        return math.prod(axis.windows for axis in self.axes)

    def locate(self, be: Backend, rows: Array | None = None) -> tuple[Array, Basis]:
        """The cell of each of `rows`, by default of all, and its basis there."""
        each = (axis.values if rows is None else be.take(axis.values, rows) for axis in self.axes)
        return self.place(be, tuple(each))

    def place(self, be: Backend, coordinates: Arrays) -> tuple[Array, Basis]:
        """The same from coordinates in bandwidths, with a (samples, rows) array for each axis."""
        cell, u = None, []
        for axis, values in zip(self.axes, coordinates, strict=True):
            position = (values - axis.low) * (1 / self.resolution.spacing)
            whole = be.xp.floor(position)
            u.append(position - whole - 0.5)
            own = be.to_index(be.clip(whole - self._first_cell(axis), 1.0, axis.cells - 3.0))
            cell = own if cell is None else cell * axis.cells + own
        return cell, Powers(*u) if self.resolution.degree else Splines.of(be, tuple(u), self.shape)

    def positions(self, values: Array) -> Array:
        """On its only axis, from bandwidths to cells of the window at hand."""
        (axis,) = self.axes
        positions = values - axis.low
        positions *= 1 / self.resolution.spacing
        positions -= self._first_cell(axis)
        return positions

    def own_rows(self, be: Backend, moments: Array) -> Array:
        """The rows in each cell that it answers for, as (samples, cells), from their moments."""
        rows = be.xp.reshape(moments[:, 0, ...], (moments.shape[0], self.size, -1))[..., 0]
        return be.xp.where(self.owned, rows, 0.0)

    def to_cells(self, be: Backend, values: Array, powers: int) -> Array:
        """Interpolate, from (samples, grids, nodes) to (samples, grids, cells, coefficients)."""
        return to_cells(be, values, self.resolution, self.shape, powers)

    def fold(self, be: Backend, step: Callable[[Self, State], State], state: State) -> State:
        """Carry `state` through all the windows."""

        def at(number: Any, state: State) -> State:
            axes, owned, halo = [], None, self.resolution.halo
            for axis in self.axes:
                own, number = number % axis.windows, number // axis.windows
                axes.append(axis._replace(number=own))
                cells, end = be.arange(axis.cells), axis.cells - halo * (own < axis.windows - 1)
                inner = (cells >= halo * (own > 0)) & (cells < end)
                owned = inner if owned is None else be.xp.reshape(owned.T & inner, (1, -1))
            return step(self._replace(axes=tuple(axes), owned=owned), state)

        return be.loops.fold(self.count, at, state)

    def _first_cell(self, axis: GridAxis) -> Any:
        """Where the window at hand begins on an axis, counted from the cell of the least value."""
        return axis.number * (axis.cells - 2 * self.resolution.halo) - self.resolution.margin


def lay_grid(
    be: Backend, geometry: Geometry, resolution: Resolution, unwanted: Array
) -> tuple[Window, Array]:
    """The first window, and flags on the samples that get none.

    Those are the ones that are `unwanted`, and the ones that would need too many cells.
    """
    numeric, labels = geometry.split(be)
    widest = math.ceil(resolution.halo * resolution.spacing) + 1
    ranges = [
        compact(be, values, None if i else labels, widest, 2 * resolution.span)
        for i, values in enumerate(numeric)
    ]
    return cover(be, ranges, resolution, unwanted)


def cover(
    be: Backend, ranges: list[Arrays], resolution: Resolution, unwanted: Array
) -> tuple[Window, Array]:
    """The same from `ranges`, which has for each axis its values, their least and their span."""
    xp = be.xp
    needs = [span / resolution.spacing + (1 + 2 * resolution.margin) for _, _, span in ranges]
    fits = functools.reduce(operator.mul, needs) <= min(resolution.most_cells, 2.0**30)
    skipped = unwanted | ~fits

    axes: list[GridAxis] = []
    room = resolution.memory / resolution.node_bytes / skipped.shape[0]
    for left, (values, low, _), need in reversed(list(zip((1, 2), ranges, needs, strict=False))):
        need = be.loops.largest(be.to_index(xp.where(skipped, 0.0, need)))
        affordable = int(room ** (1 / left)) // resolution.support * resolution.support
        wanted = resolution.whole_sections(max(need, 1)) if be.is_eager else resolution.usual_cells
        cells, halos = max(affordable, resolution.least_cells), 2 * resolution.halo
        if wanted > cells:
            windows = math.ceil((wanted - halos) / (cells - halos))
            cells = resolution.whole_sections((wanted - halos) / windows + halos)
        else:
            cells = wanted if be.is_eager else max(wanted, resolution.least_cells)
        # The first window covers `cells`, and each further one adds all but its halos. `need` may
        # be traced, so flags stand in for branches.
        step, beyond = max(cells - halos, 1), (need > cells) * (need - cells)
        axes.insert(0, GridAxis(values, low, cells, (need > 0) + (beyond + step - 1) // step))
        room /= cells
    return Window(resolution, tuple(axes)), skipped
