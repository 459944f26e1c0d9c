"""The conditional coefficient given many columns, which a regression first reduces to one."""

import math
from dataclasses import replace

from .._backend import Array, Arrays, Backend, HashablePartial
from .._data.columns import Column, Kind
from .._data.pairs import Pair
from .._estimators.xi_conditional import conditional_plan
from .._inference.features import (
    feature_count,
    given_classes,
    indicators,
    inner,
    normal_scores_of,
    unordered_classes,
    whitening,
)
from .._inference.regression import (
    Regression,
    regress,
    regress_in_groups,
    rounded_alike,
    standardized_residuals,
)
from .._inference.strata import Conditions, signals_of
from .._run.evaluate import Plan
from .._sums.sample import Sample

# The fit is sized for this many times fewer rows than the test's, since a finer one would use up
# the rows that the estimate needs. It was set on the designs `INDEXED` of
# bench/studies/conditional_designs.py.
_COARSENESS = 3


# Each combination of the given classes has a grid of its own, so many would be slow. Several
# columns of classes must also leave enough rows in each for the kernel to find neighbours along x.
_MOST_COMBINATIONS, _MOST_WITH_NUMBER, _ROWS_IN_EACH = 128, 4, 20


def given_index_plan(pair: Pair) -> Plan:
    """For one predictor, in near-linear time."""
    be, (x,) = pair.backend, pair.predictors
    classes = given_classes(be, pair.given)
    if _suits_kernel(classes, pair.n):
        return conditional_plan(pair, may_be_rough=True)
    index = Column(pair.response.values)  # Only its kind matters.
    plan = conditional_plan(replace(pair, given=(index,)), may_be_rough=True)
    formula = HashablePartial.of(
        _by_index,
        given=classes,
        x_has_classes=x.kind is not Kind.NUMBER,
        y_classes=unordered_classes(be, pair.response),
        estimator=plan.formula,
    )
    return plan._replace(formula=formula)


def _suits_kernel(classes: tuple[int, ...], n: int) -> bool:
    """Whether a kernel can follow these given columns as they are. 0 stands for a numeric one."""
    combinations = math.prod(filter(None, classes))
    if 0 in classes:
        return classes.count(0) == 1 and combinations <= _MOST_WITH_NUMBER
    return combinations <= _MOST_COMBINATIONS and (
        len(classes) == 1 or combinations * _ROWS_IN_EACH <= n
    )


def _by_index(
    be: Backend,
    sample: Sample,
    *,
    given: tuple[int, ...],
    x_has_classes: bool,
    y_classes: int,
    estimator: HashablePartial,
) -> Array:
    """Equation (G.5): the `estimator` on two predictors, which stand for `given` and for x.

    `given` bounds the classes of each given column.
    """
    conditions = Conditions.of(be, sample, given)
    y = _class_scores(be, sample, conditions, y_classes) if y_classes else sample.y
    signal = normal_scores_of(be, sample, y)
    if len(conditions.numbers) > 2:
        along = _directions(be, sample, conditions.numbers, signal)
        conditions = conditions._replace(numbers=(*along, *conditions.numbers))
    fit, x = _fit(be, sample, conditions, signal), sample.x
    index = _as_predictor(be, sample, _fitted(be, fit, signal))
    if not x_has_classes:
        rest = standardized_residuals(be, fit, normal_scores_of(be, sample, x))
        x = _as_predictor(be, sample, rest)
    return estimator(be, replace(sample, given=(index,), predictors=(x,)))


def _fit(be: Backend, sample: Sample, conditions: Conditions, signals: Array) -> Regression:
    if sample.groups is not None:
        return regress_in_groups(be, sample, conditions, signals)
    return regress(be, sample, conditions, signals, design_effect=_COARSENESS)


def _fitted(be: Backend, fit: Regression, values: Array) -> Array:
    """What `fit` predicts of `values`, (columns, n)."""
    rest = fit.residuals(be, fit.strata.laid(be, values)[None, ...])[0, ...] / fit.root
    return values - fit.strata.in_rows(be, rest)


def _class_scores(be: Backend, sample: Sample, conditions: Conditions, classes: int) -> Array:
    """The numbers for the classes of y that `conditions` predict best: Fisher's optimal scores."""
    found = sample.masked(be, indicators(be, sample, sample.y, feature_count(classes))[0, ...])
    fit = _fit(be, sample, conditions, signals_of(be, sample, sample.y, classes))
    found = _whitened(be, sample, found)
    explained = inner(be, found, sample.masked(be, _fitted(be, fit, found)))
    return _leading(be, sample, found, (explained + explained.T) / 2)


def _directions(be: Backend, sample: Sample, numbers: Arrays, signal: Array) -> Arrays:
    """The two sums of the columns' normal scores along which `signal` most rises, and most bends.

    These are the slope of least squares and the first principal Hessian direction.
    """
    z = be.xp.concat([normal_scores_of(be, sample, values) for values in numbers])
    z, signal = (sample.masked(be, a - sample.mean(be, a)) for a in (z, signal))
    z = _whitened(be, sample, z)
    rising = be.numerics.matmul(inner(be, signal, z), z)
    bending = _leading(be, sample, z, inner(be, z * (signal - rising), z))
    return _as_predictor(be, sample, rising), bending


def _whitened(be: Backend, sample: Sample, terms: Array) -> Array:
    turn = whitening(be, inner(be, terms, terms)[None, ...], 1e-4 * be.to_real(sample.count))
    return be.numerics.matmul(turn[0, ...], terms)


def _leading(be: Backend, sample: Sample, terms: Array, matrix: Array) -> Array:
    """The sum of orthonormal `terms` by the eigenvector of `matrix` with the largest eigenvalue."""
    xp, (values, vectors) = be.xp, be.numerics.eigensystem(matrix[None, ...])
    first = xp.argmax(xp.abs(values[0, :]), keepdims=True)
    found = be.numerics.matmul(xp.take(vectors[0, ...], first, axis=1).T, terms)
    # An eigenvector's sign is arbitrary.
    found = xp.where(be.sum(found**3) < 0, -found, found)
    return _as_predictor(be, sample, found * xp.sqrt(be.to_real(sample.count)))


def _as_predictor(be: Backend, sample: Sample, values: Array) -> Array:
    """With its ties kept through rounding, and its padding last."""
    return sample.masked(be, rounded_alike(be, values), be.xp.inf)
