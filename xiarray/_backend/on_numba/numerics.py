"""Compiled bodies of the operations of `Numerics` that draws and tables spend their time in."""

import numpy as np

from ..portable.part import Array, Arrays
from .compiler import compiled
from .lanes import LANES, load, prefetch, store, total, zeros

# Narrow slices of a long sample do not fit the cache, so each is asked for so many rows ahead.
_AHEAD = 48


@compiled
def running_norms(table: Array, indices: Array) -> Array:
    """`Numerics.running_norms`. The width of `table` must be a multiple of the lanes."""
    norms, running = np.empty(indices.shape), np.empty(table.shape[1])
    for i in range(len(indices)):
        running[:] = 0.0
        for k in range(indices.shape[1]):
            squares = zeros()
            for j in range(0, len(running), LANES):
                sums = load(running, (j,)) + load(table, (indices[i, k], j))
                store(running, (j,), sums)
                squares = squares + sums * sums
            norms[i, k] = total(squares)
    return norms


@compiled
def running_pair_sums(
    items: Array, group_of: Array, alone: Array, within: Array, across: Array
) -> Array:
    """`Numerics.running_pair_sums`. All but `items` are 1-d here, and none may be `None`."""
    # Group g is counted at g + 1, so that the first and the last have neighbours too.
    sums, counts = np.empty(items.shape), np.zeros(len(alone) + 2, np.int64)
    below, same, above, upward = counts[:-2], counts[1:-1], counts[2:], across[1:]
    for i in range(len(items)):
        running = 0.0
        for k in range(items.shape[1]):
            g = np.uint64(group_of[np.uint64(items[i, k])])  # Unsigned indices are quicker.
            running += alone[g] + within[g] * same[g] + across[g] * below[g] + upward[g] * above[g]
            same[g] += 1
            sums[i, k] = running
        if len(counts) < 8 * items.shape[1]:
            counts[:] = 0
        else:
            for item in items[i]:
                same[group_of[item]] = 0
    return sums


@compiled
def slice_sums(
    ranks: Array, levels: Array, weights: Array, count: Array, widths: Array, offsets: Array
) -> Arrays:
    """`Numerics.slice_sums`. The levels ascend, so no slice needs a sort."""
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
    """`Sorting.earlier_equals`."""
    earlier = np.empty(values.shape)
    for i in range(len(values)):
        seen = np.zeros(values[i].max() + 1)
        for k, value in enumerate(values[i]):
            earlier[i, k] = seen[value]
            seen[value] += 1
    return earlier


@compiled
def signed_sums(values: Array, matrix: Array) -> Array:
    """`Numerics.signed_sums`."""
    sums = np.zeros(values.shape)
    for i in range(len(values)):
        for l in range(values.shape[1]):
            value = values[i, l]
            for k in range(values.shape[1]):
                sums[i, k] += matrix[l, k] * ((value > values[i, k]) - (value < values[i, k]))
    return sums
