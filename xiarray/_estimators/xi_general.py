"""The family of section 4."""

from __future__ import annotations

from typing import Any

from .._backend import Array
from .._core.kernels import Kernel
from .._core.profile import Family
from .._core.ranks import joint_classes
from .._inputs.columnwise import takes_frames
from .._inputs.options import check_number
from .._inputs.pairs import Pair, read_pair
from .._inputs.samples import Recipe, evaluate
from .smoothing import check_work, coefficient_recipe


@takes_frames
def xi_general(
    x: Any,
    y: Any,
    *,
    k: float = 1,
    l: float = 2,
    r: float = 0,
    s: float = 0,
    axis: int | None = 0,
    categorical: bool | None = None,
    kernel: Kernel = "gaussian",
    bandwidth: Any = "silverman",
    rank_x: bool = False,
    feature_axis: int | None = None,
    method: str = "auto",
    nan_policy: str = "propagate",
    keepdims: bool = False,
) -> Array:
    """Estimate a member of the family (4.1), of which `xi_plus` is one.

    It averages `|F(t | x)^k - F(t)^k|^l / (F(t)^r (1 - F(t))^s)` over the rows and over the
    thresholds with F(t) < 1, and divides by what that would be if `y` were a function of `x`.
    Section 4.1 of the paper names five members:

    | k, l, r, s | member |
    | --- | --- |
    | 2, 1, 0, 0 | The distance between squared CDFs. It is not equal to the next. |
    | 1, 2, 0, 0 | `xi_plus`: the mean-variance index of Cui, Li and Zhong, scaled. |
    | 1, 2, 1, 1 | The index of He, Ma and Xu, which weighs the tails as Anderson-Darling does. |
    | 1, 1, 1, 1 | The absolute distance with those weights, (4.2). |
    | 1, 1, 0, 0 | The plain absolute distance, eta, (4.3). |

    Only k = 1 with l >= 1 is sure to stay within [0, 1]; no value is clipped. Only the default
    member has a fast path. The other options are those of `xi_plus`.

    Parameters
    ----------
    k, l
        Positive exponents of the CDFs and of their distance.
    r, s
        Non-negative exponents that stress the lower and the upper tail of `y`.

    Examples
    --------
    >>> x = np.linspace(-1, 1, 200)
    >>> print(f"{xa.xi_general(x, x**2, k=1, l=1):.2f}")
    0.62
    """
    pair = read_pair(
        x,
        y,
        axis=axis,
        feature_axis=feature_axis,
        categorical=categorical,
        nan_policy=nan_policy,
        keepdims=keepdims,
    )
    smoothing = {"kernel": kernel, "bandwidth": bandwidth, "rank_x": rank_x, "method": method}
    return evaluate(pair, general_recipe(pair, k=k, l=l, r=r, s=s, **smoothing))[0]


def read_family(k: Any = 1, l: Any = 2, r: Any = 0, s: Any = 0) -> Family:
    return Family(
        check_number("k", k, 0),
        check_number("l", l, 0),
        check_number("r", r, 0, closed=True),
        check_number("s", s, 0, closed=True),
    )


def general_recipe(
    pair: Pair, *, k: float = 1, l: float = 2, r: float = 0, s: float = 0, **smoothing: Any
) -> Recipe:
    family = read_family(k, l, r, s)
    if all(pair.classes) and family != Family() and smoothing.get("method", "auto") == "auto":
        check_work(pair, pair.n * _most_classes(pair), "Use `method='exact'`, or")
    return coefficient_recipe(pair, family, **smoothing)


def _most_classes(pair: Pair) -> int:
    """The classes of the sample with most, counted only where the limit on work is in doubt."""
    be, xp, n = pair.backend, pair.backend.xp, pair.n
    limit = be.settings.max_pairs
    columns = [column.values for column in pair.predictors]
    if limit is None or n * n <= limit or not all(map(be.is_concrete, columns)):
        return 1
    flat = tuple(be.orderable(xp.reshape(column, (-1, n))) for column in columns)
    return int(xp.max(be.count(be.sorting.changes(be.sorting.sort(joint_classes(be, flat))))))
