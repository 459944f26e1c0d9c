"""The mean of sum |R_(i+1) - R_i| over all ways to break ties in x, in closed form."""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, Backend
from ..sample import Sample


class Runs(NamedTuple):
    """The runs of tied x, in its order."""

    number: Array  # The run of each row.
    ends: Array  # The first place plus the last, of each run; padding and empty runs follow.
    m: Array  # Its size.
    inverse: Array  # 1 / m; 0 for padding and empty runs.

    @classmethod
    def of(cls, be: Backend, sample: Sample, begins: Array) -> Runs:
        xp, (samples, n) = be.xp, begins.shape
        edges = be.sorting.positions(begins, be.full((samples, 1), n, be.index))
        start, m = edges[:, :-1], edges[:, 1:] - edges[:, :-1]
        inverse = xp.where(start < sample.count, 1 / be.to_real(xp.maximum(m, 1)), 0.0)
        return cls(be.cumsum(be.to_index(begins)) - 1, 2 * start + m - 1, m, inverse)


def _pair_distances(
    be: Backend, R: Array, nominal: bool, runs: Runs, groups: Array, ends: Array, weight: Array
) -> Array:
    """The weighted sum over groups of rows of the jumps between all pairs in the group.

    `ends` (its group's first place plus its last) and `weight` are given for each run.
    """
    sorting = be.sorting
    if nominal:  # Each row differs from the rows of its group that come before its class.
        begins = sorting.changes(groups)
        own = sorting.run_bounds(begins | sorting.changes(sorting.sort_within(groups, R)))[0]
        earlier = be.to_real(own - sorting.run_bounds(begins)[0])
        return be.dot(earlier, be.take(weight, runs.number))[:, None]
    # Sorted in its group, a value is added for each row before it, and taken off for each after.
    lever = be.to_real(2 * be.places(runs.number.shape[-1]) - be.take(ends, runs.number))
    lever *= be.take(weight, runs.number)
    ascending = be.to_real(sorting.sort_within(groups, R))
    if not be.has_float64:  # A shift changes no distance, and keeps the terms small.
        ascending = ascending - be.xp.mean(ascending, axis=-1, keepdims=True)
    return be.dot(lever, ascending)[:, None]


def jumps_along_runs(be: Backend, R: Array, runs: Runs, nominal: bool) -> Array:
    """Equation (T.1), in which each run is adjacent to the next.

    The pairs across two runs are those of their union, less those within each.
    """
    xp, m, inverse, ends = be.xp, runs.m, runs.inverse, runs.ends

    def before(values: Array) -> Array:
        return xp.concat([xp.zeros_like(values[:, :1]), values[:, :-1]], axis=-1)

    def after(values: Array) -> Array:
        return xp.concat([values[:, 1:], xp.zeros_like(values[:, :1])], axis=-1)

    def within() -> Array:
        weight = inverse * (2 - before(inverse) - after(inverse))
        return _pair_distances(be, R, nominal, runs, runs.number, ends, weight)

    def unions(parity: int) -> Array:
        leads = (be.places(m.shape[-1]) + parity) % 2 == 0
        both = xp.where(leads, after(m), -before(m)) + ends
        weight = xp.where(leads, after(inverse), before(inverse)) * inverse
        return _pair_distances(be, R, nominal, runs, (runs.number + parity) >> 1, both, weight)

    own, even, odd = be.loops.together(R.shape[-1], within, lambda: unions(0), lambda: unions(1))
    return own + even + odd


def jumps_among_labels(be: Backend, R: Array, runs: Runs, nominal: bool) -> Array:
    """Equation (T.1), in which any two runs are adjacent with chance 2 / (the number of runs)."""
    inverse = runs.inverse
    chance = 2 / be.to_real(be.count(inverse > 0))
    weight = inverse * (2 - chance * inverse)
    within = _pair_distances(be, R, nominal, runs, runs.number, runs.ends, weight)
    order = be.sorting.argsort(R)
    ascending, shares = be.take(R, order), be.take(inverse, be.take(runs.number, order))
    if nominal:
        start = be.sorting.run_bounds(be.sorting.changes(ascending))[0]
        return within + chance * be.total(shares * be.take(be.cumsum(shares, initial=True), start))
    # A gap between consecutive ranks is crossed by every pair with one row on each side.
    share_below = be.cumsum(shares)
    crossings = share_below[:, :-1] * (share_below[:, -1:] - share_below[:, :-1])
    return within + chance * be.total(be.to_real(ascending[:, 1:] - ascending[:, :-1]) * crossings)
