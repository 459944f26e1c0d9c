"""Predictors with many coordinates, whose distances come from matrix products."""

import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import reference
from samples import assert_close, heavy_tails_expected, kernel_debiased, own_weight_expected

import xiarray as xa
from xiarray._backend import backend_of
from xiarray._sums.sample import squares_to

by_rows = {"feature_axis": 1}


def awkward_points(rng, n, p):
    """Far from 0 and in two clusters, with copies, near copies and a lattice."""
    x = rng.normal(size=(n, 2)) @ rng.normal(size=(2, p)) + 0.1 * rng.normal(size=(n, p))
    x[:5], x[5:10] = x[10], x[11] + 1e-7 * rng.normal(size=(5, p))
    x[20:30] = rng.integers(2, size=(10, p)) * 0.75
    return x + 1e3 + 1e4 * (np.arange(n) >= 35)[:, None]


@pytest.mark.parametrize("scale", [1, 1e-100, 1e153])
def test_distances_keep_their_digits_and_their_zeros(lib, rng, scale):
    x = scale * np.stack([awkward_points(rng, 50, 9), rng.normal(size=(50, 9))])

    def squares(vector):
        be = backend_of({"x": vector})
        with be.quiet():
            return squares_to(be, vector)(vector[..., :40])

    with xa.config(memory=10**5):  # The near pairs take several turns.
        found = lib.inner(squares, np.moveaxis(x, -1, 0))
    with np.errstate(over="ignore"):
        expected = ((x[:, :40, None] - x[:, None]) ** 2).sum(axis=-1)
    np.testing.assert_allclose(found, expected, rtol=2e-11, atol=0)


@own_weight_expected
@heavy_tails_expected
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bandwidth": 1e-7},
        {"rank_x": True, "bandwidth": np.linspace(0.2, 1, 12)},
        {"kernel": "biweight"},
    ],
)
def test_xi_plus(lib, rng, options):
    x, y = awkward_points(rng, 50, 12), rng.normal(size=50).round(1)
    # Scaling by the narrow bandwidth rounds the gaps of the near copies.
    tolerance = 1e-5 if options == {"bandwidth": 1e-7} else 1e-10
    found = lib(xa.xi_plus, x, y, **by_rows, **options)
    assert_close(found, reference.xi_plus(x, y, **options), tolerance)


def test_a_batch_with_missing_rows_and_any_layout(lib, rng):
    x, y = rng.normal(size=(3, 40, 5)), rng.normal(size=(3, 40))
    x[1, :7, 2], y[2, 3] = np.nan, np.nan
    keep = ~(np.isnan(x).any(axis=2) | np.isnan(y))
    expected = [
        reference.xi_debiased(a[rows], b[rows]) for a, b, rows in zip(x, y, keep, strict=True)
    ]
    found = lib(kernel_debiased, x.transpose(1, 2, 0), y.T, **by_rows, nan_policy="omit")
    assert_close(found, expected)
    shared = lib(kernel_debiased, x[0].T, y, feature_axis=0, axis=1)
    assert_close(shared, [expected[0], reference.xi_debiased(x[0], y[1]), np.nan])


@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("p", [5, 16])
def test_codec(lib, rng, p, k):
    x, y = awkward_points(rng, 50, p), rng.normal(size=50)
    given = rng.integers(2, size=(50, 4)) * 1.0
    found = lib(xa.codec, x, y, given=given, n_neighbors=k)
    assert_close(found, reference.averaged_codec(x, y, given, k))


def test_tied_points_stay_tied_at_any_scale(lib):
    rng = np.random.default_rng(20)
    x = rng.integers(4, size=(200, 2)) * 1.0
    y = x.sum(axis=1) + rng.normal(size=200)
    assert_close(lib(xa.codec, x, y), reference.averaged_codec(x, y))


@own_weight_expected
def test_every_function_gives_what_single_columns_do(rng):
    x, y, groups = rng.normal(size=(80, 6)), rng.normal(size=80), np.arange(80) % 20
    single = np.ma.masked_array(x, False)  # A mask keeps the columns apart.
    calls = [
        partial(xa.xi_general, l=1, **by_rows),
        partial(xa.independence_test, **by_rows),
        partial(xa.independence_test, statistic="multiscale", **by_rows),
        partial(xa.independence_test, method="permutation", n_resamples=40, rng=0, **by_rows),
        partial(xa.independence_test, groups=groups, **by_rows),
        partial(xa.xi_debiased, groups=groups, **by_rows),
        partial(xa.conditional_cdf, at=x[:2], thresholds=[0], **by_rows),
        lambda x, y: xa.xi_conditional(y * y, y, given=x),
        lambda x, y: xa.xi_conditional(x, y, given=y > 0),
    ]
    for call in calls:
        for form in (x, pd.DataFrame(x), x.tolist()):
            assert_close(call(form, y), call(single, y))


def test_a_frame_with_numbers_beside_classes(rng):
    x, y = rng.normal(size=(60, 6)), rng.normal(size=60)
    x[:, 0], x[:, 5] = x[:, 0] > 0, rng.integers(5, size=60)
    frame = pd.DataFrame(x).astype({0: bool, 5: int})
    assert_close(xa.xi_debiased(frame, y, **by_rows), reference.xi_debiased(x, y, classes=(0,)))


def test_degenerate_vectors(rng):
    x, y = rng.normal(size=(2, 30, 4)), rng.normal(size=30)
    assert xa.xi_debiased(np.ones((30, 4)), y, **by_rows) == 0
    x[1, 3, 2] = np.inf
    with pytest.warns(xa.UndefinedResultWarning, match="infinite"):
        found = xa.xi_plus(x, y, feature_axis=2, axis=1, bandwidth=2)
    assert_close(found, [reference.xi_plus(x[0], y, bandwidth=2), np.nan])


@pytest.mark.parametrize(
    "function", [xa.xi_plus, xa.independence_test, partial(xa.xi_general, l=1)]
)
def test_a_warning_when_the_own_weight_swamps_the_rest(lib, rng, function):
    x, y = rng.normal(size=(200, 8)), rng.normal(size=200)
    with pytest.warns(xa.AssumptionWarning, match="own weight.*`xi_debiased` or `codec`"):
        lib(function, x, y, **by_rows)


def test_the_warning_follows_the_values_where_they_can_be_read(rng):
    x, y = rng.normal(size=(2, 200))
    collinear = np.outer(x, np.ones(64)) + 0.01 * rng.normal(size=(200, 64))
    with warnings.catch_warnings(action="error"):
        assert xa.xi_plus(collinear, y, **by_rows) < 0.3
    for function in (xa.xi_plus, xa.independence_test):
        with pytest.warns(xa.AssumptionWarning, match="own weight"):
            function(x, y, bandwidth=1e-3)


@pytest.mark.parametrize("ties", ["average", "random"])
@pytest.mark.parametrize(("columns", "decimals"), [(1, 9), (1, 1), (2, 9), (2, 0)])
def test_many_neighbours_keep_the_budget(rng, columns, decimals, ties):
    x, y = rng.normal(size=(6000, columns)).round(decimals), rng.normal(size=6000)
    call = partial(xa.codec, x, y, n_neighbors=100, ties=ties, rng=0)
    expected = call()
    tracemalloc.start()
    with xa.config(memory=2**22):
        found = call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22 + 400 * 6000
    assert_close(found, expected)
