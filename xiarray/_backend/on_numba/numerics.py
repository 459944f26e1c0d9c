"""Compiled bodies of the operations of `Numerics` that draws and tables spend their time in."""

import numpy as np

from ..portable.part import Array
from .compiler import compiled
from .lanes import LANES, load, store, total, zeros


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
def running_pair_sums(groups: Array, alone: Array, within: Array, across: Array) -> Array:
    """`Numerics.running_pair_sums`. Its three terms are 1-d here, and none may be `None`."""
    # Group g is counted at g + 1, so that the first and the last have neighbours too.
    sums, counts = np.empty(groups.shape), np.zeros(len(alone) + 2, np.int64)
    for i in range(len(groups)):
        running = 0.0
        for k in range(groups.shape[1]):
            g = groups[i, k]
            step = alone[g] + within[g] * counts[g + 1]
            running += step + across[g] * counts[g] + across[g + 1] * counts[g + 2]
            counts[g + 1] += 1
            sums[i, k] = running
        for g in groups[i]:
            counts[g + 1] = 0
    return sums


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
