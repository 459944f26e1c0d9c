"""Standard errors from the influence function (I.1) or (U.3), with the terms of second order."""

from ..._backend import Array, Arrays, Backend
from ..base.sample import Sample
from ..base.scales import rank_bandwidth
from ..engines.by_class import ClassEngine
from ..engines.engine import Engine, Smoother
from ..engines.slices import Slices
from ..engines.sums import RowValues
from ..summaries.of_ranks import ResponseMoments
from .bandwidth_choice import Choice
from .debiased import debiased_coefficient, marginal_loss, on_ranks, squared_error, unbiased_loss
from .xi_plus import coefficient, profile

# The constants of (I.2). Larger ones cover more often with few classes or few events, and widen
# those intervals. They were set by simulation; bench/inference_study.py measures the coverage.
# xi_plus needs less, since its bias lifts the upper end.
_FEW_CLASSES, _FEW_CLASSES_IF_BIASED, _FEW_EVENTS = 2.5, 0.5, 1.5
# In a dozen rows, noise often looks like a perfect relation, whose psi is 0. The least variance
# (I.4) keeps such an interval from excluding 0. bench/copy_study.py measures how often it does.
_FEW_ROWS = 1800.0


def debiased_with_error(be: Backend, sample: Sample, *, smoother: Smoother) -> Arrays:
    """Equation (D.2) and its standard error, for one predictor."""
    return coefficient_with_error(on_ranks(be, sample, smoother))


def coefficient_with_error(engine: Engine) -> Arrays:
    """The same, for an engine from `on_ranks`."""
    rows = engine.leave_one_out([unbiased_loss, squared_error], engine.kernel.has_thresholds)
    xi = debiased_coefficient(engine, rows)
    moments = ResponseMoments.of(engine.be, engine.response, engine.S)
    return xi, _debiased_error(engine, moments, xi, rows)


def chosen_error(engine: Engine, slices: Slices, choice: Choice, by_kernel: RowValues) -> Array:
    """The standard error at the chosen bandwidth. `by_kernel` ends with the `squared_error`."""
    be = engine.be

    def by_slices() -> Arrays:
        parts = be, engine.design, engine.response, engine.S, slices.labels(choice.double_width)
        (losses,), counted, _, order = ClassEngine.of_labels(*parts).leave_one_out([unbiased_loss])
        return be.sorting.unsort(order, losses), be.sorting.unsort(order, counted)

    kept = by_kernel.values[-1], by_kernel.counted
    errors, counted = be.loops.when(choice.is_narrowed, by_slices, kept)
    variance = None
    if engine.kernel.has_thresholds:
        variance = slices.conditional_variance(choice.double_width)
    rows = RowValues((errors,), counted, variance)
    return _debiased_error(engine, slices.moments, choice.xi, rows)


def xi_plus_with_error(be: Backend, sample: Sample, *, smoother: Smoother) -> Arrays:
    """Equation (3.1) and Theorem 3.4's standard error, for classes."""
    engine = smoother.prepare(be, sample)
    assert isinstance(engine, ClassEngine)
    rows = engine.with_own_row([squared_error], engine.kernel.has_thresholds)
    xi = coefficient(engine, *engine.mean([profile]))
    moments = ResponseMoments.of(be, engine.response, engine.S)
    first = _first_order(engine, moments, xi, rows) / engine.S**2
    variance = first + _second_order(engine, moments, _FEW_CLASSES_IF_BIASED)
    return xi, standard_error(be, variance, moments.squares, engine.response.n)


def standard_error(be: Backend, variance: Array, squares: Array, n: Array) -> Array:
    """Equation (I.4), with the `squares` of `ResponseMoments`."""
    return be.xp.sqrt(be.xp.maximum(variance, _FEW_ROWS * squares / n**4))


def _debiased_error(engine: Engine, moments: ResponseMoments, xi: Array, rows: RowValues) -> Array:
    be, S = engine.be, marginal_loss(engine.be, engine.sample, engine.S)
    first = _first_order(engine, moments, xi, rows) / S**2
    variance = first + _second_order(engine, moments, _FEW_CLASSES)
    return standard_error(be, variance, moments.squares, engine.response.n)


def _first_order(engine: Engine, moments: ResponseMoments, xi: Array, rows: RowValues) -> Array:
    """var(psi) / n, for the psi of (I.1). The last of the rows' values is their squared error."""
    be, rest = engine.be, -(1 - xi) * moments.H
    if rows.conditional_variance is not None:  # The row is also a threshold for the others.
        F = engine.response.F(be)
        rest = rest + rows.conditional_variance - (1 - xi) * F * (1 - F)
    psi = rows.values[-1] + (rest if rows.order is None else be.take(rest, rows.order))
    return rows.mean(be, (psi - rows.mean(be, psi)) ** 2) / (be.to_real(be.count(rows.counted)) - 1)


def _second_order(engine: Engine, moments: ResponseMoments, factor: float) -> Array:
    """The terms (I.2) of the variance.

    With few classes or few events, psi shrinks along with the estimate, so that a low estimate
    would look sure. These terms do not depend on it.
    """
    be, n = engine.be, engine.response.n
    if isinstance(engine, ClassEngine):
        cubed_shares = be.sum((engine.class_sizes() / n) ** 3)
    else:  # Ties take the sum of their cubed shares from twelve times the variance of the ranks.
        ranks = engine.design.coordinates[0] * rank_bandwidth(n, 1)
        cubed_shares = 1 - 12 * engine.sample.mean(be, (ranks - 0.5) ** 2)
    few_classes = factor * 2 * moments.squares * be.clip(4 * cubed_shares, 0.0, 1.0) ** 2
    return (few_classes + few_events(moments)) / n**2


def few_events(moments: ResponseMoments) -> Array:
    """The last term of (I.2), times n²."""
    return _FEW_EVENTS * (moments.rarity - 1) ** 2


def student_quantile(be: Backend, z: float, freedom: Array) -> Array:
    """The value of Student's t that has the tail of a normal `z`, by Wallace's closed form.

    At the 95% level it is too large by under 1% from 5 degrees of freedom on.
    """
    xp, freedom = be.xp, be.xp.maximum(freedom, 1.0)
    scaled = z * (8 * freedom + 3) / (8 * freedom + 1)
    return xp.sqrt(freedom * xp.expm1(scaled**2 / freedom))


def student_log_tail(be: Backend, t: Array, freedom: Array) -> Array:
    """The logarithm of the upper tail at `t`, by the inverse of `student_quantile`."""
    xp, freedom = be.xp, be.xp.maximum(freedom, 1.0)
    scaled = xp.sign(t) * xp.sqrt(freedom * xp.log1p(t**2 / freedom))
    return be.numerics.log_ndtr(-scaled * (8 * freedom + 1) / (8 * freedom + 3))
