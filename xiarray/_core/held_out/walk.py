"""Leave-one-out losses in near-linear time, for a scalar predictor on the scale of ranks.

A sum over the other rows is a sum over all rows, which is smooth in x, less the row's own term.
We take the sums at Chebyshev nodes and interpolate. Rows for which that is not accurate enough,
such as one that lies alone between two large ties, are not trusted.
"""

from __future__ import annotations

from functools import partial
from typing import Any

from ..._backend import Array, Arrays, Backend
from ..kernel.chebyshev import Chebyshev
from ..kernel.design import Design
from ..kernel.panels import cut_segments, find_window, kernel_reach, segment_ends, sort_x
from ..ranks.response import Response, centred_L
from .losses import NeighbourSums, no_losses, rank_bandwidth, stored

# Ranks are evenly dense but for ties, so one width serves. It resolves even a single tie.
_NODES = 44
_WIDTH = 8.0


def walked_losses(be: Backend, design: Design, response: Response) -> Arrays:
    """The losses (D.4), in the form of `no_losses`."""
    xp, L = be.xp, centred_L(be, design.sample, response)
    samples, n = L.shape
    sorted_x, rule = sort_x(be, design), Chebyshev.of(be, _NODES)
    tolerance = 4e-9 if be.has_float64 else 1e-5
    reach = kernel_reach(be, response.S, tolerance / 4)
    usual_weight = 2.5 * response.n * rank_bandwidth(response.n, 1)
    padded_L = xp.concat([L, xp.zeros_like(L[:, :1])], axis=-1)
    edges, segments = cut_segments(be, sorted_x, _WIDTH, 0)

    def segment(number: Any) -> Arrays:
        first, last = segment_ends(be, edges, number)
        window = find_window(be, sorted_x, sorted_x, first, last, reach)
        values, near_L = be.take(sorted_x.rows, window.rows), be.take(padded_L, window.rows)
        inside = (values >= window.left) & (values <= window.right) & (last > first)
        half = xp.maximum((window.right - window.left) / 2, 0.5)
        centred = values - (window.left + half)
        positions = xp.where(inside, centred / half, 0.0)
        stop = be.loops.largest(window.length)
        sums, own = _node_sums(be, rule, half * rule.nodes, centred, near_L, positions, stop)
        errors = be.total(xp.abs(be.numerics.matmul(sums, rule.transform[:, -2:])))

        # From here on only the segment's own rows matter; the slot past them is a spare.
        spare = xp.full_like(first, values.shape[-1] - 1)
        count = be.count(inside)
        capacity = be.loops.capacity(count, values.shape[-1])
        picked = be.sorting.positions(inside, spare)[:, :capacity]

        def finish(_: None, position: Array, own_L: Array, own_sum: Array) -> tuple[None, Arrays]:
            at_rows = xp.unstack(be.numerics.matmul(sums, rule.basis(be, position)), axis=1)
            others = NeighbourSums.without_own(at_rows, own_L, at_rows[1] - own_sum)
            error = _interpolation_error(errors, others, response.S)
            # Rows with few neighbours are few, so each may take more of the tolerance.
            allowed = tolerance * response.S * xp.maximum(usual_weight / others.w, 1.0)
            trusted = (others.w > 2) & (error <= allowed)
            return None, tuple(others.losses(be, trusted))

        arrays = tuple(be.take(array, picked) for array in (positions, near_L, own))
        length = be.loops.tile_length(picked.shape[-1], samples * _NODES)
        losses = be.loops.scan_tiles(finish, None, arrays, length, stop=be.loops.largest(count))[1]
        return (be.take(window.rows, picked), *losses)

    return be.loops.reduce(segments, segment, partial(stored, be), no_losses(be, samples, n))


def _node_sums(
    be: Backend, rule: Chebyshev, nodes: Array, x: Array, L: Array, positions: Array, stop: Any
) -> tuple[Array, Array]:
    """At each node the sums of w, w L, w², w² L and w_k w_l min(L_k, L_l), as (samples, 5, nodes).

    Also, for each row j, the sum of w_k (L_k - L_j) over the rows up to it, at its own position.
    """
    xp = be.xp

    def step(sums: Arrays, x: Array, L: Array, position: Array) -> tuple[Arrays, Arrays]:
        w = be.numerics.gaussian(x, nodes)
        wL = w * L[:, None, :]
        running_w, running_wL = be.cumsum(w), be.cumsum(wL)
        running_w += sums[0][..., None]
        running_wL += sums[1][..., None]
        w2L = be.dot(wL, w)
        sums = (
            running_w[..., -1],
            running_wL[..., -1],
            sums[2] + be.dot(w, w),
            sums[3] + w2L,
            sums[4] + 2 * be.dot(wL, running_w) - w2L,
        )
        del w, wL
        above = running_wL - running_w * L[:, None, :]
        return sums, (xp.sum(above * rule.basis(be, position), axis=1),)

    length = be.loops.tile_length(x.shape[-1], 2 * nodes.shape[0] * _NODES)
    zeros, arrays = (xp.zeros_like(nodes),) * 5, (x, L, positions)
    sums, (own,) = be.loops.scan_tiles(step, zeros, arrays, length, fills=(xp.inf, 0, 0), stop=stop)
    return xp.stack(sums, axis=1), own


def _interpolation_error(errors: Array, others: NeighbourSums, S: Array) -> Array:
    """How far the last Chebyshev coefficients of the five sums could move each row's loss."""
    w, wL, w2, w2L, all_pairs = (errors[:, i, :] for i in range(5))
    return (wL + S * w) / others.w + (all_pairs + w2L + S * w2) / abs(others.ww)
