"""Permutation tests, in batches that fit the memory budget."""

from __future__ import annotations

import math
from typing import Any

from ..._backend import RANDOM_LIMIT, Array, Backend, Bound
from ..flags import Outcome
from ..sample import Sample, repeat_samples


def permutation_test(
    be: Backend,
    sample: Sample,
    *extras: Array,
    statistic: Bound,
    invariants: Bound | None,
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
    extras = extras if invariants is None else invariants(be, sample)
    (observed,), flags = statistic(be, sample, *extras)
    # Permutations that give the same value must count, however each was rounded.
    least = observed - (1e4 if be.has_float64 else 4) * be.eps * (1 + xp.abs(observed))

    block = min(max(1, 2**12 // rows), 64)
    blocks = math.ceil(resamples / block)
    blocks_at_once = be.loops.tile_length(blocks, samples * block * cost)
    width = block * blocks_at_once

    def repeated(array: Array) -> Array:
        return repeat_samples(be, array, width)

    copies = Sample(
        tuple(map(repeated, sample.predictors)),
        repeated(sample.y),
        repeated(sample.count),
        None if sample.valid is None else repeated(sample.valid),
        repeated(sample.usable),
    )
    extras = tuple(map(repeated, extras))

    def count_as_large(step: Any) -> Array:
        first = step * blocks_at_once
        keys = be.random.stacked_integers(seed, first, blocks_at_once, (block, rows))
        keys = xp.tile(xp.reshape(keys, (width, rows))[:, :n], (samples, 1))
        shuffled = be.take(copies.y, be.sorting.argsort(copies.masked(be, keys, RANDOM_LIMIT)))
        (values,), _ = statistic(be, copies._replace(y=shuffled), *extras)
        values = xp.reshape(values, (samples, width))
        return be.count((values >= least) & (step * width + be.places(width) < resamples))

    steps = math.ceil(blocks / blocks_at_once)
    as_large = be.loops.reduce(steps, count_as_large, xp.add, xp.zeros_like(sample.count))
    pvalue = (1 + be.to_real(as_large)) / (1 + resamples)
    return Outcome((observed, xp.where(xp.isnan(observed), xp.nan, pvalue)), flags)
