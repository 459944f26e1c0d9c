"""Plans for Chatterjee's coefficient."""

from collections.abc import Callable
from typing import Any

from .._backend import Arrays, HashablePartial
from .._core.null.chatterjee_test import chatterjee_test
from .._core.null.ranked_pairs import all_pairs, rank_as_predictors, rank_as_responses
from .._core.quadratic.predictors import chatterjee_predictors
from .._core.statistics.chatterjee import chatterjee
from .._core.statistics.subsampling import subsampled_chatterjee
from .._core.summaries.of_ranks import RESPONSE_SUMMARY_SIZE
from .._inputs.columns import Kind
from .._inputs.options import check_choice, check_flag
from .._inputs.pairs import Pair
from .._inputs.roles import has_small_classes, warn_of_small_classes
from .._inputs.types import Ties
from .._run.plan import Plan, RankedPairs

# The stream of a seed that breaks ties. Resampling counts its streams from 0.
_TIE_STREAM = 2**31 - 1


def estimate(pair: Pair, **options: Any) -> Plan:
    return _plan(pair, chatterjee, 2 * pair.n, **checked(**options))


def analytic(pair: Pair, **options: Any) -> Plan:
    cost = max(2 * pair.n, RESPONSE_SUMMARY_SIZE)
    return _plan(pair, chatterjee_test, cost, **checked(**options))


def interval(pair: Pair, *, rng: Any) -> Plan:
    if pair.n < 4:
        raise ValueError(f"Subsampling needs `x` and `y` of at least 4 rows; got {pair.n}.")
    warn_if_small_classes(pair)
    unordered = _has_no_order(pair.predictors[0].kind, "average")
    core = HashablePartial.of(subsampled_chatterjee, unordered=unordered, rows=pair.n)
    return Plan(core, 2 * pair.n, seed=pair.backend.random.seed(rng))


def warn_if_small_classes(pair: Pair) -> None:
    """For a value that is read as the size of the dependence. A test is not misled."""
    if has_small_classes(pair.backend, pair.predictors[0]):
        warn_of_small_classes(pair.predictors[0].title or "`x`")


def ranked_pairs(kind: Kind, test: bool, *, ties: str, normalize: bool, **_: Any) -> RankedPairs:
    """For predictors of one `kind`. Random ties must have become a shuffle of the rows."""
    unordered = _has_no_order(kind, ties)
    return RankedPairs(
        HashablePartial.of(rank_as_predictors, ties=ties, unordered=unordered, test=test),
        HashablePartial.of(rank_as_responses, test=test),
        HashablePartial.of(all_pairs, unordered=unordered, normalize=normalize),
    )


def checked(
    *, ties: Any = "average", rng: Any = None, normalize: Any = False, **others: Any
) -> dict[str, Any]:
    """The options, with their defaults."""
    if check_choice("ties", ties, Ties) == "random" and rng is None:
        raise ValueError("`ties='random'` needs `rng`: pass a seed, or use `ties='average'`.")
    return {"ties": ties, "rng": rng, "normalize": check_flag("normalize", normalize), **others}


def _plan(
    pair: Pair, function: Callable[..., Arrays], cost: int, *, ties: str, rng: Any, normalize: bool
) -> Plan:
    unordered, random = _has_no_order(pair.predictors[0].kind, ties), pair.backend.random
    core = HashablePartial.of(function, ties=ties, unordered=unordered, normalize=normalize)
    prepare = (
        None
        if normalize
        else HashablePartial.of(chatterjee_predictors, ties=ties, unordered=unordered)
    )
    if ties != "random":
        return Plan(core, cost, prepare=prepare)
    noise = random.integers(random.seed(rng), _TIE_STREAM, (*pair.batch, pair.n))
    return Plan(core, cost, (noise,), prepare=prepare)


def _has_no_order(kind: Kind, ties: str) -> bool:
    """Whether the mean over tie-breaks also runs over the orders of the labels."""
    return ties == "average" and kind is Kind.UNORDERED
