"""Who is near: by a sort on one axis, a tree on the host, or tiles of all distances."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..._backend import Array, Backend

# With more one-hot coordinates than this, a tree is slower than comparing all pairs.
MOST_INDICATORS = 256


class Axis(NamedTuple):
    """A column of one sample, (1, n): numbers, or with `levels` the codes of classes."""

    values: Array
    levels: int


def needs_all_pairs(be: Backend, levels: Sequence[int]) -> bool:
    return len(levels) > 1 and not (be.on_host and sum(levels) <= MOST_INDICATORS)


def tolerance(be: Backend) -> float:
    """Distances this close, relatively, are tied: rounding must not pick the neighbour."""
    return 1e-9 if be.has_float64 else 1e-5


class Space(NamedTuple):
    axes: Sequence[Axis]
    unit: Array  # A class's indicator is 0 or this.
    valid: Array | None

    def has_tree(self, be: Backend) -> bool:
        return self.valid is None and not needs_all_pairs(be, [axis.levels for axis in self.axes])

    def points(self, be: Backend) -> Array:
        """As (n, coordinates)."""
        columns = [
            be.to_real(be.to_index(values) == be.places(levels).T) * self.unit if levels else values
            for values, levels in self.axes
        ]
        return be.xp.concat(columns, axis=0).T

    def squared_distances(self, be: Backend, rows: Array) -> Array:
        """From each of `rows` to all, as (rows, n); infinite to itself and to padding."""
        own, squares = be.places(self.axes[0].values.shape[-1]) == rows.T, 0.0
        for values, levels in self.axes:
            at = be.take(values, rows).T
            squares += (
                be.to_real(values != at) * (2 * self.unit**2) if levels else (values - at) ** 2
            )
        return be.xp.where(own if self.valid is None else own | ~self.valid, be.xp.inf, squares)


class Line(NamedTuple):
    """One axis, sorted. The sure neighbours of a row are one stretch, within that of all tied."""

    order: Array
    start: Array  # The run of equal values around each place.
    stop: Array
    before: Array  # How many sure neighbours lie on each side.
    after: Array
    first: Array  # The stretch of those that are sure or tied, and of the row itself.
    end: Array

    @classmethod
    def of(cls, be: Backend, space: Space, k: int) -> Line:
        xp, ((values, levels),), valid = be.xp, space.axes, space.valid
        values, n = be.to_real(values), values.shape[-1]
        values = values if valid is None else xp.where(valid, values, xp.inf)
        order, places = be.sorting.argsort(values), be.places(n)
        values, count = be.take(values, order), n if valid is None else be.count(valid)

        def distances(others: Array) -> Array:
            gaps = xp.abs(be.take(values, be.clip(others, 0, n - 1)) - values)
            gaps = be.to_real(gaps > 0) if levels else gaps
            return xp.where((others >= 0) & (others < count) & (places < count), gaps, xp.inf)

        steps = be.places(k + 1).T
        left, right = distances(places - steps), distances(places + steps)
        radius = xp.min(xp.maximum(left, xp.flip(right, axis=0)), axis=0, keepdims=True)

        def within(flags: Array) -> Array:
            return xp.sum(be.to_index(flags[1:, :]), axis=0, keepdims=True)

        before, after = (within(side < radius * (1 - tolerance(be))) for side in (left, right))
        back, on = (within(side <= radius * (1 + tolerance(be))) for side in (left, right))
        start, stop = be.sorting.run_bounds(be.sorting.changes(values))
        first = be.take(start, xp.maximum(places - back, 0))
        end = be.take(stop, xp.minimum(places + on, n - 1))
        if levels:  # All other classes are equally far.
            first, end = xp.where(radius > 0, 0, first), xp.where(radius > 0, count, end)
        return cls(order, start, stop, before, after, first, end)
