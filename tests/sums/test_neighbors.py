"""The neighbours that are drawn, on a line, by a tree and by tiles."""

from collections import Counter

import numpy as np
import pytest
from samples import assert_close

from xiarray._backend import Backend, host_backend
from xiarray._sums.neighbors import Axis, Draws, Space, sum_over_rows

PORTABLE = Backend(np, "cpu", np.float64, np.int64, host_backend().settings)


def neighbours(be, axes, k, seed):
    """Each row's drawn neighbours, as (k, n)."""
    space = Space(axes, np.ones((1, 1)), None)
    found = np.full((k, space.n), -1)

    def visit(rows, near):
        found[:, rows[0]] = near
        return np.zeros(rows.shape)

    sum_over_rows(be, space, Draws.of(be, seed, 0, k, space.n), visit)
    return found


ROUTES = pytest.mark.parametrize(
    ("be", "axes"),
    [(PORTABLE, 1), (host_backend(), 2), (PORTABLE, 2)],
    ids=["line", "tree", "tiles"],
)


@ROUTES
@pytest.mark.parametrize(("k", "levels"), [(1, 0), (3, 0), (1, 4), (3, 4)])
def test_drawn_neighbours_are_the_nearest(rng, be, axes, k, levels):
    values = np.float64([0, 0, 0, 0, 0, 1, 2, 2, 3] if levels else [0, 0, 0, 0, 1, 2, 3, 3.5, 9])
    values = rng.permutation(values)[None]
    distances = np.abs(values - values.T)
    distances = (np.sign(distances) if levels else distances) + np.diag([np.inf] * 9)
    found = np.array([neighbours(be, [Axis(values, levels)] * axes, k, seed) for seed in range(60)])
    for row, chosen in enumerate(found.transpose(2, 0, 1)):
        least = np.sort(distances[row])[:k]
        assert all(len(set(picks)) == k for picks in chosen)
        assert_close(np.sort(distances[row, chosen]), np.tile(least, (60, 1)))
        assert set(chosen.ravel()) == set(np.flatnonzero(distances[row] <= least[-1]))


@ROUTES
def test_many_neighbours_are_drawn_evenly_from_few_stored_draws(be, axes):
    found = [neighbours(be, [Axis(np.zeros((1, 41)), 0)] * axes, 20, seed) for seed in range(20)]
    chosen = np.array([[np.isin(np.arange(41), near) for near in each.T] for each in found])
    assert np.all(chosen.sum(axis=2) == 20)
    # The times that a row is chosen in one draw are binomial, with 40 trials and a chance of 1/2.
    assert np.all(abs(chosen.sum(axis=1).mean(axis=0) - 20) < 3)
    assert 8 < chosen.sum(axis=1).var() < 12.5


@ROUTES
@pytest.mark.parametrize("k", [1, 3])
def test_tied_neighbours_are_drawn_evenly(be, axes, k):
    # Tenths do not tie in floating point. Row 0 has one twin, and five rows a step away.
    cluster = np.array([0.2, 0.2, 0.1, 0.3, 0.3, 0.3, 0.1, 0.7])
    points = (cluster + 10 * np.arange(60)[:, None]).reshape(1, -1)
    seen = Counter()
    for seed in range(30):
        found = neighbours(be, [Axis(points, 0)] * axes, k, seed)
        assert not np.any(found == np.arange(480))
        assert all(len(set(column)) == k for column in found.T.tolist())
        seen.update((found[:, ::8] % 8).ravel().tolist())
    assert seen.pop(1) == 1800
    assert sorted(seen) == ([] if k == 1 else [2, 3, 4, 5, 6])
    assert all(abs(count - 720) < 90 for count in seen.values())
