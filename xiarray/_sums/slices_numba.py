"""Sums within slices, with no sort."""

import numpy as np

from .._backend import Array, Arrays
from .._backend.on_numba import compiled, prefetch

# Narrow slices of a long sample do not fit the cache, so each is asked for so many rows ahead.
_AHEAD = 48


@compiled
def slice_sums(
    ranks: Array, levels: Array, weights: Array, count: Array, widths: Array, offsets: Array
) -> Arrays:
    """`slices.slice_sums`. The levels ascend, so no slice needs a sort."""
    sums, labels = np.zeros((5, *widths.shape)), np.zeros(ranks.shape[1] + _AHEAD, np.uint32)
    for i, cut in np.ndindex(widths.shape):
        n, span, offset = count[i, 0], 2 * widths[i, cut], offsets[i, cut] - 0.5
        middle, inverse = n // span + 1, 1 / span
        for k in range(n):
            labels[k] = middle + int((ranks[i, k] + np.copysign(offset, ranks[i, k])) * inverse)
        # For each slice: its rows; those seen so far; those below the latest level; that level.
        state = np.zeros((2 * middle + 1, 4), np.int32)
        for k in range(n):
            prefetch(state, (np.int64(labels[k + _AHEAD]), 0))
            state[labels[k], 0] += 1
        rows = weight = distance = differing = 0.0
        for k in range(n):
            prefetch(state, (np.int64(labels[k + _AHEAD]), 0))
            g, level = labels[k], levels[i, k]
            others, earlier = state[g, 0] - 1, state[g, 1]
            lower = state[g, 2] + (earlier - state[g, 2]) * (state[g, 3] != level)
            state[g, 1], state[g, 2], state[g, 3] = earlier + 1, lower, level
            counted = float(min(others, 1))
            share = counted / max(others, 1)
            rows += counted
            weight += counted * weights[i, k]
            distance += share * (level * (2 * earlier - others))
            differing += share * lower
        sums[:, i, cut] = rows, float(np.sum(state[:, 0] > 1)), weight, distance, differing
    return sums[0], sums[1], sums[2], sums[3], sums[4]


@compiled
def earlier_equals(values: Array) -> Array:
    """`slices.earlier_equals`."""
    earlier = np.empty(values.shape)
    for i in range(len(values)):
        seen = np.zeros(values[i].max() + 1)
        for k, value in enumerate(values[i]):
            earlier[i, k] = seen[value]
            seen[value] += 1
    return earlier
