"""Recipes for xi_plus, for its family, and for the multiscale test."""

from __future__ import annotations

from typing import Any

from .._backend import Arrays, Bound
from .._core.intervals.influence import class_estimate
from .._core.kernel.coefficient import coefficient
from .._core.kernel.design import Kernel, Smoothing
from .._core.kernel.exact import Family
from .._core.null import kernel_tests
from .._core.null.kernel_summaries import summary_size
from .._core.null.rank_summaries import RESPONSE_SUMMARY_SIZE
from .._inputs.pairs import Pair
from .._inputs.smoothing import read_family, read_smoothing
from .._run.paths import check_class_work, choose_fast, scratch_cost
from .._run.recipe import Recipe

_XI_PLUS = Family()


def estimate(pair: Pair, family: Family = _XI_PLUS, **options: Any) -> Recipe:
    smoothing, bandwidths = _smoother(pair, family, **options)
    cost = scratch_cost(pair, smoothing.fast, by_sorting=family == _XI_PLUS)
    return Recipe(Bound.of(coefficient, smoothing=smoothing, family=family), cost, bandwidths)


def general(
    pair: Pair, *, k: float = 1, l: float = 2, r: float = 0, s: float = 0, **options: Any
) -> Recipe:
    family = read_family(k, l, r, s)
    if all(pair.classes) and family != _XI_PLUS and options.get("method", "auto") == "auto":
        check_class_work(pair)
    return estimate(pair, family, **options)


def analytic(pair: Pair, **options: Any) -> Recipe:
    smoothing, bandwidths = _smoother(pair, _XI_PLUS, **options)
    core = Bound.of(kernel_tests.xi_plus_test, smoothing=smoothing)
    return Recipe(core, _test_cost(pair, smoothing), bandwidths)


def interval(pair: Pair) -> Recipe:
    if not all(pair.classes):
        raise ValueError(
            "`statistic='xi_plus'` has an interval only for classes, since the kernel estimator "
            "is biased. Use 'debiased', or pass `categorical=True` if `x` holds classes."
        )
    return Recipe(Bound.of(class_estimate, held_out=False), 2 * pair.n)


def on_tables(**options: Any) -> dict[str, Any]:
    """Columns come on unknown scales."""
    return {"rank_x": True, **options}


def multiscale_analytic(pair: Pair, **options: Any) -> Recipe:
    if all(pair.classes):
        return analytic(pair, **options)
    smoothing, _ = _smoother(pair, _XI_PLUS, rank_x=True, **options)
    core = Bound.of(kernel_tests.multiscale_test, smoothing=smoothing)
    return Recipe(core, _test_cost(pair, smoothing))


def multiscale_permuted(pair: Pair, **options: Any) -> Recipe:
    if all(pair.classes):
        return estimate(pair, **options)
    smoothing, _ = _smoother(pair, _XI_PLUS, rank_x=True, **options)
    return Recipe(
        Bound.of(kernel_tests.multiscale_statistic, smoothing=smoothing),
        scratch_cost(pair, smoothing.fast),
        invariants=Bound.of(kernel_tests.multiscale_moments, smoothing=smoothing),
    )


def _smoother(
    pair: Pair,
    family: Family,
    *,
    kernel: Kernel = "gaussian",
    bandwidth: Any = "silverman",
    rank_x: bool = False,
    method: str = "auto",
) -> tuple[Smoothing, Arrays]:
    """The smoother with its path chosen, and any bandwidths."""
    smoothing, bandwidths = read_smoothing(pair, kernel, bandwidth, rank_x)
    obstacle = None
    if family != _XI_PLUS:
        obstacle = "k = 1, l = 2 and r = s = 0"
    elif kernel != "gaussian" and not all(pair.classes):
        obstacle = "the Gaussian kernel"
    differentiated = [*(column.values for column in pair.predictors), *bandwidths]
    fast = choose_fast(pair, pair.classes, method, obstacle, differentiated)
    return smoothing._replace(fast=fast), bandwidths


def _test_cost(pair: Pair, smoothing: Smoothing) -> int:
    summary = 0 if all(pair.classes) else summary_size(pair.n, len(pair.classes)) // 4
    return max(scratch_cost(pair, smoothing.fast), summary, RESPONSE_SUMMARY_SIZE)
