"""Each library's tuned primitives against the portable ones, or against NumPy's plain calls."""

import itertools
from collections import Counter
from operator import attrgetter

import numpy as np
import pytest
from samples import assert_close
from scipy import special

import xiarray as xa
from xiarray._backend import Backend, backend_of, host_backend
from xiarray._backend.on_numpy import packed_sort
from xiarray._core.base.running_sums import grouped_running_sums
from xiarray._core.neighbors.drawn import Draws, sum_over_rows
from xiarray._core.neighbors.search import Axis, Space

PORTABLE = Backend(np, "cpu", np.float64, np.int64, host_backend().settings)


def primitive(name, *extra):
    return lambda *arrays: attrgetter(name)(backend_of({"x": arrays[0]}))(*arrays, *extra)


def sort_cases(rng, shape):
    steps = rng.integers(40, size=shape)
    last_bits = (1 + steps * 2.0**-52) * rng.choice([-1e300, -1, 1e-300, 1, 3], shape)
    edges = [0.0, -0.0, np.inf, -np.inf, 2.3e-308, 1.7e308, -1.7e308]
    return {
        "last bits": last_bits,
        "few last bits": np.where(steps < 3, last_bits, rng.normal(size=shape)),
        "edges": rng.choice(edges, shape),
        "untied": rng.normal(size=shape),
        "float32": (steps - 20).astype(np.float32) / 7,
        "float32 edges": rng.choice([*edges[:4], 1.2e-38, 3.4e38, -3.4e38], shape).astype("f4"),
        "int64": rng.choice([-(2**63), 2**53, 2**63 - 41], shape) + steps,
        "int8": (steps - 20).astype(np.int8),
        "uint8": (6 * steps).astype(np.uint8),
    }


@pytest.mark.parametrize("shape", [(1, 3000), (3, 500)])
def test_argsort_is_stable_and_exact(lib, rng, shape):
    for name, values in sort_cases(rng, shape).items():
        order = lib.inner(primitive("sorting.argsort"), values)
        np.testing.assert_array_equal(order, np.argsort(values, kind="stable"), name)


@pytest.mark.parametrize("shape", [(1, 3000), (3, 500), (700, 2), (1, 2**17 + 1), (2, 70_000)])
def test_packed_sort_finds_exactly_the_ties(rng, shape):
    wide = rng.choice(np.array([0, 2**63, 2**64 - 9], np.uint64), shape)
    cases = sort_cases(rng, shape) | {"uint64": wide + rng.integers(9, size=shape, dtype=np.uint64)}
    cases |= {"float16": cases["float32"].astype("f2"), "big-endian": cases["edges"].astype(">f8")}
    for name, values in cases.items():
        for layout in (values, np.asfortranarray(values)):
            order, begins = host_backend().sorting.sort_runs(layout)
            expected_order, expected_begins = PORTABLE.sorting.sort_runs(values)
            np.testing.assert_array_equal(order, expected_order, name)
            np.testing.assert_array_equal(True if begins is None else begins, expected_begins, name)


@pytest.mark.parametrize("workers", [1, 3])
def test_long_gathers_and_scatters_shared_between_threads(rng, workers):
    values = rng.normal(size=(1, 2**19 + 1))
    order, ascending = np.argsort(values), np.sort(values)
    with xa.config(workers=workers):
        assert_close(host_backend().take(values, order), ascending, 0)
        assert_close(host_backend().sorting.unsort(order, ascending), values, 0)


def test_a_wide_sample_leaves_the_others_their_bits(rng, monkeypatch):
    values = np.stack([rng.permutation(3000), 10**15 * rng.permutation(3000)])
    monkeypatch.delattr(packed_sort, "_repair")
    assert_close(host_backend().sorting.argsort(values), np.argsort(values), 0)


def test_long_float_sorts_that_turn_on_the_last_bits(lib, rng):
    values = rng.normal(size=(1, 2**16))
    for size in (1, 2, 3, 9):
        last_bits = rng.integers(3, size=(500, size)) * 2.0**-50
        values[0, : 500 * size] = (rng.uniform(1, 2, (500, 1)) + last_bits).ravel()
        found = lib.inner(lambda v: backend_of({"v": v}).sorting.argsort(v), values)
        np.testing.assert_array_equal(found, np.argsort(values, kind="stable"))


def test_runs_and_scatter(lib, rng):
    begins = (rng.uniform(size=(3, 50)) < 0.3) | (np.arange(50) == 0)
    bounds = lib.inner(lambda flags: primitive("sorting.run_bounds")(flags)[1], begins)
    assert_close(bounds, PORTABLE.sorting.run_bounds(begins)[1], 0)
    groups, values = np.cumsum(begins, axis=1), rng.integers(51, size=(3, 50))
    expected = np.take_along_axis(values, np.lexsort((values, groups)), axis=1)
    assert_close(lib.inner(primitive("sorting.sort_within"), groups, values), expected, 0)
    order = np.argsort(values)
    assert_close(lib.inner(primitive("sorting.unsort"), order, np.sort(values)), values, 0)


