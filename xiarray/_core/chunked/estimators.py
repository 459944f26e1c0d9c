"""xi_plus, its test and the debiased coefficient, from the tables of the chunks."""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, Arrays, Backend, Rows
from ..binned.blocks import Blocks, Form, pair_sums
from ..flags import Flag, Flags, Outcome
from ..held_out.losses import NeighbourSums, rank_bandwidth
from ..held_out.table import node_sums
from ..kernel.design import Design, Smoothing
from ..kernel.panels import SortedX
from ..kernel.scales import usual_span
from ..nominal.mixture import Mixture
from ..null.kernel_summaries import binned_summary
from ..null.quadratic_form import null_tail, tested
from ..null.rank_summaries import class_summary, response_summary
from ..ranks.levels import Levels
from ..sample import Sample
from .margins import Margins, block_ends, blocks_of, read_margins
from .sketch import Survey
from .tables import NodeTable, Summand, over_cells, over_classes


class Spread(NamedTuple):
    """A sample in chunks, after the first pass."""

    rows: Rows
    survey: Survey
    outline: Sample  # With the sketched values in place of the rows, and the true count.

    def length(self, be: Backend) -> int:
        return max(2, be.loops.capacity(self.outline.count, self.rows.most))


def coefficient(be: Backend, spread: Spread, *bandwidths: Array, smoothing: Smoothing) -> Outcome:
    """Equation (3.1) or (3.2)."""
    _, xi, _, flags = _profile(be, spread, smoothing, bandwidths)
    return Outcome((xi,), flags)


def xi_plus_test(be: Backend, spread: Spread, *bandwidths: Array, smoothing: Smoothing) -> Outcome:
    """The same, and its p-value by (P.2). Blocks stand for y's levels, and the sketch for x."""
    xp, sample, x = be.xp, spread.outline, spread.survey.x
    margins, xi, concentration, flags = _profile(be, spread, smoothing, bandwidths)
    stop = block_ends(be, margins.y)
    start = xp.concat([0 * stop[:, :1], stop[:, :-1]], axis=-1)
    H = response_summary(be, Levels(stop, start, stop - start, stop, sample.count, sample.nominal))
    if smoothing.classes[0]:
        A = class_summary(be, sample, x.rows > 0, xp.maximum(be.to_real(x.rows), 1.0), x.rows)
    else:
        points = SortedX.of_points(be, margins.scale.applied(be, x.values), x.rows)
        design = Design(smoothing, (), sample)
        A = binned_summary(be, design, points, concentration - 1, spread.length(be))[0]
    tail = null_tail(be, xi, A, H, be.to_real(sample.count))[0]
    return tested(be, sample, xi, tail.log_p, flags)


def debiased(be: Backend, spread: Spread, *, classes: tuple[bool, ...]) -> Outcome:
    """Equation (D.2). The loss (D.4) is found at each block and node, as if a row lay there."""
    xp, n = be.xp, be.to_real(spread.outline.count)
    smoothing = Smoothing("gaussian", classes, True)
    margins = read_margins(be, spread.rows, spread.survey, smoothing, rank_bandwidth(n, 1))
    blocks, S = blocks_of(be, margins.y, spread.outline.nominal)
    form = blocks.form(be, fitted=1)

    def summand(table: NodeTable) -> Array:
        w2, w2L, rest = (table.squares[:, i : i + 1, :] for i in range(3))
        if spread.outline.nominal:
            W, _, D = (each[:, None, :] for each in Mixture.of_classes(be, table.a, blocks.m))
            others = NeighbourSums.among_classes(W, w2, D, W - table.a)
        else:
            W, wL, pairs, level, _ = node_sums(be, blocks, form, table.a, _no_phi(be, table))
            sums = W, wL, w2, w2L, pairs + rest
            others = NeighbourSums.without_own(sums, blocks.L[..., None], level)
        # A class of one row is left out. Between the ranks, hardly a row has so few neighbours.
        counted = W > (1.5 if classes[0] else 2.5)
        losses = xp.where(counted, others.losses(be, counted).brier, 0.0)
        both = losses, be.to_real(counted)
        return xp.stack([xp.sum(table.rows * each, axis=1) for each in both], axis=1)

    span = 1 / rank_bandwidth(spread.length(be), 1)
    sums, flags = _summed(be, spread, margins, smoothing, span, blocks, form, summand)
    alone = {Flag.ALL_ALONE: (sums[:, 1:] == 0) & ~flags[Flag.TOO_WIDE_FOR_CHUNKS]}
    return Outcome((1 - sums[:, :1] / sums[:, 1:] / (S * n / (n - 1)),), {**flags, **alone})


def _profile(
    be: Backend, spread: Spread, smoothing: Smoothing, bandwidths: Arrays
) -> tuple[Margins, Array, Array, Flags]:
    """The margins, the coefficient, and the sum over the rows of sum w² / W²."""
    xp, n = be.xp, be.to_real(spread.outline.count)
    h = be.to_real(bandwidths[0]) if bandwidths else None
    margins = read_margins(be, spread.rows, spread.survey, smoothing, h)
    blocks, S = blocks_of(be, margins.y, spread.outline.nominal)
    form = blocks.form(be, fitted=1)
    factors, shares = form.factors(be), (blocks.m / n)[..., None]

    def summand(table: NodeTable) -> Array:
        a, W = table.a, xp.sum(table.a, axis=1, keepdims=True)
        c = a - shares * W
        if spread.outline.nominal:
            pairs = xp.sum(c * c, axis=1, keepdims=True)
        else:
            pairs = pair_sums(be, factors, a, _no_phi(be, table), c) + table.squares[:, 2:, :]
        values = xp.concat([pairs, table.squares[:, :1, :]], axis=1)
        return values / xp.maximum(W, 1e-6) ** 2 * xp.sum(table.rows, axis=1, keepdims=True)

    span = usual_span(spread.length(be), 1, smoothing.rank_x)
    sums, flags = _summed(be, spread, margins, smoothing, span, blocks, form, summand)
    return margins, xp.maximum(sums[:, :1], 0.0) / (S * n), sums[:, 1:], flags


def _summed(
    be: Backend,
    spread: Spread,
    margins: Margins,
    smoothing: Smoothing,
    span: float,
    blocks: Blocks,
    form: Form,
    summand: Summand,
) -> tuple[Array, Flags]:
    # Each class of a nominal y needs a block of its own.
    too_many = spread.survey.y.lossy & spread.outline.nominal
    xp, wanted = be.xp, spread.outline.usable & ~too_many
    for flag in (Flag.INFINITE_X, Flag.NARROW_BANDWIDTH):
        wanted = wanted & ~margins.flags[flag] if flag in margins.flags else wanted
    weightings = xp.stack([xp.ones_like(blocks.L), blocks.L, form.rest], axis=1)
    source = be, spread.rows, margins, spread.survey.x
    if smoothing.classes[0]:
        sums, too_wide = over_classes(*source, weightings, summand, wanted)
    else:
        sums, too_wide = over_cells(*source, span, weightings, summand, wanted)
    return sums, {**margins.flags, Flag.TOO_WIDE_FOR_CHUNKS: too_wide | too_many}


def _no_phi(be: Backend, table: NodeTable) -> Array:
    return be.xp.broadcast_to(be.full((1, 1, 1), 0.0), table.a.shape)
