"""The smoothed conditional distribution function."""

import functools
import operator
from dataclasses import replace
from typing import Any

from .._backend import Array, Arrays, Backend, HashablePartial, backend_of
from .._data.columns import Column, coded_like, missing_mask
from .._data.flags import Flag
from .._data.frames import is_frame, read_column
from .._data.options import Bandwidth, Dimensions, Kernel, NanPolicy
from .._data.pairs import read_features, read_pair
from .._data.text import as_values
from .._data.warnings import public
from .._run.engines import check_work
from .._run.evaluate import Plan, evaluate
from .._run.labelled import takes_names
from .._sums.ranks import mid_rank
from .._sums.sample import Sample
from .._sums.scales import common_offset, finite_values, silverman, widened
from .._sums.weights import (
    NEGLIGIBLE,
    Geometry,
    Smoothing,
    relative_weights,
    squared_distances,
    weights,
)
from .xi_plus import read_smoothing


@public
@takes_names(at=None, threshold=None)
def conditional_cdf(
    x: Any,
    y: Any,
    *,
    at: Any,
    thresholds: Any,
    axis: int | None = 0,
    dim: Dimensions | None = None,
    categorical: bool | None = None,
    kernel: Kernel = "gaussian",
    bandwidth: Bandwidth = "silverman",
    rank_x: bool = False,
    feature_axis: int | None = None,
    nan_policy: NanPolicy = "propagate",
) -> Array:
    """Estimate P(y <= threshold | x = at) with the smoother that `xi_plus` uses.

    The other options are those of `xi_plus`.

    Parameters
    ----------
    at : array_like
        Values of the predictor, in its own units or labels: shape (m,), or (m, p) under
        `feature_axis`.
    thresholds : array_like
        Values of the response, shape (t,).

    Returns
    -------
    array
        Shape (m, t), after the axes of any batch. A row is NaN if no observation has weight
        there: an unseen class, or a point beyond a compact kernel's reach.

    Examples
    --------
    >>> xa.conditional_cdf(["a", "a", "b", "b"], [1, 2, 3, 4], at=["a", "b"], thresholds=[1, 3])
    array([[0.5, 1. ],
           [0. , 0.5]])
    """
    pair = read_pair(
        x,
        y,
        axis=axis,
        feature_axis=feature_axis,
        categorical=categorical,
        nominal=False,
        nan_policy=nan_policy,
    ).without_vectors()
    be, xp = pair.backend, pair.backend.xp
    smoothing, bandwidths = read_smoothing(pair, kernel, bandwidth, rank_x)
    points = read_features(at, "at", 1 if pair.is_vector or is_frame(at) else None)
    if len(points) != len(pair.predictors):
        raise ValueError(f"`at` must have {len(pair.predictors)} coordinates; got {len(points)}.")
    queries = [("at", point, model) for point, model in zip(points, pair.predictors, strict=True)]
    queries.append(("thresholds", read_column(thresholds, "thresholds"), pair.response))
    data, asked, missing = zip(*(_comparable(be, *query) for query in queries), strict=True)
    check_work(pair, pair.n * asked[0].shape[0], "Ask for fewer points in `at`, or")

    lifted = [array[(*[None] * len(pair.batch), ...)] for array in asked]
    plan = Plan(
        HashablePartial.of(_estimate, smoothing=smoothing),
        pair.n * asked[0].shape[0],
        (lifted[-1], *lifted[:-1], *bandwidths),
        if_constant=None,
        is_differentiable=not smoothing.rank_x,
        axes=(asked[0].shape[0], asked[-1].shape[0]),
        calls_user=callable(kernel),
    )
    cdf = evaluate(replace(pair, predictors=data[:-1], response=data[-1]), plan)
    return xp.where(
        functools.reduce(operator.or_, missing[:-1])[:, None] | missing[-1], xp.nan, cdf
    )


