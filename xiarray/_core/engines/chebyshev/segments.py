"""Cut the x axis into segments, and find the rows within the Gaussian kernel's reach of each."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

from ...._backend import Array, Arrays, Backend
from ...base.sorted_x import SortedX

# Sparse cells are joined into one segment, unless one has more rows than this: weighing them on
# points out of their reach would cost more than another segment. Set by timing lattices on NumPy.
_MANY_ROWS = 4096
# The segments of a batch differ in their rows by at most the first factor, unless the batch fills
# under one part in the second of a tile. Both trade wasted arithmetic against calls, which
# bench/device_calls.py counts.
_LENGTH_RATIO, _SMALL_BATCH = 8, 2


class Segment(NamedTuple):
    """A stretch of the x axis, and the rows that weigh on it."""

    left: Array
    right: Array
    rows: Array  # Ascending, then n at least once.
    length: Array  # How many of `rows` are not n.

    @classmethod
    def of(
        cls, be: Backend, sorted_x: SortedX, targets: SortedX, ends: Array, reach: Array
    ) -> Self:
        """For the points of `targets` between `ends`, (samples, 2), and the rows within `reach`."""
        xp, n = be.xp, sorted_x.order.shape[-1]
        occupied, left, right = _extent(be, targets, ends)
        if not be.can_read:
            # With fixed shapes, one pass over all rows is cheaper than a sort as long as them.
            near = (sorted_x.rows >= left - reach) & (sorted_x.rows <= right + reach) & occupied
            rows = be.sorting.positions(near[:, :n], xp.full_like(ends[:, :1], n))
            return cls(left, right, rows, be.count(near))
        low, high = _in_reach(be, sorted_x, occupied, left - reach, right + reach)
        positions = low + be.arange(be.loops.capacity(high - low, n) + 1)
        rows = xp.where(positions < high, be.take(sorted_x.order, xp.minimum(positions, n - 1)), n)
        rows = be.to_index(be.sorting.sort(xp.astype(rows, be.rank_dtype, copy=False)))
        return cls(left, right, rows, high - low)


def _extent(be: Backend, targets: SortedX, ends: Array) -> Arrays:
    """Whether there are points between `ends`; and the first of them and the last."""
    first, last = ends[:, :1], ends[:, 1:]
    outermost = (be.take(targets.points, position) for position in (first, last - 1))
    return last > first, *(be.xp.where(last > first, point, 0.0) for point in outermost)


def _in_reach(be: Backend, sorted_x: SortedX, occupied: Array, left: Array, right: Array) -> Arrays:
    """The first and the end of the sorted rows from `left` to `right`."""
    low = be.take(sorted_x.starts, be.sorting.searchsorted(sorted_x.points, left))
    high = be.take(sorted_x.starts, be.sorting.searchsorted(sorted_x.points, right, "right"))
    return low, be.xp.where(occupied, high, low)


def batch_segments(
    be: Backend, sorted_x: SortedX, targets: SortedX, edges: Array, reach: Array
) -> Iterator[Array]:
    """The ends of one sample's segments, in batches of (segments, 2) that go as so many samples.

    A batch is as long as the most rows that one of its segments reaches, so like ones go together.
    """
    xp, tile, done = be.xp, be.loops.tile, 0
    ends = xp.stack([edges[0, :-1], edges[0, 1:]], axis=-1)
    occupied, left, right = _extent(be, targets, ends)
    low, high = _in_reach(be, sorted_x, occupied, left - reach, right + reach)
    order = be.sorting.argsort((low - high).T)
    ends, rows = xp.take(ends, order[0, :], axis=0), be.take((high - low).T, order)
    while done < rows.shape[-1]:
        most = int(rows[0, done]) + 1
        alike = int(be.count(rows[:, done:] * _LENGTH_RATIO >= most)[0, 0])
        count = max(1, min(alike, 2 * tile // most), tile // (_SMALL_BATCH * most))
        yield ends[done : min(done + count, ends.shape[0]), :]
        done += count


def cut_segments(be: Backend, sorted_x: SortedX, width: float, few: int) -> tuple[Array, Any]:
    """The segments' edges among the points, (samples, segments + 1), and the most that any has.

    A segment is a cell `width` wide, or a stretch of cells with at most `few` points and few rows.
    """
    xp = be.xp
    # An edge at the median shares the core of a heavy-tailed sample between two threads.
    cell = xp.floor((sorted_x.points - be.take(sorted_x.points, sorted_x.size // 2)) / width)
    begins = be.sorting.changes(cell) & (be.arange(cell.shape[-1]) < sorted_x.size)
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
