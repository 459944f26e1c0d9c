"""The conditional coefficient given many columns, which a regression first reduces to one."""

from dataclasses import replace

from ..._backend import Array, Arrays, Backend, HashablePartial
from ..base.sample import Sample
from .conditions import Conditions
from .cuts import signals_of
from .features import feature_count, indicators, inner, normal_scores_of, whitening
from .grouped_fit import regress_in_groups
from .regression import Regression, on_lattice, regress, standardized_residuals

# The fit is sized for this many times fewer rows than the test's, since a finer one would use up
# the rows that the estimate needs. It was set on the designs `INDEXED` of
# bench/conditional_designs.py.
_COARSENESS = 3


def given_index(
    be: Backend,
    sample: Sample,
    *,
    given: tuple[int, ...],
    x_has_classes: bool,
    y_classes: int,
    estimator: HashablePartial,
) -> Arrays:
    """Equation (G.5): the `estimator` on two predictors, which stand for `given` and for x.

    `given` bounds the classes of all predictors but the last, which is x.
    """
    conditions = Conditions.of(be, sample, given)
    y = _class_scores(be, sample, conditions, y_classes) if y_classes else sample.y
    signal = normal_scores_of(be, sample, y)
    if len(conditions.numbers) > 2:
        along = _directions(be, sample, conditions.numbers, signal)
        conditions = conditions._replace(numbers=(*along, *conditions.numbers))
    fit, x = _fit(be, sample, conditions, signal), sample.predictors[-1]
    index = _as_predictor(be, sample, _fitted(be, fit, signal))
    if not x_has_classes:
        rest = standardized_residuals(be, fit, normal_scores_of(be, sample, x))
        x = _as_predictor(be, sample, rest)
    return estimator(be, replace(sample, predictors=(index, x)))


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
    return sample.masked(be, on_lattice(be, values), be.xp.inf)
