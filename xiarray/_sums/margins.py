"""What the first two passes over rows in chunks learn of each variable alone."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

from .._backend import Array, Arrays, Backend, Chunk, Rows
from .._data.flags import Flag
from .grid_blocks import Blocks, edge_shares
from .ranks import lagged, mid_rank
from .sample import Sample, Variables, padded_sample
from .scales import are_close_quartiles, common_offset, magnitude, silverman_factor
from .weights import Smoothing

# The first pass: some thousands of values of each variable, spread through its order.


# The values kept of y, each of which ends a block, and of x. More make larger messages between
# workers. A rank of x is interpolated: with only 4,096 values, a gap in x left
# xi_debiased 4e-4 off. bench/timings/chunks.py measures the error.
BLOCKS = 4096
_POINTS = 2**15, BLOCKS
# So many rows of a long chunk place those values about as evenly as a merge of sketches does.
_SKETCHED = 2**20


class Sketch(NamedTuple):
    """Values of one variable, as (1, values). If not all fit, a long run appears twice or more."""

    values: Array  # Ascending, from the least to the greatest.
    rows: Array  # How many each stands for.
    lossy: Array  # Whether any value was left out.


class Sketches(NamedTuple):
    """The result of the first pass."""

    x: Sketch
    y: Sketch
    incomplete: Array  # How many rows are not complete.

    @classmethod
    def of(cls, rows: Rows) -> Self:
        """Make the pass."""
        found = rows.merged(_of_chunk, _merged_sketches)
        return cls(Sketch(*found[:3]), Sketch(*found[3:6]), found[6])


def _counted_rows(be: Backend, chunk: Chunk) -> Array:
    """1 for each complete row, and 0 for the others."""
    if chunk.complete is None:
        return be.xp.broadcast_to(be.full((1, 1), 1, be.index), chunk.y.shape)
    return be.to_index(chunk.complete)


def _in_order(be: Backend, values: Array, rows: Array, all_alike: bool) -> tuple[Array, Array]:
    """`values`, (1, entries), sorted, and their `rows`, which need no sort if `all_alike`."""
    if all_alike:
        return be.sorting.sort(values), rows
    order = be.sorting.argsort(values)
    return be.take(values, order), be.take(rows, order)


def _of_chunk(be: Backend, chunk: Chunk) -> Arrays:
    """The arrays of one chunk's `Sketches`."""
    rows, lossy = _counted_rows(be, chunk), be.full((1, 1), False, be.xp.bool)

    def sketch(values: Array, points: int) -> Sketch:
        # Unless some of the rows have too many values already, each value must be found.
        if be.on_host and chunk.complete is None and values.shape[-1] >= 2 * _SKETCHED:
            found = _of_some_rows(be, values, points)
            if bool(found.lossy[0, 0]):
                return found
        return _thinned(be, values, rows, lossy, points, chunk.complete is None)

    x, y = map(sketch, chunk[:2], _POINTS)
    return *x, *y, rows.shape[-1] - be.xp.sum(rows, axis=-1, keepdims=True)


def _of_some_rows(be: Backend, values: Array, points: int) -> Sketch:
    """From the extremes, and a random row of each stretch, which no order of the rows can fool."""
    xp, n = be.xp, values.shape[-1]
    draws = be.arange(_SKETCHED, be.real) + be.random.draw(0, "uniform", (1, _SKETCHED))[0]
    chosen = be.take(values, be.to_index(draws * (n / _SKETCHED)))
    some = xp.concat([chosen, *be.extremes(values)], axis=-1)
    found = _thinned(be, some, None, be.full((1, 1), False, xp.bool), points, True)
    up_to = be.cumsum(found.rows, initial=True) * n // some.shape[-1]
    return found._replace(rows=up_to[:, 1:] - up_to[:, :-1])


def _merged_sketches(be: Backend, *arrays: Array) -> Arrays:
    """The same from those of several chunks, joined along the first axis."""
    xp, joined = be.xp, [be.xp.reshape(array, (1, -1)) for array in arrays]
    x, y = (
        _thinned(be, values, rows, xp.any(lossy, axis=-1, keepdims=True), points, False)
        for (values, rows, lossy), points in zip((joined[:3], joined[3:6]), _POINTS, strict=True)
    )
    return *x, *y, xp.sum(joined[6], axis=-1, keepdims=True)


