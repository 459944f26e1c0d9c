"""The distinct values of y, and the weight of the threshold above each."""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, Backend
from ..sample import Sample, complete_sample
from .ordering import Ranking, rank


class Levels(NamedTuple):
    """The entries of y, ascending. A sparse column leaves out most of its zeros."""

    rows: Array  # The row of each entry.
    start: Array  # How many rows are smaller.
    size: Array  # At the last entry of each level, its rows; 0 elsewhere.
    stop: Array  # How many rows are no larger.
    count: Array
    nominal: bool = False

    @classmethod
    def of(cls, be: Backend, sample: Sample, ranking: Ranking) -> Levels:
        start, stop = (sample.rows_before(be, edge) for edge in (ranking.start, ranking.stop))
        is_last = ranking.stop == be.places(stop.shape[-1]) + 1
        size = be.xp.where(is_last, stop - start, 0)
        return cls(ranking.order, start, size, stop, sample.count, sample.nominal)

    def weights(self, be: Backend, strict: bool) -> Array:
        """The w_t of (Q.1): the rows of the level below the threshold; if `strict`, above it."""
        xp = be.xp
        if not strict:
            return xp.where(self.stop < self.count, self.size, 0)
        above = xp.concat([(self.stop - self.start)[:, 1:], self.stop[:, :1] * 0], axis=-1)
        return xp.where((self.size > 0) & (self.stop < self.count), above, 0)


def column_levels(be: Backend, values: Array, rows: Array | None = None, n: int = 0) -> Levels:
    """Of complete columns. With `rows`, `values` has only some of the zeros of `n` rows."""
    xp, sample = be.xp, complete_sample(be, be.orderable(values))
    levels = Levels.of(be, sample, rank(be, sample, sample.y))
    if rows is None:
        return levels
    absent, negative, zero = n - values.shape[-1], be.count(sample.y < 0), be.count(sample.y == 0)
    places = be.places(values.shape[-1])
    return Levels(
        be.take(rows, levels.rows),
        xp.where(places >= negative + zero, levels.start + absent, levels.start),
        xp.where(places == negative + zero - 1, levels.size + absent, levels.size),
        xp.where(places >= negative, levels.stop + absent, levels.stop),
        levels.count + absent,
    )
