"""The CUDA kernels, which `cupyx.jit` compiles at their first launch. They compute in float64.

No thread writes where another does, so a repeated launch gives the same digits. The last block has
spare threads, which do nothing. Arrays have the samples first, and `i` is a thread's sample.

Arrays are indexed in full. A view of one row can fail an assertion in CuPy, since an axis of length
1 may have any stride.
"""

import math
import warnings
from typing import Any

import cupy
from cupyx import jit

from ..portable.part import Array

BLOCK = 128
# A segment of the lattice is 8 bandwidths wide, and its nodes are the threads of one warp.
NODES, WIDTH = 32, 8.0
STRIP_THREADS = NODES // 4
# From one node to that two bandwidths on, a weight changes by a ratio. At each further such step,
# the ratio itself is multiplied by this.
_FALL = math.exp(-4)
# What `strip_sums` keeps for each strip and node. The first six are also kept for each segment,
# and are the fields of `SegmentSums`. SPAN is the distance in y from the entry before the strip to
# its last. W_SPAN and LAST sum w times the distance to those two entries, and LAST2 is LAST for w².
W, WF, W_LEVEL, DISTANCES, W2, W2F, W_SPAN, LAST, LAST2, SPAN = range(10)
STRIP_SUMS, SEGMENT_SUMS = 10, 6
# The sorted rows that a thread of `slice_sums` walks along.
WALK = 32


def _compiled(device: bool) -> Any:
    """In NumPy's mode a bare 0.0 is float64. In the default one it would be float32."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # "Experimental".
        return jit.rawkernel(mode="numpy", device=device)


# CuPy warns of a decorator unless its name holds "rawkernel".
rawkernel, device_rawkernel = _compiled(device=False), _compiled(device=True)


@device_rawkernel
def _thread() -> Any:
    return cupy.int64(jit.blockIdx.x) * BLOCK + cupy.int64(jit.threadIdx.x)


@device_rawkernel
def _bisect(ascending: Array, i: int, low: int, high: int, value: Any, right: bool) -> int:
    """`searchsorted` in a stretch of row `i`."""
    while low < high:
        middle = (low + high) >> 1
        if ascending[i, middle] < value or (right and ascending[i, middle] == value):
            low = middle + 1
        else:
            high = middle
    return low


@rawkernel
def searchsorted(ascending: Array, queries: Array, right: bool, out: Array) -> None:
    """A thread has one query."""
    i, k = _thread() // out.shape[1], _thread() % out.shape[1]
    if i < out.shape[0]:
        out[i, k] = _bisect(ascending, i, 0, cupy.int64(ascending.shape[1]), queries[i, k], right)


# The lattice. `order`, `edges` and `firsts` are its `Entries`, and a strip has `length` of those.


@device_rawkernel
def _strip(edges: Array, firsts: Array, i: int, strip: int, length: int) -> tuple[int, ...]:
    """A strip's segment; the entry before it, if the segment has one; its start; and its end."""
    segment = _bisect(firsts, i, 0, cupy.int64(firsts.shape[1]), strip, True) - 1
    start = edges[i, segment] + (strip - firsts[i, segment]) * length
    stop = min(start + length, edges[i, segment + 1])
    return segment, max(start - 1, edges[i, segment]), start, stop


