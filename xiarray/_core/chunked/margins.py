"""The second pass: exact counts at the sketched values. They give y's blocks and x's scale."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from ..._backend import Array, Arrays, Backend, Chunk, Rows
from ..binned.blocks import Blocks
from ..flags import Flag, Flags
from ..kernel.design import Smoothing
from ..kernel.scales import common_offset, magnitude, silverman_factor
from .sketch import Sketch, Survey, counted, in_order


class Counts(NamedTuple):
    values: Array  # Of a sketch.
    below: Array  # The rows that are smaller than each.
    up_to: Array  # Those that are no larger.


class Scale(NamedTuple):
    """From x to bandwidths."""

    offset: Array
    h: Array
    ranks: Counts | None

    def applied(self, be: Backend, x: Array) -> Array:
        xp = be.xp
        if self.ranks is None:
            return be.to_real(x - self.offset) / self.h
        values, below, up_to = self.ranks
        above = xp.minimum(be.sorting.searchsorted(values, x), values.shape[-1] - 1)
        under = xp.maximum(above - 1, 0)
        low, high, own = (
            be.to_real(each - self.offset)
            for each in (be.take(values, under), be.take(values, above), x)
        )
        share, floor = (own - low) / (high - low), be.to_real(be.take(up_to, under))
        between = floor + xp.where(xp.isfinite(share), share, 0.5) * (
            be.take(be.to_real(below), above) - floor
        )
        on_it = be.take(be.to_real(below + up_to) / 2, above)
        return xp.where(x == be.take(values, above), on_it, between) / self.h


class Margins(NamedTuple):
    y: Counts
    scale: Scale
    flags: Flags


def read_margins(
    be: Backend, rows: Rows, survey: Survey, smoothing: Smoothing, h: Array | None
) -> Margins:
    """With no `h`, use Silverman's rule."""
    xp, values, n = be.xp, survey.x.values, be.to_real(survey.count(be))
    offset = common_offset(be, xp.where(xp.isfinite(values), values, xp.zeros_like(values)))
    if smoothing.rank_x and not smoothing.classes[0]:
        found = rows.merged(partial(_both_counts, values, survey.y.values))
        ranks = Counts(values, *found[2:])
        runs = xp.where(be.sorting.changes(values), be.to_real(ranks.up_to - ranks.below), 0.0)
        variance = (n**3 - be.total(runs**3)) / (12 * (n - 1))
        h = _silverman(be, n, variance) if h is None else h * n
        return Margins(Counts(survey.y.values, *found[:2]), Scale(offset, h, ranks), {})

    shifted = be.to_real(values - offset)
    size, flags = magnitude(be, shifted), {}
    centre = be.total(shifted / size * be.to_real(survey.x.rows)) / n
    found = rows.merged(partial(_counts_and_moments, offset, size, centre, survey.y.values))
    if not smoothing.classes[0]:
        flags[Flag.INFINITE_X] = ~xp.isfinite(size)
        if h is None:
            h = size * _silverman(be, n, (found[3] - found[2] ** 2 / n) / (n - 1))
            flags[Flag.HEAVY_TAILS] = _is_heavy_tailed(be, survey.x, shifted / h)
        flags[Flag.NARROW_BANDWIDTH] = xp.isfinite(size) & ~((h > 0) & xp.isfinite(size / h + h))
    return Margins(Counts(survey.y.values, *found[:2]), Scale(offset, h, None), flags)


def block_ends(be: Backend, counts: Counts) -> Array:
    """A block ends with its value. But a long run has one to itself, after some empty ones."""
    return be.xp.where(_repeats(be, counts.values), counts.below, counts.up_to)


def blocks_of(be: Backend, counts: Counts, nominal: bool) -> tuple[Blocks, Array]:
    """The blocks, with no phi; and S. A block's runs are taken to be as long as the last."""
    xp, ends = be.xp, be.to_real(block_ends(be, counts))
    n, run = ends[:, -1:], be.to_real(counts.up_to - counts.below)
    low, earlier = (xp.concat([0 * n, each[:, :-1]], axis=-1) for each in (ends, run))
    m = ends - low
    run = xp.minimum(xp.where(_repeats(be, counts.values), xp.minimum(run, earlier), run), m)
    centres, spread = low + (m - run) / 2, m * (m * m - run * run) / (12 * n * n)
    R, zeros = centres + run, xp.zeros_like(m)
    S = be.total(m * ((n - m) / n) if nominal else m * (R / n) * ((n - R) / n) - spread) / n
    L = (be.total(m / n * centres) - centres) / n
    return Blocks(m, L, zeros, -2 * n * spread, zeros, zeros), S


def _repeats(be: Backend, values: Array) -> Array:
    return ~be.xp.roll(be.sorting.changes(values), -1, axis=-1)


def _counts(be: Backend, chunk: Chunk, values: Array, sketched: Array) -> Arrays:
    values, rows = in_order(be, values, counted(be, chunk), chunk.complete is None)
    places = tuple(be.sorting.searchsorted(values, sketched, side) for side in ("left", "right"))
    if chunk.complete is None:
        return places
    passed = be.cumsum(rows, initial=True)
    return tuple(be.take(passed, each) for each in places)


def _both_counts(x: Array, y: Array, be: Backend, chunk: Chunk) -> Arrays:
    return *_counts(be, chunk, chunk.y, y), *_counts(be, chunk, chunk.x, x)


def _counts_and_moments(
    offset: Array, size: Array, centre: Array, y: Array, be: Backend, chunk: Chunk
) -> Arrays:
    x = be.to_real(chunk.x - offset) / size - centre
    x = x if chunk.complete is None else be.xp.where(chunk.complete, x, 0.0)
    return *_counts(be, chunk, chunk.y, y), be.total(x), be.total(x * x)


def _silverman(be: Backend, n: Array, variance: Array) -> Array:
    return silverman_factor(n, 1) * be.xp.sqrt(be.xp.where(variance > 0, variance, 1.0))


def _is_heavy_tailed(be: Backend, sketch: Sketch, scaled: Array) -> Array:
    passed = be.cumsum(be.to_real(sketch.rows))
    marks = passed[:, -1:] * be.asarray([[0.25, 0.75]], be.real)
    quartiles = be.take(scaled, be.sorting.searchsorted(passed, marks))
    width = quartiles[:, 1:] - quartiles[:, :1]
    return (width > 0) & (width < 0.5)
