"""Steps of the NumPy backend that a compiled loop does several times as fast, digit for digit."""

import numpy as np

from .arrays import Array
from .on_numba import compiled

_SIDE_BY_SIDE = 256


@compiled
def running_sums(values: Array, out: Array) -> None:
    """Along each row of `values`, into the end of that row of `out`."""
    for i in range(len(values)):
        row, target = values[i], out[i, out.shape[1] - values.shape[1] :]
        target[0] = running = row[0]
        for k in range(1, len(row)):
            running += row[k]
            target[k] = running


@compiled
def search(ascending: Array, queries: Array, right: bool, out: Array) -> None:
    """`searchsorted` of 1-d arrays. Many searches go side by side, and none of them branches.

    A query that is NaN gets 0.
    """
    for start in range(0, len(queries), _SIDE_BY_SIDE):
        own, found = queries[start : start + _SIDE_BY_SIDE], out[start : start + _SIDE_BY_SIDE]
        found[:], left = 0, len(ascending)
        while left:
            step = max(left // 2, 1)
            for k in range(len(own)):
                there = ascending[np.uint64(found[k] + step - 1)]
                found[k] += step * ((there <= own[k]) if right else (there < own[k]))
            left -= step
