"""Core functions that return an estimate and its standard error."""

from __future__ import annotations

import math
from typing import Any

from .._backend import RANDOM_LIMIT, Array, Arrays, Backend
from .._core.chatterjee import chatterjee
from .._core.classes import class_held_out_loss, class_influences, class_numerator, sort_classes
from .._core.debiased import ALL_ALONE, counted_mean, marginal_loss, row_losses
from .._core.held_out import mean_variance, rank_design
from .._core.ranks import Response, marginal_losses, read_response
from .._inputs.samples import Sample, padded_sample
from .permutation import repeat_samples

NO_SUBSAMPLES = (
    "The interval is NaN where `y` is constant in nearly all subsamples of sqrt(n) rows."
)
_SUBSAMPLES = 512


def class_estimate(be: Backend, sample: Sample, *, held_out: bool) -> Arrays:
    """xi_plus with Theorem 3.4's standard error, or with `held_out` the debiased estimate."""
    response = read_response(be, sample)
    classes = sort_classes(be, sample, response)
    if held_out:
        scale = marginal_loss(response)
        value = 1 - class_held_out_loss(be, sample, classes) / scale
        sample.warn(be, be.xp.isnan(value), ALL_ALONE)
    else:
        scale = response.spread
        value = class_numerator(be, sample, response, classes) / scale
    squared, variance, counted = class_influences(be, sample, response, classes, held_out=held_out)
    return value, _standard_error(be, sample, response, value, squared + variance, counted) / scale


def kernel_estimate(be: Backend, sample: Sample, *, fast: bool) -> Arrays:
    response = read_response(be, sample)
    design, scale = rank_design(be, sample, response, (False,), fast), marginal_loss(response)
    losses = row_losses(be, design, response)
    value = 1 - counted_mean(be, losses.brier, losses.counted) / scale
    on_loss = losses.squared + mean_variance(be, design, response)
    return value, _standard_error(be, sample, response, value, on_loss, losses.counted) / scale


def _standard_error(
    be: Backend, sample: Sample, response: Response, value: Array, on_loss: Array, counted: Array
) -> Array:
    """From each row's influence on the two terms of 1 - loss / spread, before the division."""
    cdf = response.cdf
    on_spread = marginal_losses(be, sample, cdf, response.ranking.start) + cdf * (1 - cdf)
    influence = on_loss - (1 - value) * on_spread
    variance = counted_mean(be, (influence - counted_mean(be, influence, counted)) ** 2, counted)
    return be.xp.sqrt(variance / (be.to_real(be.count(counted)) - 1))


def subsampled_chatterjee(
    be: Backend, sample: Sample, *, unordered: bool, rows: int, seed: Any
) -> Arrays:
    """Dette and Kroll's subsampling. One shuffle is cut into m subsamples of m = sqrt(n) rows."""
    xp, (samples, n) = be.xp, sample.y.shape
    options: dict[str, Any] = {"ties": "average", "unordered": unordered, "normalize": False}
    (value,) = chatterjee(be, sample, **options)
    side = max(2, math.isqrt(n))
    size = xp.maximum(be.count(be.places(side + 1)[:, 1:] ** 2 <= sample.count), 2)
    grid = be.places(side * side)
    places = xp.minimum(grid // side * size + grid % side, n - 1)
    sizes = repeat_samples(be, size, side)
    valid = None if sample.valid is None else be.places(side) < sizes

    def add_shuffle(stream: Any) -> Array:
        keys = sample.masked(be, be.random.integers(seed, stream, (1, rows))[:, :n], RANDOM_LIMIT)
        chosen = be.take(be.sorting.argsort(keys), places)
        columns = [xp.reshape(be.take(c, chosen), (-1, side)) for c in (sample.x, sample.y)]
        part = padded_sample(be, columns, sizes, valid, sizes > 0)
        gaps = xp.reshape(chatterjee(be, part, **options)[0], (samples, side)) - value
        used = xp.isfinite(gaps) & (be.places(side) < size)
        gaps = xp.where(used, gaps, 0.0)
        return xp.concat([be.total(term) for term in (be.to_real(used), gaps, gaps**2)], axis=-1)

    shuffles = math.ceil(_SUBSAMPLES / math.isqrt(rows))
    sums = be.loops.reduce(shuffles, add_shuffle, xp.add, be.full((samples, 3), 0.0))
    used, total, squares = sums[:, :1], sums[:, 1:2], sums[:, 2:]
    defined = (used > 1) & (sample.count >= 4)
    sample.warn(be, ~defined, NO_SUBSAMPLES)
    variance = xp.maximum(squares - total**2 / used, 0.0) / (used - 1)
    error = xp.sqrt(variance * be.to_real(size) / be.to_real(sample.count))
    return value, xp.where(defined, error, xp.nan)
