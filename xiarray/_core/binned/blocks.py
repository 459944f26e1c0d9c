"""Blocks of rows in the order of y, and the sum of w_k w_l min(L_k, L_l) from their totals.

In a block, phi is L less its mean there, and N_kl = min(phi_k, phi_l). The table keeps the sums
a of w and f of w phi. These settle all pairs from two blocks, and most of those within one.
"""

from __future__ import annotations

import functools
import math
import operator
from typing import NamedTuple

from ..._backend import Array, Arrays, Backend
from ..ranks.response import Response
from ..sample import Sample

# Blocks grow over this share of them at each end, where a monotone relation is steepest.
_RAMP = 0.25
# The share of the blocks that is placed as if no run of tied y were longer than a block.
_FOR_SHORT_RUNS = 1 / 3
_LANE = 8


class Blocks(NamedTuple):
    """Each array is (samples, blocks)."""

    m: Array
    L: Array  # The mean, centred over the sample.
    phi_phi: Array  # The sum of phi².
    one_N_one: Array
    one_N_phi: Array
    phi_N_phi: Array

    def merged(self, be: Backend) -> Blocks:
        """Each two neighbours as one block."""
        pairs = Blocks(*(be.xp.reshape(array, (array.shape[0], -1, 2)) for array in self))
        m, L, squares, ones, mixed, slopes = pairs
        mean = be.dot(m, L) / be.xp.maximum(be.total(m)[..., 0], 1.0)
        shift = L - mean[..., None]
        sums = m * shift
        squares = squares + sums * shift
        slopes = slopes + shift * (2 * mixed + shift * ones + sums * sums)
        mixed, ones = mixed + shift * ones + sums * sums, ones + m * sums
        m_1, sum_1, sum_2, squares_2 = m[..., 0], sums[..., 0], sums[..., 1], squares[..., 1]
        both = be.total(be.xp.stack([m, squares, ones, mixed, slopes]))[..., 0]
        return Blocks(
            both[0, ...],
            mean,
            both[1, ...],
            both[2, ...] + 2 * m_1 * sum_2,
            both[3, ...] + m_1 * squares_2 + sum_1 * sum_2,
            both[4, ...] + 2 * sum_1 * squares_2,
        )

    def form(self, be: Backend, fitted: int = 2) -> Form:
        """`fitted` is 1 for a table that has no sums of phi."""
        xp = be.xp
        per_row = 1 / xp.maximum(self.m, 1.0)
        per_phi = 1 / xp.where(self.phi_phi > 0, self.phi_phi, xp.inf)
        ones, slopes = self.one_N_one * per_row, self.phi_N_phi * per_phi
        rest = (ones + slopes) / -xp.maximum(self.m - fitted, 1.0)
        drop = self.L - xp.concat([self.L[:, 1:], be.full((self.L.shape[0], 1), 0.0)], axis=-1)
        af = self.one_N_phi * per_row * per_phi
        return Form(
            drop, ones * per_row, af, slopes * per_phi, rest, rest * per_row, rest * per_phi
        )


class Form(NamedTuple):
    """The constants of (B.2). Each array is (samples, blocks)."""

    drop: Array  # From a block's mean of L to the next one's.
    aa: Array  # These three are N, projected on 1 and phi.
    af: Array
    ff: Array
    rest: Array  # What the projection leaves out, for each unit of the squares that it misses.
    rest_aa: Array
    rest_ff: Array

    def factors(self, be: Backend, members: Array | float = 1.0) -> Arrays:
        """For `pair_sums`, which then gives a sum for each row of `members`."""
        xp, (drop, aa, af, ff, _, rest_aa, rest_ff) = be.xp, self
        each = drop, xp.full_like(drop, 2.0), 2 * af - 2, aa, ff - rest_ff, -rest_aa
        return tuple(xp.unstack(xp.stack(each)[:, :, None, :] * members))


def pair_sums(be: Backend, factors: Arrays, a: Array, f: Array, centred: Array) -> Array:
    """(B.2) at each node, but for the sum of `rest` w². `centred` may take a constant from w."""
    s, c = running_sum(be, centred), centred
    pairs = zip(factors, (s, s, c, c, f, a), (s, f, f, c, f, a), strict=True)
    return functools.reduce(operator.add, (be.numerics.matmul(k, x * y) for k, x, y in pairs))


def running_sum(be: Backend, table: Array) -> Array:
    """Down the blocks of (samples, blocks, nodes), by one product for every few blocks."""
    xp, (samples, _, nodes) = be.xp, table.shape
    lanes = xp.reshape(table, (samples, -1, _LANE, nodes))
    sums = be.numerics.matmul(be.constant(_lower_ones), lanes)
    before = xp.cumulative_sum(sums[:, :-1, -1:, :], axis=1, include_initial=True)
    sums += before
    return xp.reshape(sums, table.shape)


