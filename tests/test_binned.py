"""The binned grid: alone, and behind its check."""

import math
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import reference
from binned_study import DESIGNS, PAIRS, by_chebyshev, draw
from samples import (
    assert_close,
    hard_batch,
    heavy_tails_expected,
    kernel_debiased,
    kernel_interval,
    own_weight_expected,
    with_missing,
)

import xiarray as xa
from xiarray._core.engines.grid import check, grid_engine
from xiarray._plans import engines

# With Numba, the default method would not reach the grid.
pytestmark = [heavy_tails_expected, pytest.mark.usefixtures("plain_numpy")]
binned = {"method": "binned"}
across = {"axis": 1, "nan_policy": "omit"}


@pytest.fixture
def any_size(monkeypatch):
    """Let the default method try a grid on a small sample."""
    usual = engines.checked_resolution
    monkeypatch.setattr(engines, "_WORTH_A_GRID", dict.fromkeys(engines._WORTH_A_GRID, 0))
    monkeypatch.setattr(grid_engine.GridEngine, "_has_few_points", lambda own: own.S < 0)
    monkeypatch.setattr(
        engines,
        "checked_resolution",
        lambda *a: usual(*a)._replace(blocks=256, most_cells=math.inf),
    )


ESTIMATORS = {"xi_plus": xa.xi_plus, "xi_debiased": kernel_debiased}


@pytest.mark.parametrize(("name", "tolerance"), [("xi_plus", 1e-5), ("xi_debiased", 2e-4)])
def test_binned_follows_the_formula(lib, rng, name, tolerance):
    x, y = with_missing(rng, *hard_batch(rng, 250))
    expected = reference.each(getattr(reference, name), x, y)
    assert_close(lib(ESTIMATORS[name], x, y, **binned, **across), expected, tolerance)


@pytest.mark.parametrize("name", ["xi_plus", "xi_debiased"])
def test_the_checked_grid_follows_the_formula(lib, rng, any_size, name):
    x, y = with_missing(rng, *(array[::2] for array in hard_batch(rng, 250)))
    expected = reference.each(getattr(reference, name), x, y)
    assert_close(lib(ESTIMATORS[name], x, y, method="fast", **across), expected, 1e-8)


def test_two_coordinates(lib, rng):
    z, x, e = rng.normal(size=(3, 150))
    both, y = np.c_[z, x.round(1)], (z * x + e).round(1)
    assert_close(
        lib(xa.xi_plus, both, y, feature_axis=1, **binned), reference.xi_plus(both, y), 1e-5
    )
    expected = 1 - reference.held_out_loss(both, y) / reference.held_out_loss(z, y)
    assert_close(lib(xa.xi_conditional, both[:, 1], y, given=z, **binned), expected, 2e-4)


@pytest.mark.parametrize("numeric", [["a"], ["a", "b"]])
@pytest.mark.slow
def test_classes_beside_the_numbers(rng, numeric):
    a, b, e = rng.normal(size=(3, 1500))
    frame = pd.DataFrame({"a": a, "b": b, "sex": a + e > 0, "site": rng.choice(list("pqr"), 1500)})
    frame.loc[:2, "site"] = ["alone", "two", "two"]
    x, y = frame[["site", *numeric, "sex"]], a * b + (frame["site"] == "p") + e
    for function, tolerance in ((xa.xi_plus, 1e-5), (kernel_debiased, 2e-4)):
        function = partial(function, x, y, feature_axis=1)
        assert_close(function(**binned), function(method="exact"), tolerance)


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.slow
def test_hard_designs(name):
    x, y = draw(DESIGNS[name], name, 120_000)
    for function, tolerance in ((xa.xi_plus, 1e-5), (kernel_debiased, 2e-4)):
        expected = by_chebyshev(function, x, y)
        assert_close(function(x, y), expected, 1e-8)
        assert_close(function(x, y, **binned), expected, tolerance)


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.slow
def test_hard_pairs(name):
    z, x, y = draw(PAIRS[name], name, 2500)
    conditional = partial(xa.xi_conditional, x, y, given=z)
    assert_close(conditional(**binned), conditional(), 2e-4)
    joint = partial(xa.xi_plus, np.c_[z, x], y, feature_axis=1)
    assert_close(joint(**binned), joint(), 1e-5)


