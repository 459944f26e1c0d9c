"""The nearest-neighbour coefficient of Azadkia and Chatterjee, for one sample."""

from __future__ import annotations

import functools
from typing import Any

from .._backend import RANDOM_LIMIT, Array, Arrays, Backend
from .._inputs.samples import UNDEFINED, Sample
from .chatterjee import ResponseRanks, rank_response
from .debiased import share_explained
from .kernels import common_offset, finite_values, magnitude

INFINITE = (
    "The result is NaN where a predictor is infinite, since neighbours need distances. "
    "Replace the predictors by their ranks."
)
TOO_FEW = "The result is NaN where no more than `n_neighbors` complete rows are left."


def coordinates(be: Backend, sample: Sample, values: Array, levels: int) -> tuple[Arrays, Array]:
    """A column as coordinates, one-hot if it has `levels`; and whether it is finite."""
    values, finite = finite_values(be, sample, values)
    if levels:
        return tuple(be.to_real(values == code) for code in range(levels)), finite
    return (be.to_real(values - common_offset(be, values)),), finite


def neighbor_loss(
    be: Backend, sample: Sample, points: Arrays, response: ResponseRanks, k: int, seed: Any, stream: int
) -> Array:
    """One less the unconditional coefficient: how far ranks drop from a row to its neighbours."""
    xp, n = be.xp, response.ranks.shape[-1]
    if not points:
        return xp.ones_like(response.scale)
    scale = functools.reduce(xp.maximum, (xp.max(xp.abs(axis)) for axis in points))
    scale = magnitude(be, xp.reshape(scale, (1, 1)))
    k = min(k, n - 1)
    draws = be.to_real(be.random_integers(seed, stream, (k, n))) / RANDOM_LIMIT
    neighbors = be.nearest(tuple(be.constant(axis / scale) for axis in points), sample.valid, draws)
    drops = xp.maximum(response.ranks - be.take(response.ranks, neighbors), 0)
    return 2 * xp.sum(be.total(sample.masked(be, drops)), axis=0, keepdims=True) / k / response.scale


def codec(
    be: Backend, sample: Sample, *, levels: tuple[int, ...], n_given: int, n_x: int, k: int, seed: Any
) -> Arrays:
    """The predictors are those of `given`, those of `x`, and all responses but the last."""
    xp = be.xp
    sound = sample.count > k
    sample.warn(be, ~sound, TOO_FEW)
    axes = []
    for values, count in zip(sample.predictors, levels, strict=True):
        points, finite = coordinates(be, sample, values, count)
        sample.warn(be, ~finite, INFINITE)
        axes.append(points)
        sound = sound & finite

    given, x, earlier = axes[:n_given], axes[n_given : n_given + n_x], axes[n_given + n_x :]
    with_x = without_x = be.full((1, 1), 0.0)
    for number, y in enumerate((*sample.predictors[n_given + n_x :], sample.y)):
        response = rank_response(be, sample._replace(y=y))
        sample.warn(be, response.scale == 0, UNDEFINED)
        known, extra = sum((*given, *earlier[:number]), ()), sum(x, ())
        without_x = without_x + neighbor_loss(be, sample, known, response, k, seed, 2 * number)
        with_x = with_x + neighbor_loss(be, sample, known + extra, response, k, seed, 2 * number + 1)
    return (xp.where(sound, share_explained(be, sample, with_x, without_x, 0.0), xp.nan),)
