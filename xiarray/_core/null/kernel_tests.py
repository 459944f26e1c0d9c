"""The tests by xi_plus, at one bandwidth and at several. Their p-values are logarithms."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ..._backend import Array, Arrays, Backend
from ..flags import Flags, Outcome
from ..forms.splits import SCALES, Split, kernel_splits, stretch
from ..kernel.coefficient import mean_profile, sorted_design
from ..kernel.design import Design, Smoothing
from ..kernel.exact import Family, exact_profile
from ..kernel.panels import SortedX, sort_x
from ..ranks.classes import class_Q, sort_classes
from ..ranks.levels import Levels
from ..ranks.repeats import repeated_rows
from ..ranks.response import Response, read_response
from ..sample import Sample
from .far_tail import Tail
from .kernel_summaries import binned_summary, probed_summary
from .quadratic_form import log_harmonic_mean, null_moments, null_tail, standardized, tested
from .rank_summaries import class_summary, response_summary
from .split_tests import settled_samples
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
        smoothed, flags = _Smoothed.of(be, sample, smoothing, bandwidths)
        xi, A = smoothed.xi_and_summary(be, smoothed.first_pass(be), bool(bandwidths))
        response = smoothed.response
    H = response_summary(be, Levels.of(be, sample, response.ranking))
    tail, split = (
        null_tail(be, xi, A, H, response.n)[0],
        partial(kernel_splits, be, smoothing=smoothing),
    )
    log_p = settled_samples(be, sample, bandwidths, tail, split)
    repeats = repeated_rows(be, sample) if response.ranking.tied else {}
    return tested(be, sample, xi, log_p, {**flags, **repeats})


def multiscale_test(be: Backend, sample: Sample, *, smoothing: Smoothing) -> Outcome:
    """The largest standardised xi_plus, and the harmonic mean (P.4) of the p-values."""

    def test(xi: Array, A: Summary, H: Summary) -> Arrays:
        (log_p, doubtful), score = null_tail(be, xi, A, H, be.to_real(sample.count))
        return score, log_p, be.to_real(doubtful)

    def at_scale(number: int) -> Array:
        own = slice(number, number + 1)

        def split(one: Sample) -> list[Split]:
            return kernel_splits(be, one, smoothing=smoothing, multiscale=True)[own]

        return settled_samples(be, sample, (), Tail(log_p[:, own], doubts[:, own] > 0), split)

    scores, log_p, doubts = _with_summaries(be, sample, smoothing, test, 3)
    combined = log_harmonic_mean(be, be.xp.concat(list(map(at_scale, range(SCALES))), axis=-1))
    largest = be.xp.max(scores, axis=-1, keepdims=True)
    return tested(be, sample, largest, combined, repeated_rows(be, sample))


def multiscale_moments(be: Backend, sample: Sample, *, smoothing: Smoothing) -> Arrays:
    """The null mean and standard deviation (P.1) at each scale, which no permutation changes."""

    def moments(_: Array, A: Summary, H: Summary) -> Arrays:
        mean, deviation = null_moments(be, A, H, be.to_real(sample.count))
        return mean, be.xp.where(sample.count < 4, 1.0, deviation)

    return _with_summaries(be, sample, smoothing, moments, 2)


def multiscale_statistic(
    be: Backend, sample: Sample, means: Array, deviations: Array, *, smoothing: Smoothing
) -> Outcome:
    """The largest standardised xi_plus, for permutations."""
    smoothed = _Smoothed.of(be, sample, smoothing, ())[0]

    def xi(number: Any) -> Arrays:
        return smoothed.at_scale(number).profile(be, concentration=False)

    scores = standardized(be, _over_scales(be, sample, xi, 1)[0], means, deviations)
    return Outcome((be.xp.max(scores, axis=-1, keepdims=True),))


class _Smoothed(NamedTuple):
    design: Design
    response: Response
    sorted_x: SortedX | None  # For a scalar x.

    @classmethod
    def of(
        cls, be: Backend, sample: Sample, smoothing: Smoothing, bandwidths: Arrays
    ) -> tuple[_Smoothed, Flags]:
        response, design, flags = sorted_design(be, sample, smoothing, bandwidths)
        is_scalar = len(design.coordinates) == 1
        return cls(design, response, sort_x(be, design) if is_scalar else None), flags

    def at_scale(self, number: Any) -> _Smoothed:
        (design, response, sorted_x), factor = self, stretch(number)
        pairs = zip(design.smoothing.classes, design.coordinates, strict=True)
        scaled = tuple(values if is_class else values * factor for is_class, values in pairs)
        design = design._replace(coordinates=scaled)
        return _Smoothed(design, response, sorted_x and sorted_x.stretched(factor))

    def profile(self, be: Backend, concentration: bool = True) -> Arrays:
        design, response, sorted_x = self
        return mean_profile(be, design, response, Family(), sorted_x, concentration).values

    def first_pass(self, be: Backend) -> Arrays:
        """What `xi_and_summary` needs of a scalar x."""
        return () if self.sorted_x is None else self.profile(be)

    def xi_and_summary(
        self, be: Backend, first_pass: Arrays, may_be_narrow: bool
    ) -> tuple[Array, Summary]:
        """Equation (3.2), and the summary of its A."""
        design, response, sorted_x = self

        def exact() -> Arrays:
            rows = design.coordinates
            return exact_profile(be, design, response, Family(), rows, concentration=True)

        if sorted_x is None:
            profile, concentration = exact()
            return design.sample.mean(be, profile), probed_summary(be, design, concentration)
        xi, concentration = first_pass
        trace, length = concentration * response.n - 1, sorted_x.order.shape[-1]
        A, widened = binned_summary(be, design, sorted_x, trace, length)
        if may_be_narrow:
            # With only a few rows to a bandwidth, widening the kernel changes the spectrum's shape.
            sparse = widened & (concentration > 1 / 8)
            probed = be.loops.when(sparse, lambda: probed_summary(be, design, exact()[1]), tuple(A))
            A = Summary(*probed)
        return xi, A


def _with_summaries(
    be: Backend, sample: Sample, smoothing: Smoothing, compute: Callable[..., Arrays], results: int
) -> Arrays:
    """`compute(xi, A, H)` at each scale."""
    smoothed = _Smoothed.of(be, sample, smoothing, ())[0]
    # These come before all eigenvalues, after which BLAS's idle threads slow ours for a while.
    passes = _over_scales(
        be, sample, lambda k: smoothed.at_scale(k).first_pass(be), 2 * bool(smoothed.sorted_x)
    )
    H = response_summary(be, Levels.of(be, sample, smoothed.response.ranking))

    def at_scale(number: Any) -> Arrays:
        own = tuple(be.loops.cut(columns, number, 1) for columns in passes)
        narrow = sample.valid is not None
        return compute(*smoothed.at_scale(number).xi_and_summary(be, own, narrow), H)

    return _over_scales(be, sample, at_scale, results)


def _over_scales(
    be: Backend, sample: Sample, compute: Callable[[Any], Arrays], results: int
) -> Arrays:
    """Each result of `compute(number)`, with a column for each bandwidth."""

    def at_scale(number: Any, columns: Arrays) -> Arrays:
        computed = zip(compute(number), columns, strict=True)
        return tuple(be.xp.where(be.places(SCALES) == number, new, old) for new, old in computed)

    return be.loops.fold(SCALES, at_scale, (be.full((sample.y.shape[0], SCALES), 0.0),) * results)
