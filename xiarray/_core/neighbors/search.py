"""Nearest neighbours: by a tree for data on the host, else by tiles of all distances."""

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


def uses_tree(be: Backend, levels: Sequence[int]) -> bool:
    return be.on_host and sum(levels) <= _MOST_INDICATORS


def nearest(
    be: Backend, axes: Sequence[Axis], unit: Array, valid: Array | None, draws: Array
) -> Array:
    """The k nearest other rows of each row, as (k, n). A class's indicator is 0 or `unit`.

    `draws`, uniform on [0, 1) and of shape (k, n), choose evenly among ties.
    """
    # Distances this close, relatively, are tied: rounding must not pick the neighbour.
    tolerance = 1e-9 if be.has_float64 else 1e-5
    if valid is not None or not uses_tree(be, [axis.levels for axis in axes]):
        return _by_tiles(be, axes, unit, valid, draws, tolerance)
    columns = [
        be.to_real(be.to_index(values) == be.places(levels).T) * unit if levels else values
        for values, levels in axes
    ]
    return be.numerics.tree_neighbors(be.xp.concat(columns, axis=0).T, draws, tolerance)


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
