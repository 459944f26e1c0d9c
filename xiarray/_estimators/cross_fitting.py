"""Conditional dependence with a scikit-learn learner, scored on rows that it has not seen."""

from __future__ import annotations

import functools
import numbers
from typing import Any

import numpy as np

from .._backend import Array, Arrays, Backend, Bound
from .._core.debiased import share_explained
from .._inputs.extras import require
from .._inputs.options import check_integer
from .._inputs.pairs import Pair
from .._inputs.samples import Sample


def learner_core(
    pair: Pair, learner: Any, cv: Any, n_thresholds: int, rng: Any, **options: Any
) -> Bound:
    is_estimator = hasattr(learner, "fit") and hasattr(learner, "get_params")
    if not is_estimator or isinstance(learner, type):
        raise TypeError(
            f"`learner` must be 'kernel' or a scikit-learn estimator instance; got {learner!r}."
        )
    if not isinstance(pair.response.values, np.ndarray):
        raise TypeError(
            "A scikit-learn `learner` needs NumPy data. Move the data to the host, or use "
            "`learner='kernel'`."
        )
    require("sklearn", "sklearn", "A scikit-learn `learner`")
    from sklearn.base import clone, is_classifier
    from sklearn.model_selection import KFold

    if is_classifier(learner) and not hasattr(learner, "predict_proba"):
        raise TypeError(f"A classifier as `learner` needs `predict_proba`; {learner!r} has none.")
    state = pair.backend.random.seed(rng) % 2**32
    if isinstance(cv, numbers.Integral):
        if check_integer("cv", cv, least=2) > pair.n:
            raise ValueError(f"`cv` must be at most the number of rows, {pair.n}; got {cv}.")
        cv = KFold(cv, shuffle=True, random_state=state)
    elif not hasattr(cv, "split") or isinstance(cv, str):
        raise TypeError(f"`cv` must be a number of folds or a splitter; got {cv!r}.")
    unseeded = [
        name
        for name, value in learner.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    learner = clone(learner).set_params(**dict.fromkeys(unseeded, state))
    grid = check_integer("n_thresholds", n_thresholds, least=1)
    return Bound(functools.partial(_cross_fit, learner=learner, cv=cv, grid=grid, **options))


def _cross_fit(
    be: Backend,
    sample: Sample,
    *,
    learner: Any,
    cv: Any,
    grid: int,
    classes: tuple[bool, ...],
    n_given: int,
    estimator: str,
) -> Arrays:
    if not sample.usable[0, 0]:
        return (np.full((1, 1), np.nan),)
    y = sample.y[0]
    # Quantiles of the values below the largest, so that a rare low value still gets a threshold.
    lower = np.sort(y[y < y.max()])
    quantiles = lower[((np.arange(grid) + 0.5) / grid * lower.size).astype(int)]
    thresholds, repeats = np.unique(quantiles, return_counts=True)
    events = y[:, None] <= thresholds
    blocks = [
        values[0][:, None] == np.unique(values) if is_class else values.T
        for values, is_class in zip(sample.predictors, classes, strict=True)
    ]
    folds = list(cv.split(y[:, None], y))

    def loss(features: list[Array]) -> Array:
        if not features:
            cdf = events.mean(axis=0)
            return np.full((1, 1), cdf * (1 - cdf) @ repeats * y.size / (y.size - 1))
        table = np.hstack(features, dtype=np.float64)
        total, scored = np.zeros(thresholds.size), 0
        for train, test in folds:
            cdf = np.column_stack(
                [_predict(learner, table[train], event[train], table[test]) for event in events.T]
            )
            errors = (events[test] - cdf) ** 2 if estimator == "brier" else cdf * (1 - cdf)
            total, scored = total + errors.sum(axis=0), scored + len(test)
        return np.full((1, 1), total @ repeats / scored)

    return (share_explained(be, sample, loss(blocks), loss(blocks[:n_given]), 1e-12 * loss([])),)


def _predict(learner: Any, features: Array, event: Array, new_features: Array) -> Array:
    from sklearn.base import clone, is_classifier

    if event.all() or not event.any():
        return np.full(len(new_features), float(event[0]))
    if is_classifier(learner):
        return clone(learner).fit(features, event.astype(int)).predict_proba(new_features)[:, 1]
    return np.clip(clone(learner).fit(features, event.astype(float)).predict(new_features), 0, 1)
