"""The inner loops of the quadratic forms, in which draws and tables spend their time."""

import numpy as np

from .._backend import Array
from .._backend.on_numba import LANES, compiled, load, store, total, zeros


def in_whole_lanes(table: Array) -> Array:
    """With columns of zeros, up to a multiple of the lanes."""
    return np.pad(table, [(0, 0), (0, -table.shape[-1] % LANES)])


@compiled
def running_norms(table: Array, indices: Array) -> Array:
    """`forms.running_norms`. The width of `table` must be a multiple of the lanes."""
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
    """`forms.running_pair_sums`. All but `items` are 1-d here, and none may be `None`."""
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
def signed_sums(values: Array, matrix: Array) -> Array:
    """`forms.signed_sums`."""
    sums = np.zeros(values.shape)
    for i in range(len(values)):
        for l in range(values.shape[1]):
            value = values[i, l]
            for k in range(values.shape[1]):
                sums[i, k] += matrix[l, k] * ((value > values[i, k]) - (value < values[i, k]))
    return sums


@compiled
def combined_rows(table: Array, indices: Array, factors: Array) -> Array:
    """`forms.combined_rows`."""
    sums = np.zeros((len(indices), table.shape[1]))
    for i in range(len(indices)):
        for k in range(indices.shape[1]):
            target, row, factor = sums[i], table[indices[i, k]], factors[i, k]
            for j in range(len(row)):
                target[j] += factor * row[j]
    return sums
