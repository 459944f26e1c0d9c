"""Equation (3.2) from the table."""

from __future__ import annotations

from ..._backend import Array, Arrays, Backend
from ..kernel.design import Design
from ..ranks.response import Response
from . import check
from .blocks import cut_blocks
from .grain import Grain
from .grid import Window, lay_grid
from .levels import BlockLevels
from .stencils import squared_gaussian, to_cells, to_nodes
from .table import fill_table


def tabled_mean(
    be: Backend, design: Design, response: Response, grain: Grain, checked: bool
) -> tuple[Array, Array]:
    """Equation (3.2) and the mean of sum w² / W², as two columns; and the rows they leave out.

    Those are the rows of samples too wide for a table and, if `checked`, of the pages that fail.
    """
    xp, (samples, n) = be.xp, design.coordinates[0].shape
    first, too_wide = lay_grid(be, design, grain)
    cut = cut_blocks(be, design.sample, response, grain.blocks)
    levels = BlockLevels.of(be, response, cut, checked)
    weightings = xp.concat([be.full((samples, 1, grain.blocks), 1.0), levels.rests], axis=1)
    scale, powers = response.S * response.n, grain.degree + 1
    rougher = tuple(check.ROUGHER_RULES) if checked else ()

    def add(window: Window, state: Arrays) -> Arrays:
        table = fill_table(be, window, response, cut, weightings)
        squares = to_nodes(be, table.moments, grain, squared_gaussian)
        W, g = levels.profiles(be, table, squares[:, 1:, :], response.n)
        moments = xp.reshape(table.moments[:, 0, ...], (samples, 1, -1, 1, powers))
        values = xp.concat([g[:, :1, :], squares[:, :1, :] / W**2], axis=1)
        polynomials = to_cells(be, values, window.shape, grain, powers, rougher)
        # The sums over each cell's rows, as (samples, 2, cells, rules).
        parts = be.dot(xp.reshape(polynomials, (samples, 2, window.size, -1, powers)), moments)
        (sums, left), served = state, window.owned(be)
        if checked:
            rows = xp.where(served, moments[:, 0, :, 0, 0], 0.0)
            of_blocks = check.node_errors(be, response, window, rows, W, g)
            of_rules = xp.where(served, xp.matrix_transpose(parts[:, 0, ...]), 0.0)
            errors = check.page_errors(be, of_blocks, of_rules, grain.page)
            passed = check.passing(be, errors, scale * (check.tolerance(be) / window.count))
            failed = served & ~be.take(passed, be.places(window.size) // grain.page)
            served, failing = served ^ failed, xp.any(failed, axis=-1, keepdims=True)
            (left,) = be.loops.when(
                failing, lambda: (left | be.take(failed, window.locate(be)[0]),), (left,)
            )
        return sums + be.total(xp.where(served[:, None, :], parts[..., 0], 0.0))[..., 0], left

    nothing = be.full((samples, 2), 0.0), xp.broadcast_to(too_wide, (samples, n))
    sums, left = first.fold(be, add, nothing)
    return xp.where(too_wide, 0.0, sums / xp.concat([scale, response.n], axis=-1)), left
