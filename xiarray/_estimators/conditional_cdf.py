"""The smoothed conditional distribution function."""

import functools
import operator
from dataclasses import replace
from typing import Any

from .._backend import Array, Backend, HashablePartial, backend_of
from .._core.statistics.conditional_cdf import conditional_cdf_at
from .._inputs.columns import Column, coded_like, missing_mask
from .._inputs.frames import is_frame, read_column
from .._inputs.pairs import read_pair
from .._inputs.smoothing import read_smoothing
from .._inputs.text import as_values
from .._inputs.types import Bandwidth, Dimensions, Kernel, NanPolicy
from .._inputs.variables import read_features
from .._inputs.warnings import public
from .._plans.engines import check_work
from .._run.evaluate import evaluate
from .._run.named import takes_names
from .._run.plan import Plan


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
        HashablePartial.of(conditional_cdf_at, smoothing=smoothing),
        pair.n * asked[0].shape[0],
        (lifted[-1], *lifted[:-1], *bandwidths),
        if_constant=None,
        smooth=not smoothing.rank_x,
    )
    (cdf,) = evaluate(replace(pair, predictors=data[:-1], response=data[-1]), plan)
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
