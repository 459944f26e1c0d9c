"""Chatterjee's test, for a chunk of samples."""

from functools import partial
from typing import Any, NamedTuple

from .._backend import Array, Arrays, Backend, HashablePartial
from .._data.columns import Kind
from .._data.pairs import Pair
from .._estimators.repeated_rows import flag_alike_rows
from .._estimators.xi_chatterjee import (
    JumpScale,
    chatterjee_options,
    has_no_order,
    plan_on_ranks,
    reported,
    sort_both,
    sum_of_jumps,
)
from .._run.evaluate import Plan
from .._sums.form_predictors import chatterjee_predictors, runs_predictor
from .._sums.forms import PredictorForm, ResponseSide, response_side
from .._sums.ranks import PredictorOrder, order_predictor
from .._sums.response import kernel_of, ranks_of, sort_columns
from .._sums.sample import Sample, complete_sample
from .._sums.summaries import RESPONSE_SUMMARY_SIZE, response_summary, runs_summary, untied_squares
from .draws import refined, shuffler
from .pvalues import Tested, assemble_test, refinement_of_samples, with_enough_rows
from .tails import TailProbability

# With no ties and up to so many rows, (R.2) never changes (P.3), and would take half of the call.
# tests/inference/test_independence.py holds the two to the same values.
_MOST_PLAIN_ROWS = 10_000


def _chatterjee_test(
    be: Backend, sample: Sample, *noise: Array, ties: str, unordered: bool, normalize: bool
) -> Tested:
    """Equation (1.1) and the logarithm of its p-value, for each sample."""
    by_x, response = sort_both(be, sample, ties, *noise)
    scale, R = JumpScale.of(be, response), be.take(ranks_of(be, response), by_x.order)
    jumps = sum_of_jumps(be, sample, R, by_x.begins, unordered)
    statistic, xi = reported(be, sample, scale, jumps, normalize), scale.coefficient(be, jumps)
    is_plain = by_x.begins is None and not (response.tied or response.nominal or unordered)
    if is_plain and R.shape[-1] <= _MOST_PLAIN_ROWS:
        score = xi / be.xp.sqrt(untied_squares(response.n) / response.n)
        return with_enough_rows(be, sample, statistic, be.numerics.log_ndtr(-score))

    if by_x.begins is not None and not unordered:
        flag_alike_rows(be, sample)
    A = runs_summary(be, sample, by_x.begins, unordered)
    H = response_summary(be, response, strictly_below=True)
    prepare = partial(chatterjee_predictors, be, ties=ties, unordered=unordered)
    refine = refinement_of_samples(be, sample, noise, prepare)
    # With small classes of y, the normal distribution (P.3) overstates the variance.
    may_be_normal = kernel_of(be, response).has_thresholds
    _, log_p = assemble_test(be, xi[None, ...], A, H, response.n, refine, may_be_normal)
    return with_enough_rows(be, sample, statistic, log_p)


def chatterjee_test_plan(pair: Pair, **options: Any) -> Plan:
    cost = max(2 * pair.n, RESPONSE_SUMMARY_SIZE)
    return plan_on_ranks(pair, _chatterjee_test, cost, **chatterjee_options(**options))


# Chatterjee's coefficient and test between complete columns, each of which is sorted only once.


def _rank_as_predictors(
    be: Backend, values: Array, *, ties: str, unordered: bool, test: bool
) -> Any:
    """The order of each of the columns `values`, (columns, n); and for a `test` its summary."""
    sample = complete_sample(be, be.orderable(values))
    by_x = order_predictor(be, sample, sample.x, ties)
    return by_x, runs_summary(be, sample, by_x.begins, unordered) if test else None


def _rank_as_responses(be: Backend, values: Array, *, test: bool) -> Any:
    """The ranks and the `JumpScale` of each of the columns; and for a `test` its summary."""
    response = sort_columns(be, values)
    summary = response_summary(be, response, strictly_below=True) if test else None
    return ranks_of(be, response), JumpScale.of(be, response), summary


def all_pairs(
    be: Backend, predictors: Any, responses: Any, *, unordered: bool, normalize: bool
) -> Array | Tested:
    """Equation (1.1), or its test, as (predictors, responses)."""
    xp, (by_x, A), (R, scale, H) = be.xp, predictors, responses
    (width, n), height = R.shape, by_x.order.shape[0]

    def tile(chosen: Array) -> Arrays:
        order = xp.reshape(xp.take(by_x.order, chosen[0, :], axis=0), (1, -1))
        sample = complete_sample(be, xp.reshape(be.take(R, order), (-1, n)))
        begins = by_x.begins
        if begins is not None:
            begins = xp.tile(xp.take(begins, chosen[0, :], axis=0), (width, 1))
        return (xp.reshape(sum_of_jumps(be, sample, sample.y, begins, unordered), (width, -1)),)

    # Ranks are narrow, so a tile of them can be longer than one of floats.
    length = be.loops.tile_length(height, width * n // 4 + 1)
    (jumps,) = be.loops.map_tiles(tile, (be.arange(height),), length)
    values = scale.coefficient(be, jumps, normalize).T
    if H is None:
        return values

    def predictor(i: int, _: Array) -> PredictorForm | None:
        one = PredictorOrder(*(None if part is None else part[i : i + 1, :] for part in by_x))
        return runs_predictor(be, complete_sample(be, one.order), one, unordered).approximate

    def response(_: int, columns: Array) -> ResponseSide:
        return response_side(be, sort_columns(be, xp.take(R, columns, axis=0)), strictly_below=True)

    def refine(_: int, tail: TailProbability) -> Array:
        return refined(be, tail, predictor, response, shuffler(be, n))

    xi = scale.coefficient(be, jumps).T[None, ...]
    tested = assemble_test(be, xi, A, H, be.full((1, 1), n), refine, may_be_normal=True)
    return tested._replace(statistic=values)


class RankedPairs(NamedTuple):
    """Functions for a table's complete columns, which prepare each one only once."""

    predictors: HashablePartial  # Both take a block of columns.
    responses: HashablePartial
    all_pairs: HashablePartial  # From their two results, the statistic (and p-value) of every pair.


def chatterjee_ranked_pairs(
    kind: Kind, test: bool, *, ties: str, normalize: bool, **_: Any
) -> RankedPairs:
    """For predictors of one `kind`. Random ties must have become a shuffle of the rows."""
    unordered = has_no_order(kind, ties)
    return RankedPairs(
        HashablePartial.of(_rank_as_predictors, ties=ties, unordered=unordered, test=test),
        HashablePartial.of(_rank_as_responses, test=test),
        HashablePartial.of(all_pairs, unordered=unordered, normalize=normalize),
    )
