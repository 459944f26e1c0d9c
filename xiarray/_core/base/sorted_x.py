"""One numeric predictor in ascending order."""

from typing import NamedTuple, Self

from ..._backend import Array, Backend
from .design import Design
from .ranks import sort_runs


class SortedX(NamedTuple):
    """A scalar predictor, in bandwidths, with its order and its distinct values, or points."""

    order: Array
    points: Array  # The distinct values, ascending, then infinity at least once.
    starts: Array  # How many rows lie before each point.
    size: Array  # How many points there are.

    @classmethod
    def of_points(cls, be: Backend, values: Array, counts: Array) -> Self:
        """For ascending `values`, (1, values), that stand for `counts` rows. It has no order."""
        begins, end = be.sorting.changes(values), be.full((1, 1), values.shape[-1], be.index)
        found = be.sorting.positions(begins, end)
        points = be.take(be.xp.concat([values, be.full((1, 1), be.xp.inf)], axis=-1), found)
        starts = be.take(be.cumsum(counts, initial=True), found)
        return cls(None, points, starts, be.count(begins))

    def stretched(self, factor: Array) -> Self:
        """For a bandwidth that is `factor` times narrower."""
        return self._replace(points=self.points * factor)

    def gaps(self, be: Backend) -> Array:
        """The distances from each point to the next; 0 past the last."""
        later = self.points[:, 1:]
        return be.xp.where(later < be.xp.inf, later - self.points[:, :-1], 0.0)


def sort_x(be: Backend, design: Design, with_order: bool = True) -> SortedX:
    """Sort the design's only coordinate. That is much quicker without the order."""
    xp, sample, order = be.xp, design.sample, None
    values = sample.masked(be, design.coordinates[0], xp.inf)
    infinity = be.full((values.shape[0], 1), xp.inf)
    if with_order:
        order, begins = sort_runs(be, sample, values)
        points = xp.concat([be.take(values, order), infinity], axis=-1)
    else:
        points = be.sorting.sort(xp.concat([values, infinity], axis=-1))
        begins = be.sorting.changes(points[:, :-1])
        begins = begins if be.loops.maybe(~begins) else None
    starts, size = sample.rows_before(be, be.arange(sample.y.shape[-1] + 1)), sample.count
    if begins is not None:
        begins = sample.masked(be, begins, False)
        starts, size = be.sorting.positions(begins, sample.count), be.count(begins)
        points = be.take(points, starts)
    return SortedX(order, points, starts, size)
