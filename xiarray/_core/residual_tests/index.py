"""The conditional coefficient given many columns, which a regression first reduces to one."""

from dataclasses import replace

from ..._backend import Array, Arrays, Backend, HashablePartial
from ..base.sample import Sample
from .conditions import Conditions
from .cuts import signals_of
from .features import inner, whitening
from .grouped_fit import regress_in_groups
from .regression import on_lattice, regress, standardized_residuals

# The fit is sized for this many times fewer rows than the test's. An estimate needs the rows that
# are left more than it needs the last of the confounder. It was set on the designs `INDEXED` of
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
    xp, conditions = be.xp, Conditions.of(be, sample, given)
    signals = signals_of(be, sample, sample.y, y_classes)
    if len(conditions.numbers) > 2:
        along = _directions(be, sample, conditions.numbers, signals[:1, :])
        conditions = conditions._replace(numbers=(*along, *conditions.numbers))
    if sample.groups is None:
        fit = regress(be, sample, conditions, signals, design_effect=_COARSENESS)
    else:
        fit = regress_in_groups(be, sample, conditions, signals)

    rest = fit.residuals(be, fit.strata.laid(be, signals)[None, ...])[0, ...] / fit.root
    fitted = on_lattice(be, signals - fit.strata.in_rows(be, rest))
    # For classes, the index orders the rows by their likeliest one, and then by how likely it is.
    likeliest = be.to_real(xp.argmax(fitted, axis=0, keepdims=True))
    index = 4 * likeliest + xp.max(fitted, axis=0, keepdims=True)
    x = sample.predictors[-1]
    if not x_has_classes:
        x = standardized_residuals(be, fit, signals_of(be, sample, x, 0))
        x = sample.masked(be, x, xp.inf)
    return estimator(be, replace(sample, predictors=(sample.masked(be, index, xp.inf), x)))


def _directions(be: Backend, sample: Sample, numbers: Arrays, signal: Array) -> Arrays:
    """The two sums of the columns' normal scores along which `signal` most rises, and most bends.

    These are the slope of least squares and the first principal Hessian direction.
    """
    xp, matmul = be.xp, be.numerics.matmul
    z = xp.concat([signals_of(be, sample, values, 0) for values in numbers])
    z, signal = (sample.masked(be, a - sample.mean(be, a)) for a in (z, signal))
    turn = whitening(be, inner(be, z, z)[None, ...], 1e-4 * be.to_real(sample.count))
    z = matmul(turn[0, ...], z)
    rising = matmul(inner(be, signal, z), z)
    values, vectors = be.numerics.eigensystem(inner(be, z * (signal - rising), z)[None, ...])
    first = xp.argmax(xp.abs(values[0, :]), keepdims=True)
    bending = matmul(xp.take(vectors[0, ...], first, axis=1).T, z)
    # An eigenvector's sign is arbitrary.
    bending = xp.where(be.sum(bending**3) < 0, -bending, bending)
    sums = rising, bending * xp.sqrt(be.to_real(sample.count))
    return tuple(sample.masked(be, on_lattice(be, each), xp.inf) for each in sums)
