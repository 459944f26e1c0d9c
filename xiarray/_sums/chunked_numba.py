"""One chunk's grid of splines, a block at a time, so that the sums stay in the cache."""

import numpy as np

from .._backend import Array
from .._backend.on_numba import compiled, inlined, prefetch
from .grid_windows import cubic_splines

# A row goes to any block, so its place there is asked for so many rows ahead.
_AHEAD = 32

_splines = inlined(cubic_splines)


@compiled
def fill_splines(positions: Array, blocks: Array, by_block: Array, grid: Array) -> None:
    """Share each row among four nodes of `grid`, (blocks, cells), as `Splines.added` does.

    `positions` counts cells, and is NaN for a row that adds nothing. `by_block` is scratch.
    """
    n, ends, sums = len(blocks), np.zeros(len(grid) + 1, np.int64), np.empty(grid.shape[1])
    for block in blocks:
        ends[np.uint64(block + 1)] += 1
    ends = np.cumsum(ends)
    for k in range(n):
        prefetch(by_block, (ends[np.uint64(blocks[min(k + _AHEAD, n - 1)])],))
        own = np.uint64(blocks[k])
        by_block[np.uint64(ends[own])] = positions[k]
        ends[own] += 1
    for block in range(len(grid)):
        sums[:] = 0.0
        for position in by_block[ends[block - 1] if block else 0 : ends[block]]:
            if position == position:
                whole = np.floor(position)
                first = int(min(max(whole, 1.0), len(sums) - 3.0)) - 1
                for node, weight in enumerate(_splines(position - whole - 0.5)):
                    sums[np.uint64(first + node)] += weight
        for cell in range(len(sums)):
            grid[block, cell] = sums[cell]
