import itertools

import numpy as np
import pytest
import reference
from samples import (
    assert_close,
    heavy_tails_expected,
    own_weight_expected,
    predictors,
    with_missing,
)
from scipy import stats

import xiarray as xa
from xiarray._backend import host_backend
from xiarray._inference import chatterjee_test
from xiarray._sums.response import sort_columns
from xiarray._sums.summaries import response_summary

pytestmark = heavy_tails_expected


def kernel_pvalue(x, y, **smoothing):
    matrices = reference.smoother_matrix(x, **smoothing), reference.response_matrix(y)
    return reference.quadratic_form_pvalue(*matrices)


def assert_same_pvalues(actual, expected):
    # The product's tail is a saddlepoint approximation; the reference integrates.
    np.testing.assert_allclose(actual, expected, rtol=0.06, atol=2e-4)


def weak_dependence(rng, x):
    signal = stats.rankdata(x, axis=-1) / x.shape[-1]
    return (4 * signal + np.sqrt(x.shape[-1]) / 2 * rng.normal(size=x.shape)).round()


def test_the_moment_formula_matches_all_permutations(rng):
    x, y = rng.normal(size=6), np.array([0, 0, 1, 2, 2, 5])
    values = [reference.xi_plus(x, y[list(order)]) for order in itertools.permutations(range(6))]
    moments = reference.permutation_moments(
        reference.smoother_matrix(x), reference.response_matrix(y)
    )
    assert_close(moments, (np.mean(values), np.var(values)))


@pytest.mark.parametrize("categorical", [False, True])
def test_xi_plus_follows_the_quadratic_form(lib, rng, categorical):
    x = rng.integers(5, size=(7, 60)) if categorical else predictors(rng, 60)
    x, y = with_missing(rng, x, weak_dependence(rng, x))
    result = lib(xa.independence_test, x, y, axis=1, categorical=categorical, nan_policy="omit")
    expected = reference.each(reference.xi_plus, x, y, categorical=categorical)
    assert_close(result.statistic, expected, lib.error)
    assert_same_pvalues(result.pvalue, reference.each(kernel_pvalue, x, y, categorical=categorical))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (0, {}),
        (1, {}),
        (2, {}),
        (5, {}),
        (0, {"kernel": "epanechnikov"}),
        (0, {"rank_x": True, "bandwidth": 0.004}),
        (0, {"bandwidth": 0.001}),
        (slice(0, 3, 2), {}),
    ],
)
@pytest.mark.slow
@own_weight_expected
def test_small_matrices_agree_with_the_n_by_n_route(engine, rng, kind, options):
    x = predictors(rng, 2000)[kind].T
    y = weak_dependence(rng, x.reshape(2000, -1)[:, 0])
    a, h = reference.smoother_matrix(x, **options), reference.response_matrix(y)
    expected = reference.quadratic_form_pvalue(a, h, np.linalg.eigvalsh(a)[-300:])
    result = xa.independence_test(x, y, feature_axis=1 if x.ndim == 2 else None, **options)
    assert_close(stats.norm.isf(result.pvalue), stats.norm.isf(expected), 0.08)


def test_outliers_do_not_spoil_the_bins(rng):
    # For a balanced binary y, what isolated rows add to the two terms of the variance cancels.
    x = rng.standard_cauchy((600, 500))
    pvalues = xa.independence_test(x, rng.uniform(size=x.shape) < 0.5, axis=1).pvalue
    assert np.mean(pvalues <= 0.01) < 0.02


def test_vector_predictor(lib, rng):
    x = rng.normal(size=(3, 50, 2))
    y = weak_dependence(rng, x[..., 0])
    result = lib(xa.independence_test, x, y, axis=1, feature_axis=2)
    assert_same_pvalues(result.pvalue, reference.each(kernel_pvalue, x, y))


