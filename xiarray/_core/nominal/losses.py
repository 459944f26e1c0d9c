"""The leave-one-out losses (U.3) from the table of classes."""

from __future__ import annotations

from ..._backend import Array, Arrays, Backend
from ..binned.grain import Grain
from ..binned.grid import Window, lay_grid
from ..binned.stencils import squared_gaussian, to_cells, to_nodes
from ..held_out.losses import NeighbourSums, no_losses, stored
from ..kernel.design import Design
from ..ranks.response import Response
from .table import NominalTable, Part, Tile, over_rows


def nominal_losses(
    be: Backend, design: Design, response: Response, grain: Grain
) -> tuple[Arrays, Array]:
    """The losses in the form of `no_losses`, and flags on the samples too wide for a table."""
    xp, sample, (samples, n) = be.xp, design.sample, design.sample.y.shape
    first, too_wide = lay_grid(be, design, grain)
    table, powers = NominalTable.of(be, sample, response), grain.degree + 1

    def add(window: Window, losses: Arrays) -> Arrays:
        def read_own_class(part: Part, own: Array) -> Array:
            polynomials = to_cells(be, part.a, window.shape, grain, powers)
            polynomials = xp.reshape(polynomials, (samples, -1, 1, powers))

            def step(tile: Tile, own: Array) -> Array:
                found = tile.basis.read(
                    be, polynomials, table.own_cell(be, window, tile, part.first)
                )
                return be.sorting.scatter(own, xp.where(tile.counted, tile.rows, n), found[..., 0])

            return over_rows(be, window, part.low, part.high, step, own)

        empty = be.full((samples, n + 1), 0.0)
        (W, _, D), moments, own = table.filled(be, window, read_own_class, empty)
        squares = to_nodes(be, moments, grain, squared_gaussian)[:, 0, :]
        shared = to_cells(be, xp.stack([W, W * W, squares, D], axis=1), window.shape, grain, powers)
        shared, owned = be.contiguous(xp.permute_dims(shared, (0, 2, 1, 3))), window.owned(be)

        def finish(tile: Tile, losses: Arrays) -> Arrays:
            w, square, w2, D = xp.unstack(tile.basis.read(be, shared, tile.cell), axis=-1)
            others = NeighbourSums.among_classes(w, w2, D, w - be.take(own, tile.rows))
            rows = xp.where(tile.counted & be.take(owned, tile.cell), tile.rows, n)
            return stored(be, losses, (rows, *others.interpolated_losses(be, square - w * w, 1.0)))

        return over_rows(be, window, 0 * sample.count, sample.count, finish, losses)

    return first.fold(be, add, no_losses(be, samples, n)), too_wide
