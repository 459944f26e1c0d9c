"""Chatterjee's test with no resampling."""

from __future__ import annotations

from typing import Any

from ..._backend import Array, Backend
from ..flags import Outcome
from ..ranks.chatterjee import PredictorOrder, coefficient_and_order
from ..ranks.ordering import rank
from ..sample import Sample
from .quadratic_form import Summary, normal_tail, null_pvalue, tested
from .rank_summaries import response_summary, runs_summary


def chatterjee_test(be: Backend, sample: Sample, *noise: Array, **options: Any) -> Outcome:
    """Equation (1.1) and its p-value."""
    ((value,), flags), xi, by_x = coefficient_and_order(be, sample, *noise, **options)
    H = response_summary(be, sample, rank(be, sample, sample.y), strict=True)
    A = ties_summary(be, sample, by_x, options["unordered"])
    pvalue = chatterjee_pvalue(be, xi, A, H, be.to_real(sample.count))
    return tested(be, sample, value, pvalue, flags)


def ties_summary(
    be: Backend, sample: Sample, by_x: PredictorOrder, unordered: bool
) -> Summary | None:
    """`None` if x is known to have no ties that matter."""
    if by_x.begins is None and not unordered:
        return None
    begins = be.full(by_x.order.shape, True, be.xp.bool) if by_x.begins is None else by_x.begins
    return runs_summary(be, sample, begins, unordered)


def chatterjee_pvalue(be: Backend, xi: Array, A: Summary | None, H: Summary, n: Array) -> Array:
    """The normal law (P.3) if x has no ties, else the quadratic form's."""
    untied = normal_tail(be, xi * be.xp.sqrt(n / H.squares))
    if A is None:
        return untied
    # With no ties A's squares are near n / 2. Labels that all differ make it 0.
    tied = (A.multiplicity < n - 1) | (A.squares < 0.01)
    return be.loops.when(tied, lambda: null_pvalue(be, xi, A, H, n)[:1], (untied,))[0]