class Cut(NamedTuple):
    edges: Array  # The rows before each block, and before the end.
    centres: Array  # Each block's mean of `Ranking.start`.
    blocks: Blocks


def cut_blocks(be: Backend, sample: Sample, response: Response, count: int) -> Cut:
    n, shares = response.n, be.constant(edge_shares, count)
    if not response.ranking.tied:
        edges = _closed(be, sample, be.to_index(shares * n + 0.5))
        return Cut(edges, *untied_blocks(be, edges[:, :-1], edges[:, 1:], n))
    edges = _edges_among_runs(be, sample, response, shares)
    m = be.to_real(edges[:, 1:] - edges[:, :-1])
    centres, *sums = _tied_sums(be, sample, response, edges, m)
    return Cut(edges, centres, Blocks(m, (be.total(m / n * centres) - centres) / n, *sums))


def untied_blocks(be: Backend, low: Array, high: Array, n: Array) -> tuple[Array, Blocks]:
    """The centres and the sums, in closed form."""
    m, centres = be.to_real(high - low), be.to_real(low + high - 1) / 2
    square = m * m
    squares = m * (square - 1) / (12 * n * n)
    sums = squares, -2 * n * squares, m / 2 * squares, squares * (square + 1) / (10 * n)
    return centres, Blocks(m, ((n - 1) / 2 - centres) / n, *sums)


def most_rows(n: int, count: int, chosen: int) -> int:
    """In `chosen` adjacent blocks of `count`. Each end may have moved to the end of a run."""
    block = n / count / (1 - _RAMP) / (1 - _FOR_SHORT_RUNS) + 2
    return min(n, math.ceil((chosen + 2) * block + 1e-5 * n))


def _edges_among_runs(be: Backend, sample: Sample, response: Response, shares: Array) -> Array:
    """Each block is whole runs, or part of one, so the order of tied rows does not matter."""
    xp, (_, start, stop, _), n = be.xp, response.ranking, response.n
    short = sample.masked(be, xp.minimum(n / shares.shape[-1] / be.to_real(stop - start), 1.0))
    sizes = sample.masked(be, 1 + _FOR_SHORT_RUNS * (short * (n / be.total(short)) - 1))
    edges = _closed(be, sample, be.sorting.searchsorted(be.cumsum(sizes), shares * n + 0.5))
    inner = xp.minimum(edges[:, 1:-1], sample.count - 1)
    low, high = be.take(start, inner), be.take(stop, inner)
    moved = xp.where(edges[:, :-2] < low, low, xp.where(edges[:, 2:] >= high, high, inner))
    return _closed(be, sample, moved)


def _closed(be: Backend, sample: Sample, inner: Array) -> Array:
    count = sample.count
    return be.xp.concat([0 * count, be.xp.minimum(inner, count), count], axis=-1)


def _tied_sums(be: Backend, sample: Sample, response: Response, edges: Array, m: Array) -> Arrays:
    """The centres, and the last four arrays of `Blocks`."""
    xp, start, (samples, count) = be.xp, response.ranking.start, m.shape
    first = xp.minimum(edges[:, :-1], sample.count - 1)
    block = be.sorting.stretch_numbers(edges[:, :-1], start.shape[-1])

    def sums(column: Array) -> Array:
        return be.numerics.add_rows(be.full((samples, count, 1), 0.0), block, [column])[..., 0]

    least = be.take(start, first)
    above = sample.masked(be, be.to_real(start - be.take(least, block)))
    mean = sums(above) / xp.maximum(m, 1.0)
    phi = sample.masked(be, (be.take(mean, block) - above) / response.n)
    del above
    # Of two rows the later has the smaller phi.
    j = be.to_real(be.places(start.shape[-1]) - be.take(first - 1, block))
    squares, ones, before = sums(phi * phi), sums(phi * (2 * j - 1)), be.cumsum(phi) - phi
    mixed = sums(phi * (j * phi + before))
    del j
    slopes = sums(phi * phi * (2 * before + phi))
    slopes = slopes - 2 * squares * be.take(before, first)  # 0 but for rounding.
    return be.to_real(least) + mean, squares, ones, mixed, slopes


def edge_shares(count: int) -> list[list[float]]:
    """The share of the rows before each inner edge."""

    def lower(t: float) -> float:
        return (t * t / (2 * _RAMP) if t < _RAMP else t - _RAMP / 2) / (1 - _RAMP)

    marks = (i / count for i in range(1, count))
    return [[lower(t) if t < 0.5 else 1 - lower(1 - t) for t in marks]]


def _lower_ones() -> list[list[float]]:
    return [[float(j <= i) for j in range(_LANE)] for i in range(_LANE)]
