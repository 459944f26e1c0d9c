"""Kernels, and the weights w_k(x) = K((X_k - x) / h) between rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from ..._backend import Array, Arrays, Backend
from ..binned.grain import Grain
from ..flags import Flag, Flags, merged
from ..ranks.ordering import mid_ranks
from ..sample import Sample
from .scales import finite_values, from_offset, is_heavy_tailed, silverman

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


class Path(NamedTuple):
    """How the kernel sums are found. With neither a table nor the walk, from all n² weights."""

    # With a table too, the walk takes what fails the table's check. A nominal y has instead a table
    # that is fine enough to need neither.
    walk: bool = False
    grain: Grain | None = None  # Of the table.

    @property
    def is_exact(self) -> bool:
        return not self.walk and self.grain is None


EXACT = Path()


class Smoothing(NamedTuple):
    """The choices that fix a smoother, but for the values of its bandwidths."""

    kernel: Kernel
    classes: tuple[bool, ...]  # For each coordinate: match labels instead of smoothing.
    rank_x: bool
    path: Path = EXACT


class Design(NamedTuple):
    """Predictors in units of their bandwidths. Padding repeats the first row."""

    smoothing: Smoothing
    coordinates: Arrays
    sample: Sample

    def reordered(self, be: Backend, order: Array) -> Design:
        return self._replace(coordinates=tuple(be.take(c, order) for c in self.coordinates))


def make_design(
    be: Backend, sample: Sample, smoothing: Smoothing, bandwidths: Arrays
) -> tuple[Design, Flags]:
    """With no `bandwidths`, use Silverman's rule."""
    coordinates, flags = [], []
    for number, x in enumerate(sample.predictors):
        if not smoothing.classes[number]:
            h = bandwidths[number] if bandwidths else None
            x, found = _in_bandwidths(be, sample, smoothing, x, h)
            flags.append(found)
        coordinates.append(sample.masked(be, x, x[:, :1]))
    return Design(smoothing, tuple(coordinates), sample), merged(*flags)


def _in_bandwidths(
    be: Backend, sample: Sample, smoothing: Smoothing, x: Array, h: Array | None
) -> tuple[Array, Flags]:
    x, finite = finite_values(be, sample, mid_ranks(be, sample, x) if smoothing.rank_x else x)
    x, flags = from_offset(be, x), {Flag.INFINITE_X: ~finite}
    if h is not None:
        positive = (h > 0) & be.xp.isfinite(h)
        x, fits = finite_values(be, sample, be.to_real(x / be.xp.where(positive, h, 1.0)))
        return x, flags | {Flag.NARROW_BANDWIDTH: ~(positive & fits)}
    x = be.to_real(x / silverman(be, sample, x, smoothing.classes.count(False)))
    if be.warns and not smoothing.rank_x:  # It may cost a sort, and changes no value.
        flags[Flag.HEAVY_TAILS] = is_heavy_tailed(be, sample, x)
    return x, flags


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
