"""Kernels, and the weights w_k(x) = K((X_k - x) / h) between rows."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

from ..._backend import Array, Arrays, Backend
from .ranks import joint_classes, mid_ranks, rank
from .sample import Sample
from .scales import finite_values, from_offset, is_heavy_tailed, silverman
from .status import Flag

# Constant factors cancel in every estimator, so they are left out.
_COMPACT_KERNELS: dict[str, Callable[[Any, Array], Array]] = {
    "epanechnikov": lambda xp, d: xp.maximum(1 - d * d, 0.0),
    "triangular": lambda xp, d: xp.maximum(1 - xp.abs(d), 0.0),
    "biweight": lambda xp, d: xp.maximum(1 - d * d, 0.0) ** 2,
}

# Squared distances are capped here. That changes no digit, and the product of two weights stays
# out of the range of subnormal numbers, which are slow.
_FARTHEST_SQUARE = 400.0
# Just above the weight at that cap: a smaller weight stands for 0.
NEGLIGIBLE = 1e-86


class Smoothing(NamedTuple):
    """The choices that fix the weights, but for the values of the bandwidths."""

    kernel: str | Callable[[Array], Array]
    classes: tuple[bool, ...]  # For each coordinate: match labels instead of smoothing.
    rank_x: bool


OF_CLASSES = Smoothing("gaussian", (True,), rank_x=False)


class Design(NamedTuple):
    """Predictors in units of their bandwidths, each (samples, n). Padding repeats a real row."""

    smoothing: Smoothing
    coordinates: Arrays
    sample: Sample

    def reordered(self, be: Backend, order: Array) -> Self:
        """With the rows in `order`."""
        return self._replace(coordinates=tuple(be.take(c, order) for c in self.coordinates))

    def split(self, be: Backend) -> tuple[list[Array], Array | None]:
        """The numeric coordinates; and a label for each row's classes, if there are any."""
        pairs = list(zip(self.smoothing.classes, self.coordinates, strict=True))
        classes = tuple(values for is_class, values in pairs if is_class)
        numeric = [values for is_class, values in pairs if not is_class]
        return numeric, joint_classes(be, classes) if classes else None


def make_design(be: Backend, sample: Sample, smoothing: Smoothing, bandwidths: Arrays) -> Design:
    """Scale the predictors that `smoothing` covers. With no `bandwidths`, use Silverman's rule."""
    coordinates = []
    for number, (is_class, x) in enumerate(zip(smoothing.classes, sample.predictors, strict=False)):
        if not is_class:
            x = _in_bandwidths(be, sample, smoothing, x, bandwidths[number] if bandwidths else None)
        coordinates.append(sample.masked(be, x, x[:, :1]))
    return Design(smoothing, tuple(coordinates), sample)


def _in_bandwidths(
    be: Backend, sample: Sample, smoothing: Smoothing, x: Array, h: Array | None
) -> Array:
    """One numeric predictor, or its mid-ranks, over the bandwidth."""
    if smoothing.rank_x:
        x = mid_ranks(be, sample, rank(be, sample, x))
    else:
        x = from_offset(be, finite_values(be, sample, x, Flag.INFINITE_X))
    if h is not None:
        # A traced bandwidth has not been checked. NaN makes a bad one fail like an overflow.
        h = be.xp.where((h > 0) & be.xp.isfinite(h), h, be.xp.nan)
        return finite_values(be, sample, be.to_real(x / h), Flag.NARROW_BANDWIDTH)
    h = silverman(be, sample, x, smoothing.classes.count(False))
    if be.warns and be.loops.maybe(underflows := h == 0):  # Elsewhere NaN follows by itself.
        sample.status.flag(be, Flag.NARROW_BANDWIDTH, underflows)
        h = be.xp.where(underflows, 1.0, h)
    x = be.to_real(x / h)
    if be.warns and not smoothing.rank_x:  # It may cost a sort, and changes no value.
        sample.status.flag(be, Flag.HEAVY_TAILS, is_heavy_tailed(be, sample, x))
    return x


def kernel_weights(be: Backend, smoothing: Smoothing, sources: Array, targets: Array) -> Array:
    """K(source - target) along one coordinate, as (samples, targets, sources)."""
    if smoothing.kernel == "gaussian":
        return be.numerics.gaussian(sources, targets)
    distance = sources[:, None, :] - targets[:, :, None]
    if isinstance(smoothing.kernel, str):
        return _COMPACT_KERNELS[smoothing.kernel](be.xp, distance)
    return be.to_real(smoothing.kernel(be.xp.abs(distance)))


def weights(be: Backend, design: Design, targets: Arrays) -> Array:
    """The product kernel from each target to each row, as (samples, targets, n)."""
    product = None
    for is_class, rows, at in zip(
        design.smoothing.classes, design.coordinates, targets, strict=True
    ):
        if is_class:
            factor = be.to_real(rows[:, None, :] == at[:, :, None])
        else:
            factor = kernel_weights(be, design.smoothing, rows, at)
        product = factor if product is None else product * factor
    valid = design.sample.valid
    return product if valid is None else be.xp.where(valid[:, None, :], product, 0.0)


def squared_distances(be: Backend, design: Design, targets: Arrays) -> Array:
    """From each target to each row, as (samples, targets, n). Across classes they are infinite."""
    xp, valid = be.xp, design.sample.valid
    squares = be.full((1, 1, 1), 0.0)
    for is_class, rows, at in zip(
        design.smoothing.classes, design.coordinates, targets, strict=True
    ):
        if is_class:
            squares = xp.where(rows[:, None, :] == at[:, :, None], squares, xp.inf)
        else:
            squares = squares + (rows[:, None, :] - at[:, :, None]) ** 2
    return squares if valid is None else xp.where(valid[:, None, :], squares, xp.inf)


def relative_weights(be: Backend, squares: Array) -> tuple[Array, Array]:
    """Gaussian weights from `squared_distances`, scaled to 1 at the nearest row.

    They cannot all underflow, however far a target lies. The second result, (samples, targets),
    says whether any row is at a finite distance.
    """
    xp = be.xp
    nearest = xp.min(squares, axis=-1, keepdims=True)
    found = xp.isfinite(nearest)
    exponent = xp.minimum(squares - xp.where(found, nearest, 0.0), _FARTHEST_SQUARE)
    return xp.exp(-0.5 * exponent), found[..., 0]