def test_chatterjee_equals_scipy_or_follows_the_quadratic_form(lib, rng):
    x = np.vstack([rng.normal(size=(2, 80)), rng.integers(6, size=(2, 80))])
    y = weak_dependence(rng, x) + [[0], [1], [0], [1]] * rng.uniform(size=x.shape)
    result = lib(xa.independence_test, x, y, axis=1, statistic="chatterjee")
    assert_close(result.pvalue[:2], stats.chatterjeexi(x[:2], y[:2], axis=1).pvalue)
    for i in (2, 3):
        a, h = reference.ties_matrix(x[i]), reference.response_matrix(-y[i])
        assert_close(result.statistic[i], np.sum(a * h))
        assert_same_pvalues(result.pvalue[i], reference.quadratic_form_pvalue(a, h, np.ones(5)))


def test_chatterjee_on_labels(rng):
    x = rng.integers(6, size=80)
    y = weak_dependence(rng, x)
    a, h = reference.ties_matrix(x, unordered=True), reference.response_matrix(-y)
    result = xa.independence_test(x.astype(str), y, statistic="chatterjee")
    assert_same_pvalues(result.pvalue, reference.quadratic_form_pvalue(a, h, np.ones(5)))
    with pytest.warns(RuntimeWarning, match="identifiers"):
        all_differ = xa.independence_test(np.arange(80).astype(str), y, statistic="chatterjee")
    assert_close(tuple(all_differ), (0, 1))


def test_multiscale_combines_six_bandwidths(lib, rng):
    x = rng.normal(size=60)
    y, h = weak_dependence(rng, x), 1.06 * np.std(np.arange(60) / 60, ddof=1) * 60**-0.2
    scores, pvalues = [], []
    for factor in (2, 1, 1 / 2, 1 / 4, 1 / 8, 1 / 16):
        smoothing = {"rank_x": True, "bandwidth": factor * h}
        a = reference.smoother_matrix(x, **smoothing)
        mean, variance = reference.permutation_moments(a, reference.response_matrix(y))
        scores.append((reference.xi_plus(x, y, **smoothing) - mean) / np.sqrt(variance))
        pvalues.append(kernel_pvalue(x, y, **smoothing))
    result = lib(xa.independence_test, x, y, statistic="multiscale")
    assert_close(result.statistic, max(scores), 1e-8)
    assert_same_pvalues(result.pvalue, stats.hmean(pvalues))


def test_multiscale_on_classes_is_xi_plus(rng):
    x, y = rng.uniform(size=50) < 0.5, rng.normal(size=50)
    assert xa.independence_test(x, y, statistic="multiscale") == xa.independence_test(x, y)


@pytest.mark.parametrize("statistic", ["xi_plus", "chatterjee", "multiscale"])
def test_size(rng, statistic):
    x = np.vstack([rng.lognormal(size=(1000, 50)), rng.integers(5, size=(1000, 50))])
    pvalues = xa.independence_test(x, rng.poisson(2, x.shape), axis=1, statistic=statistic).pvalue
    assert 0.03 < np.mean(pvalues <= 0.05) < 0.065
    assert np.mean(pvalues <= 0.01) < 0.018


def test_multiscale_finds_what_the_others_miss(rng):
    x, e = rng.uniform(-1, 1, (150, 100)), rng.normal(size=(150, 100))

    def power(y, **options):
        return np.mean(xa.independence_test(x, y, axis=1, **options).pvalue < 0.05)

    trend, wave = 0.5 * x + e, 0.8 * np.sin(4 * np.pi * x) + e
    assert power(trend, statistic="multiscale") > 0.5 > 0.3 > power(trend, statistic="chatterjee")
    assert power(wave, statistic="multiscale") > 0.65 > 0.3 > power(wave, rank_x=True)


@pytest.mark.parametrize("options", [{"categorical": True}, {"statistic": "chatterjee"}])
def test_pvalues_fall_steadily_from_the_centre_to_the_far_tail(rng, options):
    x = np.arange(3000) % 3
    y = rng.normal(size=3000) + np.linspace(-0.1, 4, 1500)[:, None] ** 3 * x / 16
    statistic, pvalue = xa.independence_test(x, y, axis=1, **options)
    pvalue = pvalue[np.argsort(statistic)]
    assert np.all(np.diff(pvalue) <= 1e-12)
    assert 0 < pvalue[-1] < 1e-200


