import numpy as np
import pytest
import reference
from samples import assert_close, hard_batch, kernel_debiased, with_missing

import xiarray as xa


@pytest.mark.parametrize(("method", "n", "tolerance"), [("exact", 50, 1e-9), ("fast", 300, 1e-8)])
def test_follows_the_formula(lib, rng, method, n, tolerance):
    x, y = with_missing(rng, *hard_batch(rng, n))
    # Rows alone between two large ties have in effect one neighbour, or none within reach.
    x[0] = np.sign(np.arange(n) - n // 3)
    x[1] = np.clip(np.arange(n), n // 2, n // 2 + 3)
    result = lib(kernel_debiased, x, y, axis=1, method=method, nan_policy="omit")
    assert_close(result, reference.each(reference.xi_debiased, x, y), tolerance)


def test_classes_of_one_are_left_out(lib, rng):
    x, y = with_missing(rng, rng.integers(20, size=(5, 40)), rng.poisson(4, (5, 40)))
    result = lib(xa.xi_debiased, x, y, axis=1, categorical=True, nan_policy="omit")
    assert_close(result, reference.each(reference.xi_debiased, x, y, classes=(0,)))


def test_vector_predictor(lib, rng):
    x = rng.normal(size=(3, 60, 2)).round(1)
    y = x.prod(axis=-1) + rng.normal(size=(3, 60))
    result = lib(kernel_debiased, x, y, axis=-1, feature_axis=-1)
    assert_close(result, reference.each(reference.xi_debiased, x, y), 1e-9)


def test_fast_path_in_a_larger_sample(engine, rng):
    x, y = (a[::4] for a in hard_batch(rng, 3000))
    exact = kernel_debiased(x, y, axis=1, method="exact")
    assert_close(kernel_debiased(x, y, axis=1, method="fast"), exact, 1e-8)


def test_all_classes_of_one():
    with pytest.warns(RuntimeWarning, match="every class has one row"):
        assert np.isnan(xa.xi_debiased(list("abcd"), [1, 2, 3, 4]))


@pytest.mark.parametrize("r", [-0.9, 0, 0.5])
def test_it_beats_chatterjee(rng, r):
    x, y = xa.simulate.bivariate_normal(r)(rng, (400, 100))
    truth = 3 / np.pi * np.arcsin((1 + r * r) / 2) - 0.5
    ours, his = (f(x, y, axis=1) - truth for f in (xa.xi_debiased, xa.xi_chatterjee))
    assert np.mean(ours**2) < np.mean(his**2)


def test_little_bias_where_the_papers_estimator_has_much(rng):
    x, y = xa.simulate.bivariate_normal(-0.9)(rng, (150, 1000))
    assert abs(xa.xi_debiased(np.exp(3 * x), y, axis=1).mean() - 0.5804) < 0.007
    assert_close(xa.xi_plus(x, y, axis=1).mean(), 0.5044, 0.004)  # Table 2
