"""The mean of a smooth function of x over the rows, from its values at a few nodes.

We move along the x axis in panels, evaluate the function at each panel's Chebyshev nodes, and sum
the interpolant over the panel's rows. A panel that fails the error check is tried again narrower.
One with few distinct points is evaluated at those points.
"""

import math
from typing import Any, NamedTuple

from ...._backend import Array, Arrays, Backend
from ...base.sorted_x import SortedX
from ..engine import Engine
from ..sums import SmoothFormulas
from .nodes import Chebyshev
from .running_sums import Sources, Thresholds
from .segments import Segment, batch_segments, cut_ends, cut_segments, kernel_reach

# In bandwidths, like all widths here. Wider panels are fewer, but a failed one wastes its work.
# This and the constants of `_panel_sizes` were set by timing normal and heavy-tailed x on a CPU.
_WIDEST_PANEL = 20.0
# Where steps are expensive, a sample this small costs less whole than cut into segments.
_SMALL = 4096


def interpolated_mean(
    engine: Engine, formulas: SmoothFormulas, squares: bool, rows: Array | None
) -> Array:
    """`Engine.mean`, as (samples, formulas). With a mask of `rows`, only their terms are added."""
    be, sample, sorted_x = engine.be, engine.sample, engine.points()
    targets = sorted_x if rows is None else sorted_x.only(be, rows)
    samples, n = sorted_x.order.shape
    # A tenth of the 1e-8 that is promised, since the check is an estimate.
    tolerance = 1e-9 if be.has_float64 else 3e-7
    whole, nodes, width = _panel_sizes(be, samples, n)
    reach, rule = kernel_reach(be, engine.S, tolerance), Chebyshev.of(be, nodes)
    count = be.to_real(sample.count)
    panels = _Panels(be, targets, rule, formulas, squares, count, width, tolerance * engine.S)

    def cut() -> tuple[Array, Any]:
        return cut_ends(be, targets, nodes) if whole else cut_segments(be, targets, width, nodes)

    thresholds, (edges, segments) = be.loops.together(n, lambda: Thresholds.of(engine), cut)

    def between(ends: Array) -> Array:
        segment = None if whole else Segment.of(be, sorted_x, targets, ends, reach)
        near = thresholds.sources(be, sample, sorted_x, segment)
        del segment
        return panels.sum(near, ends[:, :1], ends[:, 1:])

    def of_segment(number: Any) -> Array:
        return between(be.take(edges, be.arange(2) + number))

    if _takes_batches(be, samples, n) and not whole:
        batches = batch_segments(be, sorted_x, targets, edges[:, : segments + 1], reach)
        return sum(be.xp.sum(between(ends), axis=0, keepdims=True) for ends in batches)
    nothing = be.full((samples, len(formulas)), 0.0)
    return be.loops.reduce(segments, of_segment, be.xp.add, nothing, samples * n)


def _takes_batches(be: Backend, samples: int, n: int) -> bool:
    """On a device, the calls for one segment would take longer than its arithmetic."""
    return samples == 1 and be.can_read and not be.on_host and n < be.loops.tile


