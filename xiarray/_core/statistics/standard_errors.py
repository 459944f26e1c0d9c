"""Standard errors from the influence function (I.1) or (U.3), with the terms of second order."""

from ..._backend import Array, Arrays, Backend
from ..base.sample import Sample
from ..base.scales import rank_bandwidth
from ..engines.by_class import ClassEngine
from ..engines.engine import Engine, Smoother
from ..engines.slices import Slices
from ..engines.sums import RowValues
from ..summaries.of_ranks import response_squares
from .adaptive import Choice, choose_bandwidth, slices_of
from .debiased import debiased_coefficient, marginal_loss, on_ranks, squared_error, unbiased_loss
from .xi_plus import coefficient, profile

# The constants of (I.2). Larger ones cover more often with few classes or few events, and widen
# those intervals. They were set by simulation; bench/inference_study.py measures the coverage.
# xi_plus needs less, since its bias lifts the upper end.
_FEW_CLASSES, _FEW_CLASSES_IF_BIASED, _FEW_EVENTS = 2.5, 0.5, 1.5


def debiased_with_error(be: Backend, sample: Sample, *, smoother: Smoother) -> Arrays:
    """Equation (D.2) and its standard error, for one predictor."""
    return coefficient_with_error(on_ranks(be, sample, smoother))


def coefficient_with_error(engine: Engine) -> Arrays:
    """The same, for an engine from `on_ranks`."""
    rows = engine.leave_one_out([unbiased_loss, squared_error], engine.kernel.has_thresholds)
    xi, S = debiased_coefficient(engine, rows), marginal_loss(engine.be, engine.sample, engine.S)
    return xi, _standard_error(engine, xi, rows, S, _FEW_CLASSES)


def adaptive_with_error(be: Backend, sample: Sample, *, smoother: Smoother) -> Arrays:
    """`adaptive_debiased`, its standard error, and how much too low it may still be."""
    engine = on_ranks(be, sample, smoother)
    choice, error = choice_with_error(engine, slices_of(engine))
    return choice.xi, error, choice.bias


def choice_with_error(engine: Engine, slices: Slices) -> tuple[Choice, Array]:
    """The bandwidth for one numeric predictor, and the standard error of the estimate there."""
    be, rows = engine.be, engine.leave_one_out([unbiased_loss, squared_error])
    choice = choose_bandwidth(slices, debiased_coefficient(engine, rows))
    # psi counts the noise of a row's neighbours twice, so it takes twice as many of them.
    width = 2 * choice.width

    def within_slices() -> Arrays:
        parts = be, engine.design, engine.response, engine.S
        found = ClassEngine.of_labels(*parts, slices.labels(width)).leave_one_out([unbiased_loss])
        return tuple(
            be.sorting.unsort(found.order, each) for each in (*found.values, found.counted)
        )

    errors, counted = be.loops.when(
        choice.is_narrowed, within_slices, (rows.values[-1], rows.counted)
    )
    variance = slices.conditional_variance(width) if engine.kernel.has_thresholds else None
    rows, S = RowValues((errors,), counted, variance), marginal_loss(be, engine.sample, engine.S)
    return choice, _standard_error(engine, choice.xi, rows, S, _FEW_CLASSES)


def xi_plus_with_error(be: Backend, sample: Sample, *, smoother: Smoother) -> Arrays:
    """Equation (3.1) and Theorem 3.4's standard error, for classes."""
    engine = smoother.prepare(be, sample)
    assert isinstance(engine, ClassEngine)
    rows = engine.with_own_row([squared_error], engine.kernel.has_thresholds)
    xi = coefficient(engine, *engine.mean([profile]))
    return xi, _standard_error(engine, xi, rows, engine.S, _FEW_CLASSES_IF_BIASED)


def _standard_error(
    engine: Engine, xi: Array, rows: RowValues, S: Array, few_classes: float
) -> Array:
    """For an estimate with the denominator `S`. The last of the rows' values is their squared error."""
    H = engine.kernel.centred_diagonal()
    variance = _first_order(engine, xi, rows, H) / S**2 + _second_order(engine, H, few_classes)
    return engine.be.xp.sqrt(variance)


def _first_order(engine: Engine, xi: Array, rows: RowValues, H: Array) -> Array:
    """var(psi) / n, for the psi of (I.1)."""
    be, rest = engine.be, -(1 - xi) * H
    if rows.conditional_variance is not None:  # The row is also a threshold for the others.
        F = engine.response.F(be)
        rest = rest + rows.conditional_variance - (1 - xi) * F * (1 - F)
    psi = rows.values[-1] + (rest if rows.order is None else be.take(rest, rows.order))
    return rows.mean(be, (psi - rows.mean(be, psi)) ** 2) / (be.to_real(be.count(rows.counted)) - 1)


def _second_order(engine: Engine, H: Array, factor: float) -> Array:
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
    null_variance = 2 * response_squares(be, engine.response) / n**2
    few_classes = factor * null_variance * be.clip(4 * cubed_shares, 0.0, 1.0) ** 2
    return few_classes + _FEW_EVENTS * (be.dot(H, H)[:, None] / (n * engine.S) ** 2 - 1 / n) ** 2
