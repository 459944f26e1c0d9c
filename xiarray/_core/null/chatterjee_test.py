"""Chatterjee's test."""

from __future__ import annotations

from functools import partial
from typing import Any

from ..._backend import Array, Backend
from ..flags import Outcome
from ..forms.splits import chatterjee_splits
from ..ranks.chatterjee import PredictorOrder, coefficient_and_order
from ..ranks.levels import Levels
from ..ranks.ordering import rank
from ..sample import Sample
from .chatterjee_law import chatterjee_tail
from .quadratic_form import tested
from .rank_summaries import response_summary, runs_summary, untied_summary
from .split_tests import settled_samples
from .summary import Summary


def chatterjee_test(
    be: Backend, sample: Sample, *noise: Array, normalize: bool, **ties: Any
) -> Outcome:
    """Equation (1.1), and the logarithm of its p-value."""
    ((value,), flags), xi, by_x = coefficient_and_order(
        be, sample, *noise, normalize=normalize, **ties
    )
    H = response_summary(be, Levels.of(be, sample, rank(be, sample, sample.y)), strict=True)
    A = ties_summary(be, sample, by_x, ties["unordered"])
    may_tie = by_x.begins is not None or ties["unordered"]
    tail = chatterjee_tail(be, xi, A, H, be.to_real(sample.count), may_tie, sample.nominal)
    split = partial(chatterjee_splits, be, **ties)
    log_p = settled_samples(be, sample, noise, tail, split, strict=True)
    return tested(be, sample, value, log_p, flags)


def ties_summary(be: Backend, sample: Sample, by_x: PredictorOrder, unordered: bool) -> Summary:
    if by_x.begins is None and not unordered:
        return untied_summary(be, be.to_real(sample.count))
    begins = be.full(by_x.order.shape, True, be.xp.bool) if by_x.begins is None else by_x.begins
    return runs_summary(be, sample, begins, unordered)
