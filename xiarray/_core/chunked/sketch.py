"""The first pass: some thousands of values of each variable, spread through its order."""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, Arrays, Backend, Chunk, Rows
from ..binned.blocks import edge_shares

BLOCKS = 4096
# Of x, and of y. A rank of x is interpolated, and is off by up to one step where x has a gap.
_POINTS = 2**15, BLOCKS


class Sketch(NamedTuple):
    """Every distinct value if there is room. Else a long run appears twice or more."""

    values: Array  # Ascending, from the least to the greatest.
    rows: Array  # How many each stands for.
    lossy: Array  # Whether any value was left out.


class Survey(NamedTuple):
    x: Sketch
    y: Sketch
    gaps: Array  # How many rows are not complete.

    @classmethod
    def of(cls, rows: Rows) -> Survey:
        found = rows.merged(_of_chunk, _merged)
        return cls(Sketch(*found[:3]), Sketch(*found[3:6]), found[6])

    def count(self, be: Backend) -> Array:
        return be.xp.sum(self.y.rows, axis=-1, keepdims=True)


def counted(be: Backend, chunk: Chunk) -> Array:
    """1 for each complete row, and 0 for the others."""
    if chunk.complete is None:
        return be.xp.broadcast_to(be.full((1, 1), 1, be.index), chunk.y.shape)
    return be.to_index(chunk.complete)


def in_order(be: Backend, values: Array, rows: Array, all_alike: bool) -> tuple[Array, Array]:
    if all_alike:
        return be.sorting.sort(values), rows
    order = be.sorting.argsort(values)
    return be.take(values, order), be.take(rows, order)


def _of_chunk(be: Backend, chunk: Chunk) -> Arrays:
    rows, lossy = counted(be, chunk), be.full((1, 1), False, be.xp.bool)
    x, y = (
        _thinned(be, values, rows, lossy, points, chunk.complete is None)
        for values, points in zip(chunk[:2], _POINTS, strict=True)
    )
    return *x, *y, be.count(rows == 0)


def _merged(be: Backend, *arrays: Array) -> Arrays:
    xp, joined = be.xp, [be.xp.reshape(array, (1, -1)) for array in arrays]
    x, y = (
        _thinned(be, values, rows, xp.any(lossy, axis=-1, keepdims=True), points, False)
        for (values, rows, lossy), points in zip((joined[:3], joined[3:6]), _POINTS, strict=True)
    )
    return *x, *y, xp.sum(joined[6], axis=-1, keepdims=True)


def _thinned(
    be: Backend, values: Array, rows: Array, lossy: Array, points: int, all_alike: bool
) -> Sketch:
    xp, last = be.xp, values.shape[-1] - 1
    if not all_alike:
        # Entries that stand for no row join the run of the greatest value that does.
        values = xp.where(rows > 0, values, xp.min(values, axis=-1, keepdims=True))
        values = xp.where(rows > 0, values, xp.max(values, axis=-1, keepdims=True))
    values, rows = in_order(be, values, rows, all_alike)
    begins, passed = be.sorting.changes(values), be.cumsum(be.to_real(rows))
    runs = be.cumsum(be.to_index(begins))
    lossy = lossy | (runs[:, -1:] > points)
    run_ends = be.sorting.searchsorted(runs, be.places(points) + 1, "right") - 1

    # As in the blocks of a whole sample, a third of the points pass over long runs.
    firsts = be.cumsum(be.to_real(xp.where(begins, rows, 0)))
    firsts *= passed[:, -1:] / (2 * xp.maximum(firsts[:, -1:], 1.0))
    firsts += passed
    marks = be.sorting.searchsorted(firsts, be.constant(edge_shares, points - 1) * firsts[:, -1:])
    ends = [be.full((1, 1), end, be.index) for end in (0, last)]
    spread = xp.concat([ends[0], xp.minimum(marks, last), ends[1]], axis=-1)
    picked = xp.where(lossy, spread, run_ends)
    up_to = xp.concat([ends[0], be.to_index(be.take(passed, picked))], axis=-1)
    return Sketch(be.take(values, picked), up_to[:, 1:] - up_to[:, :-1], lossy)
