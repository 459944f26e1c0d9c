"""Leave-one-out losses in near-linear time, for a scalar predictor on the scale of ranks.

A sum over the other rows is a sum over all rows, which is smooth in x, less the row's own term.
We take the sums at Chebyshev nodes and interpolate. Rows for which that is not accurate enough,
such as one that lies alone between two large ties, are then computed exactly.
"""

from __future__ import annotations

from typing import Any

from .._backend import Array, Arrays, Backend
from .chebyshev import Chebyshev
from .held_out import Losses, NeighbourSums, bandwidth, exact_losses
from .kernels import Design
from .panels import cut_segments, find_window, kernel_reach, make_line, segment_ends
from .ranks import Response

# Ranks are evenly dense but for ties, so one width serves. It resolves even a single tie.
_NODES = 44
_WIDTH = 8.0


def fast_losses(be: Backend, design: Design, response: Response, tail: Array) -> Losses:
    xp, sample, (samples, n) = be.xp, design.sample, tail.shape
    line, rule = make_line(be, sample, design.coordinates[0]), Chebyshev.of(be, _NODES)
    tolerance = 4e-9 if be.has_float64 else 1e-5
    reach = kernel_reach(be, response.spread, tolerance / 4)
    usual_weight = 2.5 * response.count * bandwidth(response.count, 1)
    tails = xp.concat([tail, xp.zeros_like(tail[:, :1])], axis=-1)
    edges, segments = cut_segments(be, line, _WIDTH, 0)

    def segment(number: Any) -> Arrays:
        first, last = segment_ends(be, edges, number)
        window = find_window(be, line, first, last, reach)
        values, row_tails = be.take(line.rows, window.rows), be.take(tails, window.rows)
        inside = (values >= window.left) & (values <= window.right) & (last > first)
        half = xp.maximum((window.right - window.left) / 2, 0.5)
        centred = values - (window.left + half)
        positions = xp.where(inside, centred / half, 0.0)
        sums, own = _node_sums(
            be,
            rule,
            half * rule.nodes,
            centred,
            row_tails,
            positions,
            be.loops.largest(window.length),
        )
        errors = be.total(xp.abs(be.numerics.matmul(sums, rule.transform[:, -2:])))

        # From here on only the segment's own rows matter; the slot past them is a spare.
        spare = xp.full_like(first, values.shape[-1] - 1)
        count = be.count(inside)
        picked = be.sorting.positions(inside, spare)[
            :, : be.loops.capacity(count, values.shape[-1])
        ]

        def finish(
            _: None, position: Array, own_tail: Array, own_sum: Array
        ) -> tuple[None, Arrays]:
            at_rows = be.numerics.matmul(sums, rule.basis(be, position))
            others = _without_own_term(at_rows, own_tail, own_sum)
            error = _interpolation_error(errors, others, response.spread)
            # Rows with few neighbours are few, so each may take more of the tolerance.
            allowed = tolerance * response.spread * xp.maximum(usual_weight / others.weight, 1.0)
            trusted = (others.weight > 2) & (error <= allowed)
            return None, tuple(others.losses(be, trusted))

        arrays = tuple(be.take(array, picked) for array in (positions, row_tails, own))
        length = be.loops.tile_length(picked.shape[-1], samples * _NODES)
        losses = be.loops.scan_tiles(finish, None, arrays, length, stop=be.loops.largest(count))[1]
        return (be.take(window.rows, picked), *losses)

    def store(stored: Arrays, result: Arrays) -> Arrays:
        return tuple(
            be.sorting.scatter(old, result[0], new)
            for old, new in zip(stored, result[1:], strict=True)
        )

    empty = tuple(be.full((samples, n + 1), 0, dtype) for dtype in (*[be.real] * 3, xp.bool))
    stored = be.loops.reduce(segments, segment, store, empty)

    doubtful = sample.masked(be, ~stored[-1][:, :n], False) & sample.usable
    if be.loops.maybe(doubtful):
        count = be.count(doubtful)
        rows = be.sorting.positions(doubtful, xp.full_like(count, n))[
            :, : be.loops.capacity(count, n)
        ]
        exact = exact_losses(be, design, tail, xp.minimum(rows, n - 1), be.loops.largest(count))
        stored = store(stored, (rows, *exact))
    return Losses(*(array[:, :n] for array in stored))


def _node_sums(
    be: Backend,
    rule: Chebyshev,
    nodes: Array,
    values: Array,
    tails: Array,
    positions: Array,
    stop: Any,
) -> tuple[Array, Array]:
    """At each node the sums of w, w L, w², w² L and w_k w_l min(L_k, L_l), as (samples, 5, nodes).

    Also, for each row j, the sum of w_k (L_k - L_j) over the rows up to it, at its own position.
    """
    xp = be.xp

    def step(sums: Arrays, value: Array, tail: Array, position: Array) -> tuple[Arrays, Arrays]:
        weight = be.numerics.gaussian(value, nodes)
        weighted_tail = weight * tail[:, None, :]
        running, running_tail = be.cumsum(weight), be.cumsum(weighted_tail)
        running += sums[0][..., None]
        running_tail += sums[1][..., None]
        square_tail = be.dot(weighted_tail, weight)
        sums = (
            running[..., -1],
            running_tail[..., -1],
            sums[2] + be.dot(weight, weight),
            sums[3] + square_tail,
            sums[4] + 2 * be.dot(weighted_tail, running) - square_tail,
        )
        del weight, weighted_tail
        above = running_tail - running * tail[:, None, :]
        return sums, (xp.sum(above * rule.basis(be, position), axis=1),)

    length = be.loops.tile_length(values.shape[-1], 2 * nodes.shape[0] * _NODES)
    zeros, arrays = (xp.zeros_like(nodes),) * 5, (values, tails, positions)
    sums, (own,) = be.loops.scan_tiles(step, zeros, arrays, length, fills=(xp.inf, 0, 0), stop=stop)
    return xp.stack(sums, axis=1), own


def _without_own_term(at_rows: Array, tail: Array, above: Array) -> NeighbourSums:
    weight, weighted_tail, squares, square_tail, all_pairs = (at_rows[:, i, :] for i in range(5))
    distance = 2 * above + tail * weight - weighted_tail
    with_own = (tail * weight + weighted_tail - distance) / 2
    return NeighbourSums(
        weight=weight - 1,
        tail=weighted_tail - tail,
        distance=distance,
        pairs=(weight - 1) ** 2 - (squares - 1),
        pair_tail=all_pairs - 2 * with_own + 2 * tail - square_tail,
        square_tail=square_tail - tail,
    )


def _interpolation_error(errors: Array, others: NeighbourSums, spread: Array) -> Array:
    """How far the last Chebyshev coefficients of the five sums could move each row's loss."""
    weight, tail, squares, square_tail, all_pairs = (errors[:, i, :] for i in range(5))
    linear, quadratic = tail + spread * weight, all_pairs + square_tail + spread * squares
    return linear / others.weight + quadratic / abs(others.pairs)
