"""The lattice's compiled loops, against the formulas and the exact path."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import reference
from samples import (
    assert_close,
    hard_batch,
    heavy_tails_expected,
    kernel_conditional,
    kernel_debiased,
    kernel_interval,
    own_weight_expected,
    predictors,
    with_missing,
)
from studies.binned import DESIGNS, draw

import xiarray as xa
from xiarray._backend import host_backend
from xiarray._sums import dense, spectra, sweep

pytestmark = [heavy_tails_expected, pytest.mark.usefixtures("compiled")]
across = {"axis": 1, "nan_policy": "omit"}
ESTIMATORS = xa.xi_plus, partial(xa.xi_plus, rank_x=True), kernel_debiased
# The smallest windows, so that a few hundred bandwidths need several.
LITTLE_MEMORY = 2**18


@pytest.fixture
def short_stretches(monkeypatch):
    """Cut a small sample as a long one would be cut for threads."""
    monkeypatch.setattr(sweep, "_LEAST_ROWS", 50)
    monkeypatch.setattr(sweep, "_LEAST_ROWS_TO_A_CELL", 0)
    monkeypatch.setattr(sweep, "_PAIRS_AT_ONCE", 1)
    monkeypatch.setattr(sweep, "_PAIRS_TO_A_ROW", 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a fold", "a lattice", "clusters", "rare cases", "Cauchy"])
def test_long_samples_agree_with_the_array_code(name):
    x, y = draw(DESIGNS[name], name, 140_000)
    found = [function(x, y) for function in ESTIMATORS]
    with xa.config(engine="numpy"):
        assert_close(found, [function(x, y) for function in ESTIMATORS], 1e-8)


def test_ordinary_data_need_no_exact_rows(rng, monkeypatch):
    x, noise = rng.normal(size=(2, 20_000))
    expected = [function(x, x + noise) for function in ESTIMATORS]
    monkeypatch.delattr(sweep, "ExactRows")
    assert [function(x, x + noise) for function in ESTIMATORS] == expected


@pytest.mark.parametrize("bandwidth", [1e-9, 1e-3, 0.05, 1e3])
@own_weight_expected
def test_any_bandwidth_in_windows_and_stretches(rng, short_stretches, bandwidth):
    x, y = with_missing(rng, *hard_batch(rng, 300))
    for nominal, formula in ((False, reference.xi_plus), (True, reference.nominal_xi_plus)):
        y = np.floor(y) if nominal else y
        with xa.config(memory=LITTLE_MEMORY):
            found = xa.xi_plus(x, y, bandwidth=bandwidth, nominal=nominal, **across)
        assert_close(found, reference.each(formula, x, y, bandwidth=bandwidth), 1e-8)


@pytest.mark.parametrize("nominal", [False, True])
@pytest.mark.parametrize("classes", [3, 150])
def test_classes_beside_the_number(rng, short_stretches, classes, nominal):
    # With many classes, most rows have few neighbours, and some have none.
    labels, x = np.minimum(rng.zipf(1.2, 400), classes), rng.normal(size=400).round(1)
    y = (x * (labels % 2) + rng.normal(size=400)).round()
    frame, table = pd.DataFrame({"c": pd.Categorical(labels), "x": x}), np.c_[labels, x]
    options = {"feature_axis": 1, "nominal": nominal}
    with xa.config(memory=LITTLE_MEMORY):
        plain, debiased = (f(frame, y, method="fast", **options) for f in ESTIMATORS[::2])
        conditional = kernel_conditional(x, y, given=frame["c"], nominal=nominal)
    loss = reference.nominal_loss if nominal else reference.held_out_loss
    formula = reference.nominal_debiased if nominal else reference.xi_debiased
    assert_close(plain, xa.xi_plus(frame, y, method="exact", **options), 1e-8)
    assert_close(debiased, formula(table, y, classes=(0,)), 1e-8)
    assert_close(conditional, 1 - loss(table, y, (0,)) / loss(labels, y, (0,)), 1e-8)


def test_classes_beside_the_number_never_take_all_pairs(rng, monkeypatch):
    x, noise = rng.normal(size=(2, 40_000))
    given = pd.Categorical(rng.integers(40, size=40_000))
    monkeypatch.delattr(dense.DenseEngine, "_at_rows")
    with xa.config(max_pairs=10**6, engine="auto"):
        found = xa.xi_conditional(x, x + noise, given=given)
    assert_close(found, xa.theory.gaussian_xi(0.5**0.5), 0.01)


@pytest.mark.parametrize("n", [60, 1500])
def test_the_interval_is_that_of_the_exact_path(rng, short_stretches, n):
    x, y = with_missing(rng, *(array[::3] for array in hard_batch(rng, n)))
    call = partial(kernel_interval, x, y, **across)
    assert_close(call(), call(method="exact"), 1e-8)


def test_the_low_rank_factor_of_a_smoother(rng):
    points = np.sort(predictors(rng, 120)) * [[1], [0.3], [5], [2], [1], [40], [1]]
    counts = rng.poisson(rng.lognormal(1, 2, points.shape)).astype(float)
    factors, diagonals = host_backend().compiled(spectra.__name__).gram_factor(points, counts, 32)
    for x, m, F, diagonal in zip(points, counts, factors, diagonals, strict=True):
        w = np.exp(-0.5 * np.subtract.outer(x, x) ** 2)
        V = (w / np.maximum(w @ m, 1e-300)[:, None] - 1 / m.sum()) * np.sqrt(np.outer(m, m))
        assert_close(F.T @ F, V.T @ V, 1e-7)
        assert_close(diagonal, np.sum(V**2, axis=0))


@pytest.mark.parametrize("statistic", ["xi_plus", "multiscale"])
def test_pvalues_are_those_of_the_array_code(rng, statistic):
    x = predictors(rng, 3000)
    y = np.sin(x) + 20 * rng.normal(size=x.shape)
    call = partial(xa.independence_test, x, y, axis=1, statistic=statistic, log=True)
    found = call().pvalue
    with xa.config(engine="numpy"):
        np.testing.assert_allclose(found, call().pvalue, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("statistic", ["xi_plus", "multiscale"])
def test_permutations_that_mirror_the_data_count_as_ties(statistic):
    options = {"statistic": statistic, "method": "permutation", "n_resamples": 300, "rng": 0}
    x, y = np.arange(7.0), np.eye(7)
    found = xa.independence_test(x, y, **options).pvalue
    with xa.config(engine="numpy"):
        assert_close(found, xa.independence_test(x, y, **options).pvalue, 0)


def test_the_number_of_threads_changes_no_digit(rng):
    x, noise = rng.lognormal(size=(2, 140_000))
    y, batch = (x + noise).round(1), rng.normal(size=(2, 300, 500))

    def results(workers):
        with xa.config(workers=workers):
            return [
                xa.xi_plus(x, y),
                xa.xi_plus(x, y, bandwidth=1e-3, nominal=True),
                *xa.confidence_interval(x, y),
                *xa.independence_test(noise, y, statistic="multiscale", log=True),
                *xa.xi_debiased(*batch, axis=1),
            ]

    assert results(1) == results(2) == results(5)
