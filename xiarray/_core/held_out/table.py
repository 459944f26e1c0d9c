"""Leave-one-out losses from the binned table.

As in the walk, a sum over the other rows is a smooth sum over all rows less the row's own term.
"""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, Arrays, Backend
from ..binned.blocks import Blocks, Cut, Form, cut_blocks, pair_sums, running_sum
from ..binned.check import node_errors, tolerance
from ..binned.grid import Window, lay_grid
from ..binned.levels import BlockLevels
from ..binned.stencils import squared_gaussian, to_cells, to_nodes
from ..binned.table import Group, Table, fill_table, over_groups
from ..kernel.design import Design
from ..ranks.response import Response
from .losses import NeighbourSums, no_losses, stored

# To compute more rows than this exactly would cost more than the walk.
_MOST_DOUBTFUL = 64


class Tabled(NamedTuple):
    losses: Arrays  # As from `no_losses`. The last says which rows can be trusted.
    too_wide: Array  # The samples that have no table.
    failed: Array  # Those, and the ones that fail the check.
    variance: Array  # If asked, the mean of C (1 - C) at each row's threshold.


def tabled_losses(
    be: Backend, design: Design, response: Response, variance: bool = False
) -> Tabled | None:
    """`None` if the design's path has no table of an ordered y."""
    checked, grain = design.smoothing.path
    if grain is None or design.sample.nominal:
        return None
    xp, sample, (samples, n) = be.xp, design.sample, design.coordinates[0].shape
    first, too_wide = lay_grid(be, design, grain)
    cut = cut_blocks(be, sample, response, grain.blocks)
    levels, L = BlockLevels.of(be, response, cut, checked), cut.blocks.L[:, None, :]
    weightings = xp.concat([xp.ones_like(L), L, levels.rests], axis=1)

    def add(window: Window, state: Tabled) -> Tabled:
        losses, _, failed, at_edges = state
        table = fill_table(be, window, response, cut, weightings)
        squares = to_nodes(be, table.moments, grain, squared_gaussian)
        counts = xp.reshape(table.moments[:, 0, ...], (samples, window.size, -1))[..., 0]
        counts = xp.where(window.owned(be), counts, 0.0)
        if checked:
            W, g = levels.profiles(be, table, squares[:, 2:, :], response.n)
            errors = node_errors(be, response, window, counts, W, g)
            error = xp.max(xp.sum(errors, axis=-1), axis=-1, keepdims=True)
            failed = failed | ~(error <= response.S * response.n * tolerance(be) / window.count)
        if variance:
            at_edges = at_edges + _variance_at_edges(be, table.a, counts) / response.n

        def finish() -> Arrays:
            allowed = xp.maximum(8 * response.S * tolerance(be), 32 * be.eps if checked else 1.0)
            return _with_own_rows(be, window, response, cut, table, squares, allowed, losses)

        return Tabled(be.loops.when(~failed, finish, losses), too_wide, failed, at_edges)

    nothing = Tabled(no_losses(be, samples, n), too_wide, too_wide, xp.zeros_like(cut.centres))
    found = first.fold(be, add, nothing)
    if checked:
        doubtful = be.count(sample.masked(be, ~found.losses[-1][:, :n], False))
        found = found._replace(failed=found.failed | (doubtful > _MOST_DOUBTFUL))
    if not variance:
        return found
    return found._replace(variance=_between_edges(be, response, cut, found.variance))


