"""Offsets, scales and Silverman's bandwidth, safe from overflow."""

from __future__ import annotations

import math

from ..._backend import Array, Backend
from ..sample import Sample


def finite_values(be: Backend, sample: Sample, values: Array) -> tuple[Array, Array]:
    """Values whose padding repeats the first row, and flags. A sample with infinity is zeroed."""
    xp = be.xp
    values = sample.masked(be, values, values[:, :1])
    finite = xp.all(xp.isfinite(values), axis=-1, keepdims=True)
    if not be.is_float(values):
        return values, finite
    return widened(be, xp.where(finite, values, 0.0) if be.loops.maybe(~finite) else values), finite


def widened(be: Backend, values: Array) -> Array:
    """As floats. Long doubles keep their digits and their range until they have been scaled."""
    is_long = (
        values.dtype != be.real and be.is_float(values) and be.xp.finfo(values.dtype).bits > 64
    )
    return values if is_long else be.to_real(values)


def from_offset(be: Backend, values: Array) -> Array:
    return widened(be, values - common_offset(be, values))


def common_offset(be: Backend, values: Array) -> Array:
    """The point of the range nearest 0. Subtracting it can neither overflow nor lose digits."""
    xp, values = be.xp, be.stop_gradient(values)
    low, high = xp.min(values, axis=-1, keepdims=True), xp.max(values, axis=-1, keepdims=True)
    return xp.maximum(low, xp.minimum(high, xp.zeros_like(high)))


def magnitude(be: Backend, values: Array) -> Array:
    """A scale that keeps the squares of `values` in range."""
    largest = be.xp.max(be.xp.abs(be.stop_gradient(values)), axis=-1, keepdims=True)
    return be.xp.where(largest > 0, largest, 1.0)


def deviation(be: Backend, sample: Sample, values: Array) -> Array:
    """The standard deviation, with n - 1; 1 for constant values."""
    scale, count = magnitude(be, values), be.to_real(sample.count)
    scaled = values / scale
    variance = sample.mean(be, (scaled - sample.mean(be, scaled)) ** 2) * count / (count - 1)
    return scale * be.xp.sqrt(be.xp.where(variance > 0, variance, 1.0))


def silverman(be: Backend, sample: Sample, x: Array, p: int) -> Array:
    """The paper's bandwidth h, for one of p numeric coordinates."""
    return silverman_factor(be.to_real(sample.count), p) * deviation(be, sample, x)


def silverman_factor(n: Array, p: int) -> Array:
    return 1.06 * n ** (-1 / (4 + p))


def usual_span(n: int, p: int, by_rank: bool) -> float:
    """How many of Silverman's bandwidths a normal sample covers, or its ranks."""
    deviations = math.sqrt(12) if by_rank else 2 * math.sqrt(2 * math.log(n))
    return float(deviations / silverman_factor(n, p))


def is_heavy_tailed(be: Backend, sample: Sample, scaled: Array) -> Array:
    """Whether the quartiles of x over h differ, but by under 1/2."""
    xp = be.xp
    # Usually two counts show, with no sort, that the quartiles enclose a stretch 1/2 wide.
    centre, count = sample.mean(be, scaled), be.to_real(sample.count)
    below = be.to_real(be.count(sample.masked(be, scaled < centre - 0.5, False)))
    above = be.to_real(be.count(sample.masked(be, scaled > centre, False)))
    if not be.loops.maybe(xp.minimum(below, above) < count / 4 + 2):
        return ~sample.usable
    ascending = be.sorting.sort(sample.masked(be, scaled, xp.inf))
    places = be.to_real(sample.count - 1) * be.asarray([[0.25, 0.75]])
    low, high = (be.take(ascending, be.to_index(f(places))) for f in (xp.floor, xp.ceil))
    quartiles = low + (high - low) * (places - xp.floor(places))
    width = quartiles[:, 1:] - quartiles[:, :1]
    return (width > 0) & (width < 0.5)
