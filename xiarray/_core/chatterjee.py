"""Chatterjee's coefficient (1.1), and its exact mean over all ways to break ties in x."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._backend import RANDOM_LIMIT, Array, Arrays, Backend
from .._inputs.samples import Sample
from .ranks import sort_runs

NO_NORMALIZER = "The result is NaN where only 2 pairs are left, since a perfect relation gives 0."


class PredictorOrder(NamedTuple):
    order: Array
    begins: Array | None  # Where runs of tied x begin; `None` if ties do not matter.


class ResponseRanks(NamedTuple):
    ranks: Array  # R_i, in row order.
    scale: Array  # 2 sum L_i (n - L_i) / n
    climb: Array  # The sum of jumps if x = y.


def order_predictor(
    be: Backend, sample: Sample, x: Array, ties: str, noise: Array | None = None
) -> PredictorOrder:
    if noise is not None:
        shuffle = be.sorting.argsort(sample.masked(be, noise[:, : x.shape[-1]], RANDOM_LIMIT))
        return PredictorOrder(be.take(shuffle, be.sorting.argsort(be.take(x, shuffle))), None)
    if ties == "stable":
        return PredictorOrder(be.sorting.argsort(x), None)
    return PredictorOrder(*sort_runs(be, sample, x))


def rank_response(be: Backend, sample: Sample) -> ResponseRanks:
    return _ranks_from_runs(be, sample, *sort_runs(be, sample, sample.y))


def _ranks_from_runs(
    be: Backend, sample: Sample, order: Array, begins: Array | None
) -> ResponseRanks:
    xp, count = be.xp, be.to_real(sample.count)
    if begins is None:
        ranks = be.sorting.unsort(order, be.places(order.shape[-1] + 1, be.rank_dtype)[:, 1:])
        return ResponseRanks(ranks, (count**2 - 1) / 3, count - 1)
    start, stop = be.sorting.run_bounds(begins)
    below = be.to_real(start)
    scale = 2 * sample.mean(be, below * (count - below))
    ranks = be.sorting.unsort(order, xp.astype(stop, be.rank_dtype, copy=False))
    return ResponseRanks(ranks, scale, count - be.to_real(stop[:, :1]))


def chatterjee(be: Backend, sample: Sample, *noise: Array, **options: Any) -> Arrays:
    return coefficient_and_order(be, sample, *noise, **options)[:1]


def coefficient_and_order(
    be: Backend, sample: Sample, *noise: Array, ties: str, unordered: bool, normalize: bool
) -> tuple[Array, Array, PredictorOrder]:
    """The coefficient as asked for, the same before `normalize`, and the order of x."""
    by_x, y_runs = be.loops.together(
        sample.y.shape[-1],
        lambda: order_predictor(be, sample, sample.x, ties, *noise),
        lambda: sort_runs(be, sample, sample.y),
    )
    by_y = _ranks_from_runs(be, sample, *y_runs)
    del y_runs
    jumps = sum_of_jumps(be, sample, be.take(by_y.ranks, by_x.order), by_x.begins, unordered)
    plain = from_jumps(be, jumps, by_y.scale, None)
    if not normalize:
        return plain, plain, by_x
    sample.warn(be, sample.count == 2, NO_NORMALIZER)
    return from_jumps(be, jumps, by_y.scale, by_y.climb), plain, by_x


def from_jumps(be: Backend, jumps: Array, scale: Array, climb: Array | None) -> Array:
    """The coefficient; with `climb`, over its value at x = y."""
    if climb is None:
        return 1 - jumps / scale
    return be.xp.where(scale > climb, (scale - jumps) / (scale - climb), be.xp.nan)


def sum_of_jumps(
    be: Backend, sample: Sample, ranks: Array, begins: Array | None, unordered: bool
) -> Array:
    """The mean over tie-breaks of sum |R_(i+1) - R_i|, for `ranks` in the order of x."""
    xp = be.xp
    if unordered:
        begins = be.full(ranks.shape, True, xp.bool) if begins is None else begins
        return _jumps_among_labels(be, ranks, Runs.of(be, sample, begins))
    jumps = xp.abs(ranks[:, 1:] - ranks[:, :-1])
    plain = be.total(jumps if sample.valid is None else xp.where(sample.valid[:, 1:], jumps, 0))
    if begins is None:
        return plain
    del jumps
    tied = ~xp.all(begins, axis=-1, keepdims=True)
    return be.loops.when(
        tied, lambda: (_jumps_along_runs(be, ranks, Runs.of(be, sample, begins)),), (plain,)
    )[0]


class Runs(NamedTuple):
    """The runs of tied x, in its order."""

    number: Array  # The run of each row.
    ends: Array  # The first place plus the last, of each run; padding and empty runs follow.
    size: Array
    inverse: Array  # 1 / size; 0 for padding and empty runs.

    @classmethod
    def of(cls, be: Backend, sample: Sample, begins: Array) -> Runs:
        xp = be.xp
        edges = be.sorting.positions(
            begins, be.full((begins.shape[0], 1), begins.shape[-1], be.index)
        )
        start, size = edges[:, :-1], edges[:, 1:] - edges[:, :-1]
        inverse = xp.where(start < sample.count, 1 / be.to_real(xp.maximum(size, 1)), 0.0)
        return cls(be.cumsum(be.to_index(begins)) - 1, 2 * start + size - 1, size, inverse)


def _pair_distances(
    be: Backend, ranks: Array, runs: Runs, groups: Array, ends: Array, weight: Array
) -> Array:
    """The weighted sum over groups of rows of |R_a - R_b| over all pairs in the group.

    `ends` (its group's first place plus its last) and `weight` are given for each run.
    """
    # Sorted, a value is added for each row before it and subtracted for each row after it.
    lever = be.to_real(2 * be.places(ranks.shape[-1]) - be.take(ends, runs.number))
    lever *= be.take(weight, runs.number)
    ascending = be.to_real(be.sorting.sort_within(groups, ranks))
    if not be.has_float64:  # A shift changes no distance, and keeps the terms small.
        ascending = ascending - be.xp.mean(ascending, axis=-1, keepdims=True)
    return be.dot(lever, ascending)[:, None]


def _jumps_along_runs(be: Backend, ranks: Array, runs: Runs) -> Array:
    """A run gives 2/m times its pairs' distances; adjacent runs, the mean distance across them.

    The pairs across two runs are those of their union, less those within each.
    """
    xp, size, inverse, ends = be.xp, runs.size, runs.inverse, runs.ends

    def neighbours(values: Array) -> tuple[Array, Array]:
        zero = xp.zeros_like(values[:, :1])
        return xp.concat([zero, values[:, :-1]], axis=-1), xp.concat([values[:, 1:], zero], axis=-1)

    (size_before, size_after), (before, after) = neighbours(size), neighbours(inverse)

    def unions(parity: int) -> Array:
        leads = (be.places(size.shape[-1]) + parity) % 2 == 0
        joint_ends = ends + xp.where(leads, size_after, -size_before)
        weight = inverse * xp.where(leads, after, before)
        return _pair_distances(be, ranks, runs, (runs.number + parity) >> 1, joint_ends, weight)

    own_weight = inverse * (2 - before - after)
    within, even, odd = be.loops.together(
        ranks.shape[-1],
        lambda: _pair_distances(be, ranks, runs, runs.number, ends, own_weight),
        lambda: unions(0),
        lambda: unions(1),
    )
    return within + even + odd


def _jumps_among_labels(be: Backend, ranks: Array, runs: Runs) -> Array:
    """As along runs, but each pair of the R classes is adjacent with chance 2 / R."""
    inverse = runs.inverse
    chance = 2 / be.to_real(be.count(inverse > 0))
    within = _pair_distances(
        be, ranks, runs, runs.number, runs.ends, inverse * (2 - chance * inverse)
    )
    # A gap between consecutive ranks is crossed by every pair with one row on each side.
    order = be.sorting.argsort(ranks)
    ascending = be.take(ranks, order)
    share_below = be.cumsum(be.take(inverse, be.take(runs.number, order)))
    crossings = share_below[:, :-1] * (share_below[:, -1:] - share_below[:, :-1])
    return within + chance * be.total(be.to_real(ascending[:, 1:] - ascending[:, :-1]) * crossings)
