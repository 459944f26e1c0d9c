"""Conditional dependence: the repaired form of (5.1)."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from .._backend import Array, Backend, HashablePartial
from .._data.flags import Flag
from .._data.groups import find_groups, with_groups
from .._data.options import (
    Dimensions,
    LossName,
    Method,
    NanPolicy,
    Seed,
    check_choice,
    check_flag,
    check_integer,
    require,
)
from .._data.pairs import Pair, read_conditional
from .._data.warnings import public
from .._run.evaluate import Plan, evaluate
from .._sums.engine import Route, RowSums
from .._sums.response import kernel_of, sort_response
from .._sums.sample import Sample
from .contrast import contrast
from .kernel_loss import marginal_loss, mean_loss, unbiased_loss
from .losses import Estimate, Loss, Score, share_explained
from .scoring import Scoring, plan_of

# An exact step leaves up to about so many rows' loss. In a short sample, a share above the second
# number is as likely to be real.
_ROWS_AT_A_STEP, _MOST_AT_A_STEP = 4, 0.1
# Two allowances for bias differ by chance too. Beyond so many standard errors, it is more.
_CLEARLY_MISSED = 1.5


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
    adaptive: bool = True,
    groups: Any = None,
    nominal: bool | None = None,
    dim: Dimensions | None = None,
    nan_policy: NanPolicy = "propagate",
    progress: bool | None = None,
) -> Array:
    """Measure how much of what `given` leaves unexplained in `y` is a function of `x`.

    The result is 1 - loss(given and x) / loss(given), where each loss scores a conditional CDF
    of `y` on rows that it was not fitted to. Its population value is 0 if `x` and `y` are
    independent given `given`, and 1 if together they determine `y`. By default each loss
    is that of `xi_debiased`. For an interval, pass `given` to `confidence_interval`; for a p-value,
    use `conditional_test`.

    Parameters
    ----------
    x : array_like | frame
        Shape (n,) or (n, p), or a data frame. Columns may be classes. Batch with `jax.vmap`.
    y : array_like
        Shape (n,).
    given : array_like | frame
        The variables to condition on, in the same form as `x`.
    learner : str | estimator
        `"kernel"` takes the losses of `xi_debiased`, on any backend. Or pass a scikit-learn
        regressor, or a classifier with `predict_proba` (NumPy only).
    estimator
        `"brier"` scores the predictions against what happened. `"plugin"` uses their own
        variance, C(1 - C), as the paper does; it is more biased, and keeps the plain kernel.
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
    adaptive
        For the default learner and estimator, as in `xi_debiased`. The result is then never
        negative, and gives `x` no credit for what the fit to `given` missed. `False` is the plain
        kernel, which takes O(n²) time for two numeric columns, and is too high where `x` hints at a
        sharp `given`.
    groups : array_like | str
        For the same two: one label for each row, as in `xi_debiased`.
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
    groups, (x, y, given) = find_groups(groups, {"x": x, "y": y, "given": given})
    pair = read_conditional(x, y, given, dim, nominal, nan_policy, vectors=by_kernel)
    check_choice("estimator", estimator, LossName)
    is_default, adaptive = by_kernel and estimator == "brier", check_flag("adaptive", adaptive)
    if groups is not None and not is_default:
        raise ValueError("`groups` needs the default `learner` and `estimator`. Leave those out.")
    pair = with_groups(pair, groups)
    if by_kernel:
        adaptive = adaptive and is_default
        is_plain = groups is None and not adaptive
        of_losses = functools.partial(_plain, estimator=estimator) if is_plain else _value
        return evaluate(
            pair, plan_of(pair, of_losses, *_scorings(pair, method, adaptive)), progress
        )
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


