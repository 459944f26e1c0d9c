"""The mean-variance index."""

from typing import Any

from .._backend import Array, Backend
from .._data.options import Dimensions, NanPolicy
from .._data.pairs import read_pair
from .._run.engines import choose_engine, plan_for
from .._run.evaluate import evaluate
from .._run.labelled import takes_frames
from .._sums.engine import Route
from .._sums.sample import Sample
from .._sums.weights import OF_CLASSES
from .xi_plus import profile


@takes_frames
def mv_index(
    x: Any,
    y: Any,
    *,
    axis: int | None = 0,
    dim: Dimensions | None = None,
    nan_policy: NanPolicy = "propagate",
    keepdims: bool = False,
) -> Array:
    """Compute the mean-variance index of `y` over the classes `x`: the numerator of (3.1).

    Each distinct value of `x` is a class. For a continuous `y` the index is about a sixth of
    `xi_plus`. The options are those of `xi_plus`.

    Examples
    --------
    >>> print(f"{xa.mv_index(['a', 'a', 'b', 'b'], [1, 2, 3, 4]):.5f}")
    0.09375
    """
    pair = read_pair(
        x, y, axis=axis, categorical=True, nominal=False, nan_policy=nan_policy, keepdims=keepdims
    )
    return evaluate(pair, plan_for(pair, _estimate, choose_engine(pair, OF_CLASSES, "auto")))


def _estimate(be: Backend, sample: Sample, *, route: Route) -> Array:
    """Q_n of each sample: the mean of the profile over its rows."""
    (Q,) = route.prepare(be, sample).mean([profile])
    return be.xp.maximum(Q, 0.0)
