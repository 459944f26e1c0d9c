"""Which of two predictors tells more."""

from functools import partial
from typing import Any, NamedTuple

from .._backend import Array, Backend, HashablePartial
from .._data.groups import find_groups, with_groups
from .._data.options import NanPolicy, check_number
from .._data.pairs import read_rivals
from .._data.warnings import public
from .._estimators.contrast import contrast
from .._estimators.losses import Estimate
from .._estimators.scoring import Scoring, plan_of
from .._run.evaluate import evaluate
from .._sums.sample import Sample
from .row_order import warn_if_autocorrelated

# The allowances for bias suit an interval. With only those, a line would beat an equal sawtooth in
# 8% of samples. bench/studies/joint.py measures the level.
_CAUTION = 1.5
# With more degrees of freedom, Student's t is the normal distribution.
_MOST_FREEDOM = 1e7


class Comparison(NamedTuple):
    """The outcome of `compare_predictors`."""

    difference: Array
    low: Array
    high: Array
    standard_error: Array
    pvalue: Array


@public
def compare_predictors(
    a: Any,
    b: Any,
    y: Any,
    *,
    confidence_level: float = 0.95,
    groups: Any = None,
    categorical: bool | None = None,
    nominal: bool | None = None,
    feature_axis: int | None = None,
    axis: int | None = 0,
    nan_policy: NanPolicy = "propagate",
) -> Comparison:
    """Test whether `a` tells more about `y` than `b` does.

    Both estimates come from the same rows, so their errors move together. Two intervals that
    overlap can therefore hide a clear difference, which this finds.

    Parameters
    ----------
    a : array_like | frame
        A predictor. The columns of a frame count together.
    b : array_like | frame
        Its rival.
    y : array_like
        The response.
    confidence_level
        Between 0 and 1.
    groups : array_like | str
        One label for each row, as in `confidence_interval`.
    categorical
        Whether each distinct value of a predictor is a class, as in `xi_plus`.
    nominal
        Whether the values of `y` are classes with no order, as in `xi_plus`.
    feature_axis
        The axis that holds several predictors, in whichever array has more axes than `y`.
    axis
        The axis of the observations, as in `xi_plus`.
    nan_policy
        As in `xi_plus`. `"omit"` keeps the rows that are complete in all three.

    Returns
    -------
    Comparison
        `(difference, low, high, standard_error, pvalue)` for `xi_debiased(a, y)` less
        `xi_debiased(b, y)`. The p-value is two-sided. Like the interval, it allows for the bias
        that either estimate may have.

    Examples
    --------
    >>> signal, e, f, g = np.random.default_rng(0).normal(size=(4, 1000))
    >>> result = xa.compare_predictors(signal + 0.2 * e, signal + 0.5 * f, signal + 0.5 * g)
    >>> print(f"{result.difference:.1f}", result.pvalue < 0.001)
    0.1 True
    """
    tail = (1 - check_number("confidence_level", confidence_level, 0, 1)) / 2
    groups, (a, b, y) = find_groups(groups, {"a": a, "b": b, "y": y})
    roles = {"categorical": categorical, "nominal": nominal}
    pair = read_rivals(a, b, y, feature_axis, axis=axis, nan_policy=nan_policy, **roles)
    pair = with_groups(pair, groups)
    scorings = [Scoring.of(pair.with_predictors(*own)) for own in (pair.given, pair.predictors)]
    # One constant predictor leaves a difference, so the runner must see both as predictors.
    both = pair.with_predictors(*pair.given, *pair.predictors)
    formula = partial(_difference, first=len(pair.given))
    plan = plan_of(both, formula, *scorings)._replace(fields=Estimate)
    warn_if_autocorrelated(both)
    found, be = evaluate(both, plan), pair.backend
    with be.quiet():
        return be.loops.call(HashablePartial.of(_comparison, tail=tail), found)


def _difference(
    be: Backend, sample: Sample, *, first: int, scorings: tuple[Scoring, ...]
) -> Estimate:
    """`a` is the `first` so many predictors."""
    each = zip(scorings, (sample.predictors[:first], sample.predictors[first:]), strict=True)
    found = contrast(be, *(own.score(be, sample.with_predictors(*x)) for own, x in each))
    return found._replace(bias=_CAUTION * found.bias, excess=_CAUTION * found.excess)


def _comparison(be: Backend, estimate: Estimate, *, tail: float) -> Comparison:
    xp, (value, error, bias, excess, freedom) = be.xp, estimate
    # The p-value is that of the interval which just reaches 0.
    beyond_bias = be.to_real(xp.maximum(xp.maximum(value - excess, -value - bias), 0.0))
    t = beyond_bias / xp.maximum(be.to_real(error), be.eps)
    pvalue = be.numerics.student_tails(be.clip(be.to_real(freedom), 1.0, _MOST_FREEDOM), t)
    pvalue = be.clip(xp.astype(pvalue, value.dtype), xp.finfo(value.dtype).smallest_normal, 1.0)
    low, high = (be.clip(end, -1.0, 1.0) for end in estimate.ends(be, tail))
    return Comparison(value, low, high, error, pvalue)
