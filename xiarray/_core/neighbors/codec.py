"""The nearest-neighbour coefficient of Azadkia and Chatterjee, for one sample."""

from __future__ import annotations

from typing import Any

from ..._backend import RANDOM_LIMIT, Array, Backend
from ..flags import Flag, Outcome
from ..held_out.debiased import share_explained
from ..kernel.scales import common_offset, finite_values, magnitude
from ..ranks.chatterjee import ResponseRanks, rank_response
from ..sample import Sample
from .search import Axis, nearest


def codec(
    be: Backend,
    sample: Sample,
    *,
    levels: tuple[int, ...],
    n_given: int,
    n_x: int,
    k: int,
    seed: Any,
) -> Outcome:
    """Equation (N.2). The predictors are `given`, then `x`, then all responses but the last."""
    axes, flags = [], [{Flag.FEW_NEIGHBOURS: sample.count <= k}]
    for values, count in zip(sample.predictors, levels, strict=True):
        values, finite = finite_values(be, sample, values)
        flags.append({Flag.INFINITE_POINT: ~finite})
        values = values if count else be.to_real(values - common_offset(be, values))
        axes.append(Axis(values, count))

    given, x, earlier = axes[:n_given], axes[n_given : n_given + n_x], axes[n_given + n_x :]
    with_x = without_x = be.full((1, 1), 0.0)
    for number, y in enumerate((*sample.predictors[n_given + n_x :], sample.y)):
        response = rank_response(be, sample._replace(y=y))
        flags.append({Flag.CONSTANT_Y: response.scale == 0})
        known = given + earlier[:number]
        without_x = without_x + _neighbor_loss(be, sample, known, response, k, seed, 2 * number)
        with_x = with_x + _neighbor_loss(be, sample, known + x, response, k, seed, 2 * number + 1)
    return share_explained(with_x, without_x, 0.0, *flags)


def _neighbor_loss(
    be: Backend,
    sample: Sample,
    axes: list[Axis],
    response: ResponseRanks,
    k: int,
    seed: Any,
    stream: int,
) -> Array:
    """The loss (N.1): how far the rank R drops from a row to its neighbours."""
    xp, n = be.xp, response.R.shape[-1]
    if not axes:
        return xp.ones_like(response.scale)
    # One common scale keeps squared distances in range, and changes no neighbour.
    sizes = [
        xp.ones_like(response.scale) if levels else xp.max(xp.abs(values), axis=-1, keepdims=True)
        for values, levels in axes
    ]
    scale = magnitude(be, xp.concat(sizes, axis=-1))
    axes = [
        axis if axis.levels else Axis(be.stop_gradient(axis.values / scale), 0) for axis in axes
    ]
    k = min(k, n - 1)
    draws = be.to_real(be.random.integers(seed, stream, (k, n))) / RANDOM_LIMIT
    neighbors = nearest(be, axes, 1 / scale, sample.valid, draws)
    drops = xp.maximum(response.R - be.take(response.R, neighbors), 0)
    total = xp.sum(be.total(sample.masked(be, drops)), axis=0, keepdims=True)
    return 2 * total / k / response.scale
