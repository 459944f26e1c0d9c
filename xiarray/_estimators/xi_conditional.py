"""Conditional dependence: the repaired form of (5.1)."""

from typing import Any, Literal

from .._backend import Array, HashablePartial
from .._core.base.scales import rank_bandwidth
from .._core.statistics.cross_fitting import cross_fitted
from .._inputs.learners import Estimator, Splitter, read_learner
from .._inputs.options import check_choice, check_integer
from .._inputs.pairs import read_conditional
from .._inputs.types import Dimensions, Loss, Method, NanPolicy, Seed
from .._inputs.warnings import AssumptionWarning, public, warn
from .._plans import debiased
from .._run.evaluate import evaluate
from .._run.plan import Plan

# Beyond both of these, a useless copy of a linear confounder scores over 0.03.
_MANY_DIMENSIONS, _WIDEST_TRUSTED = 4, 0.095


@public
def xi_conditional(
    x: Any,
    y: Any,
    *,
    given: Any = None,
    learner: Literal["kernel"] | Estimator = "kernel",
    estimator: Loss = "brier",
    cv: int | Splitter = 5,
    n_thresholds: int = 32,
    rng: Seed | None = None,
    method: Method = "auto",
    nominal: bool | None = None,
    dim: Dimensions | None = None,
    nan_policy: NanPolicy = "propagate",
    progress: bool | None = None,
) -> Array:
    """Measure how much of what `given` leaves unexplained in `y` is a function of `x`.

    The result is 1 - loss(given and x) / loss(given), where each loss scores a conditional CDF
    of `y` on rows that it was not fitted to. Its population value is 0 if `x` and `y` are
    independent given `given`, and 1 if together they determine `y`. With nothing given, the
    default equals `xi_debiased(adaptive=False)`. For a p-value, use `conditional_test`.

    The kernel's bandwidth is fixed. The result is too low if `y` changes quickly with `x`. It is
    too high if `y` changes quickly with `given`, and `x` carries a hint of `given`. Both
    grow with the number of columns, and it warns where they are too many for the rows.

    Parameters
    ----------
    x : array_like | frame
        Shape (n,) or (n, p), or a data frame. Columns may be classes. Batch with `jax.vmap`.
    y : array_like
        Shape (n,).
    given : array_like | frame
        The variables to condition on, in the same form as `x`.
    learner : str | estimator
        `"kernel"` smooths over ranks and leaves one row out, on any backend; rows of different
        classes are never neighbours. It suits a few columns, and takes O(n²) time for two or more,
        unless it is binned, or only one is numeric and Numba serves the call. For many, pass a
        scikit-learn regressor, or a classifier with `predict_proba` (NumPy only).
    estimator
        `"brier"` scores the predictions against what happened. `"plugin"` uses their own
        variance, C(1 - C), as the paper does; it is more biased.
    cv : int | splitter
        For a scikit-learn learner: the number of shuffled folds, or a splitter.
    n_thresholds
        For a scikit-learn learner: how many quantiles of `y` it is fitted at. A nominal `y` is
        fitted once for each class.
    rng : int | generator | key
        Shuffles the folds, and seeds a learner whose `random_state` is `None`.
    method
        For the kernel learner, as in `xi_plus`. `"binned"` takes up to two numeric columns in all,
        and any classes, in near-linear time; it is within 2e-4.
    nominal
        Whether the values of `y` are classes with no order, as in `xi_plus`.
    dim : str
        For xarray input, the dimension of the observations.
    nan_policy
        As in `xi_plus`. A row is missing if any of its entries is.
    progress
        Whether to show a bar on O(n²) work, as in `xi_plus`.

    Returns
    -------
    array
        One value. It is NaN if `given` alone predicts `y` with no loss.

    Examples
    --------
    >>> z, a, b = np.random.default_rng(0).normal(size=(3, 1000))
    >>> x, y = z + a, z + b
    >>> print(f"{xa.xi_conditional(x, y):.1f} {abs(xa.xi_conditional(x, y, given=z)):.1f}")
    0.1 0.0
    """
    by_kernel = isinstance(learner, str) and learner == "kernel"
    pair, n_given, n_x = read_conditional(x, y, given, dim, nominal, nan_policy, vectors=by_kernel)
    if (responses := len(pair.predictors) + 1 - n_given - n_x) != 1:
        raise ValueError(f"`y` must be one column; got {responses}. `codec` takes several.")
    check_choice("estimator", estimator, Loss)
    if by_kernel:
        plan = debiased.given(pair, n_given, estimator=estimator, method=method)
        if n_given:
            _warn_of_dimensions(pair.classes.count(False), pair.n)
        return evaluate(pair, plan, progress)[0]
    if method != "auto":
        raise ValueError(f"`method={method!r}` needs `learner='kernel'`. Leave one of them out.")
    core = HashablePartial.of(
        cross_fitted,
        learner=read_learner(pair, learner, cv, rng),
        n_thresholds=check_integer("n_thresholds", n_thresholds, least=1),
        classes=pair.classes,
        n_given=n_given,
        estimator=estimator,
    )
    return evaluate(pair, Plan(core, pair.n, tested=(n_given, None)), progress)[0]


def _warn_of_dimensions(dimensions: int, n: int) -> None:
    if dimensions >= _MANY_DIMENSIONS and rank_bandwidth(n, dimensions) > _WIDEST_TRUSTED:
        warn(
            f"`x` and `given` have {dimensions} numeric columns, too many for a kernel on {n:,} "
            "rows. A true effect then scores too low, and any hint of `given` in `x` too high. "
            "Use `rank_predictors(given=...)`, which first reduces `given` to one column, or pass "
            "a scikit-learn `learner`.",
            AssumptionWarning,
        )
