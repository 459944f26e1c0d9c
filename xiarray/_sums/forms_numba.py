"""The inner loops of the quadratic forms, in which draws and tables spend their time."""

import numpy as np

from .._backend import Array, Arrays
from .._backend.on_numba import LANES, compiled, in_whole_lanes, inlined, load, store, total, zeros

# `forms.py` must not import Numba, so it gets this function from here, by `Backend.compiled`.
__all__ = ["in_whole_lanes"]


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


@inlined
def _point(point: Array, positions: Array, rows: Array, i: int, j: int, k: int) -> int:
    """The point of x at row k of column j, for predictor i. Unsigned indices are quicker."""
    return point[np.uint64(positions[i, np.uint64(rows[j, np.uint64(k)])])]


@compiled
def tail_norms(table: Array, point: Array, positions: Array, tail: Arrays, pairs: Array) -> Array:
    """`forms.tail_sums` of `running_norms` for some `pairs`. `point` has each position's row."""
    (rows, weights, length), sums = tail, np.empty(pairs.shape)
    last, plain = -1, 0
    for number, pair in enumerate(pairs[0]):
        i, j = divmod(pair, len(rows))
        own, squares = min(j, len(weights) - 1), zeros()
        if own != last:
            # The rows before the first threshold are only added up, two at a time.
            last, plain = own, 0
            while (
                plain + 2 < length[own, 0] and weights[own, plain] == weights[own, plain + 1] == 0
            ):
                plain += 2
        for first in range(0, table.shape[1], LANES):
            running = other = zeros()
            for k in range(0, plain, 2):
                running = running + load(table, (_point(point, positions, rows, i, j, k), first))
                other = other + load(table, (_point(point, positions, rows, i, j, k + 1), first))
            running = running + other
            for k in range(plain, length[own, 0]):
                running = running + load(table, (_point(point, positions, rows, i, j, k), first))
                squares = squares + weights[own, np.uint64(k)] * running * running
        sums[0, number] = total(squares)
    return sums


def stacked_terms(alone: Array, within: Array | None, across: Array | None) -> Array:
    """The three kinds of terms of `forms.running_pair_sums`, as (3, groups + 1)."""
    terms = np.zeros((3, alone.size + 1))
    for row, own in zip(terms, (alone, within, across), strict=True):
        if own is not None:
            row[: own.size] = own[0]
    return terms


@inlined
def _added(terms: Array, counts: Array, g: int) -> float:
    """What one more item of group g adds. Its count is at g + 1, so that all have neighbours."""
    below, own, above = np.uint64(g), np.uint64(g + 1), np.uint64(g + 2)
    step = terms[0, below] + terms[1, below] * counts[own]
    step += terms[2, below] * counts[below] + terms[2, own] * counts[above]
    counts[own] += 1
    return step


@inlined
def _forget(counts: Array, groups: Array, length: int) -> None:
    """Clear the counts of the first of `groups`."""
    if len(counts) < 8 * length:
        counts[:] = 0
    else:
        for k in range(length):
            counts[groups[k] + 1] = 0


@compiled
def running_pair_sums(terms: Array, group_of: Array, items: Array) -> Array:
    """`forms.running_pair_sums`, with its three kinds of `terms` as the rows of one array."""
    sums, counts = np.empty(items.shape), np.zeros(terms.shape[1] + 1, np.int32)
    groups = np.empty(items.shape[1], np.int64)
    for i in range(len(items)):
        running = 0.0
        for k in range(items.shape[1]):
            groups[k] = g = group_of[np.uint64(items[i, k])]
            running += _added(terms, counts, g)
            sums[i, k] = running
        _forget(counts, groups, len(groups))
    return sums


@compiled
def tail_pair_sums(
    terms: Array, group_of: Array, positions: Array, tail: Arrays, pairs: Array
) -> Array:
    """`forms.tail_sums` of `running_pair_sums`, for some `pairs`."""
    (rows, weights, length), sums = tail, np.empty(pairs.shape)
    counts, groups = np.zeros(terms.shape[1] + 1, np.int32), np.empty(rows.shape[1], np.int64)
    for number, pair in enumerate(pairs[0]):
        i, j = divmod(pair, len(rows))
        own, running, weighted = min(j, len(weights) - 1), 0.0, 0.0
        for k in range(length[own, 0]):
            groups[k] = g = _point(group_of, positions, rows, i, j, k)
            running += _added(terms, counts, g)
            weighted += weights[own, k] * running
        _forget(counts, groups, length[own, 0])
        sums[0, number] = weighted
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
