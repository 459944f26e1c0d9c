"""Equation (3.2) from the table, and the check of how far that is from the exact value."""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, Arrays, Backend
from ..kernel.design import Design
from ..ranks.response import Response
from .blocks import Blocks, Cut, Form, cut_blocks
from .grain import Grain
from .grid import Window, lay_grid
from .stencils import lagrange, squared_gaussian, to_cells, to_nodes
from .table import Table, fill_table

# Interpolation is checked against rules with fewer nodes, or fewer powers. Two of each, since on a
# lattice any one may agree by chance. The weights allow for how fast each converges.
_ROUGHER_RULES = {(4, 0): 16.0, (10, 0): 8.0, (0, 1): 2.0, (0, 2): 0.2}


class Level(NamedTuple):
    blocks: Blocks
    form: Form


def levels_of(be: Backend, cut: Cut, checked: bool) -> list[Level]:
    """The blocks, and for the check the same merged once and twice."""
    blocks = [cut.blocks]
    while checked and len(blocks) < 3:
        blocks.append(blocks[-1].merged(be))
    return [Level(each, each.form(be)) for each in blocks]


def rest_weightings(be: Backend, levels: list[Level]) -> Arrays:
    """`Form.rest` of each level, for each of the finest blocks."""
    finest = be.places(levels[0].blocks.m.shape[-1])
    return tuple(be.take(level.form.rest, finest // 2**i) for i, level in enumerate(levels))


def tabled_mean(
    be: Backend, design: Design, response: Response, grain: Grain, checked: bool
) -> tuple[Array, Array]:
    """Equation (3.2) and the mean of sum w² / W², as two columns; and the rows they leave out.

    Those are the rows of samples too wide for a table and, if `checked`, of the pages that fail.
    """
    xp, sample, (samples, n) = be.xp, design.sample, design.coordinates[0].shape
    first, too_wide = lay_grid(be, design, grain)
    cut = cut_blocks(be, sample, response, grain.blocks)
    levels = levels_of(be, cut, checked)
    weightings = xp.ones_like(cut.centres), *rest_weightings(be, levels)
    scale = xp.concat([response.S * response.n, response.n], axis=-1)

    def add(window: Window, state: Arrays) -> Arrays:
        table = fill_table(be, window, response, cut, weightings)
        squares = to_nodes(be, table.moments, grain, squared_gaussian)
        W, g = node_profiles(be, table, levels, squares[:, 1:, :], response.n)
        moments = xp.reshape(table.moments[:, :1, ...], (samples, 1, window.size, -1))
        served = owned = window.owned(be)

        def over_rows(values: Array, fewer_nodes: int = 0, fewer_powers: int = 0) -> Array:
            rule = grain._replace(stencil=grain.stencil - fewer_nodes)
            powers = grain.degree + 1 - fewer_powers
            polynomials = to_cells(be, values, window.shape, rule, lagrange, powers)
            return be.dot(polynomials, moments[..., :powers])

        def by_page(values: Array) -> Array:
            pages = (samples, values.shape[1], -1, grain.page)
            return xp.abs(
                be.total(xp.reshape(xp.where(owned[:, None, :], values, 0.0), pages))[..., 0]
            )

        (means, left), finest = state, g[:, :1, :]
        parts = over_rows(xp.concat([finest, squares[:, :1, :] / W**2], axis=1))
        if checked:
            errors = sum(
                weight * by_page(parts[:, :1, :] - over_rows(finest, *fewer))
                for fewer, weight in _ROUGHER_RULES.items()
            )
            of_blocks = node_errors(be, design, response, window, W, g) * moments[..., 0]
            errors = errors[:, 0, :] + xp.max(by_page(of_blocks), axis=1)
            passed = _smallest(be, errors, scale[:, :1] * tolerance(be) / window.count)
            served = owned & be.take(passed, be.places(window.size) // grain.page)
            failed = owned & ~served
            (left,) = be.loops.when(
                xp.any(failed, axis=-1, keepdims=True),
                lambda: (left | be.take(failed, window.locate(be)[0]),),
                (left,),
            )
        return means + be.total(xp.where(served[:, None, :], parts, 0.0))[..., 0] / scale, left

    nothing = be.full((samples, 2), 0.0), xp.broadcast_to(too_wide, (samples, n))
    means, left = first.fold(be, add, nothing)
    return xp.where(too_wide, 0.0, means), left


def tolerance(be: Backend) -> float:
    """For the sum of the error estimates, which is usually several times the error."""
    return 8e-9 if be.has_float64 else 5e-6


def node_profiles(be: Backend, table: Table, levels: list[Level], rests: Array, n: Array) -> Arrays:
    """W, and g by each level, as (samples, 1 or levels, nodes). `rests` sum `Form.rest` w²."""
    xp, (samples, count, nodes) = be.xp, table.a.shape
    shares = [(level.blocks.m / n)[..., None] for level in levels]
    pairs = zip(levels, levels[1:], strict=False)
    shifts = [_shifts(be, finer.blocks.L, coarser.blocks.L) for finer, coarser in pairs]

    def tile(a: Array, f: Array) -> Arrays:
        W, sums = xp.sum(a, axis=1, keepdims=True), []
        for i, level in enumerate(levels):
            if i:
                f = f + shifts[i - 1] * a
                a, f = a[:, ::2, :] + a[:, 1::2, :], f[:, ::2, :] + f[:, 1::2, :]
            sums.append(level.form.pair_sums(be, a, f, a - shares[i] * W))
        return W, xp.concat(sums, axis=1)

    W, sums = be.loops.map_tiles(tile, table[:2], be.loops.tile_length(nodes, 2 * samples * count))
    W = xp.maximum(W, 1e-6)  # No row is interpolated from a node this far out.
    return W, (sums + rests) / W**2


def node_errors(
    be: Backend, design: Design, response: Response, window: Window, W: Array, g: Array
) -> Array:
    """The estimates (B.3) of how far the blocks and the cut-off move g: (samples, 4, nodes)."""
    xp, grain = be.xp, window.grain
    steps = xp.abs(g[:, 1:, :] - g[:, :-1, :])
    # All levels miss a pattern in x that repeats within every block, so one node is done exactly.
    busiest = xp.argmax(xp.where(window.owned(be), W[:, 0, :], 0.0), axis=-1, keepdims=True)
    exact = _exact_profile(be, design, response, window, busiest, be.take(W[:, 0, :], busiest))
    missed = xp.abs(exact - be.take(g[:, 0, :], busiest))
    beyond = (xp.roll(W, grain.page, axis=-1) + xp.roll(W, -grain.page, axis=-1)) / W
    cut_off = 2 * grain.last_weight * beyond * xp.sqrt(xp.abs(g[:, :1, :]))
    return xp.concat([steps / be.asarray([[2.0], [8.0]], be.real), missed[..., None] + 0 * W, cut_off], axis=1)


def _exact_profile(
    be: Backend, design: Design, response: Response, window: Window, node: Array, W: Array
) -> Array:
    n, count, at = response.n, design.sample.count, window.node_value(be, node)

    def step(state: Arrays, x: Array, start: Array) -> tuple[Arrays, Arrays]:
        v = be.numerics.gaussian(x, at)[:, 0, :] / W - 1 / n
        # Padding has L = 0.
        L, running = be.to_real(be.xp.maximum(count - start, 0)), be.cumsum(v) + state[0]
        return (running[:, -1:], state[1] + be.dot(v * L, 2 * running - v)[:, None]), ()

    rows = window.axes[0].values, response.ranking.start
    length = be.loops.tile_length(rows[0].shape[-1], 4 * W.shape[0])
    zero = be.xp.zeros_like(W)
    return (
        be.loops.scan_tiles(step, (zero, zero), rows, length, fills=(0, rows[1].shape[-1]))[0][1]
        / n
    )


def _shifts(be: Backend, finer: Array, coarser: Array) -> Array:
    """What merging adds to each block's phi."""
    pairs = be.xp.reshape(finer, (*coarser.shape, 2)) - coarser[..., None]
    return be.xp.reshape(pairs, (*finer.shape, 1))


def _smallest(be: Backend, errors: Array, allowed: Array) -> Array:
    """Flag all if their sum is `allowed`, and else the smallest."""
    # Those that are picked for being small are often so by chance.
    allowed = be.xp.where(be.total(errors) <= allowed, allowed, allowed / 8)
    smaller = be.xp.where(errors[:, None, :] <= errors[:, :, None], errors[:, None, :], 0.0)
    return (be.total(smaller)[..., 0] <= allowed) & (errors <= allowed)
