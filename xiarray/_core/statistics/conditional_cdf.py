"""The kernel estimate F(t | x) at points of the user's choice."""

from ..._backend import Array, Arrays, Backend
from ..base.design import (
    NEGLIGIBLE,
    Design,
    Smoothing,
    relative_weights,
    squared_distances,
    weights,
)
from ..base.ranks import mid_rank
from ..base.sample import Sample
from ..base.scales import common_offset, finite_values, silverman, widened
from ..base.status import Flag


def conditional_cdf_at(
    be: Backend, sample: Sample, thresholds: Array, *extras: Array, smoothing: Smoothing
) -> Arrays:
    """F(t | x) of (K.1), as (samples, points, thresholds).

    `extras` holds each coordinate of the points, and then any bandwidths.
    """
    xp, (samples, n) = be.xp, sample.y.shape
    dimensions = len(sample.predictors)
    bandwidths = extras[dimensions:]
    rows, targets = [], []
    for number, values in enumerate(sample.predictors):
        at = be.orderable(extras[number])
        if not smoothing.classes[number]:
            if smoothing.rank_x:
                ascending = be.sorting.sort(values)
                values, at = (_ranked(be, sample, ascending, each) for each in (values, at))
            values = finite_values(be, sample, values, Flag.INFINITE_X)
            offset = common_offset(be, values)
            values, at = widened(be, values - offset), _difference(be, at, offset)
            p = smoothing.classes.count(False)
            h = bandwidths[number] if bandwidths else silverman(be, sample, values, p)
            values, at = (be.to_real(be.divide(each, h)) for each in (values, at))
            sample.status.flag(be, Flag.NARROW_BANDWIDTH, ~(h > 0))
        rows.append(values)
        targets.append(at)

    order = be.sorting.argsort(sample.y)
    design = Design(smoothing, tuple(rows), sample).reordered(be, order)
    below = be.sorting.searchsorted(be.take(sample.y, order), be.orderable(thresholds), "right")

    squares, weigh = squared_distances(be, design), weights(be, design)

    def tile(*at: Array) -> Arrays:
        if smoothing.kernel == "gaussian":
            w, found = relative_weights(be, squares(at))
            w = xp.where(found[..., None] & (w > NEGLIGIBLE), w, 0.0)
        else:
            w = weigh(at)
        running = be.cumsum(w, initial=True)
        positions = xp.broadcast_to(below[:, None, :], (*running.shape[:2], below.shape[-1]))
        up_to = xp.take_along_axis(running, positions, axis=-1)
        return (xp.matrix_transpose(up_to / running[..., -1:]),)

    length = be.loops.tile_length(targets[0].shape[-1], samples * max(n, below.shape[-1]))
    return (xp.matrix_transpose(be.loops.map_tiles(tile, tuple(targets), length)[0]),)


def _ranked(be: Backend, sample: Sample, ascending: Array, at: Array) -> Array:
    """The mid-rank that each of `at`, (samples, points), has among the `ascending` values."""
    below = be.sorting.searchsorted(ascending, at)
    up_to = sample.rows_before(be, be.sorting.searchsorted(ascending, at, "right"))
    return mid_rank(be, below, up_to, sample.count)


def _difference(be: Backend, values: Array, offset: Array) -> Array:
    """`values - offset` as floats, with integers kept exact and unsigned ones from wrapping."""
    xp = be.xp
    if be.is_float(values):
        return widened(be, values) - offset
    size = be.to_real(xp.maximum(values, offset) - xp.minimum(values, offset))
    return xp.where(values >= offset, size, -size)
