"""Permutation tests, in batches that fit the memory budget."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._backend import RANDOM_LIMIT, Array, Backend, HashablePartial, tree_map
from .._data.pairs import Pair
from .._estimators.repeated_rows import flag_alike_rows, flag_repeated_rows
from .._run.evaluate import Plan, Work
from .._sums.form_predictors import PreparedPredictor
from .._sums.forms import PreparedResponses
from .._sums.response import sort_response
from .._sums.sample import Sample, Variables, repeat_samples
from .pvalues import Permuted, prepared_statistic

# With fewer rows in all the permutations, preparing a form costs more than it saves. A rough
# estimate: the p-value is the same on either side of it.
_WORTH_A_FORM = 2**15


def _permutation_test(
    be: Backend,
    sample: Sample,
    *extras: Array,
    plan: Plan,
    resamples: int,
    rows: int,
    seed: Any,
) -> Permuted:
    """The statistic of a `plan`, and the p-value (P.5).

    The draws depend only on the seed and on `rows`, the length of a sample with its incomplete
    rows.
    """
    xp, (samples, n), statistic, prepare = be.xp, sample.y.shape, plan.formula, plan.prepare
    arguments, error = extras, plan.engine.error
    if plan.null_moments is not None:
        arguments = _, sds = plan.null_moments(be, sample)
        error = error / xp.min(xp.where(sds > 0, sds, xp.inf), axis=-1, keepdims=True)
    observed = statistic(be, sample, *arguments)

    def by_form(i: int) -> Array | None:
        if not bool(sample.usable[i, 0]) or prepare is None:
            return None
        one, own = sample.only(i, extras)
        parts = prepare(be, one, *own)
        if not parts or any(part.exact is None for part in parts):
            return None
        y = PreparedResponses.of(
            be, sort_response(be, one), parts[0].strictly_below, len(parts) > 1
        )
        return prepared_permutations(be, parts, parts[0].exact.positions, y, resamples, rows, seed)

    def permuted(keys: Array) -> Array:
        def repeated(array: Array) -> Array:
            return repeat_samples(be, array, keys.shape[0])

        # Permuting y raises no flag that the observed sample has not raised.
        variables = tree_map(repeated, Variables(sample.predictors, sample.y))
        copies = sample.resampled(be, variables, repeated(sample.count))
        noise = copies.masked(be, xp.tile(keys[:, :n], (samples, 1)), RANDOM_LIMIT)
        copies = replace(
            copies, y=be.take(copies.y, be.sorting.argsort(noise)), usable=repeated(sample.usable)
        )
        return xp.reshape(statistic(be, copies, *map(repeated, arguments)), (samples, -1))

    found = []
    if be.is_eager and be.has_float64 and resamples >= max(32, _WORTH_A_FORM / n):
        found = list(itertools.takewhile(lambda p: p is not None, map(by_form, range(samples))))
    if len(found) == samples:
        pvalue = xp.concat(found)
    else:
        least, cost = observed - error, samples * plan.cost
        pvalue = _share_as_large(be, permuted, least, resamples, rows, cost, seed)
    pvalue = xp.where(xp.isnan(observed), xp.nan, pvalue)
    flag_repeated_rows(be, sample)
    flag_alike_rows(be, sample)
    return Permuted(observed, pvalue)


def prepared_permutations(
    be: Backend,
    scales: list[PreparedPredictor],
    positions: Array,
    y: PreparedResponses,
    resamples: int,
    rows: int,
    seed: Any,
) -> Array:
    """(P.5), as (predictors, responses). Nothing is sorted or smoothed again."""
    xp, (height, n) = be.xp, positions.shape

    def permuted(keys: Array) -> Array:
        moves = be.sorting.unsort(be.sorting.argsort(keys[:, :n]), be.arange(n))
        moved = xp.reshape(be.take(positions, xp.reshape(moves, (1, -1))), (-1, n))
        values = xp.reshape(prepared_statistic(be, scales, moved, y), (height, keys.shape[0], -1))
        return xp.reshape(xp.permute_dims(values, (0, 2, 1)), (-1, keys.shape[0]))

    observed = xp.reshape(prepared_statistic(be, scales, positions, y), (-1, 1))
    cost = height * n + observed.shape[0]
    pvalues = _share_as_large(be, permuted, observed, resamples, rows, cost, seed)
    return xp.reshape(pvalues, (height, -1))


def _share_as_large(
    be: Backend,
    permuted: Callable[[Array], Array],
    observed: Array,
    resamples: int,
    rows: int,
    cost: int,
    seed: Any,
) -> Array:
    """(P.5) for each `observed` value, (pairs, 1).

    `permuted` maps random keys, (permutations, rows), to values, (pairs, permutations). Each
    permutation needs `cost` elements of scratch.
    """
    xp = be.xp
    # Permutations that give the same value must count, however each was rounded.
    least = observed - (1e4 if be.has_float64 else 4) * be.eps * (1 + xp.abs(observed))
    block = min(max(1, 2**12 // rows), 64)
    blocks = math.ceil(resamples / block)
    blocks_at_once = be.loops.tile_length(blocks, block * cost)
    width = block * blocks_at_once

    def count_as_large(step: Any) -> Array:
        keys = be.random.stacked_integers(
            seed, step * blocks_at_once, blocks_at_once, (block, rows)
        )
        values = permuted(xp.reshape(keys, (width, rows)))
        be.loops.advance("permutations", width * observed.shape[0])
        return be.count((values >= least) & (step * width + be.arange(width) < resamples))

    steps, none = math.ceil(blocks / blocks_at_once), be.full(observed.shape, 0, be.index)
    return (1 + be.to_real(be.loops.reduce(steps, count_as_large, xp.add, none))) / (1 + resamples)


def permutation_plan(pair: Pair, statistic: Plan, rng: Any) -> Plan:
    """For `pair.repeats` permutations."""
    plan = statistic._replace(extras=())
    return statistic._replace(
        formula=HashablePartial.of(
            _permutation_test, plan=plan, resamples=pair.repeats, rows=pair.n
        ),
        cost=64 * statistic.cost,
        seed=pair.backend.random.seed(rng),
        if_constant=Permuted(0.0, 1.0),
        fields=Permuted,
        work=Work("permutations", pair.repeats),
    )
