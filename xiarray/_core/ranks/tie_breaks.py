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


def _lever(be: Backend, runs: Runs, ends: Array, weight: Array) -> Array:
    """Sorted in its group, a value is added for each row before it, and taken off for each after.

    `ends` (its group's first place plus its last) and `weight` are given for each run.
    """
    lever = be.to_real(2 * be.places(runs.number.shape[-1]) - be.take(ends, runs.number))
    lever *= be.take(weight, runs.number)
    return lever


def _pair_distances(be: Backend, R: Array, lever: Array, groups: Array) -> Array:
    """The weighted sum over groups of rows of |R_a - R_b| over all pairs in the group."""
    ascending = be.to_real(be.sorting.sort_within(groups, R))
    if not be.has_float64:  # A shift changes no distance, and keeps the terms small.
        ascending = ascending - be.xp.mean(ascending, axis=-1, keepdims=True)
    return be.dot(lever, ascending)[:, None]


def jumps_along_runs(be: Backend, R: Array, runs: Runs) -> Array:
    """Equation (T.1), in which each run is adjacent to the next.

    The pairs across two runs are those of their union, less those within each.
    """
    xp, m, inverse, ends = be.xp, runs.m, runs.inverse, runs.ends

    def before(values: Array) -> Array:
        return xp.concat([xp.zeros_like(values[:, :1]), values[:, :-1]], axis=-1)

    def after(values: Array) -> Array:
        return xp.concat([values[:, 1:], xp.zeros_like(values[:, :1])], axis=-1)

    def within() -> Array:
        lever = _lever(be, runs, ends, inverse * (2 - before(inverse) - after(inverse)))
        return _pair_distances(be, R, lever, runs.number)

    def unions(parity: int) -> Array:
        leads = (be.places(m.shape[-1]) + parity) % 2 == 0
        lever = _lever(
            be,
            runs,
            xp.where(leads, after(m), -before(m)) + ends,
            xp.where(leads, after(inverse), before(inverse)) * inverse,
        )
        return _pair_distances(be, R, lever, (runs.number + parity) >> 1)

    own, even, odd = be.loops.together(R.shape[-1], within, lambda: unions(0), lambda: unions(1))
    return own + even + odd


def jumps_among_labels(be: Backend, R: Array, runs: Runs) -> Array:
    """Equation (T.1), in which any two runs are adjacent with chance 2 / (the number of runs)."""
    inverse = runs.inverse
    chance = 2 / be.to_real(be.count(inverse > 0))
    lever = _lever(be, runs, runs.ends, inverse * (2 - chance * inverse))
    within = _pair_distances(be, R, lever, runs.number)
    # A gap between consecutive ranks is crossed by every pair with one row on each side.
    order = be.sorting.argsort(R)
    ascending = be.take(R, order)
    share_below = be.cumsum(be.take(inverse, be.take(runs.number, order)))
    crossings = share_below[:, :-1] * (share_below[:, -1:] - share_below[:, :-1])
    return within + chance * be.total(be.to_real(ascending[:, 1:] - ascending[:, :-1]) * crossings)
