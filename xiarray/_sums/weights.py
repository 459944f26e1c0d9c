"""The predictors in units of their bandwidths, and the weights w_k(x) = K((X_k - x) / h)."""

import itertools
import operator
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple, Self

from .._backend import Array, Arrays, Backend
from .._data.flags import Flag
from .ranks import argsort_again, centred_ranks, joint_classes, mid_ranks, rank, sort_runs
from .sample import Sample, coordinate_count, squares_to, take_points
from .scales import finite_values, from_offset, is_heavy_tailed, rank_bandwidth, silverman

# Constant factors cancel in every estimator, so they are left out.
_COMPACT_KERNELS: dict[str, Callable[[Any, Array], Array]] = {
    "epanechnikov": lambda xp, d: xp.maximum(1 - d * d, 0.0),
    "triangular": lambda xp, d: xp.maximum(1 - xp.abs(d), 0.0),
    "biweight": lambda xp, d: xp.maximum(1 - d * d, 0.0) ** 2,
}

# Squared distances are capped here. That changes no digit, and the product of two weights stays
# out of the range of subnormal numbers, which are slow.
FARTHEST_SQUARE = 400.0
# Just above the weight at that cap: a smaller weight stands for 0.
NEGLIGIBLE = 1e-86


class Smoothing(NamedTuple):
    """The choices that fix the weights, but for the values of the bandwidths."""

    kernel: str | Callable[[Array], Array]
    classes: tuple[bool, ...]  # For each coordinate: match labels instead of smoothing.
    rank_x: bool
    leaves_out: bool = False  # Whether they are those of (D.1), which have their own bandwidth.

    @classmethod
    def leaving_out(cls, classes: tuple[bool, ...]) -> Self:
        """For the loss (D.1)."""
        return cls("gaussian", classes, rank_x=True, leaves_out=True)


OF_CLASSES = Smoothing("gaussian", (True,), rank_x=False)


class Geometry(NamedTuple):
    """Predictors in units of their bandwidths, as in a `Sample`. Padding repeats a real row."""

    smoothing: Smoothing
    coordinates: Arrays
    sample: Sample
    # For (D.1) with one numeric predictor: twice each row's mid-rank, less that of the median.
    ranks: Array | None = None

    @classmethod
    def of_ranks(cls, be: Backend, sample: Sample, smoothing: Smoothing, ranks: Array) -> Self:
        """From the `ranks` that it keeps."""
        n = be.to_real(sample.count)
        x = (be.to_real(ranks) + n) / (2 * n * rank_bandwidth(n, 1))
        return cls(smoothing, (x,), sample, ranks)

    def with_kinds(self) -> Iterator[tuple[bool, Array]]:
        """Each predictor, and before it whether it holds classes."""
        starts = itertools.accumulate(map(coordinate_count, self.coordinates), initial=0)
        for start, values in zip(starts, self.coordinates, strict=False):
            yield self.smoothing.classes[start], values

    def at(self, be: Backend, rows: Array) -> Arrays:
        """The coordinates of `rows`."""
        return tuple(take_points(be, values, rows) for values in self.coordinates)

    def reordered(self, be: Backend, order: Array) -> Self:
        """With the rows in `order`."""
        if self.ranks is not None:
            return self.of_ranks(be, self.sample, self.smoothing, be.take(self.ranks, order))
        return self._replace(coordinates=self.at(be, order))

    def split(self, be: Backend) -> tuple[list[Array], Array | None]:
        """The numeric coordinates; and a label for each row's classes, if there are any."""
        classes = tuple(values for is_class, values in self.with_kinds() if is_class)
        numeric = [values for is_class, values in self.with_kinds() if not is_class]
        return numeric, joint_classes(be, classes) if classes else None


def make_geometry(
    be: Backend, sample: Sample, smoothing: Smoothing, bandwidths: Arrays
) -> Geometry:
    """Scale the predictors. With no `bandwidths`, use Silverman's rule.

    A bandwidth is (samples, 1), or for a vector (samples, coordinates).
    """
    if smoothing.leaves_out and smoothing.classes == (False,):
        ranks = centred_ranks(be, sample, sample.x)
        return Geometry.of_ranks(be, sample, smoothing, sample.masked(be, ranks, ranks[:, :1]))
    coordinates, unscaled = [], Geometry(smoothing, sample.predictors, sample)
    for number, (is_class, x) in enumerate(unscaled.with_kinds()):
        if not is_class:
            h = bandwidths[number] if bandwidths else None
            if h is not None and x.ndim == 3:
                h = be.xp.reshape(be.xp.broadcast_to(h.T, x.shape[:2]), (-1, 1))
            x = sample.by_coordinate(be, partial(_in_bandwidths, be, smoothing, h), x)
        coordinates.append(sample.masked(be, x, x[..., :1]))
    return Geometry(smoothing, tuple(coordinates), sample)


def _in_bandwidths(
    be: Backend, smoothing: Smoothing, h: Array | None, sample: Sample, x: Array
) -> Array:
    """One numeric predictor, or its mid-ranks, over the bandwidth."""
    if smoothing.rank_x:
        x = mid_ranks(be, sample, rank(be, sample, x))
    else:
        x = from_offset(be, finite_values(be, sample, x, Flag.INFINITE_X))
    if smoothing.leaves_out:
        return x / rank_bandwidth(be.to_real(sample.count), smoothing.classes.count(False))
    if h is not None:
        # A traced bandwidth has not been checked. NaN makes a bad one fail like an overflow.
        h = be.xp.where((h > 0) & be.xp.isfinite(h), h, be.xp.nan)
        return finite_values(be, sample, be.to_real(be.divide(x, h)), Flag.NARROW_BANDWIDTH)
    h = silverman(be, sample, x, smoothing.classes.count(False))
    if be.inspects_data and be.loops.may_hold(
        underflows := h == 0
    ):  # Elsewhere NaN follows by itself.
        sample.status.flag(be, Flag.NARROW_BANDWIDTH, underflows)
        h = be.xp.where(underflows, 1.0, h)
    x = be.to_real(be.divide(x, h))
    if be.inspects_data and not smoothing.rank_x:  # It may cost a sort, and changes no value.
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


