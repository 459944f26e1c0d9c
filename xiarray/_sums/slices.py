"""Sums within slices, which are the classes that come from cutting the ranks of x evenly."""

import math
from functools import partial
from typing import Any, NamedTuple

from .._backend import Array, Arrays, Backend
from .response import Response
from .summaries import ResponseMoments

# The sorted rows that one thread of a GPU walks along.
WALK = 32


class SliceSums(NamedTuple):
    """Sums over the rows that are not alone in their slice, each as (samples, widths).

    Each width is cut twice, half a slice apart, and the sums run over both cuts.
    """

    rows: Array
    slices: Array
    H: Array  # Of H_kk, which is what a row adds to n S.
    distance: Array  # Of half the mean distance between a row's rank in y and those of its slice.
    differing: Array  # Of half the share of its slice that has another y.


class Slices(NamedTuple):
    """The ranks of x and y, with the rows in the order of y. Widths are even numbers of rows."""

    be: Backend
    response: Response
    moments: ResponseMoments
    ranks: Array  # Twice the mid-rank of x, less that of the median. Tied rows stay together.

    def sums(self, widths: Array) -> SliceSums:
        """For `widths` of shape (samples, widths)."""
        rows = self.ranks, self.response.start, self.moments.H
        return self._sums(rows, widths, self.response.tied)

    def mean_lags(self, widths: Array) -> Array:
        """For each width, the mean distance in the ranks of x between two rows of one slice."""
        be, count = self.be, self.response.count
        is_row = be.arange(self.ranks.shape[-1]) < count
        ranks = be.sorting.sort(be.xp.where(is_row, self.ranks, count))
        sums = self._sums((ranks, ranks + count, be.to_real(is_row)), widths, tied=False)
        return sums.distance / sums.rows

    def labels(self, width: Array) -> Array:
        """Each row's slice in one cut. Padding gets a slice of its own, the last."""
        return slice_labels(self.be, self.ranks, self.response.count, width, width)

    def conditional_variance(self, width: Array) -> Array:
        """`RowValues.conditional_variance`, with each row's slice as its neighbours."""
        be, xp, labels = self.be, self.be.xp, self.labels(width)
        earlier = earlier_equals(be, labels)
        later = xp.flip(earlier_equals(be, xp.flip(labels, axis=-1)), axis=-1)
        others = earlier + later
        # A threshold that passes a row parts it from the later rows, and joins it to the earlier.
        passed = be.cumsum((later - earlier) / xp.maximum(others, 1.0))
        counted = be.count((others > 0) & (be.arange(labels.shape[-1]) < self.response.count))
        return self.response.at_thresholds(be, passed) / be.to_real(xp.maximum(counted, 1))

    def _sums(self, rows: tuple[Array, Array, Array], widths: Array, tied: bool) -> SliceSums:
        xp, count = self.be.xp, widths.shape[-1]
        both = xp.concat([widths, widths], axis=-1)
        offsets = xp.concat([widths, 2 * widths], axis=-1)
        sums = slice_sums(self.be, rows, self.response.count, both, offsets, tied)
        return SliceSums(*(each[:, :count] + each[:, count:] for each in sums))