def _thinned(
    be: Backend, values: Array, rows: Array, lossy: Array, points: int, all_alike: bool
) -> Sketch:
    """A sketch of so many `points`, from `values` that each stand for some `rows`."""
    xp, last = be.xp, values.shape[-1] - 1
    if not all_alike:
        # Entries that stand for no row join the run of the greatest value that does.
        values = xp.where(rows > 0, values, xp.min(values, axis=-1, keepdims=True))
        values = xp.where(rows > 0, values, xp.max(values, axis=-1, keepdims=True))
    values, rows = _in_order(be, values, rows, all_alike)
    begins = be.sorting.changes(values)
    runs = be.cumsum(be.to_index(begins))
    lossy = lossy | (runs[:, -1:] > points)
    run_ends = be.sorting.searchsorted(runs, be.arange(points) + 1, "right") - 1

    # As in the blocks of a whole sample, a third of the points pass over long runs.
    if all_alike:
        passed, firsts = be.arange(last + 1, be.real) + 1, be.to_real(runs)
    else:
        passed, firsts = (be.cumsum(be.to_real(a)) for a in (rows, xp.where(begins, rows, 0)))
    firsts *= passed[:, -1:] / (2 * xp.maximum(firsts[:, -1:], 1.0))
    firsts += passed
    marks = be.sorting.searchsorted(firsts, be.constant(edge_shares, points - 1) * firsts[:, -1:])
    ends = [be.full((1, 1), end, be.index) for end in (0, last)]
    spread = xp.concat([ends[0], xp.minimum(marks, last), ends[1]], axis=-1)
    picked = xp.where(lossy, spread, run_ends)
    up_to = xp.concat([ends[0], be.to_index(be.take(passed, picked))], axis=-1)
    return Sketch(be.take(values, picked), up_to[:, 1:] - up_to[:, :-1], lossy)


# A subsample of rows in chunks, which shows structure that is too fine for their grid.


# About so many rows are taken. An estimate on them has a standard error under 0.001.
SUBSAMPLE = 2**21
# A value with so many rows, and two marks in the sketch, is too common to take whole or not at all.
_COMMON = 64
_GOLDEN = (math.sqrt(5) - 1) / 2


