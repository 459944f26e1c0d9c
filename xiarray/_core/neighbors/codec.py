"""The nearest-neighbour coefficient of Azadkia and Chatterjee, for one sample."""

from dataclasses import replace
from functools import partial
from typing import Any

from ..._backend import Array, Arrays, Backend
from ..base.response import sort_response
from ..base.sample import Sample
from ..base.scales import finite_values, from_offset, magnitude, power_of_two
from ..base.status import Flag
from ..statistics.chatterjee import JumpScale, ranks_of
from ..statistics.debiased import share_explained
from ..statistics.repeats import flag_repeated_rows
from .averaged import drop, mean_drops
from .drawn import Draws, sum_over_rows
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
) -> Arrays:
    """Equation (N.2). With no `seed`, its mean over the choices among equally near neighbours.

    The predictors are `given`, then `x`, then all responses but the last. `nominal` has a flag for
    each response.
    """
    sample.status.flag(be, Flag.FEW_NEIGHBOURS, sample.count <= k)
    flag_repeated_rows(be, sample)
    axes, n_known = [], len(levels) + 1 - len(nominal)
    for values, count in zip(sample.predictors, levels, strict=True):
        axes.append(Axis(sample.by_coordinate(be, partial(_finite, be, count), values), count))
    given, x, earlier = axes[:n_given], axes[n_given:n_known], axes[n_known:]

    with_x = without_x = be.full((1, 1), 0.0)
    for number, y in enumerate((*sample.predictors[n_known:], sample.y)):
        own = replace(sample, y=y, nominal=nominal[number])
        response = sort_response(be, own)
        R, by_chance = ranks_of(be, response), JumpScale.of(be, response).by_chance
        del response
        sample.status.flag(be, Flag.CONSTANT_Y, by_chance == 0)
        known = given + earlier[:number]
        without_x = without_x + _neighbor_loss(be, own, known, R, by_chance, k, seed, 2 * number)
        with_x = with_x + _neighbor_loss(be, own, known + x, R, by_chance, k, seed, 2 * number + 1)
    return share_explained(be, sample, with_x, without_x, 0.0)


def _finite(be: Backend, levels: int, sample: Sample, values: Array) -> Array:
    """One column, ready for distances."""
    values = finite_values(be, sample, values, Flag.INFINITE_POINT)
    return values if levels else from_offset(be, values)


def _neighbor_loss(
    be: Backend,
    sample: Sample,
    axes: list[Axis],
    R: Array,
    by_chance: Array,
    k: int,
    seed: Any,
    stream: int,
) -> Array:
    """The loss (N.1), as (1, 1): how far the rank `R` drops from a row to its `k` neighbours."""
    xp, n = be.xp, R.shape[-1]
    if not axes:
        return xp.ones_like(by_chance)
    # One common scale keeps squared distances in range, and changes no neighbour.
    sizes = [
        xp.ones_like(by_chance) if levels else xp.reshape(xp.max(xp.abs(values)), (1, 1))
        for values, levels in axes
    ]
    scale = power_of_two(be, magnitude(be, xp.concat(sizes, axis=-1)))
    axes = [
        a if a.levels else Axis(be.to_real(be.stop_gradient(a.values / scale)), 0) for a in axes
    ]
    space, k = Space(axes, be.to_real(1 / scale), sample.valid), min(k, n - 1)

    def drops(rows: Array, neighbors: Array) -> Array:
        each = drop(be, be.take(R, rows), be.take(R, neighbors), sample.nominal)
        return xp.sum(each, axis=0, keepdims=True)

    if seed is None:
        total = mean_drops(be, space, R, k, sample.nominal)
    else:
        total = sum_over_rows(be, space, Draws.of(be, seed, stream, k, n), drops)
    return (1 if sample.nominal else 2) * total / k / by_chance