def _estimate(be: Backend, sample: Sample, *, scorings: tuple[Scoring, Scoring]) -> Estimate:
    of_given, of_both = scorings
    both = of_both.score(be, sample.with_predictors(*sample.given, *sample.predictors))
    if not sample.given:
        return both.estimate
    given = of_given.score(be, sample.with_predictors(*sample.given))
    found, is_determined = added_share(be, both, given, adaptive=of_both.adaptive)
    sample.status.flag(be, Flag.DETERMINED, is_determined)
    return found


def added_share(
    be: Backend, both: Score, given: Score, *, adaptive: bool = True
) -> tuple[Estimate, Array]:
    """Equation (D.3), the repair of (5.1); and whether `given` leaves nothing to explain."""
    xp, left, rest = be.xp, 1 - given.estimate.value, 1 - both.estimate.value
    is_determined = left <= _negligible(be, rest <= 0, both.count, _MOST_AT_A_STEP * adaptive)
    _, error, bias, excess, freedom = contrast(be, both, given, rest / left)
    found = Estimate(1 - rest / left, error / left, bias / left, excess / left, freedom)
    if not adaptive:
        return found, is_determined
    # Equation (J.6). A hint of `given` in x makes up for what the fit to `given` missed.
    missed = xp.minimum(given.estimate.bias - both.estimate.bias, left / 2)
    missed = xp.where(missed > _CLEARLY_MISSED * error, missed, 0.0)
    value = xp.maximum(1 - rest / (left - missed), 0.0)
    fall = xp.maximum(found.value - value, 0.0)
    bias, excess = found.bias + fall, xp.maximum(found.excess - fall, 0.0)
    return found._replace(value=value, bias=bias, excess=excess), is_determined


def _value(be: Backend, sample: Sample, *, scorings: tuple[Scoring, Scoring]) -> Array:
    return _estimate(be, sample, scorings=scorings).value


def _plain(
    be: Backend, sample: Sample, *, scorings: tuple[Scoring, Scoring], estimator: str
) -> Array:
    """The kernel's value alone, which needs no influences."""
    response = sort_response(be, sample)
    formula = unbiased_loss if estimator == "brier" else _plugin_loss
    S = kernel_of(be, response).variance()

    def loss(route: Route | None, *predictors: Array) -> Loss:
        if route is None:
            return marginal_loss(S, response.n)
        engine = route.prepare(be, sample.with_predictors(*predictors), response=response)
        return mean_loss(engine, engine.leave_one_out([formula]))

    given = loss(scorings[0].route, *sample.given)
    both = loss(scorings[1].route, *sample.given, *sample.predictors)
    return share_explained(
        be, sample, both, given, S * _negligible(be, both.value < 0, sample.count)
    )


def _negligible(be: Backend, is_noise: Array, count: Array, most: float = 0.0) -> Array:
    """A loss of `given` that leaves nothing to explain, as a share of that with no predictor.

    Where the loss of both `is_noise`, so is that of a few rows. Else those count up to `most`.
    """
    few_rows = be.xp.minimum(_ROWS_AT_A_STEP / be.to_real(count), 0.5)
    return be.xp.maximum(
        be.xp.where(is_noise, few_rows, be.xp.minimum(few_rows, most)), 64 * be.eps
    )


def _plugin_loss(be: Backend, sums: RowSums) -> Array:
    """The mean of C_j (1 - C_j) over the thresholds, for each row."""
    return sums.w_diagonal / sums.w - (sums.wwM + sums.w2_diagonal) / sums.w**2


def conditional_interval_plan(pair: Pair, *, method: str = "auto", adaptive: bool = True) -> Plan:
    return plan_of(pair, _estimate, *_scorings(pair, method, adaptive))


def _scorings(pair: Pair, method: str, adaptive: bool) -> list[Scoring]:
    """For `given`, and for all the predictors."""
    return [
        Scoring.of(own, method, adaptive)
        for own in (pair.with_predictors(*pair.given), _jointly(pair))
    ]


def _jointly(pair: Pair) -> Pair:
    if (responses := len(pair.other_responses) + 1) != 1:
        raise ValueError(f"`y` must be one column; got {responses}. `codec` takes several.")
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
