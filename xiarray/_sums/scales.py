"""Offsets, scales and Silverman's bandwidth, safe from overflow."""

import math
from functools import cache
from typing import Any

from .._backend import Array, Backend, DType
from .._data.flags import Flag
from .sample import Sample


def finite_values(be: Backend, sample: Sample, values: Array, flag: Flag) -> Array:
    """`values`, with the first row in the padding. An infinite sample gets `flag`, and zeros."""
    xp = be.xp
    values = sample.masked(be, values, values[:, :1])
    if not be.is_float(values):
        return values
    finite = xp.all(xp.isfinite(values), axis=-1, keepdims=True)
    if be.loops.may_hold(~finite):
        sample.status.flag(be, flag, ~finite)
        values = xp.where(finite, values, 0.0)
    return widened(be, values)


def widened(be: Backend, values: Array) -> Array:
    """As floats. Long doubles keep their digits and their range until they have been scaled."""
    is_long = (
        values.dtype != be.real and be.is_float(values) and be.xp.finfo(values.dtype).bits > 64
    )
    return values if is_long else be.to_real(values)


def from_offset(be: Backend, values: Array) -> Array:
    """`values` less their `common_offset`, as floats."""
    return widened(be, values - common_offset(be, values))


def common_offset(be: Backend, values: Array) -> Array:
    """The point of the range nearest 0. Subtracting it can neither overflow nor lose digits."""
    xp, (low, high) = be.xp, be.extremes(be.stop_gradient(values))
    return xp.maximum(low, xp.minimum(high, xp.zeros_like(high)))


def magnitude(be: Backend, values: Array) -> Array:
    """A scale that keeps the squares of `values` in range."""
    low, high = be.extremes(be.stop_gradient(values))
    largest = be.xp.maximum(-low, high)
    return be.xp.where(largest > 0, largest, 1.0)


def is_nearly_constant(be: Backend, values: Array) -> Array | None:
    """Whether floats vary, but only in the last quarter of their digits. NaN is passed over.

    The result is `None` where two rows of each sample rule that out, as they nearly always do.
    """
    xp, first, last = be.xp, values[:, :1], values[:, -1:]
    tolerance = _last_digits(be.xp, values.dtype)
    if not tolerance or not be.loops.may_hold(
        ~(xp.abs(last - first) > 2 * tolerance * xp.abs(first))
    ):
        return None
    low = xp.min(xp.where(values == values, values, xp.inf), axis=-1, keepdims=True)
    high = xp.max(xp.where(values == values, values, -xp.inf), axis=-1, keepdims=True)
    return (low < high) & (high - low < tolerance * xp.minimum(xp.abs(low), xp.abs(high)))


@cache
def _last_digits(xp: Any, dtype: DType) -> float:
    """Long doubles are chosen for numbers that need all their digits."""
    is_plain_float = xp.isdtype(dtype, "real floating") and xp.finfo(dtype).bits <= 64
    return float(xp.finfo(dtype).eps) ** 0.75 if is_plain_float else 0.0


def power_of_two(be: Backend, scale: Array) -> Array:
    """One near `scale`. Dividing by it is exact, so ties survive however a compiler fuses that."""
    xp = be.xp
    # A large one is taken lower, so that neither it nor its inverse leaves the range.
    exponent = xp.floor(xp.log2(xp.where(scale > 8, scale / 8, scale)))
    return xp.pow(xp.full_like(scale, 2.0), exponent)


def standard_deviation(be: Backend, sample: Sample, values: Array) -> Array:
    """The standard deviation, with n - 1; 1 for constant values."""
    scale, count = magnitude(be, values), be.to_real(sample.count)
    scaled = be.divide(values, scale)
    variance = sample.mean(be, (scaled - sample.mean(be, scaled)) ** 2) * count / (count - 1)
    return scale * be.xp.sqrt(be.xp.where(variance > 0, variance, 1.0))


def silverman(be: Backend, sample: Sample, x: Array, p: int) -> Array:
    """The paper's bandwidth h, for one of p numeric coordinates."""
    return silverman_factor(be.to_real(sample.count), p) * standard_deviation(be, sample, x)


def silverman_factor(n: Array, p: int) -> Array:
    """Silverman's bandwidth for a standard deviation of 1."""
    return 1.06 * n ** (-1 / (4 + p))


def rank_bandwidth(n: Array, p: int) -> Array:
    """The h of (D.1), on the scale of mid-ranks over n, for p numeric predictors."""
    return 0.25 * n ** (-1 / (p + 2))


def usual_span(n: int, p: int, by_rank: bool, leaves_out: bool) -> float:
    """How many default bandwidths a normal sample covers, or its ranks."""
    if leaves_out:
        return float(1 / rank_bandwidth(n, p))
    range_in_sds = math.sqrt(12) if by_rank else 2 * math.sqrt(2 * math.log(n))
    return float(range_in_sds / silverman_factor(n, p))


def is_heavy_tailed(be: Backend, sample: Sample, scaled: Array) -> Array:
    """For each sample of x over h, whether the bandwidth swamps the middle half of the rows."""
    xp = be.xp
    # Usually two counts show, with no sort, that the quartiles enclose a range 1/2 wide.
    centre, count = sample.mean(be, scaled), be.to_real(sample.count)
    below = be.to_real(be.count(sample.masked(be, scaled < centre - 0.5, False)))
    above = be.to_real(be.count(sample.masked(be, scaled > centre, False)))
    if not be.loops.may_hold(xp.minimum(below, above) < count / 4 + 2):
        return ~sample.usable
    ascending = be.sorting.sort(sample.masked(be, scaled, xp.inf))
    positions = be.to_real(sample.count - 1) * be.asarray([[0.25, 0.75]])
    low, high = (be.take(ascending, be.to_index(f(positions))) for f in (xp.floor, xp.ceil))
    return are_close_quartiles(low + (high - low) * (positions - xp.floor(positions)))


def are_close_quartiles(quartiles: Array) -> Array:
    """Whether two quartiles, (samples, 2) in bandwidths, differ, but by under 1/2."""
    width = quartiles[:, 1:] - quartiles[:, :1]
    return (width > 0) & (width < 0.5)
