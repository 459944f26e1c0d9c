"""Cells along the numeric coordinates, and windows of them that fit the memory."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from ...._backend import Array, Arrays, Backend, State
from ...base.compaction import compact
from ...base.design import Design
from .bases import Basis, Powers, Splines
from .resolution import Resolution
from .stencils import to_cells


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
    be: Backend, design: Design, resolution: Resolution, unwanted: Array
) -> tuple[Window, Array]:
    """The first window, and flags on the samples that get none.

    Those are the ones that are `unwanted`, and the ones that would need too many cells.
    """
    numeric, labels = design.split(be)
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
        wanted = resolution.whole_sections(max(need, 1)) if be.can_read else resolution.usual_cells
        cells, halos = max(affordable, resolution.least_cells), 2 * resolution.halo
        if wanted > cells:
            windows = math.ceil((wanted - halos) / (cells - halos))
            cells = resolution.whole_sections((wanted - halos) / windows + halos)
        else:
            cells = wanted if be.can_read else max(wanted, resolution.least_cells)
        more = -((cells - need) // max(cells - halos, 1))
        axes.insert(0, GridAxis(values, low, cells, (need > 0) * (1 + more * (more > 0))))
        room /= cells
    return Window(resolution, tuple(axes)), skipped
