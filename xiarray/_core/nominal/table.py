"""The binned table with a block for each class, filled a few classes at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from ..._backend import Array, Arrays, Backend
from ..binned.bases import Powers, Splines, basis_of
from ..binned.grain import Grain
from ..binned.grid import Window, lay_grid
from ..binned.stencils import gaussian, squared_gaussian, to_cells, to_nodes
from ..kernel.design import Design
from ..ranks.response import Response
from ..sample import Sample
from .mixture import Mixture

State = TypeVar("State")

# Where their number cannot be read, so many classes share a step.
_USUAL_CLASSES = 8


class Tile(NamedTuple):
    """Some rows in a window, and a few after them that are not `counted`."""

    rows: Array
    counted: Array
    cell: Array
    basis: Powers | Splines


class Part(NamedTuple):
    """Some classes in a window."""

    first: Any  # The number of the first.
    low: Array  # Where their rows begin and end.
    high: Array
    a: Array  # The sums of w, as (samples, classes, nodes).


class NominalTable(NamedTuple):
    number: Array  # The class of each row.
    edges: Array  # The rows before each class, and before the end.
    classes: Any  # In the sample that has most.

    @classmethod
    def of(cls, be: Backend, sample: Sample, response: Response) -> NominalTable:
        begins = response.ranking.start == be.places(sample.y.shape[-1])
        begins = sample.masked(be, be.xp.broadcast_to(begins, sample.y.shape), False)
        edges, classes = be.sorting.counted_positions(begins, sample.count)
        return cls(be.cumsum(be.to_index(begins)) - 1, edges, be.loops.largest(classes))

    def filled(
        self, be: Backend, window: Window, visit: Callable[[Part, State], State], state: State
    ) -> tuple[Mixture, Array, State]:
        """The mixture at the nodes; the moments of all rows; and `state`, after each `Part`."""
        xp, grain, samples = be.xp, window.grain, self.edges.shape[0]
        n, powers = be.to_real(self.edges[:, -1:]), grain.degree + 1
        fitting = max(1, be.loops.tile // (samples * window.size * powers))
        width = min(fitting, self.classes if be.can_read else _USUAL_CLASSES)

        def compute(group: Any) -> tuple[Mixture, Array, Part]:
            first, last = group * width, self.edges.shape[-1] - 1
            edges = be.take(self.edges, xp.minimum(first + be.places(width + 1), last))
            low, high = edges[:, :1], edges[:, -1:]

            def add(tile: Tile, table: Array) -> Array:
                index = self.own_cell(be, window, tile, first)
                return tile.basis.added(be, table, index, be.to_real(tile.counted))

            empty = be.full((samples, width * window.size, powers), 0.0)
            moments = over_rows(be, window, low, high, add, empty)
            moments = xp.reshape(moments, (samples, width, *window.shape, powers))
            a = to_nodes(be, moments, grain, gaussian)
            mixture = Mixture.of_classes(be, a, (n - be.to_real(edges[:, 1:] - edges[:, :-1])) / n)
            return mixture, xp.sum(moments, axis=1, keepdims=True), Part(first, low, high, a)

        def merge(so_far: tuple[Mixture, Array, State], new: Any) -> tuple[Mixture, Array, State]:
            return so_far[0].joined(new[0]), so_far[1] + new[1], visit(new[2], so_far[2])

        nothing = Mixture(*[be.full((samples, window.size), 0.0)] * 3)
        start = nothing, be.full((samples, 1, *window.shape, powers), 0.0), state
        return be.loops.reduce((self.classes + width - 1) // width, compute, merge, start)

    def own_cell(self, be: Backend, window: Window, tile: Tile, first: Any) -> Array:
        """Each row's cell in a table of the classes from `first` on."""
        block = be.xp.where(tile.counted, be.take(self.number, tile.rows) - first, 0)
        return block * window.size + tile.cell


def over_rows(
    be: Backend,
    window: Window,
    low: Array,
    high: Array,
    step: Callable[[Tile, State], State],
    state: State,
) -> State:
    samples, n = window.axes[0].values.shape
    longest = be.loops.largest(high - low)
    length = be.loops.tile_length(max(longest, 1) if be.can_read else n // 16 + 1, 4 * samples)

    def at(number: Any, state: State) -> State:
        places = low + number * length + be.places(length)
        rows = be.xp.minimum(places, n - 1)
        cell, u = window.locate(be, rows)
        basis = basis_of(be, u, window.shape)
        return step(Tile(rows, places < high, cell, basis), state)

    return be.loops.fold((longest + length - 1) // length, at, state)


def nominal_mean(be: Backend, design: Design, response: Response, grain: Grain) -> Arrays:
    """Equation (U.1), the mean of sum w² / W², and flags on the samples too wide for a table."""
    xp, samples, powers = be.xp, response.n.shape[0], grain.degree + 1
    first, too_wide = lay_grid(be, design, grain)
    table = NominalTable.of(be, design.sample, response)

    def add(window: Window, sums: Array) -> Array:
        mixture, moments, _ = table.filled(be, window, lambda *_: None, None)
        squares = to_nodes(be, moments, grain, squared_gaussian)[:, 0, :]
        W = xp.maximum(mixture.W, 1e-6)  # No row is interpolated from a node this far out.
        values = mixture._replace(W=W).profile(response.S), squares / W**2
        polynomials = to_cells(be, xp.stack(values, axis=1), window.shape, grain, powers)
        parts = be.dot(polynomials, xp.reshape(moments, (samples, 1, -1, powers)))
        return sums + be.total(xp.where(window.owned(be)[:, None, :], parts, 0.0))[..., 0]

    means = first.fold(be, add, be.full((samples, 2), 0.0)) / response.n
    return xp.maximum(means[:, :1], 0.0), means[:, 1:], too_wide
