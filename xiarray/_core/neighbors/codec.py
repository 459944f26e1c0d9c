"""The nearest-neighbour coefficient of Azadkia and Chatterjee, for one sample."""

from __future__ import annotations

from typing import Any

from ..._backend import RANDOM_LIMIT, Array, Backend
from ..flags import Flag, Flags, Outcome
from ..held_out.debiased import share_explained
from ..kernel.scales import finite_values, from_offset, magnitude
from ..ranks.chatterjee import ResponseRanks, rank_response
from ..ranks.repeats import repeated_rows
from ..sample import Sample
from .averaged import drop, mean_drops
from .drawn import nearest
from .search import Axis, Space


def codec(
    be: Backend,
    sample: Sample,
    *,
    levels: tuple[int, ...],
    n_given: int,
    nominal: tuple[bool, ...],
    k: int,
    seed: Any = None,
) -> Outcome:
    """Equation (N.2). With no `seed`, its mean over the choices among equally near neighbours.

    The predictors are `given`, then `x`, then all responses but the last. `nominal` has a flag for
    each response.
    """
    flags: list[Flags] = [{Flag.FEW_NEIGHBOURS: sample.count <= k}, repeated_rows(be, sample)]
    axes, n_known = [], len(levels) + 1 - len(nominal)
    for values, count in zip(sample.predictors, levels, strict=True):
        values, finite = finite_values(be, sample, values)
        flags.append({Flag.INFINITE_POINT: ~finite})
        axes.append(Axis(values if count else from_offset(be, values), count))
    given, x, earlier = axes[:n_given], axes[n_given:n_known], axes[n_known:]

    with_x = without_x = be.full((1, 1), 0.0)
    for number, y in enumerate((*sample.predictors[n_known:], sample.y)):
        own = sample._replace(y=y, nominal=nominal[number])
        response = rank_response(be, own)
        flags.append({Flag.CONSTANT_Y: response.scale == 0})
        known = given + earlier[:number]
        without_x = without_x + _neighbor_loss(be, own, known, response, k, seed, 2 * number)
        with_x = with_x + _neighbor_loss(be, own, known + x, response, k, seed, 2 * number + 1)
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
    xp, R, n = be.xp, response.R, response.R.shape[-1]
    if not axes:
        return xp.ones_like(response.scale)
    # One common scale keeps squared distances in range, and changes no neighbour.
    sizes = [
        xp.ones_like(response.scale) if levels else xp.max(xp.abs(values), axis=-1, keepdims=True)
        for values, levels in axes
    ]
    scale = magnitude(be, xp.concat(sizes, axis=-1))
    if not be.has_float64:  # Only a power of two is sure to leave equal gaps equal.
        scale = xp.pow(xp.full_like(scale, 2.0), xp.floor(xp.log2(scale)))
    axes = [
        a if a.levels else Axis(be.to_real(be.stop_gradient(a.values / scale)), 0) for a in axes
    ]
    space, k = Space(axes, be.to_real(1 / scale), sample.valid), min(k, n - 1)
    if seed is None:
        total = mean_drops(be, space, R, k, sample.nominal)
    else:
        draws = be.to_real(be.random.integers(seed, stream, (k, n))) / RANDOM_LIMIT
        drops = drop(be, R, be.take(R, nearest(be, space, draws)), sample.nominal)
        total = xp.sum(be.total(sample.masked(be, drops)), axis=0, keepdims=True)
    return (1 if sample.nominal else 2) * total / k / response.scale