class Subsample(NamedTuple):
    """Which rows to take. They are chosen by a hash of x, so that ties stay together."""

    rate: Array
    most_rate: float  # The same, where shapes must be known before any value is.
    values: Array  # Of the sketch of x.
    is_common: Array

    @classmethod
    def of(cls, be: Backend, sketches: Sketches, most: int) -> Self:
        """`most` is that of `Rows`."""
        (values, rows, lossy), passed = sketches.x, be.cumsum(sketches.x.rows, initial=True)
        start, stop = be.sorting.run_bounds(be.sorting.changes(values))
        sizes = be.take(passed, stop) - be.take(passed, start)
        is_common = (~lossy | (stop - start > 1)) & (sizes >= _COMMON)
        rate = SUBSAMPLE / (be.sum(rows) + be.to_real(sketches.incomplete))
        return cls(rate, min(SUBSAMPLE / max(most, 1), 1.0), values, is_common)

    def rows_of(self, be: Backend, chunk: Chunk) -> Arrays:
        """A chunk's chosen x and y, and which of those count, each as (rows, 1)."""
        xp, (x, y, complete), n = be.xp, chunk, chunk.x.shape[-1]
        # The far digits of a logarithm are as good as random, whatever the scale of x.
        centre = be.to_real(self.values[:, self.values.shape[-1] // 2, None])
        hashes = xp.log(xp.abs(be.to_real(x) - centre)) * (_GOLDEN * 2**30)

        def by_position() -> Arrays:
            found = xp.minimum(be.sorting.searchsorted(self.values, x), self.values.shape[-1] - 1)
            is_common = be.take(self.is_common, found) & (be.take(self.values, found) == x)
            return (xp.where(is_common, be.arange(n, be.real) * _GOLDEN, hashes),)

        has_common = xp.any(self.is_common, axis=-1, keepdims=True)
        (hashes,) = be.loops.when(has_common & (self.rate < 1), by_position, (hashes,))
        chosen = (hashes - xp.floor(hashes) < self.rate) | (self.rate >= 1)
        chosen = chosen if complete is None else chosen & complete
        # Chance and the ties of sorted rows may give one chunk more than its share.
        room = int(1.1 * self.most_rate * n) + _COMMON
        rows, counted = _compacted(be, chosen, be.count(chosen), room)
        return be.take(x, rows).T, be.take(y, rows).T, counted.T


def as_sample(be: Backend, rows: Arrays, whole: Sample) -> Sample:
    """From the `rows_of` all chunks of the `whole` sample, end to end. It shares its status."""
    x, y, counted = (each.T for each in rows)
    count = be.xp.maximum(be.count(counted), 2)
    order, is_row = _compacted(be, counted, count, counted.shape[-1])
    valid = None if be.is_eager else is_row
    chosen = Variables((be.take(x, order),), be.take(y, order))
    sample = padded_sample(be, chosen, count, valid, whole.usable, whole.nominal)
    return replace(sample, status=whole.status)


def _compacted(be: Backend, flags: Array, count: Array, room: int) -> Arrays:
    """The positions of `count` flags, and which entries are real. Fixed shapes have `room`."""
    slots = be.arange(be.loops.capacity(count, room))
    found = be.sorting.positions(flags, be.full((1, 1), flags.shape[-1] - 1, be.index))
    return be.take(found, be.xp.minimum(slots, found.shape[-1] - 1)), slots < count


# The second pass: exact counts at the sketched values. They give y's blocks and x's scale.


class Counts(NamedTuple):
    """The values of a sketch, (1, values), and where each lies among all rows."""

    values: Array
    below: Array  # The rows that are smaller than each.
    up_to: Array  # Those that are no larger.


class RankLines(NamedTuple):
    """Mid-ranks over n at the sketched values, and straight lines between them."""

    values: Array
    ranks: Array
    # For the gap below each value: its width, the share of the rows up to its end, and of its own.
    widths: Array
    ends: Array
    rises: Array

    @classmethod
    def of(cls, be: Backend, counts: Counts, offset: Array) -> Self:
        """Values less the `offset` keep their digits as floats."""
        (values, below, up_to), shifted = counts, be.to_real(counts.values - offset)
        n, ranks = be.to_real(up_to[:, -1:]), mid_rank(be, below, up_to, up_to[:, -1:])
        rises = be.to_real(below - lagged(be, up_to)) / n
        return cls(values, ranks, shifted - lagged(be, shifted), be.to_real(below) / n, rises)

    def at(self, be: Backend, x: Array, offset: Array) -> Array:
        """Those of `x`, (1, rows)."""
        xp, last = be.xp, self.values.shape[-1] - 1
        above = xp.minimum(be.sorting.searchsorted(self.values, x), last)
        value, rank, width, end, rise = (be.take(each, above) for each in self)
        short = (be.to_real(value - offset) - be.to_real(x - offset)) / width
        # Beside an infinite value, a row takes the middle of its gap.
        between = end - xp.where(xp.isfinite(short + width), short, 0.5) * rise
        return xp.where(x == value, rank, between)


class Scale(NamedTuple):
    """From x to bandwidths."""

    offset: Array
    h: Array
    ranks: RankLines | None  # If x is taken on the scale of its mid-ranks.

    def applied(self, be: Backend, x: Array) -> Array:
        """`x`, (1, rows), in bandwidths."""
        if self.ranks is None:
            return be.divide(be.to_real(x - self.offset), self.h)
        return self.ranks.at(be, x, self.offset) / self.h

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
    subsample: Arrays = ()  # If it was asked for, the `Subsample.rows_of` all chunks.


def read_margins(
    be: Backend, sample: Sample, smoothing: Smoothing, h: Array | None, with_subsample: bool
) -> Margins:
    """Make the pass. With no bandwidth `h`, use Silverman's rule. A subsample needs ranks."""
    xp, n, (rows, (x, y, _)) = be.xp, be.to_real(sample.count), sample.chunks
    offset = common_offset(be, xp.where(xp.isfinite(x.values), x.values, xp.zeros_like(x.values)))
    if smoothing.rank_x and not smoothing.classes[0]:
        selection = Subsample.of(be, sample.chunks.sketches, rows.most) if with_subsample else None
        part = partial(_both_counts, x.values, y.values, selection)
        found = rows.merged(part, _counts_added if with_subsample else None)
        ranks = Counts(x.values, *found[2:4])
        runs = xp.where(be.sorting.changes(x.values), be.to_real(ranks.up_to - ranks.below), 0.0)
        variance = (1 - be.sum((runs / n) ** 3)) * n / (12 * (n - 1))
        h = _silverman(be, n, variance) if h is None else h
        scale = Scale(offset, h, RankLines.of(be, ranks, offset))
        return Margins(ranks, Counts(y.values, *found[:2]), scale, found[4:])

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
    low, earlier = lagged(be, ends), lagged(be, run)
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
    values, rows = _in_order(be, values, _counted_rows(be, chunk), chunk.complete is None)
    found = tuple(be.sorting.searchsorted(values, sketched, side) for side in ("left", "right"))
    if chunk.complete is None:
        return found
    passed = be.cumsum(rows, initial=True)
    return tuple(be.take(passed, each) for each in found)


def _both_counts(
    x: Array, y: Array, selection: Subsample | None, be: Backend, chunk: Chunk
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
