"""The third pass: each chunk fills a table, and the tables are added up."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ..._backend import Array, Arrays, Backend, Chunk, Rows
from ..binned.bases import Splines
from ..binned.grain import chunked_grain
from ..binned.grid import Window, cover
from ..binned.stencils import gaussian, lagrange, squared_gaussian, to_nodes
from .margins import Counts, Margins, Scale, block_ends
from .sketch import BLOCKS, Sketch, counted

_CLASSES_AT_ONCE = 256


class NodeTable(NamedTuple):
    """For classes, each is a node that weighs on itself alone."""

    a: Array  # The sums of w, as (1, blocks, nodes).
    squares: Array  # The sums of w² by each weighting of the blocks.
    rows: Array  # As `a`: what a value there adds to the sum over the rows.

    def summed(self, be: Backend, summand: Summand) -> Array:
        """`summand` gives (1, 2, nodes) for a few nodes at a time."""
        length = be.loops.tile_length(self.a.shape[-1], 2 * self.a.shape[1])
        (terms,) = be.loops.map_tiles(lambda *part: (summand(NodeTable(*part)),), self, length)
        return be.total(terms)[..., 0]


Summand = Callable[[NodeTable], Array]


def over_cells(
    be: Backend,
    rows: Rows,
    margins: Margins,
    x: Sketch,
    span: float,
    weightings: Array,
    summand: Summand,
    wanted: Array,
) -> tuple[Array, Array]:
    """The sum of `summand`, two columns, over the windows; and a flag if they are too many."""
    xp, ends = be.xp, margins.scale.applied(be, be.xp.stack([x.values[:, 0], x.values[:, -1]]).T)
    width = xp.where(wanted, ends[:, 1:] - ends[:, :1], xp.inf)
    grain = chunked_grain(span, BLOCKS, be.settings.memory)
    first, too_wide = cover(be, [(None, ends[:, :1], width)], grain)

    def add(window: Window, total: Array) -> Array:
        (table,) = rows.merged(partial(_of_cells, margins.y, margins.scale, window))
        moments = be.to_real(table)[..., None]
        totals = be.numerics.matmul(weightings, moments[..., 0])[..., None]
        a, squares = (
            to_nodes(be, moments, grain, gaussian),
            to_nodes(be, totals, grain, squared_gaussian),
        )
        moments = xp.where(window.owned(be)[..., None], moments, 0.0)
        weights = to_nodes(be, moments, grain, lagrange)
        return total + NodeTable(a, squares, weights).summed(be, summand)

    return first.fold(be, add, be.full((1, 2), 0.0)), too_wide & wanted


def over_classes(
    be: Backend,
    rows: Rows,
    margins: Margins,
    x: Sketch,
    weightings: Array,
    summand: Summand,
    wanted: Array,
) -> tuple[Array, Array]:
    """As `over_cells`."""
    count = be.xp.where(wanted & ~x.lossy, be.count(x.rows > 0), 0)
    width = min(be.loops.capacity(count, _CLASSES_AT_ONCE), 4 * _CLASSES_AT_ONCE)

    def add(number: Any, total: Array) -> Array:
        (table,) = rows.merged(partial(_of_classes, margins.y, x.values, number * width, width))
        a = be.to_real(table)
        return total + NodeTable(a, be.numerics.matmul(weightings, a), a).summed(be, summand)

    passes = (be.loops.largest(count) + width - 1) // width
    return be.loops.fold(passes, add, be.full((1, 2), 0.0)), x.lossy


def _of_cells(y: Counts, scale: Scale, window: Window, be: Backend, chunk: Chunk) -> Arrays:
    def add(table: Array, first: Array, x: Array, weight: Array) -> Array:
        # An incomplete row may lie anywhere, even infinitely far out.
        values = be.xp.where(weight > 0, scale.applied(be, x), 0.0)
        cell, u = window._replace(axes=(window.axes[0]._replace(values=values),)).locate(be)
        return Splines.of(be, u, window.shape).added(be, table, first + cell, weight)

    return _filled(be, chunk, y, window.size, add)


def _of_classes(
    y: Counts, labels: Array, start: Any, width: int, be: Backend, chunk: Chunk
) -> Arrays:
    def add(table: Array, first: Array, x: Array, weight: Array) -> Array:
        number = be.sorting.searchsorted(labels, x) - start
        own = be.clip(number, 0, width - 1)
        return be.numerics.add_rows(table, first + own, [be.xp.where(own == number, weight, 0.0)])

    return _filled(be, chunk, y, width, add)


def _filled(be: Backend, chunk: Chunk, y: Counts, width: int, add: Callable[..., Array]) -> Arrays:
    """`add(table, first, x, weight)` takes rows whose blocks begin at `first` in the table."""
    xp, order, n = be.xp, be.sorting.argsort(chunk.y), chunk.y.shape[-1]
    ascending = be.take(chunk.y, order)
    own = Counts(
        y.values, *(be.sorting.searchsorted(ascending, y.values, s) for s in ("left", "right"))
    )
    del ascending
    starts = xp.concat([be.full((1, 1), 0, be.index), block_ends(be, own)[:, :-1]], axis=-1)
    weights = counted(be, chunk)

    def step(table: Array, rows: Array, block: Array, is_row: Array) -> tuple[Array, Arrays]:
        weight = be.to_real(is_row if chunk.complete is None else is_row * be.take(weights, rows))
        return add(table, block * width, be.take(chunk.x, rows), weight), ()

    arrays = (
        order,
        be.sorting.stretch_numbers(starts, n),
        counted(be, chunk._replace(complete=None)),
    )
    empty, length = be.full((1, BLOCKS * width, 1), 0.0), be.loops.tile_length(n, 4)
    table = be.loops.scan_tiles(step, empty, arrays, length)[0]
    # Rounded once, at random, the entries lose nothing that counts, and travel twice as fast.
    return (xp.astype(xp.reshape(table, (1, BLOCKS, width)), xp.float32),)
