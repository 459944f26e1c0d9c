"""Kernels, and the weights w_k(x) = K((X_k - x) / h) between rows."""

import itertools
import operator
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple, Self

from ..._backend import Array, Arrays, Backend
from .ranks import joint_classes, mid_ranks, rank
from .sample import Sample
from .scales import finite_values, from_offset, is_heavy_tailed, silverman
from .status import Flag
from .vectors import coordinate_count, squares_to, take_points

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
    """Predictors in units of their bandwidths, as in a `Sample`. Padding repeats a real row."""

    smoothing: Smoothing
    coordinates: Arrays
    sample: Sample

    def with_kinds(self) -> Iterator[tuple[bool, Array]]:
        """Each predictor that the smoothing covers, and before it whether it holds classes."""
        starts = itertools.accumulate(map(coordinate_count, self.coordinates), initial=0)
        for start, values in zip(starts, self.coordinates, strict=False):
            if start < len(self.smoothing.classes):
                yield self.smoothing.classes[start], values

    def at(self, be: Backend, rows: Array) -> Arrays:
        """The coordinates of `rows`."""
        return tuple(take_points(be, values, rows) for values in self.coordinates)

    def reordered(self, be: Backend, order: Array) -> Self:
        """With the rows in `order`."""
        return self._replace(coordinates=self.at(be, order))

    def split(self, be: Backend) -> tuple[list[Array], Array | None]:
        """The numeric coordinates; and a label for each row's classes, if there are any."""
        classes = tuple(values for is_class, values in self.with_kinds() if is_class)
        numeric = [values for is_class, values in self.with_kinds() if not is_class]
        return numeric, joint_classes(be, classes) if classes else None


def make_design(be: Backend, sample: Sample, smoothing: Smoothing, bandwidths: Arrays) -> Design:
    """Scale the predictors that `smoothing` covers. With no `bandwidths`, use Silverman's rule.

    A bandwidth is (samples, 1), or for a vector (samples, coordinates).
    """
    coordinates, unscaled = [], Design(smoothing, sample.predictors, sample)
    for number, (is_class, x) in enumerate(unscaled.with_kinds()):
        if not is_class:
            h = bandwidths[number] if bandwidths else None
            if h is not None and x.ndim == 3:
                h = be.xp.reshape(be.xp.broadcast_to(h.T, x.shape[:2]), (-1, 1))
            x = sample.by_coordinate(be, partial(_in_bandwidths, be, smoothing, h), x)
        coordinates.append(sample.masked(be, x, x[..., :1]))
    return Design(smoothing, tuple(coordinates), sample)


def _in_bandwidths(
    be: Backend, smoothing: Smoothing, h: Array | None, sample: Sample, x: Array
) -> Array:
    """One numeric predictor, or its mid-ranks, over the bandwidth."""
    if smoothing.rank_x:
        x = mid_ranks(be, sample, rank(be, sample, x))
    else:
        x = from_offset(be, finite_values(be, sample, x, Flag.INFINITE_X))
    if h is not None:
        # A traced bandwidth has not been checked. NaN makes a bad one fail like an overflow.
        h = be.xp.where((h > 0) & be.xp.isfinite(h), h, be.xp.nan)
        return finite_values(be, sample, be.to_real(be.divide(x, h)), Flag.NARROW_BANDWIDTH)
    h = silverman(be, sample, x, smoothing.classes.count(False))
    if be.warns and be.loops.maybe(underflows := h == 0):  # Elsewhere NaN follows by itself.
        sample.status.flag(be, Flag.NARROW_BANDWIDTH, underflows)
        h = be.xp.where(underflows, 1.0, h)
    x = be.to_real(be.divide(x, h))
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


def weights(be: Backend, design: Design) -> Callable[[Arrays], Array]:
    """A function from targets to their product kernel with each row, as (samples, targets, n)."""
    xp, smoothing, valid = be.xp, design.smoothing, design.sample.valid
    if smoothing.kernel == "gaussian" and smoothing.classes.count(False) > 1:
        squares = squared_distances(be, design)
        return lambda targets: xp.exp(-0.5 * xp.minimum(squares(targets), _FARTHEST_SQUARE))

    def factor(is_class: bool, rows: Array, at: Array) -> Array:
        if is_class:
            return be.to_real(rows[:, None, :] == at[:, :, None])
        if rows.ndim == 2:
            return kernel_weights(be, smoothing, rows, at)
        ones = be.full((*at.shape[1:], rows.shape[-1]), 1.0)
        return be.loops.fold(
            rows.shape[0],
            lambda i, product: product * factor(False, rows[i, ...], at[i, ...]),
            ones,
        )

    def of_targets(targets: Arrays) -> Array:
        each = zip(design.with_kinds(), targets, strict=True)
        product = reduce(operator.mul, (factor(*predictor, at) for predictor, at in each))
        return product if valid is None else xp.where(valid[:, None, :], product, 0.0)

    return of_targets


def squared_distances(be: Backend, design: Design) -> Callable[[Arrays], Array]:
    """The same for squared distances. Across classes they are infinite."""
    xp, valid = be.xp, design.sample.valid

    def across_classes(rows: Array, at: Array) -> Array:
        return xp.where(rows[:, None, :] == at[:, :, None], be.full((1, 1, 1), 0.0), xp.inf)

    parts = [
        partial(across_classes, rows) if is_class else squares_to(be, rows)
        for is_class, rows in design.with_kinds()
    ]

    def of_targets(targets: Arrays) -> Array:
        squares = reduce(operator.add, (part(at) for part, at in zip(parts, targets, strict=True)))
        return squares if valid is None else xp.where(valid[:, None, :], squares, xp.inf)

    return of_targets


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
