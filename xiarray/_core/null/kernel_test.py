"""The tests by xi_plus, at one bandwidth and at several. Their p-values are logarithms."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from ..._backend import Array, Arrays, Backend
from ..base.sample import Sample
from ..engines.dense import DenseEngine
from ..engines.engine import Engine, Smoother
from ..quadratic.predictors import SCALES, kernel_predictors, narrowing
from ..statistics.repeats import flag_alike_rows, flag_repeated_rows
from ..statistics.xi_plus import coefficient, flag_own_weight, inverse_sample_size, profile
from ..summaries.matrix import MatrixSummary
from ..summaries.of_kernels import binned_summary, probed_summary
from ..summaries.of_ranks import class_summary, response_summary
from .assemble import assemble_test, with_enough_rows
from .prepared_tests import refinement_of_samples
from .saddlepoint import null_moments, standardized


def xi_plus_test(
    be: Backend, sample: Sample, *bandwidths: Array, smoother: Smoother, multiscale: bool = False
) -> Arrays:
    """Equation (3.1) or (3.2) and its log p by (P.2), for each sample.

    If `multiscale`, the largest standardised value over the bandwidths, and (P.4).
    """
    engine = _prepared(be, sample, smoother, bandwidths)
    if multiscale or engine.response.tied:
        flag_repeated_rows(be, sample)
    if not any(smoother.smoothing.classes):
        flag_alike_rows(be, sample)
    return with_pvalue(engine, bandwidths, multiscale)


def with_pvalue(engine: Engine, bandwidths: Arrays = (), multiscale: bool = False) -> Arrays:
    """The same, for an engine that is ready."""
    be, sample, smoothing = engine.be, engine.sample, engine.design.smoothing
    may_be_narrow = bool(bandwidths) or (multiscale and sample.valid is not None)
    xi, A = _with_summaries(engine, multiscale, may_be_narrow and not sample.chunks)
    prepare = partial(kernel_predictors, be, smoothing=smoothing, multiscale=multiscale)
    refine = refinement_of_samples(be, sample, bandwidths, prepare)
    H, n = response_summary(be, engine.response), engine.response.n
    statistic, log_p = assemble_test(be, xi, A, H, n, refine, may_be_normal=False)
    return statistic, with_enough_rows(be, sample, log_p)


def multiscale_moments(be: Backend, sample: Sample, *, smoother: Smoother) -> Arrays:
    """The null mean and standard deviation (P.1), as (samples, scales). Permuting keeps them."""
    engine = _prepared(be, sample, smoother, ())
    xi, A = _with_summaries(engine, True, sample.valid is not None)
    A = MatrixSummary(*(be.xp.reshape(array, (*xi.shape[:2], -1)) for array in A))
    mean, sd = null_moments(be, A, response_summary(be, engine.response), engine.response.n)
    return mean[..., 0].T, be.xp.where(sample.count < 4, 1.0, sd[..., 0].T)


def multiscale_statistic(
    be: Backend, sample: Sample, means: Array, sds: Array, *, smoother: Smoother
) -> Arrays:
    """The largest standardised xi_plus of each sample, for permutations."""
    engine = _prepared(be, sample, smoother, ())
    (xi,) = _at_each_scale(engine, True, lambda own, _: (coefficient(own, *own.mean([profile])),))
    return (be.xp.max(standardized(be, xi[..., 0].T, means, sds), axis=-1, keepdims=True),)


def _prepared(be: Backend, sample: Sample, smoother: Smoother, bandwidths: Arrays) -> Engine:
    """The engine, with a scalar x sorted once for all that follows."""
    engine = smoother.prepare(be, sample, bandwidths)
    is_scalar = smoother.smoothing.classes == (False,)
    return replace(engine, sorted_x=engine.points()) if is_scalar else engine


def _with_summaries(
    engine: Engine, multiscale: bool, may_be_narrow: bool
) -> tuple[Array, MatrixSummary]:
    """xi_plus as (scales, samples, 1), and the summary of its A with a row for each of those."""
    be, classes = engine.be, engine.design.smoothing.classes
    formulas = profile, inverse_sample_size
    is_vector = len(classes) > 1 and not all(classes)

    def at_rows(own: Engine) -> Arrays:
        return own.using(DenseEngine).at_first_rows(formulas, own.length, squares=True)

    def first_pass(own: Engine, _: Any) -> Arrays:
        if not is_vector:
            Q, inverse_size = own.mean(formulas, squares=True)
            return coefficient(own, Q), inverse_size
        profiles, inverse_sizes = at_rows(own)
        return coefficient(own, own.sample.mean(be, profiles)), inverse_sizes

    def summary(own: Engine, number: Any) -> Arrays:
        inverse_size = inverse_sizes[number, ...]
        if all(classes):
            return class_summary(be, own.response.n, own.class_sizes())
        if is_vector:
            return probed_summary(be, own.design, inverse_size)
        trace = inverse_size * own.response.n - 1
        A, widened = binned_summary(be, own.design, own.points(), trace, own.length)
        if not may_be_narrow:
            return A
        # With only a few rows to a bandwidth, widening the kernel changes the spectrum's shape.
        is_sparse = widened & (inverse_size > 1 / 8)
        return be.loops.when(
            is_sparse, lambda: tuple(probed_summary(be, own.design, at_rows(own)[1])), tuple(A)
        )

    # All sums come before all eigenvalues, after which BLAS's idle threads slow ours for a while.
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
