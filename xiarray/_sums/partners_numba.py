"""Sums over partners, after a counting sort."""

import numpy as np

from .._backend import Array, Arrays
from .._backend.on_numba import compiled, inlined, prefetch

# A long sample does not fit the cache, so what a row needs is asked for so many rows ahead.
_AHEAD = 24
# A row in the order of the slices: its level and its group, and then its sums.
_ROW = np.dtype(
    [("level", "i4"), ("group", "i4"), ("earlier", "i4"), ("later", "i4"), ("distance", "i8")]
)
# Some rows that a walk has passed: the level of the last, their number, and their distance from it.
_PASSED = np.dtype([("level", "i4"), ("rows", "i4"), ("distance", "i8")])


def partner_sums(
    labels: Array, levels: Array, groups: Array, count: Array, nominal: bool
) -> Arrays:
    """The `PartnerSums` of the rows, (3, samples, n), and of the slices, (3, samples, slices)."""
    samples, n = labels.shape
    # NumPy asks for large pages, and Numba does not.
    found, totals = np.zeros((3, samples, n)), np.zeros((3, samples, labels.max() + 1))
    scratch = np.empty(n, np.uint32), np.empty(n, _ROW), np.zeros(groups.max() + 2, _PASSED)
    _fill(labels, levels, groups, count, nominal, scratch, found, totals)
    return found, totals


@inlined
def _moved_on(rows: int, distance: int, step: int, nominal: bool) -> int:
    """The `distance` of some `rows` from the next one, whose level is a `step` from the last."""
    return (rows if step else distance) if nominal else distance + rows * abs(step)


@inlined
def _walk(rows: Array, start: int, stop: int, passed: Array, forward: bool, nominal: bool) -> None:
    """Along one slice, give each row the partners that were passed, less those of its group."""
    distance = level = 0
    for turn in range(stop - start):
        position = start + turn if forward else stop - 1 - turn
        if forward:
            prefetch(
                passed, (np.int64(rows[np.uint64(min(position + _AHEAD, len(rows) - 1))].group),)
            )
        row = rows[np.uint64(position)]
        own = passed[np.uint64(row.group)]
        distance, level = _moved_on(turn, distance, row.level - level, nominal), row.level
        own.distance = _moved_on(own.rows, own.distance, level - own.level, nominal)
        if forward:
            row.earlier, row.distance = turn - own.rows, distance - own.distance
        else:
            row.later, row.distance = turn - own.rows, row.distance + distance - own.distance
        own.level, own.rows = level, own.rows + 1
    if len(passed) < stop - start:
        for number in range(len(passed)):
            passed[number].rows = passed[number].distance = 0
    else:
        for position in range(start, stop):
            own = passed[np.uint64(rows[np.uint64(position)].group)]
            own.rows = own.distance = 0


@compiled
def _fill(
    labels: Array,
    levels: Array,
    groups: Array,
    count: Array,
    nominal: bool,
    scratch: Arrays,
    found: Array,
    totals: Array,
) -> None:
    (positions, rows, passed), slices = scratch, totals.shape[-1]
    for i in range(len(labels)):
        n, own_levels = count[i, 0], levels[min(i, len(levels) - 1)]
        ends = np.zeros(slices + 1, np.uint32)
        for k in range(n):
            ends[np.uint64(labels[i, k] + 1)] += 1
        for number in range(slices):
            ends[number + 1] += ends[number]
        for k in range(n):
            prefetch(rows, (np.int64(ends[np.uint64(labels[i, min(k + _AHEAD, n - 1)])]),))
            label = np.uint64(labels[i, k])
            positions[k] = position = ends[label]
            rows[position].level, rows[position].group = own_levels[k], groups[i, k]
            ends[label] += 1

        start, unit = 0, 1.0 if nominal else 0.5 / n
        for number in range(slices):
            stop, pairs, distance = int(ends[number]), 0, 0.0
            _walk(rows, start, stop, passed, True, nominal)
            _walk(rows, start, stop, passed, False, nominal)
            for row in rows[start:stop]:
                pairs, distance = pairs + 2 * row.earlier, distance + row.distance
            totals[0, i, number], totals[1, i, number] = stop - start, pairs
            totals[2, i, number], start = unit * distance, stop
        for k in range(n):
            row = rows[positions[k]]
            found[0, i, k], found[1, i, k] = row.earlier + row.later, unit * row.distance
            found[2, i, k] = row.later - row.earlier
