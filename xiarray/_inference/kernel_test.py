"""The tests by xi_plus, at one bandwidth and at several. Their p-values are logarithms."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from .._backend import Array, Arrays, Backend, HashablePartial
from .._data.pairs import Pair
from .._estimators.repeated_rows import flag_alike_rows, flag_repeated_rows
from .._estimators.xi_plus import (
    flag_own_weight,
    inverse_sample_size,
    profile,
    scaled_profile,
    smoothing_plan,
    xi_plus_plan,
)
from .._run.evaluate import Plan
from .._sums.dense import DenseEngine
from .._sums.engine import Engine, Route
from .._sums.form_predictors import SCALES, kernel_predictors, narrowing
from .._sums.sample import Sample
from .._sums.spectra import binned_summary, probed_summary, summary_size
from .._sums.summaries import RESPONSE_SUMMARY_SIZE, MatrixSummary, class_summary, response_summary
from .pvalues import Tested, assemble_test, refinement_of_samples, with_enough_rows
from .tails import null_moments, standardized


def _xi_plus_test(
    be: Backend, sample: Sample, *bandwidths: Array, route: Route, multiscale: bool = False
) -> Tested:
    """Equation (3.1) or (3.2) and its log p by (P.2), for each sample.

    If `multiscale`, the largest standardised value over the bandwidths, and (P.4).
    """
    engine = _prepared(be, sample, route, bandwidths)
    if multiscale or engine.response.tied:
        flag_repeated_rows(be, sample)
    if not any(route.smoothing.classes):
        flag_alike_rows(be, sample)
    return with_pvalue(engine, bandwidths, multiscale)


def with_pvalue(
    engine: Engine, bandwidths: Arrays = (), multiscale: bool = False, may_draw: Array | bool = True
) -> Tested:
    """The same, for an engine that is ready. Only a sample that `may_draw` gets past (R.2)."""
    be, sample, smoothing = engine.be, engine.sample, engine.geometry.smoothing
    may_be_narrow = bool(bandwidths) or (multiscale and sample.valid is not None)
    xi, A = _with_summaries(engine, multiscale, may_be_narrow and not sample.chunks)
    prepare = partial(kernel_predictors, be, smoothing=smoothing, multiscale=multiscale)
    refine = refinement_of_samples(be, sample, bandwidths, prepare, may_draw)
    response = engine.response.of_first_sample() if sample.shares_y(be) else engine.response
    H, n = response_summary(be, response), response.n
    statistic, log_p = assemble_test(be, xi, A, H, n, refine, may_be_normal=False)
    return with_enough_rows(be, sample, statistic, log_p)


def _multiscale_moments(be: Backend, sample: Sample, *, route: Route) -> Arrays:
    """The null mean and standard deviation (P.1), as (samples, scales). Permuting keeps them."""
    engine = _prepared(be, sample, route, ())
    xi, A = _with_summaries(engine, True, sample.valid is not None)
    A = MatrixSummary(*(be.xp.reshape(array, (*xi.shape[:2], -1)) for array in A))
    mean, sd = null_moments(be, A, response_summary(be, engine.response), engine.response.n)
    return mean[..., 0].T, be.xp.where(sample.count < 4, 1.0, sd[..., 0].T)


def _multiscale_statistic(
    be: Backend, sample: Sample, means: Array, sds: Array, *, route: Route
) -> Array:
    """The largest standardised xi_plus of each sample, for permutations."""
    engine = _prepared(be, sample, route, ())
    (xi,) = _at_each_scale(
        engine, True, lambda own, _: (scaled_profile(own, *own.mean([profile])),)
    )
    return be.xp.max(standardized(be, xi[..., 0].T, means, sds), axis=-1, keepdims=True)


def _prepared(be: Backend, sample: Sample, route: Route, bandwidths: Arrays) -> Engine:
    """The engine, with a scalar x sorted once for all that follows."""
    engine = route.prepare(be, sample, bandwidths)
    is_scalar = route.smoothing.classes == (False,)
    return replace(engine, sorted_x=engine.points()) if is_scalar else engine


def _with_summaries(
    engine: Engine, multiscale: bool, may_be_narrow: bool
) -> tuple[Array, MatrixSummary]:
    """xi_plus as (scales, samples, 1), and the summary of its A with a row for each of those."""
    be, classes = engine.be, engine.geometry.smoothing.classes
    formulas = profile, inverse_sample_size
    is_vector = len(classes) > 1 and not all(classes)

    def at_rows(own: Engine) -> Arrays:
        return own.using(DenseEngine).at_first_rows(formulas, own.length, squares=True)

    def first_pass(own: Engine, _: Any) -> Arrays:
        if not is_vector:
            Q, inverse_size = own.mean(formulas, squares=True)
            return scaled_profile(own, Q), inverse_size
        profiles, inverse_sizes = at_rows(own)
        return scaled_profile(own, own.sample.mean(be, profiles)), inverse_sizes

    def summary(own: Engine, number: Any) -> Arrays:
        inverse_size = inverse_sizes[number, ...]
        if all(classes):
            return class_summary(be, own.response.n, own.class_sizes())
        if is_vector:
            return probed_summary(be, own.geometry, inverse_size)
        trace = inverse_size * own.response.n - 1
        A, widened = binned_summary(be, own.geometry, own.points(), trace, own.length)
        if not may_be_narrow:
            return A
        # With only a few rows to a bandwidth, widening the kernel changes the spectrum's shape.
        is_sparse = widened & (inverse_size > 1 / 8)
        return be.loops.when(
            is_sparse, lambda: tuple(probed_summary(be, own.geometry, at_rows(own)[1])), tuple(A)
        )

    xi, inverse_sizes = _at_each_scale(engine, multiscale, first_pass)
    if is_vector:  # The first scale is the widest.
        flag_own_weight(engine, engine.sample.mean(be, inverse_sizes[0, ...]))
    elif len(classes) > 1 or (may_be_narrow and not multiscale and not all(classes)):
        flag_own_weight(engine, inverse_sizes[0, ...])
    arrays = _at_each_scale(engine, multiscale, summary)
    return xi, MatrixSummary(*(be.xp.reshape(array, (-1, array.shape[-1])) for array in arrays))


def _at_each_scale(
    engine: Engine, multiscale: bool, compute: Callable[[Engine, Any], Arrays]
) -> Arrays:
    """The results of `compute(engine, number)`, each with a first axis for the bandwidths."""
    if not multiscale:
        return tuple(array[None, ...] for array in compute(engine, 0))

    def at_scale(number: Any) -> Arrays:
        own = engine.narrowed(narrowing(number))
        found, code = compute(own, number), own.sample.status.code(own.be)
        return *found, own.be.xp.broadcast_to(code, own.sample.count.shape)

    *results, codes = engine.be.loops.stacked(SCALES, at_scale, engine.length)
    for number in range(SCALES):
        engine.sample.status.add(codes[number, ...])
    return tuple(results)


def kernel_test_plan(pair: Pair, multiscale: bool = False, **options: Any) -> Plan:
    formula = partial(_xi_plus_test, multiscale=multiscale)
    plan = smoothing_plan(pair, formula, multiscale, _needs_all_pairs(pair), **options)
    summary = 0 if all(pair.classes) else summary_size(pair.n, len(pair.classes)) // 4
    return plan._replace(cost=max(plan.cost, summary, RESPONSE_SUMMARY_SIZE))


def multiscale_analytic(pair: Pair, **options: Any) -> Plan:
    return kernel_test_plan(pair, multiscale=not all(pair.classes), rank_x=True, **options)


def multiscale_permuted(pair: Pair, **options: Any) -> Plan:
    if all(pair.classes):
        return xi_plus_plan(pair, **options)
    formula, obstacle = _multiscale_statistic, _needs_all_pairs(pair)
    plan = smoothing_plan(pair, formula, True, obstacle, rank_x=True, **options)
    moments = HashablePartial.of(_multiscale_moments, **dict(plan.formula.options))
    return plan._replace(null_moments=moments)


def _needs_all_pairs(pair: Pair) -> str | None:
    """The null moments of a vector predictor take O(n²) time, so no fast engine would help."""
    return "a scalar `x`" if len(pair.classes) > 1 and not all(pair.classes) else None
