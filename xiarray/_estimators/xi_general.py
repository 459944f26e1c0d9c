"""The family (4.1). Apart from xi_plus, its members need F(t | x) itself at every threshold."""

from functools import partial
from typing import Any, NamedTuple

from .._backend import Array, Arrays, Backend
from .._data.columns import Column, class_count
from .._data.options import Bandwidth, Dimensions, Kernel, Method, NanPolicy, check_number
from .._data.pairs import Pair, read_pair
from .._run.engines import check_work, is_over_limit
from .._run.evaluate import Plan, evaluate
from .._run.labelled import takes_frames
from .._sums.engine import Route
from .._sums.ranks import joint_classes
from .._sums.sample import Sample
from .xi_plus import flag_own_weight, may_lack_neighbours, smoothing_plan, xi_plus_plan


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
    dim: Dimensions | None = None,
    categorical: bool | None = None,
    kernel: Kernel = "gaussian",
    bandwidth: Bandwidth = "silverman",
    rank_x: bool = False,
    feature_axis: int | None = None,
    method: Method = "auto",
    nan_policy: NanPolicy = "propagate",
    keepdims: bool = False,
    progress: bool | None = None,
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
    member has a fast method, and `y` needs an order. The other options are those of
    `xi_plus`.

    Parameters
    ----------
    k
        The exponent of the CDFs; positive.
    l
        The exponent of their distance; positive.
    r
        How much to stress the lower tail of `y`; not negative.
    s
        How much to stress the upper tail; not negative.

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
        nominal=False,
        nan_policy=nan_policy,
        keepdims=keepdims,
    )
    smoothing = {"kernel": kernel, "bandwidth": bandwidth, "rank_x": rank_x, "method": method}
    return evaluate(pair, general_plan(pair, k=k, l=l, r=r, s=s, **smoothing), progress)


class Family(NamedTuple):
    """The exponents of (4.1), and its three parts. The defaults give xi_plus."""

    k: float = 1
    l: float = 2
    r: float = 0
    s: float = 0

    def measure(self, be: Backend, F: Array, dF: Array) -> Array:
        """dF / (F^r (1 - F)^s), at each threshold. Where F = 1, dF must be 0."""
        F = be.xp.where(dF > 0, F, 0.5)
        return dF / (F**self.r * (1 - F) ** self.s)

    def distance(self, be: Backend, F_given_x: Array, F: Array) -> Array:
        """|F(t | x)^k - F(t)^k|^l, at each threshold."""
        gap = F_given_x - F if self.k == 1 else F_given_x**self.k - F**self.k
        return gap * gap if self.l == 2 else be.xp.abs(gap) ** self.l

    def perfect(self, F: Array) -> Array:
        """The mean of `distance` when y is a function of x. Its integral is 1 / B."""
        return F * (1 - F**self.k) ** self.l + (1 - F) * F ** (self.k * self.l)


def _estimate(
    be: Backend, sample: Sample, *bandwidths: Array, route: Route, family: Family
) -> Array:
    """Equation (4.1) for each sample."""
    engine = route.prepare(be, sample, bandwidths)
    F = engine.response.F(be)
    measure = family.measure(be, F, engine.response.dF(be))
    inverse_B = be.sum(measure * family.perfect(F))
    measure = (measure / be.xp.where(inverse_B > 0, inverse_B, 1.0))[:, None, :]

    def integral(w: Array) -> Arrays:
        # The rows are in the order of y, so F(Y_i | x) is a running sum of the weights.
        running = be.cumsum(w)
        distance = family.distance(be, running / running[..., -1:], F[:, None, :])
        return be.dot(distance, measure), be.dot(w, w) / running[..., -1] ** 2

    xi, inverse_size = engine.mean_of_weights(integral)
    if may_lack_neighbours(route.smoothing, bandwidths):
        flag_own_weight(engine, inverse_size)
    return xi


def read_family(k: Any, l: Any, r: Any, s: Any) -> Family:
    return Family(
        check_number("k", k, 0),
        check_number("l", l, 0),
        check_number("r", r, 0, closed=True),
        check_number("s", s, 0, closed=True),
    )


def general_plan(
    pair: Pair, *, k: float = 1, l: float = 2, r: float = 0, s: float = 0, **options: Any
) -> Plan:
    family = read_family(k, l, r, s)
    if family == Family():
        return xi_plus_plan(pair, **options)
    if all(pair.classes) and options.get("method", "auto") == "auto":
        _check_class_work(pair)
    formula = partial(_estimate, family=family)
    plan = smoothing_plan(pair, formula, obstacle="k = 1, l = 2 and r = s = 0", **options)
    return plan._replace(cost=8 * pair.n, prepare=None)


def _check_class_work(pair: Pair) -> None:
    """For one pass over the rows for each class. They are counted only if the limit is in doubt."""
    be, n = pair.backend, pair.n
    if is_over_limit(pair) and all(be.is_concrete(c.values) for c in pair.predictors):
        flat = tuple(be.orderable(be.xp.reshape(c.values, (-1, n))) for c in pair.predictors)
        classes = class_count(be, Column(joint_classes(be, flat)))
        check_work(pair, n * classes, "Use `method='exact'`, or")
