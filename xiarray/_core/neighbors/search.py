"""Nearest neighbours: by a sort on one axis, a tree on the host, or tiles of all distances."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..._backend import Array, Arrays, Backend

# With more one-hot coordinates than this, a tree is slower than comparing all pairs.
_MOST_INDICATORS = 256


class Axis(NamedTuple):
    """A column of one sample, (1, n): numbers, or with `levels` the codes of classes."""

    values: Array
    levels: int


def needs_all_pairs(be: Backend, levels: Sequence[int]) -> bool:
    return len(levels) > 1 and not (be.on_host and sum(levels) <= _MOST_INDICATORS)


def nearest(
    be: Backend, axes: Sequence[Axis], unit: Array, valid: Array | None, draws: Array
) -> Array:
    """The k nearest other rows of each row, as (k, n). A class's indicator is 0 or `unit`.

    `draws`, uniform on [0, 1) and of shape (k, n), choose evenly among ties.
    """
    # Distances this close, relatively, are tied: rounding must not pick the neighbour.
    tolerance = 1e-9 if be.has_float64 else 1e-5
    if len(axes) == 1:
        return _by_sorting(be, axes[0], valid, draws, tolerance)
    if valid is not None or needs_all_pairs(be, [axis.levels for axis in axes]):
        return _by_tiles(be, axes, unit, valid, draws, tolerance)
    columns = [
        be.to_real(be.to_index(values) == be.places(levels).T) * unit if levels else values
        for values, levels in axes
    ]
    return be.numerics.tree_neighbors(be.xp.concat(columns, axis=0).T, draws, tolerance)


def _by_sorting(
    be: Backend, axis: Axis, valid: Array | None, draws: Array, tolerance: float
) -> Array:
    """In sorted order, the rows that must be chosen are one stretch, within that of all tied."""
    xp, (k, n) = be.xp, draws.shape
    values = be.to_real(axis.values)
    values = values if valid is None else xp.where(valid, values, xp.inf)
    order, places = be.sorting.argsort(values), be.places(n)
    values, count = be.take(values, order), n if valid is None else be.count(valid)

    def distances(others: Array) -> Array:
        gaps = xp.abs(be.take(values, be.clip(others, 0, n - 1)) - values)
        gaps = xp.minimum(gaps, 1.0) if axis.levels else gaps
        return xp.where((others >= 0) & (others < count) & (places < count), gaps, xp.inf)

    steps = be.places(k + 1).T
    left, right = distances(places - steps), distances(places + steps)
    radius = xp.min(xp.maximum(left, xp.flip(right, axis=0)), axis=0, keepdims=True)

    def within(flags: Array) -> Array:
        return xp.sum(be.to_index(flags[1:, :]), axis=0, keepdims=True)

    before, after = (within(side < radius * (1 - tolerance)) for side in (left, right))
    back, on = (within(side <= radius * (1 + tolerance)) for side in (left, right))
    start, stop = be.sorting.run_bounds(be.sorting.changes(values))
    first = be.take(start, xp.maximum(places - back, 0))
    end = be.take(stop, xp.minimum(places + on, n - 1))
    if axis.levels:  # All other classes are equally far.
        first, end = xp.where(radius > 0, 0, first), xp.where(radius > 0, count, end)

    sure = before + after
    slots = be.random.choose_slots(sure[0, :], (end - first - 1)[0, :], be.take(draws, order))
    close, tied = places - before + slots, first + slots - sure
    found = xp.where(
        slots < sure,
        xp.where(close < places, close, close + 1),
        xp.where(tied < places - before, tied, tied + sure + 1),
    )
    neighbors = be.take(order, be.clip(found, 0, n - 1))
    return be.take(neighbors, be.sorting.unsort(order, places))


def _by_tiles(
    be: Backend,
    axes: Sequence[Axis],
    unit: Array,
    valid: Array | None,
    draws: Array,
    tolerance: float,
) -> Array:
    xp, (k, n) = be.xp, draws.shape
    rows = be.places(n)

    def search(own: Array, chances: Array, *targets: Array) -> Arrays:
        squares = sum(
            be.to_real(values != at.T) * (2 * unit**2) if levels else (values - at.T) ** 2
            for (values, levels), at in zip(axes, targets, strict=True)
        )
        taken = rows == own.T if valid is None else (rows == own.T) | ~valid
        found = []
        for slot in range(k):
            squares = xp.where(taken, xp.inf, squares)
            limit = xp.min(squares, axis=-1, keepdims=True) * (1 + 2 * tolerance)
            tied_so_far = be.cumsum(be.to_index(squares <= limit))
            tied = tied_so_far[:, -1:]
            pick = be.to_index(chances[slot, :, None] * be.to_real(tied))
            found.append(be.count(tied_so_far <= xp.minimum(pick, tied - 1)))
            taken = rows == found[-1]
        return (xp.concat(found, axis=-1).T,)

    arrays = rows, draws, *(axis.values for axis in axes)
    return be.loops.map_tiles(search, arrays, be.loops.tile_length(n, n))[0]
