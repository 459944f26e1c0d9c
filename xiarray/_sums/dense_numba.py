"""The Gaussian kernel's sums over all pairs, with no tile of weights. Each lane has one row."""

from typing import Any

import numpy as np

from .._backend import Array
from .._backend.on_numba import (
    LANES,
    compiled,
    exp,
    inlined,
    load,
    minimum,
    store,
    where_equal,
    zeros,
)
from .weights import FARTHEST_SQUARE


@inlined
def _squares(x: Array, i: int, k: int, targets: Array) -> Any:
    """The squared distances from row k of sample i to the `targets`, (coordinates, lanes)."""
    difference = load(targets, (0, 0)) - x[0, i, k]
    squares = difference * difference
    for axis in range(1, len(x)):
        difference = load(targets, (axis, 0)) - x[axis, i, k]
        squares = squares + difference * difference
    return squares


@compiled
def dense_sums(
    x: Array,
    count: Array,
    levels: Array,
    diagonal: Array,
    factor: Array,
    nominal: bool,
    leaves_out: bool,
    rows: Array,
    out: Array,
) -> None:
    """The sums that `dense_cuda.dense_sums` lists, from the same arguments."""
    targets, of_y, found = np.empty((len(x), LANES)), np.empty((3, LANES)), np.empty((7, LANES))
    for i in range(out.shape[1]):
        for first in range(0, out.shape[2], LANES):
            width = min(LANES, out.shape[2] - first)
            for lane in range(LANES):
                j = rows[0, first + min(lane, width - 1)]
                for axis in range(len(x)):
                    targets[axis, lane] = x[axis, i, j]
                of_y[0, lane], of_y[1, lane], of_y[2, lane] = j, levels[i, j], diagonal[i, j]
            own, level, own_M = load(of_y, (0, 0)), load(of_y, (1, 0)), load(of_y, (2, 0))

            nearest = zeros() + (np.inf if leaves_out else 0.0)
            for k in range(count[i, 0] if leaves_out else 0):
                squares = where_equal(own, float(k), np.inf, _squares(x, i, k, targets))
                nearest = minimum(nearest, squares)

            total = wM = ww = wwM = wf = w2M = w2 = below = zeros()
            for k in range(count[i, 0]):
                squares = minimum(_squares(x, i, k, targets) - nearest, FARTHEST_SQUARE)
                w, M = exp(-0.5 * squares), diagonal[i, k]
                if leaves_out:
                    w = where_equal(own, float(k), 0.0, w)
                    ww = ww + w * total
                    if nominal:
                        wM = wM - where_equal(level, float(levels[i, k]), 0.0, w)
                    else:
                        wM = wM + w * minimum(own_M, M)
                if nominal:
                    below = total if levels[i, k] == k else below
                    wwM = wwM - w * below
                else:
                    wwM = wwM + w * M * total
                total, wf = total + w, wf + w * factor[i, k]
                w2M, w2 = w2M + w * M * w, w2 + w * w

            for number, sums in enumerate((total, wM, 2.0 * ww, 2.0 * wwM, wf, w2M, w2)):
                store(found, (number, 0), sums)
                for lane in range(width):
                    out[number, i, first + lane] = found[number, lane]
