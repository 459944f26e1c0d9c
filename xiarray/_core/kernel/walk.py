"""The walk: equation (3.2) from the profile g at a few nodes.

Under the Gaussian kernel g is smooth. We walk along the x axis in panels, evaluate g at each
panel's Chebyshev nodes, and sum the interpolant over the panel's rows. A panel that fails the
error check is tried again narrower; one with few distinct points is evaluated at those points.
"""

from __future__ import annotations

import math
from typing import Any

from ..._backend import Array, Arrays, Backend
from ..ranks.response import Response
from ..sample import Sample
from .chebyshev import Chebyshev
from .panels import SortedX, cut_ends, cut_segments, find_window, kernel_reach, segment_ends
from .running_profile import Sources, choose_sources, running_profile, sum_thresholds

_WIDEST_PANEL = 20.0  # In bandwidths, like all widths here.
# Where steps are dear, a sample this small costs less whole, in wider panels, than in windows.
_SMALL = 4096


def walked_mean(
    be: Backend,
    sample: Sample,
    sorted_x: SortedX,
    response: Response,
    targets: SortedX,
    concentration: bool,
) -> Arrays:
    """Equation (3.2), and if asked the mean of sum w² / W². The rows are in the order of y.

    Only the terms of `targets` are added.
    """
    xp, (samples, length) = be.xp, sorted_x.order.shape
    n, S = response.n, response.S
    tolerance = 1e-9 if be.has_float64 else 3e-7
    whole, nodes, width = _panel_plan(be, samples, length)
    reach, rule = kernel_reach(be, S, tolerance), Chebyshev.of(be, nodes)

    def cut() -> tuple[Array, Any]:
        return cut_ends(be, targets, nodes) if whole else cut_segments(be, targets, width, nodes)

    thresholds, (edges, segments) = be.loops.together(
        length, lambda: sum_thresholds(be, sample, response), cut
    )

    def segment(number: Any) -> Array:
        first, last = segment_ends(be, edges, number)
        window = None if whole else find_window(be, sorted_x, targets, first, last, reach)
        near = choose_sources(be, sample, sorted_x, thresholds, n, window)
        del window
        return _walk(be, targets, rule, near, first, last, n, width, tolerance * S, concentration)

    nothing = be.full((samples, 1 + concentration), 0.0)
    means = be.loops.reduce(segments, segment, xp.add, nothing, samples * length)
    Q = xp.maximum(means[:, :1], 0.0)
    return (Q / S, means[:, 1:] * n) if concentration else (Q / S,)


