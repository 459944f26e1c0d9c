"""A subsample of rows in chunks, which shows structure that is too fine for their grid."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

from ...._backend import Array, Arrays, Backend, Chunk
from ...base.sample import Sample, padded_sample
from .sketch import Sketches

# About so many rows are taken. An estimate on them has a standard error under 0.001.
SUBSAMPLE = 2**21
# A value with so many rows, and two marks in the sketch, is too common to take whole or not at all.
_COMMON = 64
_GOLDEN = (math.sqrt(5) - 1) / 2


class Selection(NamedTuple):
    """Which rows to take. They are chosen by a hash of x, so that ties stay together."""

    rate: Array
    most_rate: float  # The same, where shapes must be known before any value is.
    values: Array  # Of the sketch of x.
    is_common: Array

    @classmethod
    def of(cls, be: Backend, sketches: Sketches, most: int) -> Self:
        """`most` is that of `Rows`."""
        (values, rows, lossy), passed = sketches.x, be.cumsum(sketches.x.rows, initial=True)
        start, stop = be.sorting.run_bounds(be.sorting.changes(values))
        sizes = be.take(passed, stop) - be.take(passed, start)
        is_common = (~lossy | (stop - start > 1)) & (sizes >= _COMMON)
        rate = SUBSAMPLE / (be.sum(rows) + be.to_real(sketches.incomplete))
        return cls(rate, min(SUBSAMPLE / max(most, 1), 1.0), values, is_common)

    def rows_of(self, be: Backend, chunk: Chunk) -> Arrays:
        """A chunk's chosen x and y, and which of those count, each as (rows, 1)."""
        xp, (x, y, complete), n = be.xp, chunk, chunk.x.shape[-1]
        # The far digits of a logarithm are as good as random, whatever the scale of x.
        centre = be.to_real(self.values[:, self.values.shape[-1] // 2, None])
        hashes = xp.log(xp.abs(be.to_real(x) - centre)) * (_GOLDEN * 2**30)

        def by_position() -> Arrays:
            found = xp.minimum(be.sorting.searchsorted(self.values, x), self.values.shape[-1] - 1)
            is_common = be.take(self.is_common, found) & (be.take(self.values, found) == x)
            return (xp.where(is_common, be.arange(n, be.real) * _GOLDEN, hashes),)

        has_common = xp.any(self.is_common, axis=-1, keepdims=True)
        (hashes,) = be.loops.when(has_common & (self.rate < 1), by_position, (hashes,))
        chosen = (hashes - xp.floor(hashes) < self.rate) | (self.rate >= 1)
        chosen = chosen if complete is None else chosen & complete
        # Chance and the ties of sorted rows may give one chunk more than its share.
        room = int(1.1 * self.most_rate * n) + _COMMON
        rows, counted = _compacted(be, chosen, be.count(chosen), room)
        return be.take(x, rows).T, be.take(y, rows).T, counted.T


def as_sample(be: Backend, rows: Arrays, whole: Sample) -> Sample:
    """From the `rows_of` all chunks of the `whole` sample, end to end. It shares its status."""
    x, y, counted = (each.T for each in rows)
    count = be.xp.maximum(be.count(counted), 2)
    order, is_row = _compacted(be, counted, count, counted.shape[-1])
    valid = None if be.can_read else is_row
    sample = padded_sample(be, [be.take(x, order), be.take(y, order)], count, valid, whole.usable)
    return replace(sample, nominal=whole.nominal, status=whole.status)


def _compacted(be: Backend, flags: Array, count: Array, room: int) -> Arrays:
    """The positions of `count` flags, and which entries are real. Fixed shapes have `room`."""
    slots = be.arange(be.loops.capacity(count, room))
    found = be.sorting.positions(flags, be.full((1, 1), flags.shape[-1] - 1, be.index))
    return be.take(found, be.xp.minimum(slots, found.shape[-1] - 1)), slots < count
