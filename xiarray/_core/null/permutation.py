"""Permutation tests, in batches that fit the memory budget."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..._backend import RANDOM_LIMIT, Array, Arrays, Backend, HashablePartial
from ..base.response import sort_response
from ..base.sample import Sample, repeat_samples
from ..quadratic.predictors import PreparedPredictor
from ..quadratic.responses import PreparedResponses
from ..statistics.repeats import flag_alike_rows, flag_repeated_rows
from .prepared_tests import prepared_statistic

# With fewer rows in all the permutations, preparing a form costs more than it saves. A rough
# estimate: the p-value is the same on either side of it.
_WORTH_A_FORM = 2**15


def permutation_test(
    be: Backend,
    sample: Sample,
    *extras: Array,
    statistic: HashablePartial,
    invariants: HashablePartial | None,
    prepare: HashablePartial | None,
    resamples: int,
    rows: int,
    cost: int,
    error: float,
    seed: Any,
) -> Arrays:
    """The statistic, and the p-value (P.5).

    `invariants` computes, once, the extra arguments of `statistic` that ignore the pairing. The
    draws depend only on the seed and on `rows`, the length of a sample with its incomplete rows.
    Two values of `statistic` that are truly equal may differ by `error`, beyond their rounding.
    The last of any `invariants` are the standard deviations by which `statistic` divides, so
    `error` is divided by the least of those.
    """
    xp, (samples, n) = be.xp, sample.y.shape
    arguments = extras if invariants is None else invariants(be, sample)
    (observed,) = statistic(be, sample, *arguments)

    def by_form(i: int) -> Array | None:
        if not bool(sample.usable[i, 0]) or prepare is None:
            return None
        one, own = sample.only(i, extras)
        parts = prepare(be, one, *own)
        if not parts or any(part.exact is None for part in parts):
            return None
        y = PreparedResponses.of(be, sort_response(be, one), parts[0].strict, len(parts) > 1)
        return prepared_permutations(be, parts, parts[0].exact.positions, y, resamples, rows, seed)

    def permuted(keys: Array) -> Array:
        def repeated(array: Array) -> Array:
            return repeat_samples(be, array, keys.shape[0])

        # Permuting y raises no flag that the observed sample has not raised.
        copies = sample.resampled(
            be, [*map(repeated, (*sample.predictors, sample.y))], repeated(sample.count)
        )
        noise = copies.masked(be, xp.tile(keys[:, :n], (samples, 1)), RANDOM_LIMIT)
        copies = replace(
            copies, y=be.take(copies.y, be.sorting.argsort(noise)), usable=repeated(sample.usable)
        )
        return xp.reshape(statistic(be, copies, *map(repeated, arguments))[0], (samples, -1))

    found = []
    if be.can_read and be.has_float64 and resamples >= max(32, _WORTH_A_FORM / n):
        found = list(itertools.takewhile(lambda p: p is not None, map(by_form, range(samples))))
    if len(found) == samples:
        pvalue = xp.concat(found)
    else:
        if invariants is None:
            least = observed - error
        else:
            sds = xp.where(arguments[-1] > 0, arguments[-1], xp.inf)
            least = observed - error / xp.min(sds, axis=-1, keepdims=True)
        pvalue = _share_as_large(be, permuted, least, resamples, rows, samples * cost, seed)
    pvalue = xp.where(xp.isnan(observed), xp.nan, pvalue)
    flag_repeated_rows(be, sample)
    flag_alike_rows(be, sample)
    return observed, pvalue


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
    """(P.5) for each `observed` value, (cells, 1).

    `permuted` maps random keys, (permutations, rows), to values, (cells, permutations). Each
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
