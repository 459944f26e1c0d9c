"""Permutation tests, in batches that fit the memory budget."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

from ..._backend import RANDOM_LIMIT, Array, Backend, Bound
from ..flags import Outcome
from ..forms.responses import Responses, prepare_responses
from ..forms.splits import Split
from ..ranks.repeats import repeated_rows
from ..sample import Sample, repeat_samples
from .split_tests import split_statistic

# With fewer rows in all the permutations, preparing a form costs more than it saves.
_WORTH_A_FORM = 2**15


def permutation_test(
    be: Backend,
    sample: Sample,
    *extras: Array,
    statistic: Bound,
    invariants: Bound | None,
    splits: Bound | None,
    resamples: int,
    rows: int,
    cost: int,
    seed: Any,
) -> Outcome:
    """The statistic, and the p-value (P.5).

    `invariants` computes, once, the extra arguments of `statistic` that ignore the pairing. The
    draws depend only on the seed and on `rows`, the length of a sample with its gaps.
    """
    xp, (samples, n) = be.xp, sample.y.shape
    arguments = extras if invariants is None else invariants(be, sample)
    (observed,), flags = statistic(be, sample, *arguments)

    def by_form(i: int) -> Array | None:
        if not bool(sample.usable[i, 0]) or splits is None:
            return None
        one, own = sample.only(be, i, extras)
        parts = splits(be, one, *own)
        if not parts or any(part.exact is None for part in parts):
            return None
        options = {"strict": parts[0].strict, "test": len(parts) > 1, "nominal": one.nominal}
        y = prepare_responses(be, one.y, None, 0, **options)
        return split_permutations(be, parts, parts[0].exact.places, y, resamples, rows, seed)

    def permuted(keys: Array) -> Array:
        def repeated(array: Array) -> Array:
            return repeat_samples(be, array, keys.shape[0])

        copies = Sample(
            tuple(map(repeated, sample.predictors)),
            repeated(sample.y),
            repeated(sample.count),
            None if sample.valid is None else repeated(sample.valid),
            repeated(sample.usable),
            sample.nominal,
        )
        noise = copies.masked(be, xp.tile(keys[:, :n], (samples, 1)), RANDOM_LIMIT)
        copies = copies._replace(y=be.take(copies.y, be.sorting.argsort(noise)))
        return xp.reshape(statistic(be, copies, *map(repeated, arguments)).values[0], (samples, -1))

    found = []
    if be.can_read and be.has_float64 and resamples >= max(32, _WORTH_A_FORM / n):
        found = list(itertools.takewhile(lambda p: p is not None, map(by_form, range(samples))))
    if len(found) == samples:
        pvalue = xp.concat(found)
    else:
        pvalue = _share_as_large(be, permuted, observed, resamples, rows, samples * cost, seed)
    pvalue = xp.where(xp.isnan(observed), xp.nan, pvalue)
    return Outcome((observed, pvalue), {**flags, **repeated_rows(be, sample)})


def split_permutations(
    be: Backend,
    splits: list[Split],
    places: Array,
    y: Responses,
    resamples: int,
    rows: int,
    seed: Any,
) -> Array:
    """(P.5) for each row of `places` with each response. Nothing is sorted or smoothed again."""
    xp, (height, n) = be.xp, places.shape

    def permuted(keys: Array) -> Array:
        moves = be.sorting.unsort(be.sorting.argsort(keys[:, :n]), be.places(n))
        moved = xp.reshape(be.take(places, xp.reshape(moves, (1, -1))), (-1, n))
        values = xp.reshape(split_statistic(be, splits, moved, y), (height, keys.shape[0], -1))
        return xp.reshape(xp.permute_dims(values, (0, 2, 1)), (-1, keys.shape[0]))

    observed = xp.reshape(split_statistic(be, splits, places, y), (-1, 1))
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
    """`permuted` gives a column of values for each row of random keys."""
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
        return be.count((values >= least) & (step * width + be.places(width) < resamples))

    steps, none = math.ceil(blocks / blocks_at_once), be.full(observed.shape, 0, be.index)
    return (1 + be.to_real(be.loops.reduce(steps, count_as_large, xp.add, none))) / (1 + resamples)
