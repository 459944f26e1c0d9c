"""Recipes for xi_plus, for its family, and for the multiscale test."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from .._backend import Arrays, Bound
from .._core.chunked import estimators as chunked
from .._core.flags import Outcome
from .._core.forms.splits import SCALES, kernel_splits, stretch
from .._core.intervals.influence import class_estimate
from .._core.kernel.coefficient import coefficient
from .._core.kernel.design import Kernel, Smoothing
from .._core.kernel.exact import Family
from .._core.kernel.scales import usual_span
from .._core.null import kernel_tests
from .._core.null.kernel_summaries import summary_size
from .._core.null.rank_summaries import RESPONSE_SUMMARY_SIZE
from .._inputs.pairs import Pair
from .._inputs.smoothing import read_family, read_smoothing
from .._run.paths import check_class_work, choose_path, exact_work, scratch_cost
from .._run.recipe import Recipe

_XI_PLUS = Family()


def estimate(pair: Pair, family: Family = _XI_PLUS, **options: Any) -> Recipe:
    smoother = _smoother(pair, family, **options)
    cost = scratch_cost(pair, smoother.smoothing.path, by_sorting=family == _XI_PLUS)
    recipe = smoother.recipe(partial(coefficient, family=family), cost)
    if options.get("method") != "binned" or family != _XI_PLUS:
        return recipe
    return recipe._replace(chunked=Bound.of(chunked.coefficient, smoothing=smoother.smoothing))


def general(
    pair: Pair, *, k: float = 1, l: float = 2, r: float = 0, s: float = 0, **options: Any
) -> Recipe:
    family = read_family(k, l, r, s)
    if all(pair.classes) and family != _XI_PLUS and options.get("method", "auto") == "auto":
        check_class_work(pair)
    return estimate(pair, family, **options)


def analytic(pair: Pair, **options: Any) -> Recipe:
    smoother = _smoother(pair, _XI_PLUS, **options)
    recipe = smoother.recipe(kernel_tests.xi_plus_test, _test_cost(pair, smoother.smoothing))
    if pair.lazy is None:
        return recipe
    return recipe._replace(chunked=Bound.of(chunked.xi_plus_test, smoothing=smoother.smoothing))


def interval(pair: Pair, *, method: str = "auto") -> Recipe:
    choose_path(pair, (True,), method)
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
    smoother = _smoother(pair, _XI_PLUS, stretch(SCALES - 1), rank_x=True, **options)
    cost = _test_cost(pair, smoother.smoothing)
    return smoother.recipe(kernel_tests.multiscale_test, cost, multiscale=True)


def multiscale_permuted(pair: Pair, **options: Any) -> Recipe:
    if all(pair.classes):
        return estimate(pair, **options)
    smoother = _smoother(pair, _XI_PLUS, stretch(SCALES - 1), rank_x=True, **options)
    cost = scratch_cost(pair, smoother.smoothing.path)
    recipe = smoother.recipe(kernel_tests.multiscale_statistic, cost, multiscale=True)
    moments = Bound.of(kernel_tests.multiscale_moments, smoothing=smoother.smoothing)
    return recipe._replace(invariants=moments)


class _Smoother(NamedTuple):
    pair: Pair
    smoothing: Smoothing  # With its path chosen.
    bandwidths: Arrays
    may_split: bool

    def recipe(self, core: Callable[..., Outcome], cost: int, multiscale: bool = False) -> Recipe:
        pair, smoothing, bandwidths, may_split = self
        splits = Bound.of(kernel_splits, smoothing=smoothing, multiscale=multiscale)
        return Recipe(
            Bound.of(core, smoothing=smoothing),
            cost,
            bandwidths,
            splits=splits if may_split else None,
            work=exact_work(pair, smoothing.path, SCALES if multiscale else 1),
            smooth=not smoothing.rank_x,
        )


def _smoother(
    pair: Pair,
    family: Family,
    narrowing: float = 1,
    *,
    kernel: Kernel = "gaussian",
    bandwidth: Any = "silverman",
    rank_x: bool = False,
    method: str = "auto",
) -> _Smoother:
    smoothing, bandwidths = read_smoothing(pair, kernel, bandwidth, rank_x)
    obstacle = None
    if family != _XI_PLUS:
        obstacle = "k = 1, l = 2 and r = s = 0"
    elif kernel != "gaussian" and not all(pair.classes):
        obstacle = "the Gaussian kernel"
    numeric = (
        c.values for c, is_class in zip(pair.predictors, pair.classes, strict=True) if not is_class
    )
    differentiated = [*(() if smoothing.rank_x else numeric), *bandwidths]
    span = narrowing * usual_span(pair.n, pair.classes.count(False), smoothing.rank_x)
    path = choose_path(pair, pair.classes, method, span, obstacle, differentiated)
    needs_pairs = method == "exact" or any(map(pair.backend.tracks_gradient, differentiated))
    may_split = family == _XI_PLUS and not needs_pairs
    return _Smoother(pair, smoothing._replace(path=path), bandwidths, may_split)


def _test_cost(pair: Pair, smoothing: Smoothing) -> int:
    summary = 0 if all(pair.classes) else summary_size(pair.n, len(pair.classes)) // 4
    return max(scratch_cost(pair, smoothing.path), summary, RESPONSE_SUMMARY_SIZE)
