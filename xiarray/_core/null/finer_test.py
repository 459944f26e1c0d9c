"""An estimate with a test at its own bandwidth, which sees what the usual test smooths away."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ..._backend import Array, Arrays, Backend
from ..base.design import OF_CLASSES, Design
from ..base.sample import Sample
from ..base.status import READINGS
from ..engines.by_class import ClassEngine
from ..engines.engine import Smoother
from ..statistics.adaptive import INFINITE_FREEDOM, adapted_with_error, in_groups
from ..statistics.bandwidth_choice import WIDTHS, slices_of
from ..statistics.debiased import on_ranks
from ..statistics.standard_errors import coefficient_with_error, student_log_tail
from .kernel_test import with_pvalue

# The finer test's share of the level. The usual test loses up to 2 points of power by giving it up.
_FINER_SHARE = 0.1


class Tested(NamedTuple):
    """An estimate with its errors, as `normal_interval` takes them, and what its p-value needs."""

    xi: Array
    error: Array
    bias: Array
    freedom: Array
    finer_log_p: Array  # NaN for classes, which need no finer test.
    grouped_log_p: Array  # If rows repeat, it takes the usual test's place. Else it is NaN.
    alone: Array  # The rows that were left out.
    readings: Array  # The bits of the `READINGS` that were taken, over that of the first.


def estimate_with_test(
    be: Backend, sample: Sample, *, smoother: Smoother, grouped_test: Callable[..., Arrays]
) -> Arrays:
    """The fields of `Tested`: xi_debiased, and tests that read the rows as it does."""
    engine = on_ranks(be, sample, smoother)
    zero = be.full(sample.count.shape, 0.0)
    none = zero * be.xp.nan
    if isinstance(engine, ClassEngine):
        alone = be.sum(be.to_real(engine.class_sizes() == 1))
        return (
            *coefficient_with_error(engine),
            zero,
            zero + INFINITE_FREEDOM,
            none,
            none,
            alone,
            zero,
        )
    slices = slices_of(engine)
    adapted, error = adapted_with_error(engine, slices)
    response, labels = engine.response, slices.labels(adapted.choice.double_width)
    sliced = replace(sample, predictors=(be.sorting.unsort(response.order, labels),))
    design = Design(OF_CLASSES, (labels,), sliced)
    _, log_p = with_pvalue(ClassEngine.of_labels(be, design, response, engine.S, labels))

    def of_repeats(be: Backend, sample: Sample, pattern: Array) -> Arrays:
        xi, error, _, freedom = interval = in_groups(be, sample, pattern)
        return *interval, student_log_tail(be, xi / error, freedom), grouped_test(be, sample)[1]

    found = adapted.with_errors(error, of_repeats, (log_p, none))
    readings = (sample.status.code(be) & sum(READINGS)) // READINGS[0].value
    return *found, zero, zero + be.to_real(readings)


def combined_pvalue(be: Backend, pvalue: Array, tested: Tested) -> Array:
    """Equation (A.5). The data chose the finer test from a few, so those split its share."""
    xp = be.xp
    pvalue = xp.where(tested.grouped_log_p <= 0, xp.exp(tested.grouped_log_p), pvalue)
    usual = xp.log1p(-pvalue) / (1 - _FINER_SHARE)
    finer = xp.log1p(-xp.exp(tested.finer_log_p)) / (_FINER_SHARE / WIDTHS)
    return xp.where(xp.isnan(finer), pvalue, -xp.expm1(xp.maximum(usual, finer)))
