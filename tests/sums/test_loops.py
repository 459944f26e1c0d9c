"""The inner loops, in array code and compiled, against NumPy's plain calls."""

import itertools

import numpy as np
import pytest
from samples import assert_close

from xiarray._backend import backend_of, host_backend
from xiarray._sums import forms, grid_blocks, strips
from xiarray._sums.sample import complete_sample


def on_backend(function):
    return lambda *arrays: function(backend_of({"x": arrays[0]}), *arrays)


@pytest.mark.parametrize("rows", [50, 2100])
def test_a_light_group_keeps_its_digits_after_a_heavy_one(lib, rng, rows):
    groups = np.cumsum(rng.random((2, rows)) < [[0.002], [0.3]], axis=1)
    table = rng.random((2, rows, 3)) * 1e30 ** (groups[..., None] % 2)
    earlier = np.tril(groups[:, :, None] == groups[:, None, :])
    found = lib.inner(on_backend(strips.grouped_running_sums), table, groups)
    np.testing.assert_allclose(found, earlier @ table, rtol=1e-12)


def test_running_norms(lib, rng):
    table, indices = rng.normal(size=(30, 11)), rng.integers(30, size=(4, 50))
    expected = np.sum(table[indices].cumsum(axis=1) ** 2, axis=-1)
    assert_close(lib.inner(on_backend(forms.running_norms), table, indices), expected)


@pytest.mark.parametrize("count", [1, 2, 9, 400])
def test_running_pair_sums(lib, rng, count):
    items, group_of = rng.integers(50, size=(3, 40)), rng.integers(count, size=(1, 50))
    groups, (alone, within) = group_of[0, items], rng.normal(size=(2, 1, count))
    across = np.pad(rng.normal(size=(1, count - 1)), [(0, 0), (1, 1)])
    of_groups = np.diag(within[0]) + np.diag(across[0, 1:-1], 1) + np.diag(across[0, 1:-1], -1)
    pairs = np.tril(of_groups[groups[:, :, None], groups[:, None, :]], -1).sum(axis=-1)
    arrays = items, group_of, alone, within, across
    found = lib.inner(on_backend(forms.running_pair_sums), *arrays)
    assert_close(found, np.cumsum(alone[0, groups] + pairs, axis=1))


def test_signed_sums_and_combined_rows(lib, rng):
    values, matrix = rng.normal(size=(20, 6)).round(), rng.normal(size=(6, 6))
    expected = np.sum(np.sign(values[:, :, None] - values[:, None, :]) * matrix, axis=1)
    assert_close(lib.inner(on_backend(forms.signed_sums), values, matrix), expected)
    indices = rng.integers(6, size=(20, 6))
    expected = np.einsum("dk,dkc->dc", values, matrix[indices])
    assert_close(lib.inner(on_backend(forms.combined_rows), matrix, indices, values), expected)


@pytest.mark.parametrize("samples", [1, 3])
def test_the_sums_of_blocks(lib, rng, samples):
    values = rng.normal(size=(samples, 40)) * np.geomspace(1e20, 1, 40)
    edges = np.array(
        [[0, 0, 9, 10, 10, 31, 40], [0, 3, 6, 20, 35, 35, 35], [0, 9, 9, 9, 9, 40, 40]]
    )
    expected = [
        [row[a:b].sum() for a, b in itertools.pairwise(own)]
        for row, own in zip(values, edges, strict=False)
    ]
    found = lib.inner(on_backend(grid_blocks._block_sums), values, edges[:samples])
    np.testing.assert_allclose(found, expected, rtol=1e-13)


@pytest.mark.parametrize("shares_weights", [False, True])
@pytest.mark.parametrize("adjacency", ["none", "next", "any", None])
def test_the_sums_over_a_tail(engine, rng, adjacency, shares_weights):
    be, n, length = host_backend(), 30, np.array([[12], [5], [0], [11]])
    if adjacency is None:
        form = forms.LowRankForm(rng.integers(7, size=(1, n)), rng.normal(size=(7, 11)))
    else:
        begins = np.r_[True, rng.random(n - 1) < 0.4][None, :]
        form = forms.RunForm.of(be, complete_sample(be, begins), begins, adjacency)
    weights = (
        rng.random((4, 12)) * (np.arange(12) < length) * (np.arange(12) >= [[7], [0], [0], [10]])
    )
    positions, rows = (np.array([rng.permutation(n) for _ in range(count)]) for count in (3, 4))
    kept = slice(1 if shares_weights else None)
    tail = forms.Tail(rows[:, :12], weights[kept], length[kept])
    expected = [
        np.sum(form.prefix_sums(be, own[tail.rows]) * tail.weights, axis=1) for own in positions
    ]
    assert_close(forms.tail_sums(be, form, positions, tail), expected)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64])
@pytest.mark.parametrize("length", [1, 2, 7, 64, 1001])
def test_searches_and_running_sums_have_numpys_digits(engine, rng, dtype, length):
    be = host_backend()
    ascending, queries = (20 * rng.normal(size=(2, 3, 1001))).round(1).astype(dtype)
    ascending = np.sort(ascending[:1, :length])
    for side in ("left", "right"):
        found = be.sorting.searchsorted(ascending, queries[:, ::2], side)
        np.testing.assert_array_equal(found, ascending[0].searchsorted(queries[:, ::2], side))
    expected = np.cumulative_sum(queries, axis=-1, include_initial=True)
    np.testing.assert_array_equal(be.cumsum(queries, initial=True), expected)


@pytest.mark.libraries("numba")
def test_the_exponential_of_lanes(compiled):
    import numba

    from xiarray._backend.on_numba import LANES, exp, load, store

    @numba.njit
    def in_place(values):
        for start in range(0, len(values), LANES):
            store(values, (start,), exp(load(values, (start,))))

    exponents = np.r_[0, np.linspace(-700, 700, 1000 * LANES - 1)]
    in_place(found := exponents.copy())
    np.testing.assert_allclose(found, np.exp(exponents), rtol=6e-16)
    assert found[0] == 1
