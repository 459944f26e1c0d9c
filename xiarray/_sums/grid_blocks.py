"""Blocks of rows in the order of y, and the sum of w_k w_l min(L_k, L_l) from their totals.

In a block, phi is L less its mean there, and N_kl = min(phi_k, phi_l). The grid keeps the sums
a of w and f of w phi. These give the pairs from two blocks exactly, and those within one nearly.
"""

import math
from typing import NamedTuple, Self

from .._backend import Array, Arrays, Backend
from .response import Response
from .sample import Sample

# Blocks grow over this share of them at each end, where a monotone relation is steepest. A longer
# ramp leaves the middle blocks larger. Set, like the next, on the designs of
# bench/studies/binned.py.
_RAMP = 0.25
# The share of the blocks that is placed as if no run of tied y were longer than a block. That gives
# more of them to the untied values beside a large tie, and makes the largest block longer.
_FOR_SHORT_RUNS = 1 / 3
# Blocks that one small matrix product sums at once. NumPy's own running sum is far slower.
AT_ONCE = 8


class Blocks(NamedTuple):
    """Sums within each block. Each array is (samples, blocks)."""

    m: Array  # The rows.
    L: Array  # The mean, centred over the sample.
    phi_phi: Array  # The sum of phi_k².
    one_N_one: Array  # Over pairs, that of N_kl;
    one_N_phi: Array  # of N_kl phi_l;
    phi_N_phi: Array  # and of phi_k N_kl phi_l.

    def coefficients(self, be: Backend, fitted: int = 2) -> "PairCoefficients":
        """The constants of (B.2). `fitted` is 1 for a grid that has no sums of phi."""
        xp = be.xp
        per_row = 1 / xp.maximum(self.m, 1.0)
        per_phi = 1 / xp.where(self.phi_phi > 0, self.phi_phi, xp.inf)
        ones, slopes = self.one_N_one * per_row, self.phi_N_phi * per_phi
        rest = (ones + slopes) / -xp.maximum(self.m - fitted, 1.0)
        drop = self.L - xp.concat([self.L[:, 1:], be.full((self.L.shape[0], 1), 0.0)], axis=-1)
        af = self.one_N_phi * per_row * per_phi
        projected = ones * per_row, af, slopes * per_phi
        return PairCoefficients(drop, *projected, rest, rest * per_row, rest * per_phi)


class PairCoefficients(NamedTuple):
    """The constants of (B.2). Each array is (samples, blocks)."""

    drop: Array  # From a block's mean of L to the next one's.
    aa: Array  # These three are N, projected on 1 and phi.
    af: Array
    ff: Array
    rest: Array  # What the projection leaves out, for each unit of the squares that it misses.
    rest_aa: Array  # `rest` over m,
    rest_ff: Array  # and over the sum of phi².

    def factors(self) -> Self:
        """Each as (samples, 1, blocks), for `pair_sums`."""
        return type(self)(*(each[:, None, :] for each in self))


def pair_sums(be: Backend, k: PairCoefficients, a: Array, f: Array, c: Array) -> Array:
    """(B.2) at each node, as (samples, 1, nodes), but for the sum of `rest` w².

    `k` comes from `factors`, and the others are (samples, blocks, nodes). With c = a, the result is
    the sum of w_k w_l M_kl instead of its centred form.
    """
    over_blocks, s = be.numerics.matmul, running_sum(be, c)
    across = over_blocks(k.drop, s * s) + over_blocks(be.xp.full_like(k.drop, 2.0), s * f)
    within = over_blocks(k.aa, c * c) + over_blocks(2 * (k.af - 1), c * f)
    return across + within + over_blocks(k.ff - k.rest_ff, f * f) - over_blocks(k.rest_aa, a * a)


def node_totals(be: Backend, blocks: Blocks, k: PairCoefficients, a: Array, f: Array) -> Arrays:
    """W, the sum of w L, and `pair_sums`; then for each block the level and the slope of (B.4).

    `a`, `f` and the last two results are (samples, blocks, nodes); the rest have one block.
    """
    m, L = (array[..., None] for array in blocks[:2])
    _, aa, af, ff, rest, rest_aa, rest_ff = (array[..., None] for array in k)
    own_level, own_slope = 2 * rest / be.xp.maximum(m, 1.0) - aa, 1 - 2 * af
    factors = k.factors()

    def tile(a: Array, f: Array) -> Arrays:
        running, running_L = running_sum(be, a), running_sum(be, L * a + f)
        W, wL = running[:, -1:, :], running_L[:, -1:, :]
        level = L * running + (wL - running_L) + (aa - rest_aa) * a + af * f + own_level
        slope = running + (af - 1) * a + (ff - rest_ff) * f + own_slope
        # Copies, so that the tile's scratch can be freed.
        return 1 * W, 1 * wL, pair_sums(be, factors, a, f, a), level, slope

    samples, count, nodes = a.shape
    return be.loops.map_tiles(tile, (a, f), be.loops.tile_length(nodes, 2 * samples * count))


def running_sum(be: Backend, grid: Array) -> Array:
    """The running sum down the blocks of `grid`, (samples, blocks, nodes)."""
    xp, (samples, _, nodes) = be.xp, grid.shape
    parts = xp.reshape(grid, (samples, -1, AT_ONCE, nodes))
    sums = be.numerics.matmul(be.constant(_lower_ones), parts)
    before = xp.cumulative_sum(sums[:, :-1, -1:, :], axis=1, include_initial=True)
    sums += before
    return xp.reshape(sums, grid.shape)


