"""Nearest neighbours by SciPy's k-d tree, for data of any library that are on the host.

The tree holds each distinct point, or site, once, so that duplicates cannot make it quadratic.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, Arrays, Backend, host_backend, ordered_map

# The queries of one task: enough to outweigh its start, and few enough to stop soon.
_QUERIES = 2048


class _Near(NamedTuple):
    """The sites near some sites, nearest first, as (sites, candidates)."""

    found: Array
    others: Array  # The rows there, without the row that asks.
    sure: Array  # How many of those must be neighbours.
    pool: Array  # How many may be.
    site: Array  # For each row that asks: its site's number here, and its position in that site.
    own_position: Array


def tree_neighbors(
    be: Backend, points: Array, k: int, draws: Callable[[Array], Array], tolerance: float
) -> Iterator[Arrays]:
    """Batches of rows of `points` (n, d), as (1, rows), and the k nearest others, as (k, rows).

    `draws(rows)`, uniform and (k, rows), choose among distances within a relative `tolerance`.
    """
    points = be.to_host(points)
    members, edges = _group_duplicates(points)
    for sites, near in _search(be, points[members[edges[:-1]]], edges, k, tolerance):
        found, others, sure, pool, site, own_position = near
        rows, width = be.asarray(members[None, edges[sites[site]] + own_position]), found.shape[1]
        chances = be.to_host(draws(rows))
        # Lay the candidate rows end to end, nearest first; a slot is a position in that line.
        slots = choose_slots(np, sure.sum(axis=1)[site], pool.sum(axis=1)[site], chances)
        all_ends, others = np.cumsum(others), others.ravel()
        slots += (all_ends[::width] - others[::width])[site]
        candidate = np.searchsorted(all_ends, slots, side="right")
        position, chosen = (
            slots - (all_ends[candidate] - others[candidate]),
            found.ravel()[candidate],
        )
        position += (chosen == sites[site]) & (position >= own_position)
        yield rows, be.asarray(members[edges[chosen] + position])


def tree_ties(
    be: Backend, points: Array, k: int, tolerance: float
) -> tuple[Array, Array, Iterator[Arrays]]:
    """The same with no draws: an order that puts equal points together, and where each begins.

    Then come batches of positions in that order. With each come the start and the end of a point,
    and the chance that a row there is among its neighbours.
    """
    points = be.to_host(points)
    members, edges = _group_duplicates(points)

    def as_rows(*arrays: Array) -> Arrays:
        return tuple(be.asarray(array[None, :]) for array in arrays)

    def batch(sites: Array, near: _Near) -> Arrays:
        found, _, sure, pool, site, own_position = near
        chance = (k - sure.sum(axis=1)) / (pool - sure).sum(axis=1)
        row, candidate = np.nonzero((pool > 0)[site])
        pairs = site[row], candidate
        chances = np.where(sure[pairs] > 0, 1.0, chance[pairs[0]])
        positions = edges[sites[pairs[0]]] + own_position[row]
        return as_rows(positions, edges[found[pairs]], edges[found[pairs] + 1], chances)

    found = _search(be, points[members[edges[:-1]]], edges, k, tolerance)
    order, start = as_rows(members, np.repeat(edges[:-1], np.diff(edges)))
    return order, start, (batch(*each) for each in found)


def _search(
    be: Backend, points: Array, edges: Array, k: int, tolerance: float
) -> Iterator[tuple[Array, _Near]]:
    """A site with ties beyond its candidates has no rows that ask, and comes again with more."""
    from scipy.spatial import KDTree  # It is slow to import.

    tree, sizes = KDTree(points, balanced_tree=False), np.diff(edges)
    # Queries in the tree's own order stay in the cache.
    pending, width = tree.indices, k + 2
    while pending.size:
        width, left = min(width, sizes.size), []
        step = max(1, be.loops.tile // width)
        for sites in (pending[i : i + step] for i in range(0, pending.size, step)):
            distances, found = _query(be, tree, sites, width)
            others = sizes[found] - (found == sites[:, None])
            last = np.argmax(np.cumsum(others, axis=1) >= k, axis=1)
            radius = np.take_along_axis(distances, last[:, None], axis=1)
            within = distances <= radius * (1 + tolerance)
            done = ~within[:, -1] | (width == sizes.size)
            counts = sizes[sites] * done
            site = np.repeat(np.arange(sites.size), counts)
            own_position = np.arange(site.size) - (np.cumsum(counts) - counts)[site]
            sure = others * (distances < radius * (1 - tolerance))
            pool = others * within
            for rows in (slice(i, i + step) for i in range(0, site.size, step)):
                yield sites, _Near(found, others, sure, pool, site[rows], own_position[rows])
            left.append(sites[~done])
        pending, width = np.concatenate(left), 4 * width


def _query(be: Backend, tree: Any, sites: Array, width: int) -> Arrays:
    """The distances and numbers of the `width` nearest sites.

    SciPy's own threads would outlive their arrays after Ctrl-C, and crash the interpreter.
    """

    def part(start: int) -> Any:
        return tree.query(tree.data[sites[start : start + _QUERIES]], range(1, width + 1))

    parts = ordered_map(part, range(0, sites.size, _QUERIES), be.settings.threads)
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _group_duplicates(points: Array) -> tuple[Array, Array]:
    """Rows in an order that puts equal points together, and the edges of those groups."""
    n = points.shape[0]
    order = np.arange(n)
    for column in points.T:
        step, begins = host_backend().sorting.sort_runs(column[order][None, :])
        order = order[step[0]]
        if begins is None:
            return order, np.arange(n + 1)
    ordered = points[order]
    differs = np.any(ordered[1:] != ordered[:-1], axis=1)
    return order, np.flatnonzero(np.concatenate([[True], differs, [True]]))


def choose_slots(xp: Any, sure: Array, pool_end: Array, draws: Array) -> Array:
    """One slot for each row of uniform `draws`: the first `sure`, then by Floyd's sampling."""
    k, slots = draws.shape[0], xp.broadcast_to(sure, (0, *sure.shape))
    for turn in range(k):
        last = pool_end - (k - turn)
        room = xp.astype(last - sure + 1, draws.dtype)
        pick = xp.minimum(sure + xp.astype(draws[turn, :] * room, sure.dtype), last)
        pick = xp.where(xp.any(slots == pick, axis=0), last, pick) if turn else pick
        slots = xp.concat([slots, xp.where(turn < sure, turn, pick)[None, :]])
    return slots