def _with_own_rows(
    be: Backend,
    window: Window,
    response: Response,
    cut: Cut,
    table: Table,
    squares: Array,
    allowed: Array,
    losses: Arrays,
) -> Arrays:
    """`losses`, with those of the window's rows."""
    xp, grain, n = be.xp, window.grain, response.ranking.start.shape[-1]
    form = cut.blocks.form(be)
    W, wL, pairs, level, slope = node_sums(be, cut.blocks, form, table.a, table.f)
    w2L = squares[:, 1:2, :] + to_nodes(be, table.phi_moments, grain, squared_gaussian)
    pairs = pairs + squares[:, 2:3, :]
    sums = xp.concat([W, W * W, wL, squares[:, :1, :], w2L, pairs], axis=1)
    fine, coarse = (grain.degree + 2, grain.degree - 1) if grain.degree else (1, 1)

    def polynomials(values: Array, powers: int) -> Array:
        return to_cells(be, values, window.shape, grain, powers)

    shared = be.contiguous(xp.permute_dims(polynomials(sums, fine), (0, 2, 1, 3)))
    busiest, owned = xp.max(W[:, 0, :], axis=-1, keepdims=True), window.owned(be)

    def compute(group: Group) -> Arrays:
        index = group.block * window.size + group.cell

        def own(table: Array, powers: int) -> Array:
            coefficients = polynomials(group.part(be, table), powers)
            coefficients = xp.reshape(coefficients, (index.shape[0], -1, 1, powers))
            return group.basis.read(be, coefficients, index)[..., 0]

        L, bend = (be.take(group.part(be, array), group.block) for array in (cut.blocks.L, form.ff))
        with_own = own(level, fine) + group.phi * (own(slope, coarse) - bend * group.phi)
        w, square, *rest = xp.unstack(group.basis.read(be, shared, group.cell), axis=-1)
        others = NeighbourSums.without_own((w, *rest), L + group.phi, with_own)
        rows = xp.where(group.counted & be.take(owned, group.cell), group.rows, n)
        # Rows with few neighbours are few, so each may take more of the tolerance.
        return rows, *others.interpolated_losses(be, square - w * w, allowed * busiest / xp.abs(w))

    return over_groups(be, window, response, cut, compute, lambda *both: stored(be, *both), losses)


def node_sums(be: Backend, blocks: Blocks, form: Form, a: Array, f: Array) -> Arrays:
    """W, the sum of w L, and most of (B.2); then for each block the level and slope of (B.4)."""
    m, L = (array[..., None] for array in blocks[:2])
    _, aa, af, ff, rest, rest_aa, rest_ff = (array[..., None] for array in form)
    own_level, own_slope = 2 * rest / be.xp.maximum(m, 1.0) - aa, 1 - 2 * af
    factors = form.factors(be)

    def tile(a: Array, f: Array) -> Arrays:
        running, running_L = running_sum(be, a), running_sum(be, L * a + f)
        W, wL = running[:, -1:, :], running_L[:, -1:, :]
        level = L * running + (wL - running_L) + (aa - rest_aa) * a + af * f + own_level
        slope = running + (af - 1) * a + (ff - rest_ff) * f + own_slope
        return 1 * W, 1 * wL, pair_sums(be, factors, a, f, a), level, slope

    samples, count, nodes = a.shape
    return be.loops.map_tiles(tile, (a, f), be.loops.tile_length(nodes, 2 * samples * count))


def _variance_at_edges(be: Backend, a: Array, counts: Array) -> Array:
    """The sum over the rows of C (1 - C) at the end of each block, for a single axis."""
    running = running_sum(be, a)
    C = running / be.xp.maximum(running[:, -1:, :], 1e-6)
    weights = (counts + be.xp.roll(counts, 1, axis=-1)) / 2
    return be.dot(C * (1 - C), weights[:, None, :])


def _between_edges(be: Backend, response: Response, cut: Cut, at_ends: Array) -> Array:
    xp, stop = be.xp, response.ranking.stop
    block = be.take(be.sorting.stretch_numbers(cut.edges[:, :-1], stop.shape[-1]), stop - 1)
    rise = at_ends - xp.concat([0 * at_ends[:, :1], at_ends[:, :-1]], axis=-1)
    short = be.to_real(be.take(cut.edges[:, 1:], block) - stop)
    return be.take(at_ends, block) - short * be.take(rise / xp.maximum(cut.blocks.m, 1.0), block)