def weights(be: Backend, geometry: Geometry) -> Callable[[Arrays], Array]:
    """A function from targets to their product kernel with each row, as (samples, targets, n)."""
    xp, smoothing, valid = be.xp, geometry.smoothing, geometry.sample.valid
    if smoothing.kernel == "gaussian" and smoothing.classes.count(False) > 1:
        squares = squared_distances(be, geometry)
        return lambda targets: xp.exp(-0.5 * xp.minimum(squares(targets), FARTHEST_SQUARE))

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
        each = zip(geometry.with_kinds(), targets, strict=True)
        product = reduce(operator.mul, (factor(*predictor, at) for predictor, at in each))
        return product if valid is None else xp.where(valid[:, None, :], product, 0.0)

    return of_targets


def squared_distances(be: Backend, geometry: Geometry) -> Callable[[Arrays], Array]:
    """The same for squared distances. Across classes they are infinite."""
    xp, valid = be.xp, geometry.sample.valid

    def across_classes(rows: Array, at: Array) -> Array:
        return xp.where(rows[:, None, :] == at[:, :, None], be.full((1, 1, 1), 0.0), xp.inf)

    parts = [
        partial(across_classes, rows) if is_class else squares_to(be, rows)
        for is_class, rows in geometry.with_kinds()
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
    exponent = xp.minimum(squares - xp.where(found, nearest, 0.0), FARTHEST_SQUARE)
    return xp.exp(-0.5 * exponent), found[..., 0]


# One numeric predictor in ascending order.


class SortedX(NamedTuple):
    """A scalar predictor, in bandwidths, with its order and its distinct values, or points."""

    order: Array
    points: Array  # The distinct values, ascending, then infinity at least once.
    starts: Array  # How many rows lie before each point.
    size: Array  # How many points there are.

    @classmethod
    def of_points(cls, be: Backend, values: Array, counts: Array) -> Self:
        """For ascending `values`, (1, values), that stand for `counts` rows. It has no order."""
        begins, end = be.sorting.changes(values), be.full((1, 1), values.shape[-1], be.index)
        found = be.sorting.positions(begins, end)
        points = be.take(be.xp.concat([values, be.full((1, 1), be.xp.inf)], axis=-1), found)
        starts = be.take(be.cumsum(counts, initial=True), found)
        return cls(None, points, starts, be.count(begins))

    def narrowed(self, factor: Array) -> Self:
        """For a bandwidth that is `factor` times narrower."""
        return self._replace(points=self.points * factor)

    def gaps(self, be: Backend) -> Array:
        """The distances from each point to the next; 0 past the last."""
        later = self.points[:, 1:]
        return be.xp.where(later < be.xp.inf, later - self.points[:, :-1], 0.0)


def sort_x(be: Backend, geometry: Geometry, with_order: bool = True) -> SortedX:
    """Sort the design's only coordinate. That is much quicker without the order."""
    xp, sample, order = be.xp, geometry.sample, None
    values = sample.masked(be, geometry.coordinates[0], xp.inf)
    infinity = be.full((values.shape[0], 1), xp.inf)
    if with_order:
        order, begins = sort_runs(be, sample, values)
        points = xp.concat([be.take(values, order), infinity], axis=-1)
    else:
        points = be.sorting.sort(xp.concat([values, infinity], axis=-1))
        begins = be.sorting.changes(points[:, :-1])
        begins = begins if be.loops.may_hold(~begins) else None
    starts, size = sample.rows_before(be, be.arange(sample.y.shape[-1] + 1)), sample.count
    if begins is not None:
        begins = sample.masked(be, begins, False)
        starts, size = be.sorting.positions(begins, sample.count), be.count(begins)
        points = be.take(points, starts)
    return SortedX(order, points, starts, size)


# Move the rows along one axis, so that they cover few bandwidths and keep their weights.


def compact(be: Backend, values: Array, labels: Array | None, widest: int, usual: float) -> Arrays:
    """Values that give the same weights in few cells; the least of them, and their span.

    No weight crosses a gap that is `widest` wide. Closing gaps takes a sort, so values that span no
    more than `usual` stay as they are, unless `labels` put them in classes.
    """

    def with_range(values: Array) -> Arrays:
        low, high = be.extremes(values)
        return values, low, high - low

    def closed() -> Arrays:
        whole = be.xp.floor(values)
        return with_range(be.to_real(closed_gaps(be, whole, labels, widest)) + (values - whole))

    if labels is not None:
        return closed()
    plain = with_range(values)
    return be.loops.when(plain[2] > usual, closed, plain)


def closed_gaps(be: Backend, whole: Array, labels: Array | None, widest: int) -> Array:
    """Integers from 0 for the `whole` numbers, with the gaps shortened to `widest`.

    The classes are laid end to end, as far apart.
    """
    xp, order = be.xp, be.sorting.argsort(whole)
    if labels is not None:
        order = argsort_again(be, order, labels)
    ascending = be.take(whole, order)
    steps = xp.minimum(ascending[:, 1:] - ascending[:, :-1], float(widest))
    if labels is not None:
        steps = xp.where(be.sorting.changes(be.take(labels, order))[:, 1:], float(widest), steps)
    return be.sorting.unsort(order, be.cumsum(be.to_index(steps), initial=True))
