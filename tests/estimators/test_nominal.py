"""Responses whose classes have no order."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import reference
from samples import (
    assert_close,
    heavy_tails_expected,
    kernel_conditional,
    kernel_debiased,
    kernel_interval,
    predictors,
    with_missing,
)
from scipy import stats
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.tree import DecisionTreeRegressor

import xiarray as xa

pytestmark = heavy_tails_expected
BATCH = {"axis": 1, "nan_policy": "omit", "nominal": True}


def classes_of(rng, x, count=4, noise=1.0):
    """Classes that depend on x, under codes in no order."""
    blurred = stats.rankdata(x, axis=-1) / x.shape[-1] + noise * rng.uniform(size=x.shape)
    return rng.permutation(count)[(blurred * count).astype(int) % count].astype(float)


def batch(rng, n):
    """Each kind of x against few classes, many, and rare ones."""
    x = predictors(rng, n)
    rare = classes_of(rng, x, 3) * (np.arange(n) % 12 < 2)
    y = np.vstack([classes_of(rng, x, noise=0.3), classes_of(rng, x, n // 4, 0.05), rare])
    return with_missing(rng, np.tile(x, (3, 1)), y)


@pytest.mark.parametrize(("method", "error"), [("exact", 1e-10), ("fast", 1e-8), ("binned", 1e-5)])
def test_xi_plus(lib, rng, method, error):
    x, y = batch(rng, 150)
    expected = reference.each(reference.nominal_xi_plus, x, y)
    assert_close(lib(xa.xi_plus, x, y, method=method, **BATCH), expected, error)


@pytest.mark.parametrize(("method", "error"), [("exact", 1e-10), ("fast", 1e-8)])
def test_the_debiased_estimate_and_its_error(lib, rng, method, error):
    x, y = batch(rng, 150)
    result = lib(kernel_interval, x, y, method=method, **BATCH)
    assert_close(result.estimate, reference.each(reference.nominal_debiased, x, y), error)
    expected = reference.each(reference.nominal_standard_error, x, y)
    assert_close(result.standard_error, expected, error)


def test_classes_as_the_predictor(lib, rng):
    x = np.floor(rng.uniform(size=(3, 60)) * [[2], [5], [30]])
    x, y = with_missing(rng, x, classes_of(rng, x))
    options = {"categorical": True, **BATCH}
    expected = reference.each(reference.nominal_xi_plus, x, y, categorical=True)
    assert_close(lib(xa.xi_plus, x, y, **options), expected)
    result = lib(xa.confidence_interval, x, y, **options)
    formulas = reference.nominal_debiased, reference.nominal_standard_error
    assert_close(result[::3], [reference.each(f, x, y, classes=(0,)) for f in formulas])


def test_the_error_of_tau_is_the_delta_methods(rng):
    x = rng.integers(3, size=400)
    y = classes_of(rng, x).astype(int)
    p = np.histogram2d(x, y, (3, 4))[0] / 400

    def tau(p):
        squares = np.sum((p.sum(axis=0) / p.sum()) ** 2)
        return (np.sum(p**2 / p.sum(axis=1, keepdims=True)) / p.sum() - squares) / (1 - squares)

    steps = 1e-6 * np.eye(12).reshape(12, 3, 4)
    slopes = np.array([(tau(p + step) - tau(p - step)) / 2e-6 for step in steps])
    result = xa.confidence_interval(x, y, statistic="xi_plus", categorical=True, nominal=True)
    second = reference.second_order(x, reference.nominal_matrix(y), a=0.5)
    assert_close(result[::3], (tau(p), np.sqrt(p.ravel() @ slopes**2 / 399 + second)), 1e-8)


@pytest.mark.parametrize("count", [3, 300])
@pytest.mark.parametrize("noise", [0, 0.5])
@pytest.mark.slow
def test_the_grid_needs_no_check(plain_numpy, rng, count, noise):
    x = predictors(rng, 1200)
    x[0], x[3] = np.sign(x[0]) * 40 + x[0] * (np.arange(1200) < 20), np.where(x[3] > 5, 0, x[3])
    y = classes_of(rng, x, count, noise)
    for bandwidth in (None, 0.02, 9.0):
        expected = reference.each(reference.nominal_xi_plus, x[:3], y[:3], bandwidth=bandwidth)
        found = xa.xi_plus(x[:3], y[:3], bandwidth=bandwidth or "silverman", method="fast", **BATCH)
        assert_close(found, expected, 1e-8)
    expected = reference.each(reference.nominal_debiased, x[3:6], y[3:6])
    with xa.config(memory=2**22):
        assert_close(kernel_debiased(x[3:6], y[3:6], **BATCH), expected, 1e-8)
        assert_close(kernel_debiased(x[3:6], y[3:6], method="binned", **BATCH), expected, 2e-4)


def test_thousands_of_classes_need_no_array_of_rows_by_classes(rng):
    x, y = rng.normal(size=40_000), rng.integers(4000, size=40_000)
    tracemalloc.start()
    for function in (xa.independence_test, xa.confidence_interval, xa.xi_chatterjee, xa.codec):
        function(x, y, nominal=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40_000 * 4000 // 2


def test_vector_predictors_and_given(lib, rng):
    x = rng.normal(size=(300, 2))
    y = classes_of(rng, x[:, 0] * x[:, 1], noise=0.3)
    for method, error in (("exact", 1e-10), ("binned", 2e-4)):
        expected = 1 - reference.nominal_loss(x, y) / reference.nominal_loss(x[:, 0], y)
        found = lib(kernel_conditional, x[:, 1], y, given=x[:, 0], method=method, nominal=True)
        assert_close(found, expected, error)
    found = lib(xa.xi_plus, x, y, feature_axis=1, method="binned", nominal=True)
    assert_close(found, reference.nominal_xi_plus(x, y), 1e-5)


@pytest.mark.parametrize("estimator", ["brier", "plugin"])
@pytest.mark.parametrize(("method", "error"), [("auto", 1e-10), ("binned", 2e-4)])
def test_given_classes(rng, estimator, method, error):
    x, z = rng.normal(size=400), rng.integers(3, size=400)
    y = classes_of(rng, x * (z - 1), noise=0.3)
    both, alone = (
        reference.nominal_loss(points, y, (0,), estimator) for points in (np.c_[z, x], z)
    )
    options = {"given": z.astype(str), "estimator": estimator, "method": method}
    assert_close(kernel_conditional(x, y.astype(str), **options), 1 - both / alone, error)


def test_a_learner_is_fitted_to_each_class(rng):
    x, tree = rng.normal(size=(200, 1)), DecisionTreeRegressor(max_depth=2)
    y = classes_of(rng, x[:, 0], noise=0.3)
    events = reference.one_hot(y).T
    loss = sum(np.mean((e - cross_val_predict(tree, x, e, cv=KFold(4))) ** 2) for e in events)
    found = xa.xi_conditional(x, y.astype(str), learner=tree, cv=KFold(4))
    assert_close(found, 1 - loss / events.var(axis=1, ddof=1).sum())


@pytest.mark.parametrize("unordered", [False, True])
def test_chatterjee(lib, rng, unordered):
    x, y = batch(rng, 40)
    x = x.round() if unordered else x
    expected = reference.each(reference.nominal_chatterjee, x, y, unordered=unordered)
    assert_close(lib(xa.xi_chatterjee, x, y, categorical=unordered, **BATCH), expected)


def test_chatterjee_counts_changes_of_label():
    x, y = range(6), list("aabbca")
    assert_close(xa.xi_chatterjee(x, y), 1 - 3 / (6 - 14 / 6))
    assert_close(xa.xi_chatterjee(x, sorted(y), normalize=True), 1)


@pytest.mark.parametrize("statistic", ["xi_plus", "chatterjee"])
def test_pvalues_follow_the_quadratic_form(lib, rng, statistic):
    x, y = rng.integers(25, size=(4, 600)) / 1, rng.choice(4, (4, 600), p=[0.4, 0.3, 0.2, 0.1])
    matrix = reference.smoother_matrix if statistic == "xi_plus" else reference.ties_matrix
    lambdas = None if statistic == "xi_plus" else np.ones(24)
    expected = [
        reference.quadratic_form_pvalue(matrix(a), reference.nominal_matrix(b), lambdas)
        for a, b in zip(x, y, strict=True)
    ]
    result = lib(xa.independence_test, x, y, statistic=statistic, axis=1, nominal=True)
    np.testing.assert_allclose(result.pvalue, expected, rtol=0.06)


@pytest.mark.parametrize("statistic", ["xi_plus", "chatterjee"])
def test_rare_classes_get_their_exact_pvalue(statistic):
    """A class of 10 in 1,000 rows holds both rare labels, or a rare x has both of a class."""
    site, label = np.arange(1000) < 10, np.array(["a", "b", *["c"] * 998])
    found = xa.independence_test(site, label, statistic=statistic).pvalue
    assert 0.5 < found / (10 * 9 / (1000 * 999)) < 2.5
    carrier, label = np.arange(1000) < 2, (np.arange(1000) // 10).astype(str)
    found = xa.independence_test(carrier, label, statistic=statistic).pvalue
    assert 0.8 < found / (9 / 999) < 1.3


@pytest.mark.parametrize("statistic", ["xi_plus", "chatterjee", "multiscale"])
@pytest.mark.parametrize("shares", [[0.1] * 10, [0.94, 0.03, 0.02, 0.01], [0.02] * 50])
@pytest.mark.slow
def test_size(rng, statistic, shares):
    x, y = rng.normal(size=(150, 2000)), rng.choice(len(shares), 150, p=shares)
    pvalues = xa.screen(x, y, statistic=statistic, nominal=True).pvalue
    low, high = stats.binom.ppf([0.001, 0.999], 2000, [0.03, 0.05])
    assert low <= np.sum(pvalues < 0.05) <= high


@pytest.mark.parametrize("statistic", ["xi_plus", "chatterjee", "multiscale"])
def test_permutations_by_a_form_equal_those_by_the_estimator(rng, monkeypatch, statistic):
    x, y = rng.normal(size=200).round(1), rng.choice(list("abcdd"), 200)
    options = {"statistic": statistic, "method": "permutation", "n_resamples": 199, "rng": 0}
    by_form = xa.independence_test(x, y, **options)
    monkeypatch.setattr("xiarray._inference.permutation._WORTH_A_FORM", np.inf)
    assert_close(tuple(by_form), tuple(xa.independence_test(x, y, **options)))


def results(x, y):
    tests = ("xi_plus", "chatterjee", "multiscale")
    return [
        *(function(x, y) for function in (xa.xi_plus, xa.xi_debiased, xa.xi_chatterjee, xa.codec)),
        *(xa.independence_test(x, y, statistic=name).pvalue for name in tests),
        *xa.confidence_interval(x, y),
        *xa.confidence_interval(x, y, statistic="chatterjee", rng=0),
        *xa.foci(np.c_[x, x[::-1]], y).scores,
        *xa.sklearn.FOCISelector().fit(np.c_[x, x[::-1]], y).scores_,
    ]


@pytest.mark.parametrize("shares", [[0.3, 0.3, 0.2, 0.2], [0.94, 0.02, 0.02, 0.02]])
def test_no_result_depends_on_the_names(rng, shares):
    x = rng.normal(size=500).round(1)
    codes = np.repeat(range(4), np.multiply(shares, 500).round().astype(int))
    codes = codes[stats.rankdata(x + 4 * rng.normal(size=500), "ordinal").astype(int) - 1]
    first, second = (results(x, np.array(list(names))[codes]) for names in ("abcd", "cadb"))
    np.testing.assert_allclose(first, second, rtol=1e-7)


def test_two_classes_agree_with_the_ordered_estimators(rng):
    x = rng.normal(size=150).round(1)
    y = classes_of(rng, x, 2, 0.4)
    for function in (xa.xi_plus, xa.xi_chatterjee, xa.xi_debiased, xa.codec):
        assert_close(function(x, y, nominal=True), (function(x, y) + function(x, -y)) / 2)
    for function in (xa.xi_debiased, xa.codec):
        assert function(x, np.where(y, "yes", "no")) == function(x, y)


@pytest.mark.parametrize("statistic", ["chatterjee", "xi_plus", "debiased"])
def test_tables(rng, statistic):
    x = rng.normal(size=(1200, 8))
    x[:, 1], x[:5, 2] = x[:, 1].round(), np.nan
    y = np.c_[classes_of(rng, x[:, 0], 30), classes_of(rng, x[:, 1], 3) * (x[:, 3] > 1)]
    formula = {
        "chatterjee": reference.nominal_chatterjee,
        "xi_plus": lambda x, y: reference.nominal_xi_plus(x, y, rank_x=True),
        "debiased": reference.nominal_debiased,
    }[statistic]
    expected = np.transpose([reference.each(formula, x.T[:3], [b] * 3) for b in y.T])
    assert_close(xa.pairwise(x, y, statistic=statistic, nominal=True)[:3], expected, 1e-8)
    frame = pd.DataFrame(y, columns=["u", "v"])
    found = xa.pairwise(x, frame, statistic=statistic, categorical=["u", "v"])
    assert_close(found[:3], expected, 1e-8)
    if statistic != "debiased":
        options = {"statistic": statistic, "nominal": True}
        ranks = {"rank_x": True} if statistic == "xi_plus" else {}
        expected = xa.independence_test(x, y[:, 1], nan_policy="omit", **options, **ranks).pvalue
        np.testing.assert_allclose(xa.screen(x, y[:, 1], **options).pvalue, expected, rtol=1e-5)


def test_tables_on_every_library(lib, rng):
    x = rng.normal(size=(60, 3))
    y = classes_of(rng, x[:, 0])
    expected = reference.each(reference.nominal_chatterjee, x.T, [y] * 3)
    assert_close(lib(xa.pairwise, x, y, nominal=True)[:, 0], expected)


def test_scikit_learn(rng):
    x = rng.normal(size=400)
    y = classes_of(rng, x, noise=0.2)
    frame = pd.DataFrame({"x": x, "kind": classes_of(rng, y, 5).astype(str)})
    expected = reference.nominal_xi_plus(x, y, rank_x=True)
    assert_close(xa.sklearn.xi_regression(frame, y.astype(str))[0][0], expected, 1e-8)
    expected = reference.nominal_xi_plus(y, frame["kind"].to_numpy(), categorical=True)
    assert_close(xa.sklearn.xi_classif(frame, y)[0][1], expected)
    expected = reference.averaged_codec(x, y, nominal=True)
    for labels in (y.astype(str), y.astype(str)[:, None]):
        assert_close(xa.sklearn.FOCISelector(1).fit(frame, labels).scores_, [expected])
    assert_close(xa.sklearn.FOCISelector(1, nominal=True).fit(frame, y).scores_, [expected])
