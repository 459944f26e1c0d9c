"""The inner loops, in array code and compiled, against NumPy's plain calls."""

import itertools

import numpy as np
import pytest
from samples import assert_close

from xiarray._backend import backend_of
from xiarray._sums import forms, grid_blocks, strips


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
