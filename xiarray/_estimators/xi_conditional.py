"""Conditional dependence: the repaired form of (5.1)."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from .._backend import Array, Backend, HashablePartial
from .._data.flags import Flag
from .._data.options import (
    Dimensions,
    LossName,
    Method,
    NanPolicy,
    Seed,
    check_choice,
    check_integer,
    require,
)
from .._data.pairs import Pair, read_conditional
from .._data.warnings import AssumptionWarning, public, warn
from .._run.engines import choose_engine, dense_work
from .._run.evaluate import Plan, evaluate
from .._sums.engine import Route, RowSums
from .._sums.response import kernel_of, sort_response
from .._sums.sample import Sample
from .._sums.scales import rank_bandwidth
from .._sums.weights import Smoothing
from .grouped_losses import GroupedLosses
from .losses import Loss, share_explained
from .xi_debiased import marginal_loss, mean_loss, unbiased_loss

# Beyond both of these, a useless copy of a linear confounder scores over 0.03.
_MANY_DIMENSIONS, _WIDEST_TRUSTED = 4, 0.095
# In a short sample, the kernel leaves up to about so many rows' loss at an exact step.
_ROWS_AT_A_STEP = 4


class Estimator(Protocol):
    """A regressor or a classifier of scikit-learn."""

    def fit(self, X: Any, y: Any) -> Any: ...


class Splitter(Protocol):
    """A cross-validator of scikit-learn, such as `KFold`."""

    def split(self, X: Any, y: Any) -> Any: ...


@public
def xi_conditional(
    x: Any,
    y: Any,
    *,
    given: Any = None,
    learner: Literal["kernel"] | Estimator = "kernel",
    estimator: LossName = "brier",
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
    pair = read_conditional(x, y, given, dim, nominal, nan_policy, vectors=by_kernel)
    if (responses := len(pair.other_responses) + 1) != 1:
        raise ValueError(f"`y` must be one column; got {responses}. `codec` takes several.")
    check_choice("estimator", estimator, LossName)
    if by_kernel:
        plan = conditional_plan(pair, estimator=estimator, method=method)
        if pair.given:
            _warn_of_dimensions(_jointly(pair).classes.count(False), pair.n)
        return evaluate(pair, plan, progress)
    if method != "auto":
        raise ValueError(f"`method={method!r}` needs `learner='kernel'`. Leave one of them out.")
    formula = HashablePartial.of(
        _cross_fitted,
        learner=_read_learner(pair, learner, cv, rng),
        n_thresholds=check_integer("n_thresholds", n_thresholds, least=1),
        classes=_jointly(pair).classes,
        estimator=estimator,
    )
    return evaluate(pair, Plan(formula, pair.n), progress)


def _warn_of_dimensions(dimensions: int, n: int) -> None:
    if dimensions >= _MANY_DIMENSIONS and rank_bandwidth(n, dimensions) > _WIDEST_TRUSTED:
        warn(
            f"`x` and `given` have {dimensions} numeric columns, too many for a kernel on {n:,} "
            "rows. A true effect then scores too low, and any hint of `given` in `x` too high. "
            "Use `rank_predictors(given=...)`, which first reduces `given` to one column, or pass "
            "a scikit-learn `learner`.",
            AssumptionWarning,
        )


def _estimate(
    be: Backend, sample: Sample, *, given: Route | None, both: Route, estimator: str
) -> Array:
    """Equation (D.3), the repair of (5.1)."""
    response = sort_response(be, sample)
    formula = unbiased_loss if estimator == "brier" else _plugin_loss
    S = kernel_of(be, response).variance()

    def loss(route: Route, *predictors: Array) -> Loss:
        engine = route.prepare(be, sample.with_predictors(*predictors), response=response)
        return mean_loss(engine, engine.leave_one_out([formula]))

    of_given = marginal_loss(S, response.n) if given is None else loss(given, *sample.given)
    of_both = loss(both, *sample.given, *sample.predictors)
    # A negative loss is noise. If `given` left only a few rows' loss, that noise is all there is.
    few_rows = be.xp.minimum(_ROWS_AT_A_STEP / response.n, 0.5)
    negligible = S * be.xp.maximum(be.xp.where(of_both.value < 0, few_rows, 0.0), 64 * be.eps)
    return share_explained(be, sample, of_both, of_given, negligible)


def _plugin_loss(be: Backend, sums: RowSums) -> Array:
    """The mean of C_j (1 - C_j) over the thresholds, for each row."""
    return sums.w_diagonal / sums.w - (sums.wwM + sums.w2_diagonal) / sums.w**2


def _in_groups(be: Backend, sample: Sample, *, classes: tuple[bool, ...]) -> Array:
    """For rows in groups. Both losses cut `given` alike, and so share its smoothing bias."""
    both = GroupedLosses.of(be, sample.with_predictors(*sample.given, *sample.predictors), classes)
    widths, of_given = both.usual_widths(), classes[: len(sample.given)]
    labels, numbers = of_given.count(True), of_given.count(False)
    given = both._replace(labels=both.labels[:labels], numbers=both.numbers[:numbers])
    losses = [Loss(each.extrapolated(widths).value[0, ...]) for each in (both, given)]
    sample.status.flag(be, Flag.ALL_ALONE, be.xp.isnan(losses[0].value))
    return share_explained(be, sample, losses[0], losses[1], 64 * be.eps)


def conditional_plan(
    pair: Pair, *, estimator: str = "brier", method: str = "auto", may_be_rough: bool = False
) -> Plan:
    """For the kernel learner."""
    if pair.groups is not None:
        return Plan(HashablePartial.of(_in_groups, classes=_jointly(pair).classes), 4 * pair.n)

    def route(own: Pair) -> Route:
        smoothing = Smoothing.leaving_out(own.classes)
        return choose_engine(own, smoothing, method, may_be_rough=may_be_rough, needs_rows=True)

    given = route(pair.with_predictors(*pair.given)) if pair.given else None
    both = route(_jointly(pair))
    return Plan(
        HashablePartial.of(_estimate, given=given, both=both, estimator=estimator),
        pair.n,
        work=dense_work(pair, *filter(None, (given, both))),
        watched=both.engine.watched(both.smoothing),
    )


def _jointly(pair: Pair) -> Pair:
    return pair.with_predictors(*pair.given, *pair.predictors)


# The conditional coefficient with any learner, scored on rows that it has not seen.


class Learner(NamedTuple):
    """A model of the chance of an event, and how to hold rows out of its fit."""

    folds: Callable[[Array], list[tuple[Array, Array]]]  # From y, the rows to fit and to score.
    predict: Callable[[Array, Array, Array], Array]  # Fit features to events; score new features.


def _cross_fitted(
    be: Backend,
    sample: Sample,
    *,
    learner: Learner,
    n_thresholds: int,
    classes: tuple[bool, ...],
    estimator: str,
) -> Array:
    """Equation (D.3) with the loss (I - C)² or C (1 - C), for one sample on the host."""
    xp, y = be.xp, sample.y[0, :]
    if not sample.usable[0, 0]:
        return be.full((1, 1), xp.nan)
    compare = xp.equal if sample.nominal else xp.less_equal
    if sample.nominal:
        thresholds = xp.unique_values(y)
        repeats = xp.ones_like(thresholds)
    else:
        # Quantiles of the values below the largest, so that a rare low value gets a threshold too.
        lower = xp.sort(y[y < xp.max(y)])
        positions = (be.arange(n_thresholds, be.real)[0, :] + 0.5) / n_thresholds * lower.shape[0]
        thresholds, repeats = xp.unique_counts(lower[be.to_index(positions)])

    coded = [
        be.to_real(xp.sort(xp.unique_values(values)) == values.T if is_class else values.T)
        for values, is_class in zip((*sample.given, *sample.predictors), classes, strict=True)
    ]
    folds = learner.folds(y)

    def event_loss(table: Array | None, I: Array) -> Array:
        if table is None:
            return xp.var(I, correction=1)
        C = xp.concat(
            [learner.predict(table[train], I[train], table[test]) for train, test in folds]
        )
        scored = xp.concat([I[test] for _, test in folds])
        return xp.mean((scored - C) ** 2 if estimator == "brier" else C * (1 - C))

    def loss(features: list[Array]) -> Loss:
        table = xp.concat(features, axis=1) if features else None
        each = xp.stack([event_loss(table, compare(y, threshold)) for threshold in thresholds])
        return Loss(be.full((1, 1), each @ repeats))

    given = loss(coded[: len(sample.given)])
    return share_explained(be, sample, loss(coded), given, 1e-12 * loss([]).value)


def _read_learner(pair: Pair, learner: Any, cv: Any, rng: Any) -> Learner:
    is_estimator = hasattr(learner, "fit") and hasattr(learner, "get_params")
    if not is_estimator or isinstance(learner, type):
        raise TypeError(
            f"`learner` must be 'kernel' or a scikit-learn estimator instance; got {learner!r}."
        )
    if not isinstance(pair.response.values, np.ndarray):
        raise TypeError(
            "A scikit-learn `learner` needs NumPy data. Move the data to the host, or use "
            "`learner='kernel'`."
        )
    require("sklearn", "sklearn", "A scikit-learn `learner`")
    from sklearn.base import clone, is_classifier
    from sklearn.model_selection import KFold

    if is_classifier(learner) and not hasattr(learner, "predict_proba"):
        raise TypeError(f"A classifier as `learner` needs `predict_proba`; {learner!r} has none.")
    state = pair.backend.random.seed(rng) % 2**32
    if isinstance(cv, numbers.Integral):
        if check_integer("cv", cv, least=2) > pair.n:
            raise ValueError(f"`cv` must be at most the number of rows, {pair.n}; got {cv}.")
        cv = KFold(cv, shuffle=True, random_state=state)
    elif not hasattr(cv, "split") or isinstance(cv, str):
        raise TypeError(f"`cv` must be a number of folds or a splitter; got {cv!r}.")
    unseeded = [
        name
        for name, value in learner.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    learner = clone(learner).set_params(**dict.fromkeys(unseeded, state))
    return Learner(lambda y: list(cv.split(y[:, None], y)), functools.partial(_predict, learner))


def _predict(learner: Any, features: Array, event: Array, new_features: Array) -> Array:
    from sklearn.base import clone, is_classifier

    if event.all() or not event.any():
        return np.full(len(new_features), float(event[0]))
    if is_classifier(learner):
        return clone(learner).fit(features, event.astype(int)).predict_proba(new_features)[:, 1]
    return np.clip(clone(learner).fit(features, event.astype(float)).predict(new_features), 0, 1)
