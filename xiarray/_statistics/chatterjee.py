"""Recipes for Chatterjee's coefficient."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._backend import Bound
from .._core.flags import Outcome
from .._core.forms.splits import chatterjee_splits
from .._core.intervals.subsampling import subsampled_chatterjee
from .._core.null.chatterjee_test import chatterjee_test
from .._core.null.rank_summaries import RESPONSE_SUMMARY_SIZE
from .._core.ranks.chatterjee import chatterjee
from .._core.tables import ranked_pairs
from .._inputs.columns import Kind
from .._inputs.options import check_choice, check_flag
from .._inputs.pairs import Pair
from .._run.recipe import Crossing, Recipe

TIES = ("average", "random", "stable")
# The stream of a seed that breaks ties. Resampling counts its streams from 0.
_TIE_STREAM = 2**31 - 1


def estimate(pair: Pair, **options: Any) -> Recipe:
    return _recipe(pair, chatterjee, 2 * pair.n, **checked(**options))


def analytic(pair: Pair, **options: Any) -> Recipe:
    cost = max(2 * pair.n, RESPONSE_SUMMARY_SIZE)
    return _recipe(pair, chatterjee_test, cost, **checked(**options))


def interval(pair: Pair, *, rng: Any) -> Recipe:
    if pair.n < 4:
        raise ValueError(f"Subsampling needs `x` and `y` of at least 4 rows; got {pair.n}.")
    unordered = _has_no_order(pair.predictors[0].kind, "average")
    core = Bound.of(subsampled_chatterjee, unordered=unordered, rows=pair.n)
    return Recipe(core, 2 * pair.n, seed=pair.backend.random.seed(rng))


def crossing(kind: Kind, test: bool, *, ties: str, normalize: bool, **_: Any) -> Crossing:
    """For predictors of one `kind`. Random ties must have become a shuffle of the rows."""
    unordered = _has_no_order(kind, ties)
    return Crossing(
        Bound.of(ranked_pairs.prepare_predictors, ties=ties, unordered=unordered, test=test),
        Bound.of(ranked_pairs.prepare_responses, test=test),
        Bound.of(ranked_pairs.cross, unordered=unordered, normalize=normalize),
    )


def checked(
    *, ties: Any = "average", rng: Any = None, normalize: Any = False, **others: Any
) -> dict[str, Any]:
    """The options, with their defaults."""
    if check_choice("ties", ties, TIES) == "random" and rng is None:
        raise ValueError("`ties='random'` needs `rng`: pass a seed, or use `ties='average'`.")
    return {"ties": ties, "rng": rng, "normalize": check_flag("normalize", normalize), **others}


def _recipe(
    pair: Pair, function: Callable[..., Outcome], cost: int, *, ties: str, rng: Any, normalize: bool
) -> Recipe:
    unordered, random = _has_no_order(pair.predictors[0].kind, ties), pair.backend.random
    core = Bound.of(function, ties=ties, unordered=unordered, normalize=normalize)
    splits = None if normalize else Bound.of(chatterjee_splits, ties=ties, unordered=unordered)
    if ties != "random":
        return Recipe(core, cost, splits=splits)
    noise = random.integers(random.seed(rng), _TIE_STREAM, (*pair.batch, pair.n))
    return Recipe(core, cost, (noise,), splits=splits)


def _has_no_order(kind: Kind, ties: str) -> bool:
    """Whether the mean over tie-breaks also runs over the orders of the labels."""
    return ties == "average" and kind is Kind.UNORDERED
