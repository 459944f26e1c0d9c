"""The two kernels around the one sort that gives the sums within slices."""

import cupy

from .._backend import Array
from .._backend.sorting_cuda import bisect_row, rawkernel, thread
from .slices import WALK

# A key has a line, a slice and a level, from the top down. A line is one cut of one sample.


@rawkernel
def slice_keys(
    ranks: Array, levels: Array, count: Array, widths: Array, offsets: Array, bits: int, keys: Array
) -> None:
    """A thread has one row of one line. `keys` is (lines, n), and a level has so many `bits`."""
    n = cupy.int64(keys.shape[1])
    line, k = thread() // n, thread() % n
    if line < keys.shape[0]:
        i, cut = line // widths.shape[1], line % widths.shape[1]
        span, label = 2 * widths[i, cut], n // 2 + 3
        if k < count[i, 0]:
            away = (max(ranks[i, k], -ranks[i, k]) + offsets[i, cut] - 1) // span
            label = count[i, 0] // span + 1 + (away if ranks[i, k] > 0 else -away)
        keys[line, k] = ((line * (n // 2 + 4) + label) << bits) + levels[i, k]


@rawkernel
def slice_sums(
    keys: Array, levels: Array, weights: Array, count: Array, bits: int, out: Array
) -> None:
    """A thread walks along some of the sorted `keys`. `out` is (5, samples, cuts, walks).

    Its third sum is the weight of the rows that are alone in their slice.
    """
    line, walk = thread() // out.shape[3], thread() % out.shape[3]
    if line < keys.shape[0]:
        i, cut, first = line // out.shape[2], line % out.shape[2], walk * WALK
        n, start, stop, lowest, share = count[i, 0], first, first, first, 0.0
        rows, slices, alone, distance, differing = 0.0, 0.0, 0.0, 0.0, 0.0
        for k in range(first, min(first + WALK, n)):
            key, label = keys[line, k], keys[line, k] >> bits
            if k == stop:
                start = bisect_row(keys, line, 0 if k == first else k, k, label << bits, False)
                reach = 1
                while k + reach < n and keys[line, k + reach] >> bits == label:
                    reach *= 2
                stop = bisect_row(keys, line, k, min(k + reach, n), (label + 1) << bits, False)
                share = 1 / max(stop - start - 1, 1)
            if k == first or key != keys[line, k - 1]:
                lowest = bisect_row(keys, line, start if k == first else k, k, key, False)
            level = key - (label << bits)
            if stop - start > 1:
                rows += 1
                slices += 1 if k == start else 0
                distance += share * level * (2 * k + 1 - start - stop)
                differing += share * (lowest - start)
            else:
                alone += weights[i, bisect_row(levels, i, 0, n, level, False)]
        out[0, i, cut, walk] = rows
        out[1, i, cut, walk] = slices
        out[2, i, cut, walk] = alone
        out[3, i, cut, walk] = distance
        out[4, i, cut, walk] = differing
