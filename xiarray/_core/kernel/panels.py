"""Cut the x axis into segments, and find the rows within the Gaussian kernel's reach of each."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..._backend import Array, Backend
from ..ranks.ordering import sort_runs
from .design import Design

# To weigh more rows than this on points out of their reach costs more than another segment.
_MANY_ROWS = 4096


class SortedX(NamedTuple):
    """A scalar predictor, in bandwidths, with its order and its distinct values."""

    rows: Array  # Its value in each row; infinite for padding and for one more row at the end.
    order: Array
    points: Array  # The distinct values, ascending, then infinity at least once.
    starts: Array  # How many rows lie before each point.
    size: Array  # How many points there are.

    @classmethod
    def of_points(cls, be: Backend, values: Array, counts: Array) -> SortedX:
        """For ascending values that each stand for some rows. It knows no single row."""
        begins, end = be.sorting.changes(values), be.full((1, 1), values.shape[-1], be.index)
        found = be.sorting.positions(begins, end)
        points = be.take(be.xp.concat([values, be.full((1, 1), be.xp.inf)], axis=-1), found)
        starts = be.take(be.cumsum(counts, initial=True), found)
        return cls(None, None, points, starts, be.count(begins))

    def stretched(self, factor: Array) -> SortedX:
        return self._replace(rows=self.rows * factor, points=self.points * factor)

    def only(self, be: Backend, rows: Array) -> SortedX:
        """With the points of the flagged rows; and the first point, if need be with no rows."""
        xp, first = be.xp, self.starts[:, :-1]
        places, n = be.places(first.shape[-1]), self.order.shape[-1]
        kept = be.take(rows, be.take(self.order, xp.minimum(first, n - 1))) & (places < self.size)
        starts = be.cumsum(xp.where(kept, self.starts[:, 1:] - first, 0), initial=True)
        kept = kept | (places == 0)
        found, size = be.sorting.counted_positions(kept, self.size)
        points, starts = be.take(self.points, found), be.take(starts, found)
        return self._replace(points=points, starts=starts, size=size)


def sort_x(be: Backend, design: Design) -> SortedX:
    xp, sample = be.xp, design.sample
    values = sample.masked(be, design.coordinates[0], xp.inf)
    order, begins = sort_runs(be, sample, values)
    infinity = be.full((values.shape[0], 1), xp.inf)
    points = xp.concat([be.take(values, order), infinity], axis=-1)
    starts, size = sample.rows_before(be), sample.count
    if begins is not None:
        begins = sample.masked(be, begins, False)
        starts, size = be.sorting.positions(begins, sample.count), be.count(begins)
        points = be.take(points, starts)
    return SortedX(xp.concat([values, infinity], axis=-1), order, points, starts, size)


def cut_segments(be: Backend, sorted_x: SortedX, width: float, few: int) -> tuple[Array, Any]:
    """Edges among the points, and the number of segments in the sample that has most.

    A segment is a cell `width` wide, or a stretch of cells with at most `few` points and few rows.
    """
    xp = be.xp
    # An edge at the median shares the core of a heavy-tailed sample between two threads.
    cell = xp.floor((sorted_x.points - be.take(sorted_x.points, sorted_x.size // 2)) / width)
    begins = be.sorting.changes(cell) & (be.places(cell.shape[-1]) < sorted_x.size)
    del cell
    edges, count = be.sorting.counted_positions(begins, sorted_x.size)
    if few:
        first = edges[:, :-1]
        rows = be.take(sorted_x.starts, edges)
        crowded = (edges[:, 1:] - first > few) | (rows[:, 1:] - rows[:, :-1] > _MANY_ROWS)
        kept = (be.sorting.changes(first // few) | crowded) & (first < sorted_x.size)
        edges, count = be.take(edges, be.sorting.positions(kept, count)), be.count(kept)
    return edges, be.loops.largest(count)


def cut_ends(be: Backend, sorted_x: SortedX, few: int) -> tuple[Array, int]:
    """Three segments, as from `cut_segments`: `few` points at each end, and the rest.

    The sparse ends are what fails the error check, so they go straight to direct evaluation.
    """
    xp = be.xp
    low = xp.minimum(sorted_x.size, few)
    high = xp.maximum(sorted_x.size - few, low)
    return xp.concat([xp.zeros_like(low), low, high, sorted_x.size], axis=-1), 3


def kernel_reach(be: Backend, S: Array, tolerance: float) -> Array:
    """The distance past which all rows together move a coefficient by under `tolerance`."""
    return be.xp.sqrt(-2 * be.xp.log(tolerance / 2 * be.xp.maximum(S, 1e-12)))


class Window(NamedTuple):
    """A segment's extent, and the rows that weigh on it."""

    left: Array
    right: Array
    rows: Array  # Ascending, then n at least once.
    length: Array  # How many of `rows` are not n.


def segment_ends(be: Backend, edges: Array, number: Any) -> tuple[Array, Array]:
    """The first point of a segment, and the one after its last."""
    ends = be.take(edges, be.places(2) + number)
    return ends[:, :1], ends[:, 1:]


def find_window(
    be: Backend, sorted_x: SortedX, targets: SortedX, first: Array, last: Array, reach: Array
) -> Window:
    """For the points `first` to `last` of `targets`."""
    xp, n = be.xp, sorted_x.order.shape[-1]
    occupied = last > first
    left = xp.where(occupied, be.take(targets.points, first), 0.0)
    right = xp.where(occupied, be.take(targets.points, last - 1), 0.0)
    if not be.can_read:
        # With fixed shapes, one pass over all rows is cheaper than a sort as long as them.
        near = (sorted_x.rows >= left - reach) & (sorted_x.rows <= right + reach) & occupied
        rows = be.sorting.positions(near[:, :n], xp.full_like(first, n))
        return Window(left, right, rows, be.count(near))
    search = be.sorting.searchsorted
    low = be.take(sorted_x.starts, search(sorted_x.points, left - reach))
    high = be.take(sorted_x.starts, search(sorted_x.points, right + reach, "right"))
    high = xp.where(occupied, high, low)
    places = low + be.places(be.loops.capacity(high - low, n) + 1)
    rows = xp.where(places < high, be.take(sorted_x.order, xp.minimum(places, n - 1)), n)
    rows = be.to_index(be.sorting.sort(xp.astype(rows, be.rank_dtype, copy=False)))
    return Window(left, right, rows, high - low)
