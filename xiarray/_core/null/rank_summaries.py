"""Summaries of the null law's matrices that follow from ranks alone."""

from __future__ import annotations

from ..._backend import Array, Backend
from ..ranks.classes import Classes
from ..ranks.ordering import Ranking
from ..ranks.response import marginal_losses
from ..ranks.tie_breaks import Runs
from ..sample import Sample
from .quadratic_form import Summary

_THRESHOLD_BINS = 24
_LEADING = 8
# The scratch that `response_summary` needs for a sample, however short.
RESPONSE_SUMMARY_SIZE = _THRESHOLD_BINS**2 // 2


def response_summary(
    be: Backend, sample: Sample, ranking: Ranking, *, strict: bool = False
) -> Summary:
    """H, scaled to a trace of 1: the covariance of the indicators 1{Y_k <= t}.

    With `strict` the indicators are 1{Y_k < t}, as for Chatterjee's coefficient.
    """
    xp, n = be.xp, be.to_real(sample.count)
    below, split = (ranking.start, ranking.stop) if strict else (ranking.stop, ranking.start)
    below = sample.rows_before(be, below)
    F, survival = be.to_real(below) / n, be.to_real(sample.count - below) / n
    trace = be.total(F * survival) / n
    squares = be.total(survival**2 * (2 * be.cumsum(F**2) - F**2)) / n**2
    diagonal = sample.mean(be, marginal_losses(be, sample, F, split) ** 2) / n

    # The same eigenvalues are a Brownian bridge's at the thresholds where 0 < F < 1.
    first = be.count(below == 0)
    inner = be.to_real(be.count(below < sample.count) - first)
    offsets = be.to_index((be.places(_THRESHOLD_BINS, be.real) + 0.5) / _THRESHOLD_BINS * inner)
    places = xp.minimum(first + offsets, sample.count - 1)
    at, left = be.take(F, places), be.take(survival, places)
    bridge = xp.minimum(at[:, :, None], at[:, None, :]) * xp.minimum(
        left[:, :, None], left[:, None, :]
    )
    eigenvalues = be.numerics.eigenvalues(bridge)[:, -_LEADING:]
    one = xp.ones_like(trace)
    return Summary(one, squares / trace**2, diagonal / trace**2, eigenvalues, one)


def class_summary(be: Backend, sample: Sample, classes: Classes) -> Summary:
    """A for classes: a projection of rank R - 1."""
    n = be.to_real(sample.count)
    rank = be.to_real(be.count(sample.masked(be, classes.j == 1, False))) - 1
    diagonal = n * sample.mean(be, (1 / classes.m - 1 / n) ** 2)
    return Summary(rank, rank, diagonal, be.xp.ones_like(n), rank)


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
    return Summary(xp.zeros_like(n), squares, diagonal, xp.ones_like(n), count - 1)
