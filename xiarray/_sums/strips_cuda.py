"""The kernels of `CudaStrips`."""

import math
from typing import Any

import cupy
from cupyx import jit

from .._backend import Array
from .._backend.sorting_cuda import bisect_row, device_rawkernel, rawkernel, thread
from .nodes import DENSITY, POWERS, REACH
from .strips import NODES, STRIP_SUMS, STRIP_THREADS

# From one node to that two bandwidths on, a weight changes by a ratio. At each further such step,
# the ratio itself is multiplied by this.
_FALL = math.exp(-4)

# What `strip_sums` keeps for each strip and node. The first six are also kept for each section,
# and are the fields of `SectionSums`. SPAN is the distance in y from the entry before the strip to
# its last. W_SPAN and LAST sum w times the distance to those two entries, and LAST2 is LAST for w².
W, WF, W_LEVEL, DISTANCES, W2, W2F, W_SPAN, LAST, LAST2, SPAN = range(STRIP_SUMS)


# `order`, `edges` and `firsts` are the `Entries`, and a strip has `length` of those.


@device_rawkernel
def _strip(edges: Array, firsts: Array, i: int, strip: int, length: int) -> tuple[int, ...]:
    """A strip's section; the entry before it, if the section has one; its start; and its end."""
    section = bisect_row(firsts, i, 0, cupy.int64(firsts.shape[1]), strip, True) - 1
    start = edges[i, section] + (strip - firsts[i, section]) * length
    stop = min(start + length, edges[i, section + 1])
    return section, max(start - 1, edges[i, section]), start, stop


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
    line, node = thread() // STRIP_THREADS, thread() % STRIP_THREADS
    i, strip = line // out.shape[1], line % out.shape[1]
    if i < out.shape[0] and strip < firsts[i, firsts.shape[1] - 1]:
        section, before, start, stop = _strip(edges, firsts, i, strip, length)
        at = origin[i, 0] + REACH * (section - 1 + node / NODES)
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
    """A thread has one node, and adds up its section. `out` is (SECTION_SUMS, samples, nodes).

    Each strip's W2 and LAST2 are replaced by those of all the strips before it.
    """
    i, own = thread() // out.shape[2], thread() % out.shape[2]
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
    warp, node = thread() // NODES, thread() % NODES
    i, strip = warp // strips.shape[1], warp % strips.shape[1]
    if i < strips.shape[0] and strip < firsts[i, firsts.shape[1] - 1]:
        section, before, start, stop = _strip(edges, firsts, i, strip, length)
        at = origin[i, 0] + REACH * (section - 1 + node / NODES)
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
    """A thread has one row. `polynomials` is (samples, sums, cells, powers)."""
    i, k = thread() // x.shape[1], thread() % x.shape[1]
    if i < x.shape[0]:
        position = x[i, k] * DENSITY
        cell = cupy.int64(cupy.floor(position) - origin[i, 0] * DENSITY) + NODES
        u = position - cupy.floor(position) - 0.5
        for number in range(cupy.int64(out.shape[0])):
            value = 0.0
            for power in range(POWERS):
                value = value * u + polynomials[i, number, cell, POWERS - 1 - power]
            out[number, i, k] = value
