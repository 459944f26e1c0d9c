"""Cells along the numeric coordinates, and windows of them that fit the memory."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from ..._backend import Array, Arrays, Backend
from ..kernel.design import Design
from ..ranks.ordering import joint_classes
from .grain import Grain

State = TypeVar("State")


class Axis(NamedTuple):
    values: Array  # Of the rows, in bandwidths.
    low: Array
    cells: int  # In one window.
    windows: Any  # An int, or a traced scalar.
    number: Any = 0  # Of the window at hand.


class Window(NamedTuple):
    """Rows outside it fall near its edge, in cells too far to weigh on its own."""

    grain: Grain
    axes: tuple[Axis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.cells for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def count(self) -> Any:
        """How many windows there are."""
        return math.prod(axis.windows for axis in self.axes)

    def locate(self, be: Backend, rows: Array | None = None) -> tuple[Array, Arrays]:
        """The cell of each of `rows`, and its u on each axis."""
        cell, within = None, []
        for axis in self.axes:
            values = axis.values if rows is None else be.take(axis.values, rows)
            place = (values - axis.low) * (1 / self.grain.spacing)
            whole = be.xp.floor(place)
            within.append(place - whole - 0.5)
            own = be.to_index(be.clip(whole - self._first_cell(axis), 1.0, axis.cells - 3.0))
            cell = own if cell is None else cell * axis.cells + own
        return cell, tuple(within)

    def node_value(self, be: Backend, node: Array) -> Array:
        """For a single axis."""
        (axis,) = self.axes
        return axis.low + be.to_real(node + self._first_cell(axis)) * self.grain.spacing

    def owned(self, be: Backend) -> Array:
        """The cells, as one row, whose rows this window answers for."""
        flags, halo = None, self.grain.halo
        for axis in self.axes:
            low, high = halo * (axis.number > 0), halo * (axis.number < axis.windows - 1)
            places = be.places(axis.cells)
            own = (places >= low) & (places < axis.cells - high)
            flags = own if flags is None else be.xp.reshape(flags.T & own, (1, -1))
        return flags

    def fold(self, be: Backend, step: Callable[[Window, State], State], state: State) -> State:
        """Carry `state` through all the windows."""

        def at(number: Any, state: State) -> State:
            axes = []
            for axis in self.axes:
                axes.append(axis._replace(number=number % axis.windows))
                number = number // axis.windows
            return step(self._replace(axes=tuple(axes)), state)

        return be.loops.fold(self.count, at, state)

    def _first_cell(self, axis: Axis) -> Any:
        return axis.number * (axis.cells - 2 * self.grain.halo) - self.grain.margin


def lay_grid(be: Backend, design: Design, grain: Grain) -> tuple[Window, Array]:
    """The first window, and flags on the samples that would need too many cells."""
    sample = design.sample
    pairs = list(zip(design.smoothing.classes, design.coordinates, strict=True))
    classes = tuple(values for is_class, values in pairs if is_class)
    labels = joint_classes(be, classes) if classes else None
    numeric = [
        sample.masked(be, values, values[:, :1]) for is_class, values in pairs if not is_class
    ]
    ranges = [
        _compact(be, values, None if i else labels, grain) for i, values in enumerate(numeric)
    ]
    return cover(be, ranges, grain)


def cover(be: Backend, ranges: list[Arrays], grain: Grain) -> tuple[Window, Array]:
    """The same, from each axis's values, the least of them and their span."""
    xp = be.xp
    needs = [span / grain.spacing + (1 + 2 * grain.margin) for _, _, span in ranges]
    too_wide = functools.reduce(operator.mul, needs) > min(grain.most_cells, 2.0**30)

    axes: list[Axis] = []
    room = grain.memory / grain.node_bytes / too_wide.shape[0]
    for left, (values, low, _), need in reversed(list(zip((1, 2), ranges, needs, strict=False))):
        need = be.loops.largest(be.to_index(xp.where(too_wide, 0.0, need)))
        affordable = int(room ** (1 / left)) // grain.page * grain.page
        wanted = grain.whole_pages(max(need, 1)) if be.can_read else grain.usual_cells
        cells, halos = max(affordable, grain.least_cells), 2 * grain.halo
        if wanted > cells:
            windows = math.ceil((wanted - halos) / (cells - halos))
            cells = grain.whole_pages((wanted - halos) / windows + halos)
        else:
            cells = wanted if be.can_read else max(wanted, grain.least_cells)
        more = -((cells - need) // max(cells - halos, 1))
        axes.insert(0, Axis(values, low, cells, (need > 0) * (1 + more * (more > 0))))
        room /= cells
    return Window(grain, tuple(axes)), too_wide


def _compact(be: Backend, values: Array, labels: Array | None, grain: Grain) -> Arrays:
    """Values that give the same weights in few cells; the least of them, and their span."""
    xp = be.xp

    def with_range(values: Array) -> Arrays:
        low = xp.min(values, axis=-1, keepdims=True)
        return values, low, xp.max(values, axis=-1, keepdims=True) - low

    def closed() -> Arrays:
        return with_range(
            _close_gaps(be, values, labels, math.ceil(grain.halo * grain.spacing) + 1)
        )

    if labels is not None:
        return closed()
    plain = with_range(values)
    return be.loops.when(plain[2] > 2 * grain.span, closed, plain)


def _close_gaps(be: Backend, values: Array, labels: Array | None, widest: float) -> Array:
    """Shorten the empty stretches to `widest`, and lay the classes end to end, as far apart."""
    xp, whole = be.xp, be.xp.floor(values)
    order = be.sorting.argsort(whole)
    if labels is not None:
        order = be.take(order, be.sorting.argsort(be.take(labels, order)))
    ascending = be.take(whole, order)
    steps = xp.minimum(ascending[:, 1:] - ascending[:, :-1], float(widest))
    if labels is not None:
        steps = xp.where(be.sorting.changes(be.take(labels, order))[:, 1:], float(widest), steps)
    return be.sorting.unsort(order, be.cumsum(steps, initial=True)) + (values - whole)
