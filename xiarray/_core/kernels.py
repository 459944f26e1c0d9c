"""Kernels, bandwidths, and the weights between rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from .._backend import Array, Arrays, Backend
from .._inputs.samples import Sample
from .ranks import mid_ranks

Kernel = str | Callable[[Array], Array]

# Constant factors cancel in every estimator, so they are left out.
_COMPACT_KERNELS: dict[str, Callable[[Any, Array], Array]] = {
    "epanechnikov": lambda xp, d: xp.maximum(1 - d * d, 0.0),
    "triangular": lambda xp, d: xp.maximum(1 - xp.abs(d), 0.0),
    "biweight": lambda xp, d: xp.maximum(1 - d * d, 0.0) ** 2,
}
KERNEL_NAMES = ("gaussian", *_COMPACT_KERNELS)

# `nearest_first_weights` leaves weights below this where the true ones are smaller, or 0.
NEGLIGIBLE = 1e-86

INFINITE = (
    "The result is NaN where `x` is infinite, since a kernel needs distances. "
    "Use `rank_x=True` to smooth over ranks."
)
TOO_NARROW = "The result is NaN where `x` over `bandwidth` overflows. Use a wider bandwidth."
HEAVY_TAILS = (
    "`x` is so heavy-tailed that Silverman's bandwidth is over twice its interquartile range, "
    "which hides most dependence. Use `rank_x=True` to smooth over ranks."
)


class Smoothing(NamedTuple):
    """The choices that fix a smoother, but for the values of its bandwidths."""

    kernel: Kernel
    classes: tuple[bool, ...]  # For each coordinate: match labels instead of smoothing.
    rank_x: bool
    fast: bool


class Design(NamedTuple):
    """Predictors in units of their bandwidths. Padding repeats the first row."""

    smoothing: Smoothing
    coordinates: Arrays
    sample: Sample

    def reordered(self, be: Backend, order: Array) -> Design:
        return self._replace(coordinates=tuple(be.take(c, order) for c in self.coordinates))


def make_design(
    be: Backend, sample: Sample, smoothing: Smoothing, bandwidths: Arrays
) -> tuple[Design, Array]:
    """The design, and flags where it is sound. With no `bandwidths`, use Silverman's rule."""
    xp, coordinates = be.xp, []
    sound = sample.usable
    for number, values in enumerate(sample.predictors):
        if not smoothing.classes[number]:
            values = mid_ranks(be, sample, values) if smoothing.rank_x else values
            values, finite = finite_values(be, sample, values)
            sample.warn(be, ~finite, INFINITE)
            values = be.to_real(values - common_offset(be, values))
            if bandwidths:
                positive = (bandwidths[number] > 0) & xp.isfinite(bandwidths[number])
                values = values / xp.where(positive, bandwidths[number], 1.0)
                values, fits = finite_values(be, sample, values)
                sample.warn(be, ~fits, TOO_NARROW)
                finite = finite & positive & fits
            else:
                values = values / silverman(be, sample, values, smoothing.classes.count(False))
                if be.warns and not smoothing.rank_x:
                    sample.warn(be, _is_heavy_tailed(be, sample, values), HEAVY_TAILS)
            sound = sound & finite
        coordinates.append(sample.masked(be, values, values[:, :1]))
    return Design(smoothing, tuple(coordinates), sample), sound


def finite_values(be: Backend, sample: Sample, values: Array) -> tuple[Array, Array]:
    """Values whose padding repeats the first row, and flags. A sample with infinity is zeroed."""
    xp = be.xp
    values = sample.masked(be, values, values[:, :1])
    finite = xp.all(xp.isfinite(values), axis=-1, keepdims=True)
    if not be.is_float(values):
        return values, finite
    return be.to_real(xp.where(finite, values, 0.0) if be.loops.maybe(~finite) else values), finite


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


def silverman(be: Backend, sample: Sample, values: Array, dimensions: int) -> Array:
    return (
        1.06 * be.to_real(sample.count) ** (-1 / (4 + dimensions)) * deviation(be, sample, values)
    )


def _is_heavy_tailed(be: Backend, sample: Sample, scaled: Array) -> Array:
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


def kernel_weights(be: Backend, kernel: Kernel, sources: Array, targets: Array) -> Array:
    """K(source - target), as (samples, targets, sources)."""
    if kernel == "gaussian":
        return be.numerics.gaussian(sources, targets)
    distance = sources[:, None, :] - targets[:, :, None]
    if isinstance(kernel, str):
        return _COMPACT_KERNELS[kernel](be.xp, distance)
    return be.to_real(kernel(be.xp.abs(distance)))


def weights(be: Backend, design: Design, targets: Arrays) -> Array:
    """The product kernel from each target to each row, as (samples, targets, n)."""
    product = None
    for is_class, rows, at in zip(
        design.smoothing.classes, design.coordinates, targets, strict=True
    ):
        if is_class:
            factor = be.to_real(rows[:, None, :] == at[:, :, None])
        else:
            factor = kernel_weights(be, design.smoothing.kernel, rows, at)
        product = factor if product is None else product * factor
    valid = design.sample.valid
    return product if valid is None else be.xp.where(valid[:, None, :], product, 0.0)


def nearest_first_weights(
    be: Backend, design: Design, targets: Arrays, excluded: Array | None = None
) -> tuple[Array, Array]:
    """Gaussian weights, 1 at the nearest row so that none underflows; and flags if there is one."""
    xp, valid = be.xp, design.sample.valid
    squares = be.full((1, 1, 1), 0.0)
    for is_class, rows, at in zip(
        design.smoothing.classes, design.coordinates, targets, strict=True
    ):
        if is_class:
            squares = xp.where(rows[:, None, :] == at[:, :, None], squares, xp.inf)
        else:
            squares = squares + (rows[:, None, :] - at[:, :, None]) ** 2
    if excluded is not None:
        squares = xp.where(excluded, xp.inf, squares)
    if valid is not None:
        squares = xp.where(valid[:, None, :], squares, xp.inf)
    nearest = xp.min(squares, axis=-1, keepdims=True)
    found = xp.isfinite(nearest)
    # The cap changes no digit, and keeps products of weights out of the slow subnormal range.
    exponent = xp.minimum(squares - xp.where(found, nearest, 0.0), 400.0)
    return xp.exp(-0.5 * exponent), found[..., 0]
