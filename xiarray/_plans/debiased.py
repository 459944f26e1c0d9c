"""Plans for the debiased coefficient, and for the conditional one."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from .._backend import Arrays, HashablePartial
from .._core.base.design import Smoothing
from .._core.base.status import READINGS
from .._core.engines.chunked.chunked_engine import ChunkedEngine
from .._core.engines.engine import Smoother
from .._core.null.finer_test import estimate_with_test
from .._core.quadratic.predictors import debiased_predictors
from .._core.residual_tests.index import given_index
from .._core.statistics.adaptive import (
    adaptive_debiased,
    adaptive_in_chunks,
    adaptive_with_error,
    revised_form,
)
from .._core.statistics.debiased import xi_conditional, xi_debiased
from .._core.statistics.grouped_debiased import grouped_conditional, grouped_debiased
from .._core.statistics.standard_errors import debiased_with_error
from .._inputs.columns import Column, Kind
from .._inputs.options import check_choice, check_flag
from .._inputs.pairs import Pair
from .._inputs.types import Method
from .._run.plan import Plan
from .engines import choose_engine, dense_work, plan_for, watched_flags, with_subsample
from .features import given_classes, grouped, unordered_classes

# Each cell of the given classes has a grid of its own, so many would be slow. Several columns of
# classes must also leave enough rows in a cell for the kernel to find neighbours along x.
_MOST_CELLS, _MOST_CELLS_WITH_NUMBER, _ROWS_IN_CELL = 128, 4, 20


def estimate(pair: Pair, *, method: str = "auto", adaptive: bool = True) -> Plan:
    if pair.groups is not None:
        return _grouped(pair, method, adaptive)
    smoother = choose_engine(pair, _on_ranks(pair.classes), method, "loss")
    adapts = _adapts(smoother, adaptive)
    if not adapts:
        plan = plan_for(pair, xi_debiased, smoother)
    elif smoother.engine is ChunkedEngine:
        return _adaptive(pair, adaptive_in_chunks, with_subsample(pair, smoother))
    else:
        plan = _adaptive(pair, adaptive_debiased, smoother)
    has_form = pair.classes == (False,) and method != "exact"
    prepare = HashablePartial.of(debiased_predictors) if has_form else None
    return plan._replace(prepare=prepare, revise=HashablePartial.of(revised_form, adaptive=adapts))


def given(
    pair: Pair,
    n_given: int,
    *,
    estimator: str = "brier",
    method: str = "auto",
    may_be_rough: bool = False,
) -> Plan:
    """The first predictors of `pair` are given."""
    if pair.groups is not None:
        core = HashablePartial.of(grouped_conditional, classes=pair.classes, n_given=n_given)
        return Plan(core, 4 * pair.n, tested=(n_given, None))
    choose = partial(
        choose_engine, pair, method=method, use="conditional loss", may_be_rough=may_be_rough
    )
    width = sum(column.width for column in pair.predictors[:n_given])
    known = choose(_on_ranks(pair.classes[:width])) if n_given else None
    both = choose(_on_ranks(pair.classes))
    core = HashablePartial.of(xi_conditional, given=known, both=both, estimator=estimator)
    work = dense_work(pair, known, both)
    return Plan(core, pair.n, tested=(n_given, None), work=work, watched=watched_flags(both))


def given_in_a_table(pair: Pair) -> Plan:
    """For `rank_predictors`, in near-linear time. The last predictor is x, and the rest given."""
    be, (*known, x) = pair.backend, pair.predictors
    classes = given_classes(be, known)
    if _suits_kernel(classes, pair.n):
        return given(pair, len(known), may_be_rough=True)
    index = Column(pair.response.values)  # Only its kind matters.
    plan = given(replace(pair, predictors=(index, x)), 1, may_be_rough=True)
    core = HashablePartial.of(
        given_index,
        given=classes,
        x_has_classes=x.kind is not Kind.NUMBER,
        y_classes=unordered_classes(be, pair.response),
        estimator=plan.core,
    )
    return plan._replace(core=core, tested=(len(known), None))


def interval(pair: Pair, *, method: str = "auto", adaptive: bool = True) -> Plan:
    if pair.groups is not None:
        return _grouped(pair, method, adaptive)
    smoother = choose_engine(pair, _on_ranks(pair.classes), method, "standard error")
    if _adapts(smoother, adaptive):
        return _adaptive(pair, adaptive_with_error, smoother)
    return plan_for(pair, debiased_with_error, smoother)


def with_finer_test(pair: Pair) -> Plan:
    """For `rank_predictors`."""
    smoother = choose_engine(pair, _on_ranks(pair.classes), "auto", "standard error")
    core = partial(estimate_with_test, grouped_test=grouped(pair).core)
    return plan_for(pair, core, smoother)


def _adaptive(pair: Pair, core: Callable[..., Arrays], smoother: Smoother) -> Plan:
    """How the rows were read is worth a wait for a device."""
    return plan_for(pair, core, smoother)._replace(watched=READINGS)


def _grouped(pair: Pair, method: str, adaptive: bool) -> Plan:
    """Its sums are exact and quick, which is all that any `method` asks for."""
    check_choice("method", method, Method)
    adaptive = check_flag("adaptive", adaptive)
    core = HashablePartial.of(grouped_debiased, classes=pair.classes, adaptive=adaptive)
    return Plan(core, 4 * pair.n)


def _suits_kernel(classes: tuple[int, ...], n: int) -> bool:
    """Whether a kernel can follow these given columns as they are. 0 stands for a numeric one."""
    cells = math.prod(filter(None, classes))
    if 0 in classes:
        return classes.count(0) == 1 and cells <= _MOST_CELLS_WITH_NUMBER
    return cells <= _MOST_CELLS and (len(classes) == 1 or cells * _ROWS_IN_CELL <= n)


def _adapts(smoother: Smoother, adaptive: bool) -> bool:
    """Slices need one numeric predictor."""
    return check_flag("adaptive", adaptive) and smoother.smoothing.classes == (False,)


def _on_ranks(classes: tuple[bool, ...]) -> Smoothing:
    return Smoothing("gaussian", classes, rank_x=True)