def _panel_sizes(be: Backend, samples: int, n: int) -> tuple[bool, int, float]:
    """Whether to go without segments; a panel's nodes; and the width at which it usually passes."""
    # Long work on the host gains from the least arithmetic; elsewhere, from fewer steps.
    is_long = be.on_host and samples * n > 4 * _SMALL
    if n <= (_SMALL // 2 if be.on_host else _SMALL) and not is_long:
        return (True, 48, 15.0) if be.can_read else (True, 32, 8.0)
    if _takes_batches(be, samples, n):  # A panel that fails costs its whole batch another turn.
        return False, 44, 8.0
    # With more rows the sums are less noisy along x, so a panel can be wider.
    width = min(1.25 * n**0.14, 3.8 * n**0.06)
    return (False, 28, 1.38 * width) if is_long else (False, 44, min(2.4 * width, _WIDEST_PANEL))


class _Panels(NamedTuple):
    """What the panels of all segments share."""

    be: Backend
    targets: SortedX
    rule: Chebyshev
    formulas: SmoothFormulas
    squares: bool
    n: Array
    width: float  # Of the first panel of a segment.
    tolerance: Array

    def sum(self, near: Sources, start: Array, end: Array) -> Array:
        """The part of the means, (samples, formulas), that comes from points `start` to `end`."""
        be, targets, rule, formulas, squares, n, usual_width, tolerance = self
        xp, points, few = be.xp, targets.points, rule.nodes.shape[-1]
        far_end = be.take(points, end - 1)

        def step(state: Arrays) -> Arrays:
            first, width, total = state
            active = first < end
            left = be.take(points, xp.minimum(first, end - 1))
            # Equal panels over what remains, so that no sliver is left at the end.
            remaining = far_end - left
            panels = xp.ceil(remaining / width)
            right = left + remaining / xp.maximum(panels, 1.0)
            last = be.sorting.searchsorted(points, right, "right")
            last = xp.where(panels <= 1, end, xp.minimum(last, end))
            direct = last - first <= few
            last = xp.where(direct, xp.minimum(first + few, end), last)
            half = (be.take(points, last - 1) - left) / 2

            interpolates = be.loops.maybe(~direct)
            count = few if interpolates else be.loops.capacity(last - first, few)
            slots = xp.minimum(first + be.arange(count + 1), last)
            rows_before = be.to_real(be.take(targets.starts, slots)) / n
            nodes = be.take(points, xp.minimum(slots[:, :-1], last - 1)) - left
            nodes = xp.where(direct, nodes, half * (1 + rule.nodes)) if interpolates else nodes
            # Measured from the panel, the nodes keep their digits however far out it lies.
            local = near._replace(x=near.x - left, length=xp.where(active, near.length, 0))
            sums = local.sums_at(be, nodes, squares)
            values = xp.stack([formula(be, sums) for formula in formulas], axis=1)
            part = be.dot(values, (rows_before[:, 1:] - rows_before[:, :-1])[:, None, :])

            accepted = direct
            if interpolates:
                stop = xp.where(direct, first, last)
                moments = _panel_moments(be, targets, first, stop, left, half, few + 4) / n
                coefficients = be.numerics.matmul(values, rule.transform)
                part = xp.where(direct, part, be.dot(coefficients, moments[:, None, :few]))
                excess = _error_over_allowance(be, coefficients[:, 0, :], moments, tolerance)
                accepted = direct | (excess <= 1)
                # The error falls steeply with the width; aim a little under the allowance.
                factor = 0.9 * xp.where(excess < xp.inf, excess, xp.inf) ** -0.075
                next_width = xp.minimum(2 * half * be.clip(factor, 0.3, 2.0), _WIDEST_PANEL)
                width = xp.where(direct, width, next_width)
            accepted = accepted & active
            return xp.where(accepted, last, first), width, total + xp.where(accepted, part, 0.0)

        # Where the points crowd at one end, the sums turn sharply and a full width would fail.
        near_end, median = be.take(points, start), be.take(points, (start + end - 1) // 2)
        crowded = xp.abs(2 * median - near_end - far_end) > 0.9 * (far_end - near_end)
        first_width = xp.where(crowded, usual_width / 3, be.full(start.shape, usual_width))
        state = start, first_width, be.full((start.shape[0], len(formulas)), 0.0)
        return be.loops.while_any(lambda state: state[0] < end, step, state)[2]


def _error_over_allowance(
    be: Backend, coefficients: Array, moments: Array, tolerance: Array
) -> Array:
    """The error check: the terms that a panel's series lacks, against its part of the tolerance.

    Each missing term is a coefficient, smaller than the last ones found, times the sum of its
    polynomial over the panel's rows. For that we take the size of the last `moments`. Both arrays
    are (samples, degrees).
    """
    xp, share = be.xp, moments[:, :1]
    sizes = xp.abs(coefficients)
    last, earlier = be.sum(sizes[:, -2:]), be.sum(sizes[:, -6:-4])
    decay = xp.sqrt(xp.minimum(last / xp.maximum(earlier, be.tiny), 1.0))
    next_terms = last * xp.maximum(decay, 0.1)
    typical_sum = xp.sqrt(be.sum(moments[:, -8:] ** 2) / 8)
    rounding = 2 * be.eps * share
    return next_terms * typical_sum / (tolerance * xp.sqrt(share) + rounding)


def _panel_moments(
    be: Backend, sorted_x: SortedX, first: Array, last: Array, left: Array, half: Array, wanted: int
) -> Array:
    """The sums of Chebyshev's polynomials over the rows of a panel, as (samples, wanted).

    The panel holds points `first` to `last`, and covers twice `half` from `left` on.
    """
    xp, samples = be.xp, first.shape[0]
    longest = be.loops.largest(last - first)
    length = be.loops.tile_length(
        longest if be.can_read else math.ceil(sorted_x.order.shape[-1] ** 0.75), 4 * samples
    )

    def add_tile(number: Any, sums: Array) -> Array:
        slots = xp.minimum(first + number * length + be.arange(length + 1), last)
        rows_before = be.take(sorted_x.starts, slots)
        rows = be.to_real(rows_before[:, 1:] - rows_before[:, :-1])
        positions = (be.take(sorted_x.points, slots[:, :-1]) - left) / half - 1
        return sums + be.numerics.chebyshev_sums(xp.where(rows > 0, positions, 0.0), rows, wanted)

    tiles = (longest + length - 1) // length
    return be.loops.fold(tiles, add_tile, be.full((samples, wanted), 0.0))