def cut_blocks(
    be: Backend, sample: Sample, response: Response, count: int
) -> tuple[Array, Array, Blocks]:
    """Cut each sample into `count` blocks, which are smaller at the two ends.

    Returns the rows before each block and before the end; each block's mean of `Response.start`;
    and the blocks' sums.
    """
    n, shares = response.n, be.constant(edge_shares, count)
    if not response.tied:
        edges = _closed(be, sample, be.to_index(shares * n + 0.5))
        return edges, *_untied_blocks(be, edges[:, :-1], edges[:, 1:], n)
    edges = _edges_among_runs(be, sample, response, shares)
    m = be.to_real(edges[:, 1:] - edges[:, :-1])
    centres, *sums = _tied_sums(be, sample, response, edges, m)
    return edges, centres, Blocks(m, (be.sum(m / n * centres) - centres) / n, *sums)


def _untied_blocks(be: Backend, low: Array, high: Array, n: Array) -> tuple[Array, Blocks]:
    """The centres and the sums of the blocks from rows `low` to `high`, in closed form."""
    m, centres = be.to_real(high - low), be.to_real(low + high - 1) / 2
    square = m * m
    squares = m * (square - 1) / (12 * n * n)
    sums = squares, -2 * n * squares, m / 2 * squares, squares * (square + 1) / (10 * n)
    return centres, Blocks(m, ((n - 1) / 2 - centres) / n, *sums)


def most_rows(n: int, count: int, chosen: int) -> int:
    """A bound on the rows in `chosen` adjacent blocks of `count`, whatever the ties."""
    block = n / count / (1 - _RAMP) / (1 - _FOR_SHORT_RUNS) + 2
    return min(n, math.ceil((chosen + 2) * block + 1e-5 * n))


def _edges_among_runs(be: Backend, sample: Sample, response: Response, shares: Array) -> Array:
    """The edges for a tied y, as (samples, blocks + 1), near the `shares` of the rows.

    Each block is whole runs, or part of one, so the order of tied rows does not matter.
    """
    xp, start, stop, n = be.xp, response.start, response.stop, response.n
    short = sample.masked(be, xp.minimum(n / shares.shape[-1] / be.to_real(stop - start), 1.0))
    sizes = sample.masked(be, 1 + _FOR_SHORT_RUNS * (short * (n / be.sum(short)) - 1))
    edges = _closed(be, sample, be.sorting.searchsorted(be.cumsum(sizes), shares * n + 0.5))
    inner = xp.minimum(edges[:, 1:-1], sample.count - 1)
    low, high = be.take(start, inner), be.take(stop, inner)
    moved = xp.where(edges[:, :-2] < low, low, xp.where(edges[:, 2:] >= high, high, inner))
    return _closed(be, sample, moved)


def _closed(be: Backend, sample: Sample, inner: Array) -> Array:
    """The `inner` edges, with 0 before them and the count after them."""
    count = sample.count
    return be.xp.concat([0 * count, be.xp.minimum(inner, count), count], axis=-1)


def _tied_sums(be: Backend, sample: Sample, response: Response, edges: Array, m: Array) -> Arrays:
    """The centres and the last four arrays of `Blocks`, for blocks of `m` rows of a tied y."""
    xp, start = be.xp, response.start
    first = xp.minimum(edges[:, :-1], sample.count - 1)
    block = be.sorting.segment_numbers(edges[:, :-1], start.shape[-1])

    def sums(column: Array) -> Array:
        return _block_sums(be, column, edges)

    least = be.take(start, first)
    above = sample.masked(be, be.to_real(start - be.take(least, block)))
    mean = sums(above) / xp.maximum(m, 1.0)
    phi = sample.masked(be, (be.take(mean, block) - above) / response.n)
    del above
    # Of two rows the later has the smaller phi.
    j = be.to_real(be.arange(start.shape[-1]) - be.take(first - 1, block))
    squares, ones, before = sums(phi * phi), sums(phi * (2 * j - 1)), be.cumsum(phi) - phi
    mixed = sums(phi * (j * phi + before))
    del j
    slopes = sums(phi * phi * (2 * before + phi))
    slopes = slopes - 2 * squares * be.take(before, first)  # 0 but for rounding.
    return be.to_real(least) + mean, squares, ones, mixed, slopes


def edge_shares(count: int) -> list[list[float]]:
    """The share of the rows before each inner edge of `count` blocks, as one row."""

    def lower(t: float) -> float:
        return (t * t / (2 * _RAMP) if t < _RAMP else t - _RAMP / 2) / (1 - _RAMP)

    marks = (i / count for i in range(1, count))
    return [[lower(t) if t < 0.5 else 1 - lower(1 - t) for t in marks]]


def _lower_ones() -> list[list[float]]:
    """The matrix that makes running sums of `_LANE` numbers."""
    return [[float(j <= i) for j in range(AT_ONCE)] for i in range(AT_ONCE)]


def _block_sums(be: Backend, values: Array, edges: Array) -> Array:
    """The sum of `values` between each two `edges`, which cut them into parts of like length.

    Each part is summed alone, so it keeps its digits, and no two writes meet at one address.
    """
    xp, n, parts = be.xp, values.shape[-1], edges.shape[-1] - 1
    start, stop = edges[:, :-1, None], edges[:, 1:, None]
    width = be.loops.tile_length(-(-n // parts), values.shape[0] * parts)

    def add(turn: int, sums: Array) -> Array:
        positions = start + (turn * width + be.arange(width))
        flat = xp.reshape(xp.minimum(positions, n - 1), (edges.shape[0], -1))
        found = xp.reshape(be.take(values, flat), positions.shape)
        return sums + be.sum(xp.where(positions < stop, found, 0.0))[..., 0]

    turns = (be.loops.largest(stop - start, n) + width - 1) // width
    return be.loops.fold(turns, add, be.full((values.shape[0], parts), 0.0))
