"""`compare_predictors`."""

import numpy as np
import pandas as pd
import pytest
import reference
from samples import assert_close
from scipy import stats
from studies.joint_designs import PAIRS

import xiarray as xa


def influence(labels, y):
    """Equation (I.1) for classes, over the marginal loss."""
    (w, _), below = reference.held_out_weights(labels, (0,)), reference.indicators(y)
    c, cdf = w @ below, below.mean(axis=0)
    on_loss = np.mean((below - c) ** 2, axis=1) + np.mean(c * (1 - c), axis=0)
    on_spread = np.mean((below - cdf) ** 2, axis=1) + cdf * (1 - cdf)
    rest = 1 - reference.xi_debiased(labels, y, (0,))
    return (on_loss - rest * on_spread) / reference.marginal_loss(y)


def test_follows_the_formula(lib, rng):
    signal, e, f, g = rng.normal(size=(4, 200))
    a, b, y = np.digitize(signal + e / 4, [-0.5, 0.5]), 1 * (signal + f / 2 > 0), signal + g
    found = lib(xa.compare_predictors, a, b, y, categorical=True, confidence_level=0.9)
    difference = reference.xi_debiased(a, y, (0,)) - reference.xi_debiased(b, y, (0,))
    variance = np.var(influence(a, y) - influence(b, y), ddof=1) / 200
    variance += sum(reference.second_order(x, reference.response_matrix(y)) for x in (a, b))
    error, z = np.sqrt(variance), stats.norm.ppf(0.95)
    ends = difference - z * error, difference + z * error
    assert_close(
        found, (difference, *ends, error, 2 * stats.norm.sf(abs(difference) / error)), 1e-6
    )


def test_batches_use_the_rows_that_are_complete_in_all_three(lib, rng):
    a, b, e = rng.normal(size=(3, 2, 150))
    y = np.sin(6 * a) + b / 2 + e / 5
    a[0, :10], b[0, 5:20], y[1, :7] = np.nan, np.nan, np.nan
    found = lib(xa.compare_predictors, a, b, y, axis=1, nan_policy="omit")
    for i, start in enumerate((20, 7)):
        own = [each[i, start:] for each in (a, b, y)]
        expected = xa.xi_debiased(own[0], own[2]) - xa.xi_debiased(own[1], own[2])
        assert_close(found.difference[i], expected, 1e-7)
        assert_close(np.array(found)[:, i], xa.compare_predictors(*own), 1e-6)


def test_swapping_the_two_mirrors_the_result(rng):
    a, b, y = PAIRS["a line, and a sawtooth of 10"][0](rng)
    difference, low, high, *rest = xa.compare_predictors(a, b, y)
    assert_close(xa.compare_predictors(b, a, y), (-difference, -high, -low, *rest))


def test_the_p_value_is_that_of_the_interval_which_reaches_zero(rng):
    (a, b, y), groups = PAIRS["0.035 apart, correlated at 0.95"][0](rng), np.arange(600) // 20
    for options in ({}, {"groups": groups}):
        pvalue = xa.compare_predictors(a, b, y, **options).pvalue
        found = xa.compare_predictors(a, b, y, confidence_level=1 - pvalue, **options)
        assert_close(found.low, 0, 1e-6)


def test_frames_and_vectors_hold_several_predictors(rng):
    x, e = rng.normal(size=(400, 3)), rng.normal(size=400)
    y = x[:, 0] * x[:, 1] + x[:, 2] / 2 + e / 3
    expected = xa.xi_debiased(x[:, :2], y, feature_axis=1) - xa.xi_debiased(x[:, 2], y)
    found = xa.compare_predictors(pd.DataFrame({"a": x[:, 0], "b": x[:, 1]}), x[:, 2], y)
    assert_close(found.difference, expected)
    assert found.pvalue < 0.001
    assert_close(xa.compare_predictors(x[:, :2], x[:, 2], y, feature_axis=1), found)


def test_a_constant_or_a_twin(rng):
    a, e = rng.normal(size=(2, 300))
    assert_close(xa.compare_predictors(a, 0 * a, a + e).difference, xa.xi_debiased(a, a + e), 1e-7)
    assert xa.compare_predictors(a, np.exp(a), a + e)[::4] == (0, 1)
    assert xa.compare_predictors(0 * a, 0 * a, e) == (0, 0, 0, 0, 1)
    with pytest.warns(xa.ConstantInputWarning):
        assert np.isnan(xa.compare_predictors(a, e, 0 * a)).all()


def test_copies_are_no_new_evidence(rng):
    a, b, y = PAIRS["equal, independent"][0](rng)
    once = xa.compare_predictors(a, b, y)
    rows = rng.permutation(np.repeat(np.arange(600), 5))
    with pytest.warns(xa.AssumptionWarning, match="repeated rows"):
        found = xa.compare_predictors(a[rows], b[rows], y[rows])
    assert found.standard_error == pytest.approx(once.standard_error, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, (_, count, _) in PAIRS.items() if count == 1000])
def test_size_and_power(rng, name):
    draw, _, is_equal = PAIRS[name]
    a, b, y = np.array([[np.ravel(each) for each in draw(rng)] for _ in range(300)]).swapaxes(0, 1)
    rate = np.mean(xa.compare_predictors(a, b, y, axis=1).pvalue < 0.05)
    # Each limit is two standard errors beyond the study's.
    assert rate < 0.105 if is_equal else rate > 0.755


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: xa.compare_predictors(x, x[1:], x), ValueError, "`b`"),
        (lambda x: xa.compare_predictors(x, x, pd.DataFrame(x)), TypeError, "`y` is a data frame"),
        (lambda x: xa.compare_predictors(pd.DataFrame(x), x, x, axis=1), ValueError, "`axis`"),
        (lambda x: xa.compare_predictors(x, x, x, confidence_level=95), ValueError, "confidence"),
        (lambda x: xa.compare_predictors(x, x, x, feature_axis=1), ValueError, "more axes"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(np.arange(20.0))