@pytest.mark.parametrize("rows", [50, 2100])
def test_a_light_group_keeps_its_digits_after_a_heavy_one(lib, rng, rows):
    groups = np.cumsum(rng.random((2, rows)) < [[0.002], [0.3]], axis=1)
    table = rng.random((2, rows, 3)) * 1e30 ** (groups[..., None] % 2)
    earlier = np.tril(groups[:, :, None] == groups[:, None, :])
    found = lib.inner(lambda *a: grouped_running_sums(backend_of({"x": a[0]}), *a), table, groups)
    np.testing.assert_allclose(found, earlier @ table, rtol=1e-12)


def test_gaussian_weights_down_to_underflow():
    sources, targets = np.append(np.linspace(-50, 50, 999), np.inf)[None], np.array([[0.0, 7.0]])
    weights = host_backend().numerics.gaussian(sources, targets)
    np.testing.assert_allclose(weights, PORTABLE.numerics.gaussian(sources, targets), 1e-14, 1e-307)
    assert not weights[..., [0, -1]].any()


def test_the_normal_distribution_and_its_inverse(lib):
    points = np.linspace(-60, 8, 681)
    found = lib.inner(primitive("numerics.log_ndtr"), points)
    np.testing.assert_allclose(found, special.log_ndtr(points), rtol=1e-13, atol=1e-12)
    chances = np.append(np.geomspace(1e-300, 0.5, 50), 1 - np.geomspace(1e-12, 0.4, 20))
    assert_close(lib.inner(primitive("numerics.ndtri"), chances), special.ndtri(chances), 1e-11)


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


@pytest.mark.parametrize("samples", [1, 3])
def test_adding_rows_and_numbering_stretches(lib, rng, samples):
    index, values = rng.integers(6, size=(samples, 40)), rng.normal(size=(2, samples, 40))
    expected = np.einsum("sic,ksi->sck", index[..., None] == np.arange(7), values) + 1

    def added(index, first, second):
        be = backend_of({"index": index})
        return be.numerics.add_rows(be.full((samples, 7, 2), 1.0), index, [first, second])

    assert_close(lib.inner(added, index, *values), expected)
    starts = np.tile([0, 0, 2, 5, 5, 7], (samples, 1))
    numbers = lib.inner(lambda s: backend_of({"s": s}).sorting.stretch_numbers(s, 7), starts)
    np.testing.assert_array_equal(numbers, [[1, 1, 2, 2, 2, 4, 4]] * samples)


def test_running_norms(lib, rng):
    table, indices = rng.normal(size=(30, 11)), rng.integers(30, size=(4, 50))
    expected = np.sum(table[indices].cumsum(axis=1) ** 2, axis=-1)
    assert_close(lib.inner(primitive("numerics.running_norms"), table, indices), expected)


@pytest.mark.parametrize("count", [1, 2, 9, 400])
def test_running_pair_sums(lib, rng, count):
    items, group_of = rng.integers(50, size=(3, 40)), rng.integers(count, size=(1, 50))
    groups, (alone, within) = group_of[0, items], rng.normal(size=(2, 1, count))
    across = np.pad(rng.normal(size=(1, count - 1)), [(0, 0), (1, 1)])
    of_groups = np.diag(within[0]) + np.diag(across[0, 1:-1], 1) + np.diag(across[0, 1:-1], -1)
    pairs = np.tril(of_groups[groups[:, :, None], groups[:, None, :]], -1).sum(axis=-1)
    arrays = items, group_of, alone, within, across
    found = lib.inner(primitive("numerics.running_pair_sums"), *arrays)
    assert_close(found, np.cumsum(alone[0, groups] + pairs, axis=1))


def test_signed_sums_and_combined_rows(lib, rng):
    values, matrix = rng.normal(size=(20, 6)).round(), rng.normal(size=(6, 6))
    expected = np.sum(np.sign(values[:, :, None] - values[:, None, :]) * matrix, axis=1)
    assert_close(lib.inner(primitive("numerics.signed_sums"), values, matrix), expected)
    indices = rng.integers(6, size=(20, 6))
    expected = np.einsum("dk,dkc->dc", values, matrix[indices])
    assert_close(lib.inner(primitive("numerics.combined_rows"), matrix, indices, values), expected)


@pytest.mark.parametrize("shape", [(5, 3), (700, 300), (3000, 40)])
def test_products_cut_for_one_thread(rng, shape):
    tall, small = rng.normal(size=(37, shape[0])), rng.normal(size=shape)
    assert_close(host_backend().numerics.tall_matmul(tall, small), tall @ small)


@pytest.mark.parametrize("samples", [1, 3])
def test_segment_sums(lib, rng, samples):
    values = rng.normal(size=(samples, 40)) * np.geomspace(1e20, 1, 40)
    edges = np.array(
        [[0, 0, 9, 10, 10, 31, 40], [0, 3, 6, 20, 35, 35, 35], [0, 9, 9, 9, 9, 40, 40]]
    )
    expected = [
        [row[a:b].sum() for a, b in itertools.pairwise(own)]
        for row, own in zip(values, edges, strict=False)
    ]
    found = lib.inner(primitive("numerics.segment_sums"), values, edges[:samples])
    np.testing.assert_allclose(found, expected, rtol=1e-13)
