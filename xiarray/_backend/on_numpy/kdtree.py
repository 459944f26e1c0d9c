"""`Numerics.tree_neighbors` by SciPy's tree, with ties drawn evenly."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from ..portable.part import Array
from ..portable.random import choose_slots
from .packed_sort import packed_sort

_CANDIDATES_AT_ONCE = 2**20


def tree_neighbors(points: Array, draws: Array, tolerance: float, workers: int) -> Array:
    """The tree holds each distinct point once, so that duplicates cannot make it quadratic."""
    k, n = draws.shape
    members, edges = _group_duplicates(points)
    sizes = np.diff(edges)
    tree = KDTree(points[members[edges[:-1]]], balanced_tree=False)
    neighbors = np.empty((k, n), dtype=np.int64)

    def settle(sites: Array, width: int) -> Array:
        """Fill in the rows at `sites`; return those with ties beyond `width` candidates."""
        threads = workers if sites.size > 2**12 else 1
        distances, found = tree.query(tree.data[sites], range(1, width + 1), workers=threads)
        is_own = found == sites[:, None]
        others = sizes[found] - is_own
        # Lay the candidate rows end to end, nearest first; a slot is a place in that line.
        ends = np.cumsum(others, axis=1)
        radius = np.take_along_axis(distances, np.argmax(ends >= k, axis=1)[:, None], axis=1)
        within = distances <= radius * (1 + tolerance)
        done = ~within[:, -1] | (width == sizes.size)
        sure = np.sum(others * (distances < radius * (1 - tolerance)), axis=1)
        pool_end = np.sum(others * within, axis=1)

        counts = sizes[sites] * done
        site = np.repeat(np.arange(sites.size), counts)
        own_place = np.arange(site.size) - (np.cumsum(counts) - counts)[site]
        rows = members[edges[sites[site]] + own_place]
        slots = choose_slots(np, sure[site], pool_end[site], draws[:, rows])
        all_ends, others = np.cumsum(others), others.ravel()
        slots += (all_ends[::width] - others[::width])[site]
        candidate = np.searchsorted(all_ends, slots, side="right")
        place = slots - (all_ends[candidate] - others[candidate])
        place += is_own.ravel()[candidate] & (place >= own_place)
        neighbors[:, rows] = members[edges[found.ravel()[candidate]] + place]
        return sites[~done]

    # Queries in the tree's own order stay in the cache.
    pending, width = tree.indices, k + 2
    while pending.size:
        width = min(width, sizes.size)
        step = max(1, _CANDIDATES_AT_ONCE // width)
        parts = [settle(pending[i : i + step], width) for i in range(0, pending.size, step)]
        pending, width = np.concatenate(parts), 4 * width
    return neighbors


def _group_duplicates(points: Array) -> tuple[Array, Array]:
    """Rows in an order that puts equal points together, and the edges of those groups."""
    n = points.shape[0]
    order = np.arange(n)
    for column in points.T:
        step, begins = packed_sort(column[order][None, :])
        order = order[step[0]]
        if begins is None:
            return order, np.arange(n + 1)
    ordered = points[order]
    differs = np.any(ordered[1:] != ordered[:-1], axis=1)
    return order, np.flatnonzero(np.concatenate([[True], differs, [True]]))
