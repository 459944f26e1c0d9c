"""The test of conditional independence, and its signs that the regression has failed."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

from .._backend import Array, Arrays, Backend, HashablePartial
from .._data.flags import Flag, Status
from .._data.groups import find_groups, with_groups
from .._data.options import Categorical, Dimensions, NanPolicy, check_flag
from .._data.pairs import Pair, read_conditional
from .._data.warnings import public
from .._estimators.repeated_rows import flag_repeated_rows
from .._run.engines import check_work
from .._run.evaluate import ALONE, Plan, evaluate
from .._sums.features import (
    COSINES,
    feature_count,
    given_classes,
    inner,
    normal_scores_of,
    outer,
    summed,
    unordered_classes,
)
from .._sums.kdtree import tree_neighbors
from .._sums.sample import Sample
from .grouped_test import FeatureSums, flag_few_groups, product_sums, sums_test
from .pvalues import IndependenceResult, Tested, with_enough_rows
from .regression import Regression, regress, regress_in_groups, residual_features
from .row_order import warn_if_autocorrelated
from .squares_test import PRODUCT_SPEED, check_four_rows, squares_test, widening_factor
from .strata import MOST_USED, Conditions, Strata, has_classes, number_count, signals_of, term_count
from .tails import log_harmonic_mean


@public
def conditional_test(
    x: Any,
    y: Any,
    *,
    given: Any,
    groups: Any = None,
    categorical: Categorical | None = None,
    nominal: bool | None = None,
    dim: Dimensions | None = None,
    nan_policy: NanPolicy = "propagate",
    log: bool = False,
) -> IndependenceResult:
    """Test whether `x` and `y` are independent once `given` is known.

    It regresses a few features of each on `given`, and tests whether what is left is related. It
    draws nothing, and takes near-linear time. The regression follows any thresholds or rules that
    show in `y`, so the p-value can change if `x` and `y` trade places. The rows must be independent
    draws, or come in `groups`.

    The level fails if both follow a pattern in `given` that the regression cannot, such as a fast
    wave or a wave along the sum of many columns. It warns where it sees that, where `given` all but
    fixes both, and where the regression uses most of the degrees of freedom. Fast oscillation
    between `x` and `y` is missed.

    Parameters
    ----------
    x : array_like | frame
        Shape (n,), of numbers or labels; or (n, p) or a data frame, for one test of all its
        columns. Batch with `jax.vmap`.
    y : array_like | frame
        In the same form.
    given : array_like | frame
        The variables to condition on, in the same form. `None` stands for none.
    groups : array_like
        One label for each row, such as its patient. Only rows with different labels need then be
        independent. It then misses effects that change sign with a class of `given`.
    categorical : bool | list
        True if `x` and all of `given` hold classes; or the columns of `given` that do, by name or
        position. By default booleans, strings and categorical columns are classes.
    nominal
        Whether the values of `y` are classes with no order, as in `xi_plus`.
    dim : str
        For xarray input, the dimension of the observations.
    nan_policy
        As in `xi_plus`. A row is missing if any of its entries is.
    log
        Give the natural logarithm of the p-value, which does not underflow.

    Returns
    -------
    IndependenceResult
        `(statistic, pvalue)`. The statistic counts standard deviations above its null mean; for
        the size of the dependence use `xi_conditional`. The p-value is 1 if nothing is left of `x`
        or of `y`.

    Examples
    --------
    >>> z, a, b = np.random.default_rng(0).normal(size=(3, 500))
    >>> x, y = z**2 + a, np.abs(z) + b
    >>> print(xa.independence_test(x, y).pvalue < 1e-6)
    True
    >>> print([bool(xa.conditional_test(x, w, given=z).pvalue < 0.01) for w in (y, y + a**2)])
    [False, True]
    """
    log = check_flag("log", log)
    groups, (x, y) = find_groups(groups, {"x": x, "y": y})
    pair = read_conditional(x, y, given, dim, nominal, nan_policy, categorical)
    pair = with_groups(pair, groups)
    plan = conditional_test_plan(pair)
    warn_if_autocorrelated(pair)
    return evaluate(pair, plan).result(pair.backend, log)


def conditional_test_plan(pair: Pair) -> Plan:
    be, columns = pair.backend, pair.columns
    check_four_rows(pair)
    given = given_classes(be, pair.given)
    x = tuple(unordered_classes(be, column) for column in pair.predictors)
    y = tuple(unordered_classes(be, column) for column in (*pair.other_responses, pair.response))
    d = number_count(given, pair.n)
    size = (d + 1) * sum(map(feature_count, x)) * sum(map(feature_count, y))
    size = max(size, term_count(d, pair.n))
    cause = f"`given`, `x` and `y` have {len(columns):,} columns of {pair.n:,} rows"
    work = size**2 * (pair.n + 64 * size) // PRODUCT_SPEED
    check_work(pair, work, "Give fewer columns, or", cause)
    formula = HashablePartial.of(_test, given=given, x=x, y=y)
    return Plan(formula, ALONE, fields=Tested)


def _test(
    be: Backend, sample: Sample, *, given: tuple[int, ...], x: tuple[int, ...], y: tuple[int, ...]
) -> Tested:
    """The score and its log p. The options bound the classes of each column, in their order."""
    fit, columns = fit_given(be, sample, given, y[-1]), sample.columns[len(given) :]
    each = zip(columns, (*x, *y), strict=True)
    found = [residual_features(be, sample, fit, values, classes=count) for values, count in each]
    for values, rest in zip(columns, found, strict=True) if be.inspects_data else ():
        fixed = is_fixed(be, rest, ~sample.is_constant(be, values))
        sample.status.flag(be, Flag.FIXED_BY_GIVEN, fixed)
    sides = found[: len(x)], found[len(x) :]
    r, s = (be.xp.concat(side, axis=1) if len(side) > 1 else side[0] for side in sides)
    score, log_p = residual_test(be, fit, r, s, by_stratum=has_classes(given, sample.y.shape[-1]))
    flag_misfit(be, sample.status, fit, r, s, log_p, lambda: Neighbours.of(be, fit))
    for values in columns[: len(x)]:
        flag_near_copies(be, sample, fit, values, sample.y, log_p)
    if fit.grouping is None:
        flag_repeated_rows(be, sample)
    else:
        flag_few_groups(be, sample.status, fit.grouping.groups)
    return with_enough_rows(be, sample, score, log_p)


def fit_given(be: Backend, sample: Sample, classes: tuple[int, ...], y_classes: int) -> Regression:
    """The regression on `given`, whose `classes` are bounded so. y chooses its cuts."""
    fit = regress if sample.groups is None else regress_in_groups
    signals = signals_of(be, sample, sample.y, y_classes)
    return fit(be, sample, Conditions.of(be, sample, classes), signals)


def residual_test(be: Backend, fit: Regression, r: Array, s: Array, *, by_stratum: bool) -> Arrays:
    """(G.3) for each column of `r` with the one of `s`: the score and log p, as (columns, 1).

    `r` and `s` are (columns, features, slots), as from `residual_features`.
    """
    if fit.grouping is not None:
        return _by_group(be, fit, r, s)
    xp, strata = be.xp, fit.strata
    r2, s2 = (xp.sum(a * a, axis=1, keepdims=True) for a in (r, s))
    freedom = xp.maximum(strata.inner(be, fit.m, be.to_real(strata.filled)), 1.0)
    in_r, in_s = (strata.inner(be, a, be.to_real(strata.filled)) for a in (r2, s2))
    seen, expected = be.dot(r2, s2 / fit.m), xp.sum(in_r * in_s / freedom, axis=1)[..., 0]
    widening = widening_factor(be, seen, expected)

    def test(sums: Array, S: Array, own: Array, share: Array) -> Arrays:
        # The largest row keeps its own term, so that one row alone proves nothing.
        return squares_test(be, widening, sums, S, own, share, xp.max(own, axis=-1, keepdims=True))

    tests = [test(*_pooled(be, fit, r, s))]
    if by_stratum:
        tests.append(test(*_by_stratum(be, fit, r, s, freedom)))
    scores, log_p = (xp.concat(each, axis=-1) for each in zip(*tests, strict=True))
    varies = seen > be.eps * be.sum(r2)[..., 0] * be.sum(s2)[..., 0] / r.shape[-1]
    score, log_p = xp.max(scores, axis=-1, keepdims=True), log_harmonic_mean(be, log_p)
    return xp.where(varies, score, 0.0), xp.where(varies, xp.minimum(log_p, 0.0), 0.0)


def _pooled(be: Backend, fit: Regression, r: Array, s: Array) -> Arrays:
    """The arguments of `squares_test`, as if all rows were one stratum."""
    xp, root = be.xp, be.xp.sqrt(fit.m)

    def part(r: Array, s: Array, cosines: Array, root: Array) -> Array:
        v = outer(be, outer(be, cosines, s), r)
        return xp.concat([inner(be, v, root), inner(be, v, v)], axis=-1)

    # Rows of high leverage keep little signal and most of the misfit, so v is weighted by m.
    cosines, size = fit.cosines * root, fit.cosines.shape[0] * r.shape[1] * s.shape[1]
    sums = summed(be, part, (r, s, cosines, root), (r.shape[0], size, size + 1))[:, None, ...]
    own = xp.sum(r * r, axis=1) * xp.sum(s * s, axis=1) * xp.sum(cosines * cosines, axis=0)
    return sums[..., :1], sums[..., 1:], own, 1.0


def _by_stratum(be: Backend, fit: Regression, r: Array, s: Array, freedom: Array) -> Arrays:
    """The same with a sum for each stratum, which finds effects that change sign with the class."""
    xp, strata, root = be.xp, fit.strata, be.xp.sqrt(fit.m)
    counts = be.to_real(freedom > 2.5)
    r, s = (a[:, : min(COSINES, a.shape[1]), :] for a in (r, s))
    scale = strata.times(be, counts / xp.sqrt(freedom), 1 / root)

    def part(own: Strata, r: Array, s: Array, scale: Array, root: Array) -> Array:
        v = outer(be, r, s * scale)
        return xp.concat([own.inner(be, v, root), own.inner(be, v, v)], axis=-1)

    size = r.shape[1] * s.shape[1]
    sums = strata.summed(be, part, (r, s, scale, root), (r.shape[0], size, size + 1))
    # The residuals of a small stratum constrain each other, so its sum varies less than S says.
    share = xp.sum(counts * (1 - 1 / freedom) ** 1.5) / xp.maximum(xp.sum(counts), 1.0)
    own = xp.sum(r * r, axis=1) * xp.sum(s * s, axis=1) * scale**2
    return sums[..., :1], sums[..., 1:], own, share


def _by_group(be: Backend, fit: Regression, r: Array, s: Array) -> Arrays:
    """The test with one v for each group."""
    assert fit.grouping is not None
    xp, (groups, retained) = be.xp, fit.grouping
    slots, sizes = xp.take(fit.strata.slots, groups.order[0, :]), groups.sizes
    r, s = (xp.take(rest / fit.root, slots, axis=-1) for rest in (r, s))
    cosines = xp.take(fit.cosines, slots, axis=-1)[None, ...]
    products = product_sums(be, groups, outer(be, cosines, r), s)
    sums = FeatureSums.of(be, groups, r), FeatureSums.of(be, groups, s)
    mean_cosines = groups.sums(be, cosines) / xp.maximum(sizes, 1.0)
    return sums_test(be, sizes, products, *sums, retained, mean_cosines)


# Signs that the regression on `given` is not to be trusted.
#
# If it has missed something that both variables follow, a row's residual of x agrees with those of
# y in the rows near it. Dependence between x and y themselves does not reach other rows.


# Each of these trades false warnings against missed ones. bench/studies/conditional.py measures
# both. How many near rows are compared with each, and the most rows that are looked at. That limit
# falls with the root of the number of columns, since the search gets slower.
_NEIGHBOURS, _MOST_ROWS = 2, 2**14
# The neighbours must be this many standard errors from 0, and show this share of the dependence.
_LEAST_SCORE, _LEAST_SHARE = 1.3, 0.1
# A column is a near copy if the fit leaves less than this share, over sqrt(n), of its variance.
_SHARE_LEFT = 0.3
# Trouble is looked for only where it may have misled.
_LOG_LEVEL = math.log(0.05)


class Neighbours(NamedTuple):
    """Some slots, and for each the few nearest as (neighbours, slots)."""

    own: Array
    near: Array
    hat: Array  # The hat matrix between the two.
    are_independent: Array | bool  # Rows of one group agree, however good the fit.

    @classmethod
    def of(cls, be: Backend, fit: Regression) -> Self:
        """Search the points of a fit."""
        xp, strata, dimensions = be.xp, fit.strata, fit.points.shape[0] - 1
        step = math.ceil(xp.count_nonzero(strata.filled) * math.sqrt(dimensions) / _MOST_ROWS)
        # As many slots are taken of each strip, so that they form shorter strips.
        strips = slice(None, None, math.ceil(step / strata.length))
        chosen = xp.reshape(be.arange(strata.rows.shape[0]), (-1, strata.length))[strips, ::step]
        chosen = xp.reshape(chosen, (-1,))
        own = chosen[strata.filled[0, chosen]]
        overall = _overall_terms(be, fit, strata._replace(owner=strata.owner[strips], rows=chosen))
        shape = min(_NEIGHBOURS, own.shape[0] - 1), own.shape[0]
        draws = be.random.draw(0, "uniform", shape)[0]
        found = tree_neighbors(be, fit.points[:, own].T, shape[0], partial(be.take, draws), 1e-9)
        (rows,), others = (xp.concat(each, axis=-1) for each in zip(*found, strict=True))
        others = others[:, xp.argsort(rows)]
        near, stratum = own[others], fit.strata.of_slots(be, own)
        local = xp.sum(fit.local[:, None, own] * fit.local[:, near], axis=0)
        overall = overall.T[strata.filled[0, chosen]]
        # One neighbour of each row at a time, since the terms are many.
        products = xp.stack([be.dot(overall, overall[each]) for each in others])
        hat = (stratum == stratum[others]) * local + products
        are_independent = True
        if fit.grouping is not None:
            group = fit.grouping.groups.row_numbers(be)[0, fit.strata.rows]
            are_independent = group[own] != group[near]
        return cls(own, near, hat, are_independent)


def _overall_terms(be: Backend, fit: Regression, strips: Strata) -> Array:
    """The orthonormal overall terms, at the slots that are the `rows` of some `strips`."""
    assert fit.overall is not None
    terms = fit.overall

    def at(own: Strata, slots: Array) -> Arrays:
        rest = terms.remainder(be, own, *(a[:, slots] for a in (fit.local, *terms.sources)))
        return (be.numerics.matmul(terms.turn, rest),)

    return strips.map(
        be, at, (strips.rows,), max(terms.size, terms.shares[0].size // strips.length)
    )[0]


def is_fixed(be: Backend, r: Array, varies: Array) -> Array:
    """For each column of `r`, whether it `varies` and yet nothing is left of it."""
    return varies & ~be.xp.any(r != 0, axis=(1, 2))[:, None]


def flag_near_copies(
    be: Backend, sample: Sample, fit: Regression, x: Array, y: Array, log_p: Array
) -> None:
    """Flag the significant columns of `x`, (columns, n), if `given` all but fixes them and `y`.

    What is left of both is then mostly the error of ranking, which they share.
    """
    found, most = log_p < _LOG_LEVEL, _SHARE_LEFT / be.xp.sqrt(be.to_real(sample.count))
    for values in (y, x):
        if not (be.inspects_data and be.loops.may_hold(found)):
            return
        scores = fit.strata.laid(be, normal_scores_of(be, sample, be.orderable(values)))
        rest = fit.residuals(be, scores[:, None, :])[:, 0, :]
        found = found & (be.sum(rest**2) < most * be.sum(scores**2))
    sample.status.flag(be, Flag.NEAR_COPIES, found)


def flag_misfit(
    be: Backend,
    status: Status,
    fit: Regression,
    r: Array,
    s: Array,
    log_p: Array,
    neighbours: Callable[[], Neighbours],
    looks: int = 1,
) -> None:
    """Flag each column of `r`, (columns, features, slots), which are some of `looks` in all."""
    if not be.inspects_data:
        return
    xp, filled, significant = be.xp, fit.strata.filled, log_p < _LOG_LEVEL
    status.flag(be, Flag.SATURATED, be.sum(filled * (1 - fit.m)) > MOST_USED * be.count(filled))
    if fit.overall is None or not be.loops.may_hold(significant):
        return
    own, near, hat, are_independent = neighbours()
    s = be.numerics.matmul(inner(be, r, s), s)  # Only the direction that the test found matters.
    alone = xp.sum(r * s, axis=1) / fit.m
    across = xp.sum(r[..., None, own] * s[..., near] + r[..., near] * s[..., None, own], axis=1)
    # The regression itself makes near residuals disagree.
    across = across + hat * (alone[:, None, own] + alone[:, near])
    shared = xp.mean(across * are_independent, axis=1) / 2
    total, error = be.sum(shared), xp.sqrt(2 * be.sum(shared**2))
    chance = math.sqrt(_LEAST_SCORE**2 + 2 * math.log(looks)) * error
    least = xp.maximum(chance, _LEAST_SHARE * be.sum((alone * fit.m)[:, own]))
    status.flag(be, Flag.MISFIT, significant & (total > least))
