"""The second pass: exact counts at the sketched values. They give y's blocks and x's scale."""

from functools import partial
from typing import NamedTuple

from ...._backend import Array, Arrays, Backend, Chunk
from ...base.design import Smoothing
from ...base.ranks import mid_rank
from ...base.sample import Sample
from ...base.scales import are_close_quartiles, common_offset, magnitude, silverman_factor
from ...base.status import Flag
from ..grid.blocks import Blocks
from .sketch import counted, in_order
from .subsample import Selection


class Counts(NamedTuple):
    """The values of a sketch, (1, values), and where each lies among all rows."""

    values: Array
    below: Array  # The rows that are smaller than each.
    up_to: Array  # Those that are no larger.


class Scale(NamedTuple):
    """From x to bandwidths."""

    offset: Array
    h: Array
    ranks: Counts | None  # If x is taken on the scale of its mid-ranks.

    def applied(self, be: Backend, x: Array) -> Array:
        """`x`, (1, rows), in bandwidths. A rank is interpolated between the sketched values."""
        xp = be.xp
        if self.ranks is None:
            return be.divide(be.to_real(x - self.offset), self.h)
        values, below, up_to = self.ranks
        above = xp.minimum(be.sorting.searchsorted(values, x), values.shape[-1] - 1)
        under = xp.maximum(above - 1, 0)
        low, high, own = (
            be.to_real(each - self.offset)
            for each in (be.take(values, under), be.take(values, above), x)
        )
        share, floor = (own - low) / (high - low), be.to_real(be.take(up_to, under))
        rise = be.take(be.to_real(below), above) - floor
        between = (floor + xp.where(xp.isfinite(share), share, 0.5) * rise) / be.to_real(
            up_to[:, -1:]
        )
        on_it = be.take(mid_rank(be, below, up_to, up_to[:, -1:]), above)
        return xp.where(x == be.take(values, above), on_it, between) / self.h

    def of_points(self, be: Backend, values: Array, sizes: Array) -> Array:
        """The same for ascending `values`, (1, points), that hold all rows, `sizes` at each."""
        if self.ranks is None:
            return self.applied(be, values)
        up_to = be.cumsum(sizes)
        return mid_rank(be, up_to - sizes, up_to, up_to[:, -1:]) / self.h


class Margins(NamedTuple):
    """What is known of each variable alone."""

    x: Counts  # Exact if x is ranked, or if its sketch has every value.
    y: Counts
    scale: Scale
    subsample: Arrays = ()  # If it was asked for, the `Selection.rows_of` all chunks.


def read_margins(
    be: Backend, sample: Sample, smoothing: Smoothing, h: Array | None, with_subsample: bool
) -> Margins:
    """Make the pass. With no bandwidth `h`, use Silverman's rule. A subsample needs ranks."""
    xp, n, (rows, (x, y, _)) = be.xp, be.to_real(sample.count), sample.chunks
    offset = common_offset(be, xp.where(xp.isfinite(x.values), x.values, xp.zeros_like(x.values)))
    if smoothing.rank_x and not smoothing.classes[0]:
        selection = Selection.of(be, sample.chunks.sketches, rows.most) if with_subsample else None
        part = partial(_both_counts, x.values, y.values, selection)
        found = rows.merged(part, _counts_added if with_subsample else None)
        ranks = Counts(x.values, *found[2:4])
        runs = xp.where(be.sorting.changes(x.values), be.to_real(ranks.up_to - ranks.below), 0.0)
        variance = (1 - be.sum((runs / n) ** 3)) * n / (12 * (n - 1))
        h = _silverman(be, n, variance) if h is None else h
        return Margins(ranks, Counts(y.values, *found[:2]), Scale(offset, h, ranks), found[4:])

    shifted, up_to = be.to_real(x.values - offset), be.cumsum(x.rows)
    size = magnitude(be, shifted)
    centre = be.sum(be.divide(shifted, size) * be.to_real(x.rows)) / n
    found = rows.merged(partial(_counts_and_moments, offset, size, centre, y.values))
    if not smoothing.classes[0]:
        sample.status.flag(be, Flag.INFINITE_X, ~xp.isfinite(size))
        if h is None:
            h = size * _silverman(be, n, (found[3] - found[2] ** 2 / n) / (n - 1))
            marks = be.sorting.searchsorted(be.to_real(up_to), n * be.asarray([[0.25, 0.75]]))
            quartiles = be.take(be.divide(shifted, h), xp.minimum(marks, up_to.shape[-1] - 1))
            sample.status.flag(be, Flag.HEAVY_TAILS, are_close_quartiles(quartiles))
        fits = (h > 0) & xp.isfinite(size / h + h)
        sample.status.flag(be, Flag.NARROW_BANDWIDTH, xp.isfinite(size) & ~fits)
    sketched = Counts(x.values, up_to - x.rows, up_to)
    return Margins(sketched, Counts(y.values, *found[:2]), Scale(offset, h, None))


