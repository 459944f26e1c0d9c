"""The tests by xi_plus, at one bandwidth and at several. Their p-values are logarithms."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from ..._backend import Array, Arrays, Backend
from ..flags import Flags, Outcome
from ..forms.splits import SCALES, Split, kernel_splits, stretch
from ..kernel.coefficient import mean_profile, sorted_design
from ..kernel.design import Design, Smoothing
from ..kernel.exact import Family, exact_profile
from ..kernel.panels import SortedX, sort_x
from ..ranks.classes import class_Q, sort_classes
from ..ranks.levels import Levels
from ..ranks.response import Response, read_response
from ..sample import Sample
from .far_tail import Tail
from .kernel_summaries import binned_summary, probed_summary
from .quadratic_form import null_moments, null_tail, standardized, tested
from .rank_summaries import class_summary, response_summary
from .split_tests import log_harmonic_mean, settled_samples
from .summary import Summary


def xi_plus_test(be: Backend, sample: Sample, *bandwidths: Array, smoothing: Smoothing) -> Outcome:
    """Equation (3.1) or (3.2), and its p-value by (P.2)."""
    flags: Flags = {}
    if all(smoothing.classes):
        response = read_response(be, sample)
        classes = sort_classes(be, sample, response)
        xi = class_Q(be, sample, response, classes) / response.S
        A = class_summary(be, sample, classes.j == 1, classes.m)
    else:
        response, design, flags = sorted_design(be, sample, smoothing, bandwidths)
        sorted_x = _sorted_if_scalar(be, design)
        xi, A = _xi_and_summary(be, design, sorted_x, response, bool(bandwidths))
    H = response_summary(be, Levels.of(be, sample, response.ranking))
    tail, split = (
        null_tail(be, xi, A, H, response.n)[0],
        partial(kernel_splits, smoothing=smoothing),
    )
    log_p = settled_samples(be, sample, bandwidths, tail, partial(split, be))
    return tested(be, sample, xi, log_p, flags)


def multiscale_test(be: Backend, sample: Sample, *, smoothing: Smoothing) -> Outcome:
    """The largest standardised xi_plus, and the harmonic mean (P.4) of the p-values."""

    def test(design: Design, sorted_x: SortedX | None, response: Response, H: Summary) -> Arrays:
        xi, A = _xi_and_summary(be, design, sorted_x, response, sample.valid is not None)
        (log_p, doubtful), score = null_tail(be, xi, A, H, response.n)
        return score, log_p, be.to_real(doubtful)

    def at_scale(number: int) -> Array:
        own = slice(number, number + 1)

        def split(one: Sample) -> list[Split]:
            return kernel_splits(be, one, smoothing=smoothing, multiscale=True)[own]

        return settled_samples(be, sample, (), Tail(log_p[:, own], doubts[:, own] > 0), split)

    scores, log_p, doubts = _over_scales(be, sample, smoothing, test, 3)
    combined = log_harmonic_mean(be, be.xp.concat(list(map(at_scale, range(SCALES))), axis=-1))
    return tested(be, sample, be.xp.max(scores, axis=-1, keepdims=True), combined, {})


def multiscale_moments(be: Backend, sample: Sample, *, smoothing: Smoothing) -> Arrays:
    """The null mean and standard deviation (P.1) at each scale, which no permutation changes."""

    def moments(design: Design, sorted_x: SortedX | None, response: Response, H: Summary) -> Arrays:
        A = _xi_and_summary(be, design, sorted_x, response, sample.valid is not None)[1]
        mean, deviation = null_moments(be, A, H, response.n)
        return mean, be.xp.where(sample.count < 4, 1.0, deviation)

    return _over_scales(be, sample, smoothing, moments, 2)


def multiscale_statistic(
    be: Backend, sample: Sample, means: Array, deviations: Array, *, smoothing: Smoothing
) -> Outcome:
    """The largest standardised xi_plus, for permutations."""

    def xi(design: Design, sorted_x: SortedX | None, response: Response, _: Summary) -> Arrays:
        return mean_profile(be, design, response, Family(), sorted_x).values

    scores = standardized(be, _over_scales(be, sample, smoothing, xi, 1)[0], means, deviations)
    return Outcome((be.xp.max(scores, axis=-1, keepdims=True),))


def _over_scales(
    be: Backend, sample: Sample, smoothing: Smoothing, compute: Callable[..., Arrays], results: int
) -> Arrays:
    """Each result of `compute`, with a column for each bandwidth."""
    response, design, _ = sorted_design(be, sample, smoothing, ())
    sorted_x = _sorted_if_scalar(be, design)
    H = response_summary(be, Levels.of(be, sample, response.ranking))

    def at_scale(number: Any, columns: Arrays) -> Arrays:
        factor = stretch(number)
        pairs = zip(smoothing.classes, design.coordinates, strict=True)
        scaled = design._replace(
            coordinates=tuple(c if is_class else c * factor for is_class, c in pairs)
        )
        values = compute(scaled, sorted_x and sorted_x.stretched(factor), response, H)
        computed = zip(values, columns, strict=True)
        return tuple(be.xp.where(be.places(SCALES) == number, new, old) for new, old in computed)

    return be.loops.fold(SCALES, at_scale, (be.full((sample.y.shape[0], SCALES), 0.0),) * results)


def _sorted_if_scalar(be: Backend, design: Design) -> SortedX | None:
    return sort_x(be, design) if len(design.coordinates) == 1 else None


def _xi_and_summary(
    be: Backend, design: Design, sorted_x: SortedX | None, response: Response, may_be_narrow: bool
) -> tuple[Array, Summary]:
    """Equation (3.2), and the summary of its A."""
    sample = design.sample

    def exact() -> Arrays:
        return exact_profile(be, design, response, Family(), design.coordinates, concentration=True)

    if sorted_x is None:
        profile, concentration = exact()
        return sample.mean(be, profile), probed_summary(be, design, concentration)
    xi, concentration = mean_profile(be, design, response, Family(), sorted_x, True).values
    A, widened = binned_summary(be, design, sorted_x, concentration * response.n - 1)
    if may_be_narrow:
        # With only a few rows to a bandwidth, widening the kernel changes the spectrum's shape.
        sparse = widened & (concentration > 1 / 8)
        probed = be.loops.when(sparse, lambda: probed_summary(be, design, exact()[1]), tuple(A))
        A = Summary(*probed)
    return xi, A