def test_constant_x_and_short_samples(rng):
    y = rng.normal(size=20)
    for statistic in ("xi_plus", "chatterjee", "multiscale"):
        for method in ("asymptotic", "permutation"):
            options = {"statistic": statistic, "method": method, "n_resamples": 9}
            assert xa.independence_test(np.ones(20), y, **options) == (0, 1)
    with pytest.warns(RuntimeWarning, match="under 4 complete rows"):
        assert np.isnan(xa.independence_test([1, 2, 3, None], y[:4], nan_policy="omit").pvalue)


@pytest.mark.parametrize(
    ("options", "formula"),
    [
        ({"statistic": "chatterjee"}, reference.chatterjee),
        ({"statistic": "general", "l": 1}, lambda x, y: reference.xi_general(x, y, 1, 1, 0, 0)),
    ],
)
def test_permutation_agrees_with_listing_all_orders(lib, options, formula):
    x = np.array([[0, 1, 1, 3, 4, np.nan], [0, 1, 2, 3, 5, 8]])
    y = np.array([[0, 1, 1, 2, 2, 7], [1, 0, 0, 2, 3, 2.0]])

    def exact(x, y):
        values = [formula(x, np.array(order)) for order in itertools.permutations(y)]
        return np.mean(np.array(values) >= formula(x, y) - 1e-12)

    settings = {"method": "permutation", "n_resamples": 3999, "rng": 0, "nan_policy": "omit"}
    result = lib(xa.independence_test, x, y, axis=1, **settings, **options)
    assert_close(result.pvalue, reference.each(exact, x, y), 0.03)
    assert_close(result.pvalue * 4000, np.round(result.pvalue * 4000), 1e-6)


@pytest.mark.parametrize("statistic", ["xi_plus", "chatterjee", "multiscale"])
def test_permutation_depends_on_the_seed_alone(rng, statistic):
    x, y = with_missing(rng, *rng.normal(size=(2, 3, 40)))
    options = {"method": "permutation", "n_resamples": 299, "nan_policy": "omit", "axis": -1}

    def pvalues(x, y, seed):
        return xa.independence_test(x, y, statistic=statistic, rng=seed, **options).pvalue

    expected = pvalues(x, y, 5)
    with xa.config(memory=2_000_000, workers=1):
        assert_close(pvalues(x, y, np.random.default_rng(5)), expected, 0)
    assert pvalues(x[1], y[1], 5) == expected[1]
    assert np.any(pvalues(x, y, 6) != expected)
    assert pvalues(x[0], x[0], 5) == 1 / 300


@pytest.mark.parametrize("n", [4, 5, 30, 500])
def test_the_closed_forms_for_a_response_without_ties(n):
    be, H = host_backend(), reference.response_matrix(np.arange(n))
    response, H = sort_columns(be, np.arange(n)[None, :]), H / np.trace(H)
    closed = response_summary(be, response)
    assert_close(
        [closed.squares[0, 0], closed.diagonal[0, 0]], [np.sum(H**2), H.diagonal() @ H.diagonal()]
    )
    for strict in (False, True):
        summed = response_summary(be, response._replace(tied=True), strictly_below=strict)
        assert_close(np.hstack(closed), np.hstack(summed))


@pytest.mark.parametrize("n", [4, 9, 100, chatterjee_test._MOST_PLAIN_ROWS])
def test_the_far_tail_leaves_chatterjees_test_alone_without_ties(rng, monkeypatch, n):
    x = rng.normal(size=(60, n))
    y = x + rng.normal(size=x.shape) * np.geomspace(1e-7, 30, 60)[:, None]
    options = {"statistic": "chatterjee", "axis": 1, "log": True}
    plain = xa.independence_test(x, y, **options)
    monkeypatch.setattr(chatterjee_test, "_MOST_PLAIN_ROWS", 0)
    np.testing.assert_allclose(plain, xa.independence_test(x, y, **options), rtol=1e-12)
