"""The confidence interval."""

from typing import Any, NamedTuple

from .._backend import Array, Backend, HashablePartial
from .._data.groups import find_groups, with_groups
from .._data.labels import Tidy, prints_as_table
from .._data.options import (
    Dimensions,
    EstimateName,
    Method,
    NanPolicy,
    Seed,
    check_flag,
    check_known,
    check_number,
)
from .._data.pairs import read_conditional, read_pair
from .._estimators.losses import Estimate
from .._estimators.xi_conditional import conditional_interval_plan
from .._run.evaluate import evaluate
from .._run.labelled import takes_frames
from .row_order import warn_if_autocorrelated
from .statistics import find_statistic


@prints_as_table
class Interval(NamedTuple):
    """The outcome of `confidence_interval`."""

    estimate: Array
    low: Array
    high: Array
    standard_error: Array

    def to_frame(self) -> Any:
        """If the input was a data frame, a frame with a row for each of its columns."""
        return self._tidy().frame()

    def _tidy(self) -> Tidy:
        return Tidy.of_columns(self._asdict())


@takes_frames
def confidence_interval(
    x: Any,
    y: Any,
    *,
    given: Any = None,
    statistic: EstimateName = "debiased",
    confidence_level: float = 0.95,
    categorical: bool | None = None,
    nominal: bool | None = None,
    feature_axis: int | None = None,
    method: Method = "auto",
    adaptive: bool = True,
    groups: Any = None,
    rng: Seed | None = None,
    axis: int | None = 0,
    dim: Dimensions | None = None,
    nan_policy: NanPolicy = "propagate",
    progress: bool | None = None,
) -> Interval:
    """Estimate the dependence of `y` on `x` with a normal confidence interval.

    The rows must be independent draws, or come in `groups`; it warns if their order says otherwise.
    In the study, a 95% interval covers about 90% or more from 50 rows on smooth relations, and from
    100 on most sharp ones. A pattern that repeats within a dozen rows passes for noise. To decide
    whether there is any dependence, use `independence_test`.

    Parameters
    ----------
    x : array_like | frame
        The predictor, as in `xi_plus`.
    y : array_like | frame
        The response.
    given : array_like | frame
        Variables to condition on. The estimate is then `xi_conditional`, which says what shapes
        the arguments may have.
    statistic
        `"debiased"` is `xi_debiased`, and `"xi_plus"` (classes only) is Theorem 3.4; both use
        influence functions. `"chatterjee"` uses subsamples of sqrt(n) rows.
    confidence_level
        Between 0 and 1.
    categorical
        Whether each distinct value of `x` is a class, as in `xi_plus`.
    nominal
        Whether the values of `y` are classes with no order, as in `xi_plus`.
    feature_axis
        The axis of `x` that holds several predictors, as in `xi_debiased`. Where the fit to them
        misses much of the relation, the upper end can be too low.
    method
        How `"debiased"` is computed, as in `xi_plus`.
    adaptive
        Whether `"debiased"` fits itself to the rows, as in `xi_debiased`. If so, the upper end also
        allows for the bias that may be left. The other statistics keep their formulas.
    groups : array_like
        One label for each row, such as its patient. Only rows with different labels need then be
        independent. For `"debiased"` alone. The interval is then Student's, and needs about 30
        groups.
    rng : int | generator | key
        Draws the subsamples, as in `independence_test`.
    axis
        The axis of the observations, as in `xi_plus`.
    dim : str
        For xarray input, the dimension of the observations.
    nan_policy
        `"propagate"`, `"omit"` or `"raise"`, as in `xi_plus`.
    progress
        Whether to show a bar on O(n²) work, as in `xi_plus`.

    Returns
    -------
    Interval
        `(estimate, low, high, standard_error)`. The ends are clipped to [0, 1]; the estimate
        can be negative.

    Examples
    --------
    >>> x, y = xa.simulate.bivariate_normal(0.8)(np.random.default_rng(0), (1000,))
    >>> interval = xa.confidence_interval(x, y)
    >>> print(interval.low < xa.theory.gaussian_xi(0.8) < interval.high)
    True
    """
    chosen, with_error = find_statistic(statistic, "interval")
    options: dict[str, Any] = {} if method == "auto" else {"method": method}
    check_known(options, chosen.options, repr(statistic))
    # No other statistic has a bandwidth to choose, so either value describes it.
    if not check_flag("adaptive", adaptive) and "adaptive" in chosen.options:
        options["adaptive"] = False
    for name, value in (("groups", groups), ("given", given), ("feature_axis", feature_axis)):
        if value is not None and statistic != "debiased":
            raise ValueError(f"With `{name}`, `statistic` must be 'debiased'; got {statistic!r}.")
    level = check_number("confidence_level", confidence_level, 0, 1)
    if given is None:
        roles: dict[str, Any] = {"categorical": categorical, "nominal": nominal}
        pair = read_pair(x, y, axis=axis, feature_axis=feature_axis, nan_policy=nan_policy, **roles)
    elif axis != 0 or feature_axis not in (None, 1, -1):
        raise ValueError(
            "With `given`, the rows are the first axis and any columns the second. Leave out "
            "`axis` and `feature_axis`, and use `jax.vmap` or a loop for batches."
        )
    else:
        groups, (x, y, given) = find_groups(groups, {"x": x, "y": y, "given": given})
        pair = read_conditional(
            x, y, given, dim, nominal, nan_policy, categorical, categorical is None
        )
        with_error = conditional_interval_plan
    pair = with_groups(pair, groups)
    plan = with_error(pair, **chosen.seeded(rng), **options)._replace(fields=Estimate)
    warn_if_autocorrelated(pair)
    return interval_around(pair.backend, evaluate(pair, plan, progress), level)


def interval_around(be: Backend, estimate: Estimate, level: float) -> Interval:
    """Its bias lifts the upper end alone, and its excess lowers the other."""
    with be.quiet():
        return be.loops.call(HashablePartial.of(_interval, tail=(1 - level) / 2), estimate)


def _interval(be: Backend, estimate: Estimate, *, tail: float) -> Interval:
    low, high = (be.clip(end, 0.0, 1.0) for end in estimate.ends(be, tail))
    return Interval(estimate.value, low, high, estimate.error)
