"""Tests with no resampling. Each core function returns the statistic and its p-value."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._backend import Array, Arrays, Backend
from .._core.chatterjee import PredictorOrder, coefficient_and_order
from .._core.classes import class_numerator, sort_classes
from .._core.coefficient import line_of, sorted_design
from .._core.fast_profile import fast_mean_profile
from .._core.kernels import Design, Smoothing
from .._core.panels import Line
from .._core.profile import Family, exact_profile
from .._core.ranks import Response, rank, read_response
from .._inputs.samples import Sample
from .kernel_summaries import binned_summary, probed_summary
from .null_law import Summary, normal_tail, null_moments, null_pvalue, standardized
from .rank_summaries import class_summary, response_summary, runs_summary

TOO_FEW = "The p-value is NaN where under 4 complete pairs are left. Use `method='permutation'`."
# The multiscale test starts at twice Silverman's bandwidth, and halves it five times.
_SCALES = 6


def chatterjee_test(be: Backend, sample: Sample, *noise: Array, **options: Any) -> Arrays:
    value, plain, by_x = coefficient_and_order(be, sample, *noise, **options)
    y = response_summary(be, sample, rank(be, sample, sample.y), strict=True)
    x = ties_summary(be, sample, by_x, options["unordered"])
    return _reported(
        be, sample, value, chatterjee_pvalue(be, plain, x, y, be.to_real(sample.count))
    )


def ties_summary(
    be: Backend, sample: Sample, by_x: PredictorOrder, unordered: bool
) -> Summary | None:
    """`None` if x is known to have no ties that matter."""
    if by_x.begins is None and not unordered:
        return None
    begins = be.full(by_x.order.shape, True, be.xp.bool) if by_x.begins is None else by_x.begins
    return runs_summary(be, sample, begins, unordered)


def chatterjee_pvalue(be: Backend, value: Array, x: Summary | None, y: Summary, n: Array) -> Array:
    # Chatterjee's estimate of tau² is the sum of the squared entries of H.
    untied = normal_tail(be, value * be.xp.sqrt(n / y.squares))
    if x is None:
        return untied
    # With no ties A's squares are near n / 2. Labels that all differ make it 0.
    tied = (x.multiplicity < n - 1) | (x.squares < 0.01)
    return be.loops.when(tied, lambda: null_pvalue(be, value, x, y, n)[:1], (untied,))[0]


def xi_plus_test(be: Backend, sample: Sample, *bandwidths: Array, smoothing: Smoothing) -> Arrays:
    if all(smoothing.classes):
        response, sound = read_response(be, sample), sample.usable
        classes = sort_classes(be, sample, response)
        value = class_numerator(be, sample, response, classes) / response.spread
        x = class_summary(be, sample, classes)
    else:
        response, design, sound = sorted_design(be, sample, smoothing, bandwidths)
        value, x = _kernel_value(be, design, _scalar_line(be, design), response, bool(bandwidths))
    y = response_summary(be, sample, response.ranking)
    results = _reported(be, sample, value, null_pvalue(be, value, x, y, response.count)[0])
    return tuple(be.xp.where(sound, result, be.xp.nan) for result in results)


def multiscale_test(be: Backend, sample: Sample, *, smoothing: Smoothing) -> Arrays:
    def test(design: Design, line: Line | None, response: Response, y: Summary) -> Arrays:
        value, x = _kernel_value(be, design, line, response, sample.valid is not None)
        return null_pvalue(be, value, x, y, response.count)

    pvalues, scores = _over_scales(be, sample, smoothing, test, 2)
    harmonic_mean = _SCALES / be.total(1 / be.xp.maximum(pvalues, 8 * be.tiny))
    return _reported(be, sample, be.xp.max(scores, axis=-1, keepdims=True), harmonic_mean)


def multiscale_moments(be: Backend, sample: Sample, *, smoothing: Smoothing) -> Arrays:
    """The null mean and standard deviation at each scale, which no permutation changes."""

    def moments(design: Design, line: Line | None, response: Response, y: Summary) -> Arrays:
        x = _kernel_value(be, design, line, response, sample.valid is not None)[1]
        mean, deviation = null_moments(be, x, y, response.count)
        return mean, be.xp.where(sample.count < 4, 1.0, deviation)

    return _over_scales(be, sample, smoothing, moments, 2)


def multiscale_statistic(
    be: Backend, sample: Sample, means: Array, deviations: Array, *, smoothing: Smoothing
) -> Arrays:
    def value(design: Design, line: Line | None, response: Response, _: Summary) -> Arrays:
        if smoothing.fast and line is not None:
            return fast_mean_profile(be, sample, line, response)
        return (
            sample.mean(be, exact_profile(be, design, response, Family(), design.coordinates)[0]),
        )

    (values,) = _over_scales(be, sample, smoothing, value, 1)
    return (be.xp.max(standardized(be, values, means, deviations), axis=-1, keepdims=True),)


def _over_scales(
    be: Backend, sample: Sample, smoothing: Smoothing, compute: Callable[..., Arrays], results: int
) -> Arrays:
    """Each result of `compute`, with a column for each bandwidth."""
    response, design, _ = sorted_design(be, sample, smoothing, ())
    line, y = _scalar_line(be, design), response_summary(be, sample, response.ranking)

    def at_scale(number: Any, columns: Arrays) -> Arrays:
        stretch = 2.0**number / 2
        pairs = zip(smoothing.classes, design.coordinates, strict=True)
        scaled = design._replace(
            coordinates=tuple(c if is_class else c * stretch for is_class, c in pairs)
        )
        along = line and line._replace(rows=line.rows * stretch, points=line.points * stretch)
        computed = zip(compute(scaled, along, response, y), columns, strict=True)
        return tuple(be.xp.where(be.places(_SCALES) == number, new, old) for new, old in computed)

    return be.loops.fold(_SCALES, at_scale, (be.full((sample.y.shape[0], _SCALES), 0.0),) * results)


def _scalar_line(be: Backend, design: Design) -> Line | None:
    return line_of(be, design) if len(design.coordinates) == 1 else None


def _kernel_value(
    be: Backend, design: Design, line: Line | None, response: Response, may_be_narrow: bool
) -> tuple[Array, Summary]:
    """xi_plus and the summary of its A."""
    sample = design.sample

    def exact() -> Arrays:
        return exact_profile(be, design, response, Family(), design.coordinates, concentration=True)

    if line is None:
        profile, concentration = exact()
        return sample.mean(be, profile), probed_summary(be, design, concentration)
    if design.smoothing.fast:
        value, concentration = fast_mean_profile(be, sample, line, response, concentration=True)
    else:
        value, concentration = (sample.mean(be, result) for result in exact())
    summary, widened = binned_summary(be, design, line, concentration * response.count - 1)
    if may_be_narrow:
        # With only a few rows to a bandwidth, widening the kernel changes the spectrum's shape.
        sparse = widened & (concentration > 1 / 8)
        summary = Summary(
            *be.loops.when(sparse, lambda: probed_summary(be, design, exact()[1]), tuple(summary))
        )
    return value, summary


def _reported(be: Backend, sample: Sample, statistic: Array, pvalue: Array) -> Arrays:
    sample.warn(be, sample.count < 4, TOO_FEW)
    return statistic, be.xp.where(sample.count < 4, be.xp.nan, be.xp.minimum(pvalue, 1.0))
