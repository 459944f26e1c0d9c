"""An estimate with a test at its own bandwidth, which sees what the usual test smooths away."""

from dataclasses import replace

from ..._backend import Array, Arrays, Backend
from ..base.design import OF_CLASSES, Design
from ..base.sample import Sample
from ..engines.by_class import ClassEngine
from ..engines.engine import Smoother
from ..statistics.bandwidth_choice import WIDTHS, slices_of
from ..statistics.debiased import on_ranks
from ..statistics.standard_errors import choice_with_error, coefficient_with_error
from .kernel_test import with_pvalue

# The finer test's share of the level. The usual test loses up to 2 points of power by giving it up.
_FINER_SHARE = 0.1


def estimate_with_test(be: Backend, sample: Sample, *, smoother: Smoother) -> Arrays:
    """xi_debiased, its standard error and bias, the finer test's log p, and the rows left out.

    Classes need no finer test, and get NaN for it.
    """
    engine = on_ranks(be, sample, smoother)
    none = be.full(sample.count.shape, 0.0)
    if isinstance(engine, ClassEngine):
        alone = be.sum(be.to_real(engine.class_sizes() == 1))
        return *coefficient_with_error(engine), none, none * be.xp.nan, alone
    slices = slices_of(engine)
    choice, error = choice_with_error(engine, slices)
    response, labels = engine.response, slices.labels(choice.double_width)
    sliced = replace(sample, predictors=(be.sorting.unsort(response.order, labels),))
    design = Design(OF_CLASSES, (labels,), sliced)
    _, log_p = with_pvalue(ClassEngine.of_labels(be, design, response, engine.S, labels))
    return choice.xi, error, choice.allowance(be, error), log_p, none


def combined_pvalue(be: Backend, pvalue: Array, finer_log_p: Array) -> Array:
    """Equation (A.5). The data chose the finer test from a few, so those split its share."""
    xp = be.xp
    usual = xp.log1p(-pvalue) / (1 - _FINER_SHARE)
    finer = xp.log1p(-xp.exp(finer_log_p)) / (_FINER_SHARE / WIDTHS)
    return xp.where(xp.isnan(finer), pvalue, -xp.expm1(xp.maximum(usual, finer)))
