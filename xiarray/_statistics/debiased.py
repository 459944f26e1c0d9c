"""Recipes for the debiased coefficient, and for the conditional one."""

from __future__ import annotations

from .._backend import Bound
from .._core.chunked import estimators as chunked
from .._core.forms.splits import debiased_splits
from .._core.held_out.debiased import conditional, debiased
from .._core.intervals.influence import class_estimate, kernel_estimate
from .._inputs.pairs import Pair
from .._run.paths import choose_path, exact_work, scratch_cost
from .._run.recipe import Recipe


def estimate(pair: Pair, *, method: str = "auto") -> Recipe:
    path = choose_path(pair, pair.classes, method)
    core = Bound.of(debiased, classes=pair.classes, path=path)
    splits = Bound.of(debiased_splits) if pair.classes == (False,) and method != "exact" else None
    in_chunks = Bound.of(chunked.debiased, classes=pair.classes) if method == "binned" else None
    cost, work = scratch_cost(pair, path), exact_work(pair, path)
    return Recipe(core, cost, splits=splits, work=work, chunked=in_chunks)


def given(pair: Pair, n_given: int, *, estimator: str = "brier", method: str = "auto") -> Recipe:
    """The first predictors of `pair` are given."""
    parts = pair.classes[:n_given], pair.classes
    paths = tuple(choose_path(pair, part, method) for part in parts)
    core = Bound.of(
        conditional, paths=paths, classes=parts[1], n_given=n_given, estimator=estimator
    )
    passes = sum(path.is_exact and not all(part) for part, path in zip(parts, paths, strict=True))
    return Recipe(core, pair.n, tested=(n_given, None), work=exact_work(pair, paths[1], passes))


def interval(pair: Pair, *, method: str = "auto") -> Recipe:
    path = choose_path(pair, pair.classes, method)
    if all(pair.classes):
        return Recipe(Bound.of(class_estimate, held_out=True), 2 * pair.n)
    core = Bound.of(kernel_estimate, path=path)
    return Recipe(core, scratch_cost(pair, path), work=exact_work(pair, path))