def _panel_plan(be: Backend, samples: int, n: int) -> tuple[bool, int, float]:
    """Whether to go without windows; a panel's nodes, and the width at which it usually passes."""
    # Long work on the host gains from the least arithmetic; elsewhere, from fewer steps.
    is_long = be.on_host and samples * n > 4 * _SMALL
    if n <= (_SMALL // 2 if be.on_host else _SMALL) and not is_long:
        return (True, 48, 15.0) if be.can_read else (True, 32, 8.0)
    # Noise roughens g less, and a panel can be wider, the more rows there are.
    width = min(1.25 * n**0.14, 3.8 * n**0.06)
    return (False, 28, 1.38 * width) if is_long else (False, 44, min(2.4 * width, _WIDEST_PANEL))


def _walk(
    be: Backend,
    sorted_x: SortedX,
    rule: Chebyshev,
    near: Sources,
    start: Array,
    end: Array,
    n: Array,
    width: float,
    tolerance: Array,
    concentration: bool,
) -> Array:
    """The part of Q_n that comes from points `start` to `end`."""
    xp, points, few = be.xp, sorted_x.points, rule.nodes.shape[-1]
    far_end = be.take(points, end - 1)

    def step(state: Arrays) -> Arrays:
        first, width, total = state
        active = first < end
        left = be.take(points, xp.minimum(first, end - 1))
        # Equal panels over what remains, so that no sliver is left at the end.
        remaining = far_end - left
        panels = xp.ceil(remaining / width)
        last = be.sorting.searchsorted(points, left + remaining / xp.maximum(panels, 1.0), "right")
        last = xp.where(panels <= 1, end, xp.minimum(last, end))
        direct = last - first <= few
        last = xp.where(direct, xp.minimum(first + few, end), last)
        half = (be.take(points, last - 1) - left) / 2

        in_panels = be.loops.maybe(~direct)
        targets = few if in_panels else be.loops.capacity(last - first, few)
        slots = xp.minimum(first + be.places(targets + 1), last)
        rows_before = be.to_real(be.take(sorted_x.starts, slots)) / n
        own_points = be.take(points, xp.minimum(slots[:, :-1], last - 1)) - left
        nodes = xp.where(direct, own_points, half * (1 + rule.nodes)) if in_panels else own_points
        # Measured from the panel, the nodes keep their digits however far out it lies.
        local = near._replace(x=near.x - left, length=xp.where(active, near.length, 0))
        g = running_profile(be, local, nodes, n, concentration)
        part = be.dot(g, (rows_before[:, 1:] - rows_before[:, :-1])[:, None, :])

        accepted = direct
        if in_panels:
            stop = xp.where(direct, first, last)
            sums = _panel_moments(be, sorted_x, first, stop, left, half, few + 4) / n
            coefficients = be.numerics.matmul(g, rule.transform)
            part = xp.where(direct, part, be.dot(coefficients, sums[:, None, :few]))
            excess = _error_over_allowance(be, coefficients, sums, tolerance)
            accepted = direct | (excess <= 1)
            # The error falls steeply with the width; aim a little under the allowance.
            factor = be.clip(0.9 * xp.where(excess < xp.inf, excess, xp.inf) ** -0.075, 0.3, 2.0)
            width = xp.where(direct, width, xp.minimum(2 * half * factor, _WIDEST_PANEL))
        accepted = accepted & active
        return xp.where(accepted, last, first), width, total + xp.where(accepted, part, 0.0)

    # Where the points crowd at one end, g turns sharply and a full-width try would be wasted.
    near_end, median = be.take(points, start), be.take(points, (start + end - 1) // 2)
    crowded = xp.abs(2 * median - near_end - far_end) > 0.9 * (far_end - near_end)
    first_width = xp.where(crowded, width / 3, be.full(start.shape, width))
    nothing = be.full((start.shape[0], 1 + concentration), 0.0)
    return be.loops.while_any(lambda state: state[0] < end, step, (start, first_width, nothing))[2]


def _error_over_allowance(be: Backend, coefficients: Array, sums: Array, tolerance: Array) -> Array:
    """The error check: the terms that a panel's series lacks, against its part of the tolerance.

    Each missing term is a coefficient, smaller than the last ones found, times the sum of its
    polynomial over the panel's rows, for which we take the size of such sums near the cut.
    """
    xp, share = be.xp, sums[:, :1]
    sizes = xp.abs(coefficients)
    last, earlier = be.total(sizes[..., -2:]), be.total(sizes[..., -6:-4])
    decay = xp.sqrt(xp.minimum(last / xp.maximum(earlier, be.tiny), 1.0))
    next_terms = xp.max(last * xp.maximum(decay, 0.1), axis=1)
    typical_sum = xp.sqrt(be.total(sums[:, -8:] ** 2) / 8)
    rounding = 2 * be.eps * share
    return next_terms * typical_sum / (tolerance * xp.sqrt(share) + rounding)


def _panel_moments(
    be: Backend, sorted_x: SortedX, first: Array, last: Array, left: Array, half: Array, wanted: int
) -> Array:
    xp, samples = be.xp, first.shape[0]
    longest = be.loops.largest(last - first)
    length = be.loops.tile_length(
        longest if be.can_read else math.ceil(sorted_x.order.shape[-1] ** 0.75), 4 * samples
    )

    def add_tile(number: Any, sums: Array) -> Array:
        slots = xp.minimum(first + number * length + be.places(length + 1), last)
        rows_before = be.take(sorted_x.starts, slots)
        rows = be.to_real(rows_before[:, 1:] - rows_before[:, :-1])
        positions = (be.take(sorted_x.points, slots[:, :-1]) - left) / half - 1
        return sums + be.numerics.chebyshev_sums(xp.where(rows > 0, positions, 0.0), rows, wanted)

    tiles = (longest + length - 1) // length
    return be.loops.fold(tiles, add_tile, be.full((samples, wanted), 0.0))