def test_ordinary_data_never_reach_chebyshev_nodes(rng, monkeypatch):
    x, y = xa.simulate.bivariate_normal(0.7)(rng, (300_000,))
    expected = by_chebyshev(xa.independence_test, x, y).statistic
    monkeypatch.delattr(grid_engine, "interpolated_mean")
    assert_close(xa.xi_plus(x, y), expected, 1e-8)
    assert_close(xa.independence_test(x, y).statistic, expected, 1e-8)


@pytest.mark.parametrize("name", ["a fold", "a lattice", "interleaved"])
def test_the_check_is_what_makes_the_default_accurate(monkeypatch, any_size, name):
    x, y = draw(DESIGNS[name], name, 5000)
    exact = xa.xi_plus(x, y, method="exact")
    assert_close(xa.xi_plus(x, y), exact, 1e-8)
    monkeypatch.setattr(check, "tolerance", lambda be: 1.0)
    assert abs(xa.xi_plus(x, y) - exact) > 1e-8


@pytest.mark.parametrize("bandwidth", [1e-3, 0.02, 3.0, 1e4])
@own_weight_expected
def test_any_bandwidth(rng, bandwidth):
    x, y = (array[:9] for array in hard_batch(rng, 400))
    function = partial(xa.xi_plus, x, y, axis=1, bandwidth=bandwidth)
    assert_close(function(**binned), function(method="exact"), 1e-5)


def test_a_small_budget_means_more_windows_and_the_same_result(rng):
    z, x, e = rng.normal(size=(3, 6000))
    calls = {
        9e6: partial(xa.xi_plus, x, x + e, bandwidth=0.01),
        6e6: partial(xa.confidence_interval, x, x + e),
        1.2e8: partial(xa.xi_conditional, x, x + z + e, given=z),
    }
    for memory, call in calls.items():
        with xa.config(memory=memory, workers=1):
            small = call(**binned)
        assert_close(small, call(**binned), 1e-7)


def test_the_order_of_the_rows_does_not_matter(rng):
    x, y = draw(DESIGNS["counts"], "counts", 20_000)
    for order in (np.argsort(x), rng.permutation(x.size)):
        for function in (xa.xi_plus, kernel_debiased):
            assert_close(function(x[order], y[order], **binned), function(x, y, **binned), 1e-11)


def test_the_interval(lib, rng):
    x, y = (array[[0, 4, 14]] for array in hard_batch(rng, 300))
    found = lib(kernel_interval, x, y, axis=1, **binned)
    assert_close(found.estimate, reference.each(reference.xi_debiased, x, y), 2e-4)
    expected = reference.each(reference.debiased_standard_error, x, y)
    np.testing.assert_allclose(found.standard_error, expected, rtol=0.02)


def test_the_interval_of_a_sample_too_wide_for_its_grid(rng, monkeypatch, any_size):
    x, y = draw(DESIGNS["linear"], "linear", 1000)
    usual = engines.checked_resolution
    monkeypatch.setattr(engines, "checked_resolution", lambda *a: usual(*a)._replace(most_cells=1))
    assert_close(kernel_interval(x, y), by_chebyshev(kernel_interval, x, y), 1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: xa.xi_plus(x, x, kernel="biweight", **binned), "Gaussian kernel. Use 'auto'"),
        (lambda x: xa.xi_general(x, x, l=1, **binned), "k = 1, l = 2"),
        (lambda x: xa.xi_conditional(np.c_[x, x], x, given=x, **binned), "at most two numeric"),
        (lambda x: xa.config(memory=1e5)(xa.xi_plus)(x, x, **binned), r"config\(memory="),
        (lambda x: xa.xi_conditional(x, x, learner=object(), **binned), "learner='kernel'"),
    ],
)
def test_what_the_grid_cannot_serve(rng, call, message):
    with pytest.raises(ValueError, match=message):
        call(rng.normal(size=500))


def test_too_much_work_names_the_grid_and_the_grid_names_the_limit(rng):
    x, y = rng.normal(size=(2, 3000))
    with xa.config(max_pairs=8e6):
        with pytest.raises(ValueError, match="method='binned'"):
            xa.xi_conditional(x, y, given=y + x)
        with pytest.warns(RuntimeWarning, match=r"bandwidth is very narrow.*max_pairs=None"):
            assert np.isnan(xa.xi_plus(x, y, bandwidth=1e-4, **binned))
        with warnings.catch_warnings(action="error"):
            assert xa.xi_plus(x, y, **binned) > 0
