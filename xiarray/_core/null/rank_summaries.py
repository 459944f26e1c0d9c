"""Summaries of the null law's matrices that follow from ranks alone."""

from __future__ import annotations

from ..._backend import Array, Backend
from ..ranks.levels import Levels
from ..ranks.tie_breaks import Runs
from ..sample import Sample
from .summary import SET_ASIDE, Summary, leverage_peaks

_THRESHOLD_BINS = 24
_LEADING = 8
# The scratch that `response_summary` needs for a sample, however short.
RESPONSE_SUMMARY_SIZE = _THRESHOLD_BINS**2 // 2


def response_summary(be: Backend, levels: Levels, *, strict: bool = False) -> Summary:
    """H, scaled to a trace of 1: the covariance of the indicators 1{Y_k <= t}.

    With `strict` the indicators are 1{Y_k < t}, as for Chatterjee's coefficient.
    """
    if levels.nominal:
        return _nominal_summary(be, levels)
    xp, n, counted = be.xp, be.to_real(levels.count), levels.weights(be, strict)
    F, survival = be.to_real(levels.stop) / n, be.to_real(levels.count - levels.stop) / n
    w = be.to_real(counted) / n
    w = w / be.total(w * F * survival)
    below, above = w * F**2, w * survival**2
    squares = be.total(above * (2 * be.cumsum(below) - below))
    on_diagonal = be.total(above) + be.cumsum(below - above) - (below - above)
    diagonal = be.total(be.to_real(levels.size) * on_diagonal**2) / n**2

    # The same eigenvalues are a Brownian bridge's at evenly spread thresholds.
    passed = be.cumsum(counted)
    marks = (be.places(_THRESHOLD_BINS, be.real) + 0.5) / _THRESHOLD_BINS
    marks = be.to_index(marks * be.to_real(passed[:, -1:]))
    places = xp.minimum(be.sorting.searchsorted(passed, marks, "right"), w.shape[-1] - 1)
    at, left = be.take(F, places), be.take(survival, places)
    bridge = xp.minimum(at[:, :, None], at[:, None, :]) * xp.minimum(
        left[:, :, None], left[:, None, :]
    )
    eigenvalues = be.numerics.eigenvalues(bridge)[:, -_LEADING:]

    # For two levels this is their skewness. It is 0 for any y that is about evenly spread.
    span, one = be.total(w), xp.ones_like(n)
    skew = xp.sqrt(xp.maximum(span * squares - 4, 0.0))
    outside = n - be.to_real(xp.max(levels.size, axis=-1, keepdims=True))
    lattice = xp.maximum(squares**4, be.total(xp.where(counted > 1, below * above, 0.0)))
    return Summary(one, squares, diagonal, eigenvalues, one, span / n, skew, lattice, outside)


def _nominal_summary(be: Backend, levels: Levels) -> Summary:
    """The H of (U.5). Classes past the largest few enter its shape through the multiplicity."""
    xp, n = be.xp, be.to_real(levels.count)
    sizes = be.sorting.sort(levels.size)
    sizes = be.to_real(sizes[:, -be.loops.capacity(be.count(sizes > 0), sizes.shape[-1]) :])
    p, q = sizes / n, (n - sizes) / n
    G, one = be.total(p * q), xp.ones_like(n)
    own = be.total((p * q / G) ** 2)
    squares = own + 2 * be.total(p**2 * be.cumsum(p**2, initial=True)[:, :-1]) / G**2
    diagonal = be.total(p * (2 * q / G - 1) ** 2) / n

    top = min(_THRESHOLD_BINS, p.shape[-1])
    rows, is_own = p[:, -top:, None], be.places(top).T == be.places(top)
    covariance = rows * xp.where(is_own, q[:, -top:, None], -p[:, None, -top:]) / G[..., None]
    eigenvalues = be.numerics.eigenvalues(xp.where(xp.isfinite(covariance), covariance, 0.0))
    eigenvalues = eigenvalues[:, -min(_LEADING, top) :]
    multiplicity = xp.maximum(squares / be.total(eigenvalues**2), 1.0)

    # Either of two events may be rare: a row outside the commonest class, or a pair that agrees.
    commonest, outside = p[:, -1:], q[:, -1:]
    agreeing = xp.maximum(be.total(p * (sizes - 1)) / (n - 1), 1 / n**2)
    of_rows = xp.maximum(commonest - outside, 0.0) ** 2 / (commonest * outside)
    skew = xp.sqrt(xp.maximum(of_rows, (1 - 2 * agreeing) / xp.sqrt(agreeing * (1 - agreeing))))
    rarity = 2 / (n * G), skew, xp.minimum(2 * own, 1.0), n * outside
    return Summary(one, squares, diagonal, eigenvalues, multiplicity, *rarity)


def class_summary(
    be: Backend, sample: Sample, begins: Array, m: Array, counts: Array | None = None
) -> Summary:
    """A for classes: a projection of rank R - 1. `m` has the size of each row's class.

    With `counts`, each entry stands for so many rows.
    """
    xp, n = be.xp, be.to_real(sample.count)
    rank = be.to_real(be.count(sample.masked(be, begins, False))) - 1
    leverage = sample.masked(be, 1 / m - 1 / n)
    counts = None if counts is None else be.to_real(counts)
    diagonal = be.total(leverage**2 if counts is None else counts * leverage**2)
    peaks = leverage_peaks(be, leverage, counts)
    outside = n - xp.max(sample.masked(be, m), axis=-1, keepdims=True)
    rarity = peaks, diagonal / rank**1.5, 1 / rank, outside
    return Summary(rank, rank, diagonal, xp.ones_like(n), rank, *rarity)


def runs_summary(be: Backend, sample: Sample, begins: Array, unordered: bool) -> Summary:
    """A for Chatterjee's coefficient averaged over ties: (chance of being adjacent) - 1 / n."""
    xp, n, runs = be.xp, be.to_real(sample.count), Runs.of(be, sample, begins)
    inverse, m = runs.inverse, be.to_real(runs.m)
    is_run = be.to_real(inverse > 0)
    count = be.total(is_run)
    if unordered:
        at_an_end = 1 / count
        across = (be.total(inverse) ** 2 - be.total(inverse**2)) / count**2
    else:
        numbers = be.places(inverse.shape[-1], be.real)
        at_an_end = (be.to_real(numbers == 0) + be.to_real(numbers == count - 1)) / 2
        across = be.total(inverse[:, 1:] * inverse[:, :-1]) / 2
    diagonal = be.total(is_run * m * (at_an_end * inverse - 1 / n) ** 2)
    squares = diagonal + be.total(is_run - inverse) + across - (n - 1) / n

    # In the far tail the runs act as classes.
    leverage, m = is_run * (inverse - 1 / n), is_run * m
    skew = be.total(m * leverage**2) / (count - 1) ** 1.5
    lattice = xp.maximum(1 / (count - 1), be.total(be.to_real(m == 1)) / count)
    rarity = leverage_peaks(be, leverage, m), skew, lattice, n - xp.max(m, axis=-1, keepdims=True)
    return Summary(xp.zeros_like(n), squares, diagonal, xp.ones_like(n), count - 1, *rarity)


def untied_summary(be: Backend, n: Array) -> Summary:
    """`runs_summary` if no run has two rows."""
    one = be.xp.ones_like(n)
    peaks = (1 - 1 / n) * be.full((1, len(SET_ASIDE)), 1.0)
    moments = 0 * one, (n - 2) / 2 + 1 / n, 1 / 2 - 1 / n
    return Summary(*moments, one, n - 1, peaks, be.xp.sqrt(n - 1) / n, one, n - 1)
