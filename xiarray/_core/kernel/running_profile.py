"""The profile g at a few nodes by (K.2), from only the rows that weigh on them.

The square in (K.2) is expanded, which cancels. Where that would cost digits, F and s / W are both
measured from a `level`, the mean of F; elsewhere the level is 0.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from ..._backend import Array, Arrays, Backend
from ..ranks.response import Response
from ..sample import Sample
from .panels import SortedX, Window


class Thresholds(NamedTuple):
    """Sums over the thresholds below each row, in the order of y, and below the end."""

    below: Array | None  # How many there are; `None` if each row has its own.
    F_dF_below: Array  # Their sum of (F - level) dF.
    level: Array
    constant: Array  # The mean of (F - level)² over all thresholds.


class Sources(NamedTuple):
    """Rows in the order of y. F(t | x) is constant from each to the next."""

    x: Array
    dF: Array  # The share of thresholds from this row to the next.
    F_dF: Array  # Their sum of (F - level) dF.
    level: Array
    rest: Array  # The part of g that does not depend on x.
    length: Array


def running_profile(
    be: Backend, near: Sources, nodes: Array, n: Array, concentration: bool
) -> Array:
    """Equation (K.2), and if asked sum w² / (W² n): (samples, 1 or 2, nodes)."""
    xp, zeros = be.xp, be.xp.zeros_like(nodes)

    def scan(_: Any, before: Arrays) -> Arrays:
        rows, start = (near.x, near.dF, near.F_dF), -near.level * before[1]
        sums = be.numerics.running_gaussian_sums(
            rows, near.length, nodes, start, squares=concentration
        )
        return start, *sums

    # A level needs W, from a pass of its own. In a loop, the pass is compiled once.
    passes = 1 + be.loops.largest(be.to_index(near.level > 0))
    start, last, s2_dF, s_F_dF, w2 = be.loops.fold(passes, scan, (zeros,) * 5)
    W = last - start
    g = (s2_dF / W - 2 * s_F_dF) / W + near.rest
    return xp.stack([g, w2 / W**2 / n], axis=1) if concentration else g[:, None, :]


def sum_thresholds(be: Backend, sample: Sample, response: Response) -> Thresholds:
    xp, (ranking, n, S), F = be.xp, response, response.F(be)
    # A level costs one more pass. Float32 needs it, and so does a long and nearly constant y.
    safe = sample.y.shape[-1] * 1e-8 if be.has_float64 else 1.0
    level = xp.where(S < safe, sample.mean(be, F), 0.0)
    F_dF = sample.masked(be, (F - level) / n)
    constant = be.total(F_dF * F_dF) * n
    F_dF_below = be.cumsum(F_dF, initial=True)
    if not ranking.tied:
        return Thresholds(None, F_dF_below, level, constant)
    below = sample.rows_before(be, xp.concat([ranking.start, sample.count], axis=-1))
    return Thresholds(below, be.take(F_dF_below, below), level, constant)


def choose_sources(
    be: Backend,
    sample: Sample,
    sorted_x: SortedX,
    thresholds: Thresholds,
    n: Array,
    window: Window | None,
) -> Sources:
    """The rows of a window, or with `None` of the whole sample."""

    def chosen(array: Array) -> Array:
        return array if window is None else be.take(array, window.rows)

    below, F_dF_below, level, constant = thresholds
    if below is None:
        below = sample.rows_before(be, None if window is None else window.rows)
    else:
        below = chosen(below)
    F_dF_below = chosen(F_dF_below)
    rest = constant + level * (level * be.to_real(below[:, :1]) / n + 2 * F_dF_below[:, :1])
    dF = be.to_real(below[:, 1:] - below[:, :-1]) / n
    del below
    F_dF = F_dF_below[:, 1:] - F_dF_below[:, :-1]
    del F_dF_below
    length = sample.count if window is None else window.length
    return Sources(chosen(sorted_x.rows)[:, :-1], dF, F_dF, level, rest, length)