@device_rawkernel
def _row(entry: int) -> Any:
    return cupy.int64(cupy.uint64(entry) // cupy.uint64(3))  # A signed division takes longer.


@device_rawkernel
def _rise(ranks: int, nominal: bool) -> tuple[float, float]:
    """The distance from one row to the next, and the share of earlier distances that stays."""
    is_new_class = nominal and ranks > 0
    return 1.0 if is_new_class else cupy.float64(ranks), 0.0 if is_new_class else 1.0


@rawkernel
def strip_sums(
    x: Array,
    origin: Array,
    levels: Array,
    order: Array,
    edges: Array,
    firsts: Array,
    length: int,
    nominal: bool,
    factor: Array,
    out: Array,
) -> None:
    """`out` is (samples, strips, STRIP_SUMS, NODES).

    A thread has one strip and four nodes, two bandwidths apart. They share the reading of each
    entry, and each weight follows from the one before by a product. A kernel has no lists, so the
    nodes' sums are four tuples, which take turns at the front.
    """
    line, node = _thread() // STRIP_THREADS, _thread() % STRIP_THREADS
    i, strip = line // out.shape[1], line % out.shape[1]
    if i < out.shape[0] and strip < firsts[i, firsts.shape[1] - 1]:
        segment, before, start, stop = _strip(edges, firsts, i, strip, length)
        at = origin[i, 0] + WIDTH * (segment - 1 + node / NODES)
        first_level, zero = levels[i, _row(order[i, before])], 0.0
        nothing = zero, zero, zero, zero, zero, zero, zero, zero
        level, span, a, b, c, d = first_level, 0.0, nothing, nothing, nothing, nothing
        row, ahead = _row(order[i, start]), order[i, min(start + 1, stop - 1)]
        next_x, next_f, next_level = x[i, row], factor[i, row], levels[i, row]
        for entry in range(start, stop):
            u, f = next_x - at, next_f
            rise, kept = _rise(next_level - level, nominal)
            level, span = next_level, kept * span + rise
            # The next entries are asked for now, so that the arithmetic hides the wait for them.
            row, ahead = _row(ahead), order[i, min(entry + 2, stop - 1)]
            next_x, next_f, next_level = x[i, row], factor[i, row], levels[i, row]
            w, ratio = cupy.exp(-0.5 * u * u), cupy.exp(2 * u - 2)
            for _ in range(4):
                total, wf, w_span, distances, last, total2, w2f, last2 = a
                last = kept * last + rise * total
                last2 = kept * last2 + rise * total2
                total += w
                wf += w * f
                w_span += w * span
                distances += w * last
                total2 += w * w
                w2f += w * w * f
                a, b, c, d = b, c, d, (total, wf, w_span, distances, last, total2, w2f, last2)
                w, ratio = w * ratio, ratio * _FALL
        for own in range(node, NODES, STRIP_THREADS):
            total, wf, w_span, distances, last, total2, w2f, last2 = a
            out[i, strip, W, own] = total
            out[i, strip, WF, own] = wf
            out[i, strip, W_LEVEL, own] = first_level * total + w_span
            out[i, strip, DISTANCES, own] = distances
            out[i, strip, W2, own] = total2
            out[i, strip, W2F, own] = w2f
            out[i, strip, W_SPAN, own] = w_span
            out[i, strip, LAST, own] = last
            out[i, strip, LAST2, own] = last2
            out[i, strip, SPAN, own] = span
            a, b, c = b, c, d


@rawkernel
def join_strips(strips: Array, firsts: Array, nominal: bool, out: Array) -> None:
    """A thread has one node, and adds up its segment. `out` is (SEGMENT_SUMS, samples, nodes).

    Each strip's W2 and LAST2 are replaced by those of all the strips before it.
    """
    i, own = _thread() // out.shape[2], _thread() % out.shape[2]
    if i < out.shape[1]:
        node, last, last2 = own % NODES, 0.0, 0.0
        total, wf, w_level, distances, total2, w2f = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for s in range(firsts[i, own // NODES], firsts[i, own // NODES + 1]):
            w, w2 = strips[i, s, W, node], strips[i, s, W2, node]
            w_span, span = strips[i, s, W_SPAN, node], strips[i, s, SPAN, node]
            kept = 1 - span if nominal else 1.0
            distances += strips[i, s, DISTANCES, node] + total * w_span
            distances += last * (w - w_span if nominal else w)
            wf += strips[i, s, WF, node]
            w_level += strips[i, s, W_LEVEL, node]
            w2f += strips[i, s, W2F, node]
            last = kept * last + span * total + strips[i, s, LAST, node]
            next2 = kept * last2 + span * total2 + strips[i, s, LAST2, node]
            strips[i, s, W2, node] = total2
            strips[i, s, LAST2, node] = last2
            total, total2, last2 = total + w, total2 + w2, next2
        out[W, i, own] = total
        out[WF, i, own] = wf
        out[W_LEVEL, i, own] = w_level
        out[DISTANCES, i, own] = distances
        out[W2, i, own] = total2
        out[W2F, i, own] = w2f


@rawkernel
def earlier_distances(
    x: Array,
    origin: Array,
    levels: Array,
    order: Array,
    edges: Array,
    firsts: Array,
    length: int,
    nominal: bool,
    strips: Array,
    out: Array,
) -> None:
    """A warp goes over one strip again, and adds up its nodes' terms of (W.2) for each entry."""
    warp, node = _thread() // NODES, _thread() % NODES
    i, strip = warp // strips.shape[1], warp % strips.shape[1]
    if i < strips.shape[0] and strip < firsts[i, firsts.shape[1] - 1]:
        segment, before, start, stop = _strip(edges, firsts, i, strip, length)
        at = origin[i, 0] + WIDTH * (segment - 1 + node / NODES)
        level = levels[i, _row(order[i, before])]
        total, last = strips[i, strip, W2, node], strips[i, strip, LAST2, node]
        row, ahead = _row(order[i, start]), order[i, min(start + 1, stop - 1)]
        next_x, next_level = x[i, row], levels[i, row]
        for entry in range(start, stop):
            rise, kept = _rise(next_level - level, nominal)
            u, level, last = next_x - at, next_level, kept * last + rise * total
            row, ahead = _row(ahead), order[i, min(entry + 2, stop - 1)]
            next_x, next_level = x[i, row], levels[i, row]
            w = cupy.exp(-u * u)
            total += w
            term = w * last
            for half in range(5):
                term += jit.shfl_down_sync(0xFFFFFFFF, term, cupy.uint32(16 >> half))
            if node == 0:
                out[i, order[i, entry]] = term


@rawkernel
def to_rows(x: Array, origin: Array, polynomials: Array, out: Array) -> None:
    """A thread has one row. `polynomials` is (samples, sums, cells, 8)."""
    i, k = _thread() // x.shape[1], _thread() % x.shape[1]
    if i < x.shape[0]:
        position = x[i, k] * (NODES / WIDTH)
        cell = cupy.int64(cupy.floor(position) - origin[i, 0] * (NODES / WIDTH)) + NODES
        u = position - cupy.floor(position) - 0.5
        for number in range(cupy.int64(out.shape[0])):
            value = 0.0
            for power in range(8):
                value = value * u + polynomials[i, number, cell, 7 - power]
            out[number, i, k] = value


# All pairs.


@device_rawkernel
def _square(x: Array, i: int, j: int, k: int) -> float:
    """The squared distance between two rows of `x`, which is (coordinates, samples, n)."""
    square = (x[0, i, k] - x[0, i, j]) * (x[0, i, k] - x[0, i, j])
    if x.shape[0] > 1:  # Even an empty loop would take as long as all the rest.
        for axis in range(1, x.shape[0]):
            square += (x[axis, i, k] - x[axis, i, j]) * (x[axis, i, k] - x[axis, i, j])
    return square


@rawkernel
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
    """A thread has one of `rows`, and walks over all. `out` is (7, samples, rows).

    It gets the sums of w, w M_jk, w w, w w M, w f, w² M_kk and w², as in `RowSums`; the second
    and third only if it `leaves_out` the own row. The nearest other then has a weight of 1.
    """
    i, own = _thread() // out.shape[2], _thread() % out.shape[2]
    if i < out.shape[1]:
        j, n, nearest = cupy.int32(rows[0, own]), cupy.int32(count[i, 0]), 0.0
        if leaves_out:
            nearest = cupy.inf
            for k in range(n):
                nearest = nearest if k == j else min(nearest, _square(x, i, j, k))
        total, wM, ww, wwM, wf, w2M, w2, below = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for k in range(n):
            w, M = cupy.exp(0.5 * (nearest - _square(x, i, j, k))), diagonal[i, k]
            if leaves_out:
                w, differs = 0.0 if k == j else w, levels[i, k] != levels[i, j]
                wM += w * (-cupy.float64(differs) if nominal else min(M, diagonal[i, j]))
                ww += w * total
            if nominal:
                below = total if levels[i, k] == k else below
            wwM += w * (-below if nominal else M * total)
            total += w
            wf += w * factor[i, k]
            w2M += w * w * M
            w2 += w * w
        out[0, i, own] = total
        out[1, i, own] = wM
        out[2, i, own] = 2 * ww
        out[3, i, own] = 2 * wwM
        out[4, i, own] = wf
        out[5, i, own] = w2M
        out[6, i, own] = w2


# Slices, as in `Numerics.slice_sums`. A key has a line, a slice and a level, from the top down. A
# line is one cut of one sample.


@rawkernel
def slice_keys(
    ranks: Array, levels: Array, count: Array, widths: Array, offsets: Array, bits: int, keys: Array
) -> None:
    """A thread has one row of one line. `keys` is (lines, n), and a level has so many `bits`."""
    n = cupy.int64(keys.shape[1])
    line, k = _thread() // n, _thread() % n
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
    line, walk = _thread() // out.shape[3], _thread() % out.shape[3]
    if line < keys.shape[0]:
        i, cut, first = line // out.shape[2], line % out.shape[2], walk * WALK
        n, start, stop, lowest, share = count[i, 0], first, first, first, 0.0
        rows, slices, alone, distance, differing = 0.0, 0.0, 0.0, 0.0, 0.0
        for k in range(first, min(first + WALK, n)):
            key, label = keys[line, k], keys[line, k] >> bits
            if k == stop:
                start = _bisect(keys, line, 0 if k == first else k, k, label << bits, False)
                reach = 1
                while k + reach < n and keys[line, k + reach] >> bits == label:
                    reach *= 2
                stop = _bisect(keys, line, k, min(k + reach, n), (label + 1) << bits, False)
                share = 1 / max(stop - start - 1, 1)
            if k == first or key != keys[line, k - 1]:
                lowest = _bisect(keys, line, start if k == first else k, k, key, False)
            level = key - (label << bits)
            if stop - start > 1:
                rows += 1
                slices += 1 if k == start else 0
                distance += share * level * (2 * k + 1 - start - stop)
                differing += share * (lowest - start)
            else:
                alone += weights[i, _bisect(levels, i, 0, n, level, False)]
        out[0, i, cut, walk] = rows
        out[1, i, cut, walk] = slices
        out[2, i, cut, walk] = alone
        out[3, i, cut, walk] = distance
        out[4, i, cut, walk] = differing