def block_ends(be: Backend, counts: Counts) -> Array:
    """The rows up to the end of each block, as (1, blocks).

    A block ends with its value. But a long run has a block to itself, after some empty ones.
    """
    return be.xp.where(_repeats(be, counts.values), counts.below, counts.up_to)


def blocks_of(be: Backend, counts: Counts) -> tuple[Blocks, Array]:
    """The blocks of an ordered y, with no phi; and S. All runs of a block count as its last."""
    xp, ends = be.xp, be.to_real(block_ends(be, counts))
    n, run = ends[:, -1:], be.to_real(counts.up_to - counts.below)
    low, earlier = be.lagged(ends), be.lagged(run)
    m = ends - low
    run = xp.minimum(xp.where(_repeats(be, counts.values), xp.minimum(run, earlier), run), m)
    centres, spread = low + (m - run) / 2, m * (m * m - run * run) / (12 * n * n)
    R, zeros = centres + run, xp.zeros_like(m)
    S = be.sum(m * (R / n) * ((n - R) / n) - spread) / n
    L = (be.sum(m / n * centres) - centres) / n
    return Blocks(m, L, zeros, -2 * n * spread, zeros, zeros), S


def _repeats(be: Backend, values: Array) -> Array:
    """Flags on the sorted `values` that equal the next one."""
    return ~be.xp.roll(be.sorting.changes(values), -1, axis=-1)


def _counts(be: Backend, chunk: Chunk, values: Array, sketched: Array) -> Arrays:
    """How many of a chunk's complete `values` are below each `sketched` one, and up to it."""
    values, rows = in_order(be, values, counted(be, chunk), chunk.complete is None)
    found = tuple(be.sorting.searchsorted(values, sketched, side) for side in ("left", "right"))
    if chunk.complete is None:
        return found
    passed = be.cumsum(rows, initial=True)
    return tuple(be.take(passed, each) for each in found)


def _both_counts(
    x: Array, y: Array, selection: Selection | None, be: Backend, chunk: Chunk
) -> Arrays:
    """A chunk's `_counts` of y and of x, and then any rows that it selects."""
    rows = () if selection is None else selection.rows_of(be, chunk)
    return *_counts(be, chunk, chunk.y, y), *_counts(be, chunk, chunk.x, x), *rows


def _counts_added(be: Backend, *arrays: Array) -> Arrays:
    """`_both_counts` of several chunks. Their rows stay end to end."""
    return *(be.xp.sum(counts, axis=0, keepdims=True) for counts in arrays[:4]), *arrays[4:]


def _counts_and_moments(
    offset: Array, size: Array, centre: Array, y: Array, be: Backend, chunk: Chunk
) -> Arrays:
    """A chunk's `_counts` of y, and the sums of its scaled x and of the squares."""
    x = be.divide(be.to_real(chunk.x - offset), size) - centre
    x = x if chunk.complete is None else be.xp.where(chunk.complete, x, 0.0)
    return *_counts(be, chunk, chunk.y, y), be.sum(x), be.sum(x * x)


def _silverman(be: Backend, n: Array, variance: Array) -> Array:
    """Silverman's bandwidth, from a variance."""
    return silverman_factor(n, 1) * be.xp.sqrt(be.xp.where(variance > 0, variance, 1.0))