def _comparable(be: Backend, name: str, query: Column, data: Column) -> tuple[Column, Array, Array]:
    """The data and the query in one type, and where the query is missing."""
    xp = be.xp
    if query.values.ndim > 1 or 0 in query.values.shape:
        raise ValueError(f"`{name}` must be 1-d and not empty; got {tuple(query.values.shape)}.")
    query = as_values(query) if query.is_text and data.labels is None else query
    query = coded_like(query.reshaped(lambda a: a if a.ndim else a[None]), data, name)
    query = query.moved_to(be, name)
    backend_of({"x": data.values, name: query.values})
    values, missing = query.values, missing_mask(be, query.values, query.missing)
    if values.dtype != data.values.dtype:
        signed = all(xp.isdtype(a.dtype, "signed integer") for a in (values, data.values))
        # A listed 0.1 means the float32 0.1 of the data, not the float64 just beside it.
        if query.from_list and be.is_float(data.values):
            values = xp.astype(values, data.values.dtype)
        common = be.index if signed else be.real
        data, values = (
            replace(data, values=xp.astype(data.values, common)),
            xp.astype(values, common),
        )
    return data, values, be.full(values.shape, False, xp.bool) if missing is None else missing


def _estimate(
    be: Backend, sample: Sample, thresholds: Array, *extras: Array, smoothing: Smoothing
) -> Array:
    """F(t | x) of (K.1), as (samples, points, thresholds).

    `extras` holds each coordinate of the points, and then any bandwidths.
    """
    xp, (samples, n) = be.xp, sample.y.shape
    dimensions = len(sample.predictors)
    bandwidths = extras[dimensions:]
    rows, targets = [], []
    for number, values in enumerate(sample.predictors):
        at = be.orderable(extras[number])
        if not smoothing.classes[number]:
            if smoothing.rank_x:
                ascending = be.sorting.sort(values)
                values, at = (_ranked(be, sample, ascending, each) for each in (values, at))
            values = finite_values(be, sample, values, Flag.INFINITE_X)
            offset = common_offset(be, values)
            values, at = widened(be, values - offset), _difference(be, at, offset)
            p = smoothing.classes.count(False)
            h = bandwidths[number] if bandwidths else silverman(be, sample, values, p)
            values, at = (be.to_real(be.divide(each, h)) for each in (values, at))
            sample.status.flag(be, Flag.NARROW_BANDWIDTH, ~(h > 0))
        rows.append(values)
        targets.append(at)

    order = be.sorting.argsort(sample.y)
    geometry = Geometry(smoothing, tuple(rows), sample).reordered(be, order)
    below = be.sorting.searchsorted(be.take(sample.y, order), be.orderable(thresholds), "right")

    squares, weigh = squared_distances(be, geometry), weights(be, geometry)

    def tile(*at: Array) -> Arrays:
        if smoothing.kernel == "gaussian":
            w, found = relative_weights(be, squares(at))
            w = xp.where(found[..., None] & (w > NEGLIGIBLE), w, 0.0)
        else:
            w = weigh(at)
        running = be.cumsum(w, initial=True)
        positions = xp.broadcast_to(below[:, None, :], (*running.shape[:2], below.shape[-1]))
        up_to = xp.take_along_axis(running, positions, axis=-1)
        return (xp.matrix_transpose(up_to / running[..., -1:]),)

    length = be.loops.tile_length(targets[0].shape[-1], samples * max(n, below.shape[-1]))
    return xp.matrix_transpose(be.loops.map_tiles(tile, tuple(targets), length)[0])


def _ranked(be: Backend, sample: Sample, ascending: Array, at: Array) -> Array:
    """The mid-rank that each of `at`, (samples, points), has among the `ascending` values."""
    below = be.sorting.searchsorted(ascending, at)
    up_to = sample.rows_before(be, be.sorting.searchsorted(ascending, at, "right"))
    return mid_rank(be, below, up_to, sample.count)


def _difference(be: Backend, values: Array, offset: Array) -> Array:
    """`values - offset` as floats, with integers kept exact and unsigned ones from wrapping."""
    xp = be.xp
    if be.is_float(values):
        return widened(be, values) - offset
    size = be.to_real(xp.maximum(values, offset) - xp.minimum(values, offset))
    return xp.where(values >= offset, size, -size)