def slice_labels(be: Backend, ranks: Array, count: Array, width: Array, offset: Array) -> Array:
    """Number from 0 the slices of `width` rows, where two rows are 2 apart in `ranks`.

    The ranks lie evenly about 0, and so do the cuts. An `offset` of `width` puts the middle of
    a slice there, and twice that a cut. The rows from `count` on get a last slice of their own.
    """
    xp, middle = be.xp, count // (2 * width) + 1
    labels = xp.sign(ranks) * ((xp.abs(ranks) + (offset - 1)) // (2 * width)) + middle
    return xp.where(be.arange(ranks.shape[-1]) < count, labels, 2 * middle + 1)


def slice_sums(
    be: Backend, rows: Arrays, count: Array, widths: Array, offsets: Array, tied: bool
) -> Arrays:
    """Five sums over the rows that share their slice, each as (samples, cuts).

    `rows` holds ranks as for `slice_labels`, ascending levels in 0..2n, and a weight for each
    level, which is 0 for padding. In a slice of m rows, each row adds 1, 1 / m and its weight.
    Each pair adds the distance of its levels, and 1 if they differ, both over m - 1. That last
    sum may be wrong if equal levels are not announced by `tied`.
    """
    if (loops := be.compiled(__name__, work_of_kernel(rows[0]))) is not None:
        tile_length = be.loops.tile_length(widths.shape[-1], rows[0].size)
        rows = tuple(a if len(a) == len(count) else a.repeat(len(count), 0) for a in rows)
        of_cuts = partial(loops.slice_sums, *rows, count)
        return be.loops.map_tiles(of_cuts, (widths, offsets), tile_length)
    if (kernels := be.kernels(__name__)) is not None:
        return _slice_sums_on_gpu(be, kernels, rows, count, widths, offsets)
    xp, sorting, (samples, n) = be.xp, be.sorting, rows[0].shape
    is_row = be.arange(n) < count
    order = sorting.argsort(xp.where(is_row, rows[0], count))
    ranks, levels, weights = (be.take(each, order)[:, None, :] for each in rows)

    def tile(width: Array, offset: Array) -> Arrays:
        labels = slice_labels(be, ranks, count[..., None], width[..., None], offset[..., None])
        shape, labels = labels.shape, xp.reshape(labels, (-1, n))
        each_cut = xp.reshape(xp.broadcast_to(levels, shape), (-1, n))
        ascending, begins = sorting.sort_within(labels, each_cut), sorting.changes(labels)
        start, stop = (xp.reshape(end, shape) for end in sorting.run_bounds(begins))
        others, earlier = be.to_real(stop - start - 1), be.to_real(be.arange(n) - start)
        counted = be.to_real((others > 0) & is_row[:, None, :])
        share, lower = counted / xp.maximum(others, 1.0), earlier
        if tied:
            first = sorting.run_bounds(begins | sorting.changes(ascending))[0]
            lower = be.to_real(xp.reshape(first, shape) - start)
        steps = be.to_real(xp.reshape(ascending, shape)) * (2 * earlier - others)
        each_row = be.sum(counted)[..., 0], be.sum(counted / (others + 1))[..., 0]
        return *each_row, be.dot(counted, weights), be.dot(share, steps), be.dot(share, lower)

    length = be.loops.tile_length(widths.shape[-1], samples * n)
    return be.loops.map_tiles(tile, (widths, offsets), length)


def _slice_sums_on_gpu(
    be: Backend, kernels: Any, rows: Arrays, count: Array, widths: Array, offsets: Array
) -> Arrays:
    """One sort for all the cuts of a tile, between two kernels."""
    xp, (samples, n) = be.xp, rows[0].shape
    ranks, levels, weights = xp.broadcast_arrays(*rows)
    bits, walks = (2 * n).bit_length(), math.ceil(n / WALK)

    def tile(widths: Array, offsets: Array) -> Arrays:
        cuts = widths.shape[-1]
        keys = be.empty((samples * cuts, n), be.index)
        cutting = ranks, levels, count, widths, offsets, bits
        kernels.launch("slice_keys", samples * cuts * n, *cutting, keys)
        keys = xp.reshape(be.sorting.sort(xp.reshape(keys, (1, -1))), keys.shape)
        sums = be.empty((5, samples, cuts, walks))
        summing = keys, levels, weights, count, bits
        kernels.launch("slice_sums", samples * cuts * walks, *summing, sums)
        return (be.sum(sums)[..., 0],)

    length = be.loops.tile_length(widths.shape[-1], samples * n)
    (sums,) = be.loops.map_tiles(tile, (widths, offsets), length)
    counted, slices, alone, distance, differing = xp.unstack(sums)
    return counted, slices, be.sum(weights) - alone, distance, differing


def earlier_equals(be: Backend, values: Array) -> Array:
    """For each of `values`, which count up from 0, how many before it are equal, as floats."""
    if (loops := be.compiled(__name__, work_of_kernel(values))) is not None:
        return loops.earlier_equals(values)
    order, begins = be.sorting.sort_runs(values)
    if begins is None:
        return be.full(values.shape, 0.0)
    first = be.sorting.run_bounds(begins)[0]
    return be.to_real(be.sorting.unsort(order, be.arange(values.shape[-1]) - first))


def work_of_kernel(rows: Array) -> int:
    """The kernel evaluations in the sums over these rows, as `Backend.compiled` counts work.

    A cheaper step passes this too, so that it uses Numba whenever those sums have loaded it.
    """
    return int(math.prod(rows.shape) * (rows.shape[-1] - 64))


def even_width(be: Backend, rows: Array) -> Array:
    """The nearest width that slices can have."""
    return 2 * be.to_index(be.xp.maximum(be.xp.round(rows / 2), 1.0))
