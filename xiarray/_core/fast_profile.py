"""The fast path: the mean of the profile g, from its values at a few nodes.

Under the Gaussian kernel g is smooth. We walk along the x axis in panels, evaluate g at each
panel's Chebyshev nodes, and sum the interpolant over the panel's rows. A panel that fails the
error check is tried again narrower; one with few distinct points is evaluated at those points.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .._backend import Array, Arrays, Backend
from .._inputs.samples import Sample
from .chebyshev import Chebyshev
from .panels import Line, Window, cut_ends, cut_segments, find_window, kernel_reach, segment_ends
from .ranks import Response

_WIDEST_PANEL = 20.0  # In bandwidths, like all widths here.
# With fixed shapes, a sample this small costs less whole, in wider panels, than cut into windows.
_SMALL = 4096


class _Thresholds(NamedTuple):
    """Sums over the thresholds below each row, in the order of y, and below the end."""

    below: Array | None  # How many there are; `None` if each row has its own.
    pulls: Array  # Their sum of (F - level) / n.
    level: Array
    constant: Array  # The mean of (F - level)² over all thresholds.


class _Sources(NamedTuple):
    """Rows in the order of y. F(t | x) is constant from each to the next."""

    values: Array
    mass: Array  # The share of thresholds from this row to the next.
    pull: Array  # Their sum of (F - level) / n.
    level: Array
    rest: Array  # The part of g that does not depend on x.
    length: Array


def fast_mean_profile(
    be: Backend, sample: Sample, line: Line, response: Response, *, concentration: bool = False
) -> Arrays:
    """The mean over the rows of each result of `exact_profile`. `line` is in the order of y."""
    xp, (samples, n) = be.xp, line.order.shape
    count, spread = response.count, response.spread
    tolerance = 1e-9 if be.has_float64 else 3e-7
    whole = n <= _SMALL and not be.can_read
    nodes, width = (32, 8.0) if whole else _panel_plan(be, n)
    reach, rule = kernel_reach(be, spread, tolerance), Chebyshev.of(be, nodes)
    thresholds, (edges, segments) = be.loops.together(
        n,
        lambda: _thresholds(be, sample, response),
        lambda: cut_ends(be, line, nodes) if whole else cut_segments(be, line, width, nodes),
    )

    def segment(number: Any) -> Array:
        first, last = segment_ends(be, edges, number)
        window = None if whole else find_window(be, line, first, last, reach)
        near = _sources(be, sample, line, thresholds, count, window)
        del window
        return _walk(
            be, line, rule, near, first, last, count, width, tolerance * spread, concentration
        )

    nothing = be.full((samples, 1 + concentration), 0.0)
    means = be.loops.reduce(segments, segment, xp.add, nothing, samples * n)
    coefficient = xp.maximum(means[:, :1], 0.0) / spread
    return (coefficient, means[:, 1:] * count) if concentration else (coefficient,)


def _thresholds(be: Backend, sample: Sample, response: Response) -> _Thresholds:
    xp, count = be.xp, response.count
    # Expanding (F(t | x) - F)² cancels. In float32, or if y is nearly constant for so many rows,
    # we spend one more pass to measure both from F's mean.
    cancels = response.spread < (sample.y.shape[-1] * 1e-8 if be.has_float64 else 1.0)
    level = xp.where(cancels, sample.mean(be, response.cdf), 0.0)
    excess = sample.masked(be, (response.cdf - level) / count)
    constant = be.total(excess * excess) * count
    pulls = be.cumsum(excess, initial=True)
    if not response.ranking.tied:
        return _Thresholds(None, pulls, level, constant)
    below = sample.rows_before(be, xp.concat([response.ranking.start, sample.count], axis=-1))
    return _Thresholds(below, be.take(pulls, below), level, constant)


def _sources(
    be: Backend,
    sample: Sample,
    line: Line,
    thresholds: _Thresholds,
    count: Array,
    window: Window | None,
) -> _Sources:
    """The rows of a window, or with `None` of the whole sample."""

    def chosen(array: Array) -> Array:
        return array if window is None else be.take(array, window.rows)

    below, pulls, level, constant = thresholds
    if below is None:
        below = sample.rows_before(be, None if window is None else window.rows)
    else:
        below = chosen(below)
    pulls = chosen(pulls)
    rest = constant + level * (level * be.to_real(below[:, :1]) / count + 2 * pulls[:, :1])
    mass, pull = be.to_real(below[:, 1:] - below[:, :-1]) / count, pulls[:, 1:] - pulls[:, :-1]
    del below, pulls
    length = sample.count if window is None else window.length
    return _Sources(chosen(line.rows)[:, :-1], mass, pull, level, rest, length)


def _panel_plan(be: Backend, n: int) -> tuple[int, float]:
    """The nodes of a panel, and the width at which it usually passes the error check."""
    # Noise roughens g less, and a panel can be wider, the more rows there are.
    width = min(1.25 * n**0.14, 3.8 * n**0.06)
    # The host gains from the least arithmetic; elsewhere, fewer steps are worth more nodes.
    return (20, width) if be.on_host else (44, min(2.2 * width, _WIDEST_PANEL))


def _walk(
    be: Backend,
    line: Line,
    rule: Chebyshev,
    near: _Sources,
    start: Array,
    end: Array,
    count: Array,
    width: float,
    tolerance: Array,
    concentration: bool,
) -> Array:
    """The share of the mean profile that comes from points `start` to `end`."""
    xp, few = be.xp, rule.nodes.shape[-1]
    far_end = be.take(line.points, end - 1)

    def step(state: Arrays) -> Arrays:
        first, width, total = state
        active = first < end
        left = be.take(line.points, xp.minimum(first, end - 1))
        # Equal panels over what remains, so that no sliver is left at the end.
        remaining = far_end - left
        panels = xp.ceil(remaining / width)
        last = be.sorting.searchsorted(
            line.points, left + remaining / xp.maximum(panels, 1.0), "right"
        )
        last = xp.where(panels <= 1, end, xp.minimum(last, end))
        direct = last - first <= few
        last = xp.where(direct, xp.minimum(first + few, end), last)
        half = (be.take(line.points, last - 1) - left) / 2

        slots = xp.minimum(first + be.places(few + 1), last)
        rows_before = be.to_real(be.take(line.starts, slots)) / count
        own_points = be.take(line.points, xp.minimum(slots[:, :-1], last - 1)) - left
        nodes = xp.where(direct, own_points, half * (1 + rule.nodes))
        # Measured from the panel, the nodes keep their digits however far out it lies.
        local = near._replace(values=near.values - left, length=xp.where(active, near.length, 0))
        values = _profile(be, local, nodes, count, concentration)
        part = be.dot(values, (rows_before[:, 1:] - rows_before[:, :-1])[:, None, :])

        accepted = direct
        if be.loops.maybe(~direct):
            sums = (
                _panel_moments(be, line, first, xp.where(direct, first, last), left, half, few + 4)
                / count
            )
            coefficients = be.numerics.matmul(values, rule.transform)
            part = xp.where(direct, part, be.dot(coefficients, sums[:, None, :few]))
            excess = _error_over_allowance(be, coefficients, sums, tolerance)
            accepted = direct | (excess <= 1)
            # The error falls steeply with the width; aim a little under the allowance.
            factor = be.clip(0.9 * xp.where(excess < xp.inf, excess, xp.inf) ** -0.075, 0.3, 2.0)
            width = xp.where(direct, width, xp.minimum(2 * half * factor, _WIDEST_PANEL))
        accepted = accepted & active
        return xp.where(accepted, last, first), width, total + xp.where(accepted, part, 0.0)

    # Where the points crowd at one end, g turns sharply and a full-width try would be wasted.
    near_end, median = be.take(line.points, start), be.take(line.points, (start + end - 1) // 2)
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
    be: Backend, line: Line, first: Array, last: Array, left: Array, half: Array, wanted: int
) -> Array:
    xp, samples = be.xp, first.shape[0]
    longest = be.loops.largest(last - first)
    length = be.loops.tile_length(
        longest if be.can_read else math.ceil(line.order.shape[-1] ** 0.75), 4 * samples
    )

    def add_tile(number: Any, sums: Array) -> Array:
        slots = xp.minimum(first + number * length + be.places(length + 1), last)
        rows_before = be.take(line.starts, slots)
        mass = be.to_real(rows_before[:, 1:] - rows_before[:, :-1])
        positions = (be.take(line.points, slots[:, :-1]) - left) / half - 1
        return sums + be.numerics.chebyshev_sums(xp.where(mass > 0, positions, 0.0), mass, wanted)

    return be.loops.fold(
        (longest + length - 1) // length, add_tile, be.full((samples, wanted), 0.0)
    )


def _profile(be: Backend, near: _Sources, nodes: Array, count: Array, concentration: bool) -> Array:
    """g at the nodes, and if asked the concentration over n: (samples, 1 or 2, nodes)."""
    xp, zeros = be.xp, be.xp.zeros_like(nodes)

    def scan(start: Array, squares: bool) -> Arrays:
        rows = near.values, near.mass, near.pull
        return be.numerics.running_gaussian_sums(rows, near.length, nodes, start, squares=squares)

    (start,) = be.loops.when(
        near.level > 0, lambda: (-near.level * scan(zeros, False)[0],), (zeros,)
    )
    last, squares, products, weight_squares = scan(start, concentration)
    total = last - start
    profile = (squares / total - 2 * products) / total + near.rest
    if concentration:
        return xp.stack([profile, weight_squares / total**2 / count], axis=1)
    return profile[:, None, :]
