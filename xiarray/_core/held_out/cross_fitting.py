"""The conditional coefficient with any learner, scored on rows that it has not seen."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..._backend import Array, Backend
from ..flags import Outcome
from ..sample import Sample
from .debiased import share_explained


class Learner(NamedTuple):
    folds: Callable[[Array], list[tuple[Array, Array]]]  # From y, the rows to fit and to score.
    predict: Callable[[Array, Array, Array], Array]  # Fit features to events; score new features.


def cross_fitted(
    be: Backend,
    sample: Sample,
    *,
    learner: Learner,
    n_thresholds: int,
    classes: tuple[bool, ...],
    n_given: int,
    estimator: str,
) -> Outcome:
    """Equation (D.3) with the loss (I - C)² or C (1 - C), for one sample on the host."""
    xp, y = be.xp, sample.y[0, :]
    if not sample.usable[0, 0]:
        return Outcome((be.full((1, 1), xp.nan),))
    # Quantiles of the values below the largest, so that a rare low value still gets a threshold.
    lower = xp.sort(y[y < xp.max(y)])
    places = (be.places(n_thresholds, be.real)[0, :] + 0.5) / n_thresholds * lower.shape[0]
    thresholds, repeats = xp.unique_counts(lower[be.to_index(places)])
    I, n = y[:, None] <= thresholds, y.shape[0]
    blocks = [
        be.to_real(xp.sort(xp.unique_values(values)) == values.T if is_class else values.T)
        for values, is_class in zip(sample.predictors, classes, strict=True)
    ]
    folds = learner.folds(y)

    def loss(features: list[Array]) -> Array:
        if not features:
            F = xp.mean(I, axis=0)
            return be.full((1, 1), F * (1 - F) @ repeats * n / (n - 1))
        table = xp.concat(features, axis=1)
        total, scored = be.full(thresholds.shape, 0.0), 0
        for train, test in folds:
            C = xp.stack([learner.predict(table[train], I_t[train], table[test]) for I_t in I.T], 1)
            errors = (I[test] - C) ** 2 if estimator == "brier" else C * (1 - C)
            total, scored = total + xp.sum(errors, axis=0), scored + len(test)
        return be.full((1, 1), total @ repeats / scored)

    return share_explained(loss(blocks), loss(blocks[:n_given]), 1e-12 * loss([]))
