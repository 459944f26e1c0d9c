"""P-values that rest on few rows, against exact distributions and counted permutations."""

import math

import numpy as np
import pytest
from samples import assert_close
from scipy import sparse, special, stats

import xiarray as xa
from xiarray._inference import draws

STATISTICS = ["xi_plus", "chatterjee", "multiscale"]


def noise(rng, n, width, nonzeros):
    rows = rng.random((width, n)).argpartition(nonzeros, axis=1)[:, :nonzeros]
    entries = 1 + rng.random(rows.size), rows.ravel(), np.arange(width + 1) * nonzeros
    return sparse.csc_array(entries, shape=(n, width))


def assert_near_the_exact_distribution(log_p, exact):
    judged = (exact > math.log(1e-100)) & (exact < math.log(0.05))
    assert judged.sum() >= 3
    assert np.all(log_p[judged] >= exact[judged] - math.log(3))
    assert np.all(log_p[judged] <= 0.4 * exact[judged])


@pytest.mark.parametrize("k", [10, 200])
def test_the_distribution_of_runs(lib, k):
    n, choose = 600, special.comb
    runs = np.arange(2, 2 * k)
    zeros, ones = (runs + 1) // 2, runs // 2
    ways = sum(
        choose(n - k - 1, a - 1) * choose(k - 1, b - 1) for a, b in [(zeros, ones), (ones, zeros)]
    )
    exact = np.log(np.cumsum(ways) / choose(n, k))

    def with_runs(zeros, ones):
        lengths = [n - k - zeros + 1, k - ones + 1, *[1] * (zeros + ones - 2)]
        return np.repeat(np.arange(zeros + ones) % 2, lengths)

    y = np.array(list(map(with_runs, zeros, ones)))
    result = lib(xa.independence_test, np.arange(n), y, statistic="chatterjee", axis=-1, log=True)
    assert_near_the_exact_distribution(result.pvalue, exact)


@pytest.mark.parametrize(("m", "k"), [(10, 10), (20, 300), (300, 300)])
def test_the_hypergeometric_distribution(lib, m, k):
    n, shared = 1000, np.arange(min(m, k) + 1)
    distance, chances = abs(shared * n - m * k), stats.hypergeom.pmf(shared, n, k, m)
    exact = np.log([chances[distance >= d].sum() for d in distance])
    y = np.array([np.r_[np.arange(m) < a, np.arange(n - m) < k - a] for a in shared])
    result = lib(xa.independence_test, np.arange(n) < m, y, categorical=True, axis=-1, log=True)
    assert_near_the_exact_distribution(result.pvalue, exact)


def test_one_case_at_an_end(lib):
    x = np.arange(100.0)
    pvalue = lib(xa.independence_test, x, x == 0, statistic="chatterjee").pvalue
    assert 0.019 < pvalue < (0.2 if lib.name.startswith("jax") else 0.025)


@pytest.mark.parametrize("statistic", STATISTICS)
def test_a_small_class_holds_the_only_nonzero(statistic):
    classes, y = np.where(np.arange(1000) < 10, "few", "many"), np.eye(1000)[0]
    assert xa.independence_test(classes, y, statistic=statistic).pvalue == pytest.approx(0.01, 0.2)
    assert xa.sklearn.xi_classif(y[:, None], classes)[1] == pytest.approx([0.01], 0.2)


@pytest.mark.parametrize("statistic", STATISTICS)
@pytest.mark.parametrize("kind", ["continuous", "uneven", "even", "rare"])
@pytest.mark.slow
def test_size_on_sparse_noise(rng, statistic, kind):
    n, width = 400, 6000
    x = {
        "continuous": rng.normal(size=n),
        "uneven": np.minimum(rng.zipf(1.8, n), 8).astype(str),
        "even": (np.arange(n) % 12).astype(str),
        "rare": np.append(rng.exponential(size=20), np.zeros(n - 20)),
    }[kind]
    pvalues = xa.screen(x, noise(rng, n, width, 5), statistic=statistic).pvalue
    for level in (0.05, 1e-2, 1e-3, 1e-4):
        assert np.sum(pvalues <= level) <= stats.binom.isf(0.002, width, 1.1 * level)
    assert np.mean(pvalues <= 0.05) > 0.005


@pytest.mark.parametrize("statistic", STATISTICS)
def test_rare_predictors_with_missing_values(lib, rng, statistic):
    x, y = noise(rng, 60, 1500, 3).toarray(), noise(rng, 60, 1, 6).toarray()
    x[rng.random(x.shape) < 0.05] = np.nan
    x = x[:, np.nansum(x, axis=0) > 0][:, :300]
    options = {"statistic": statistic, "nan_policy": "omit"}
    pvalues = lib(xa.independence_test, x, y, **options).pvalue
    assert np.sum(pvalues <= 0.01) <= stats.binom.isf(0.002, 300, 0.01)


@pytest.mark.parametrize("statistic", ["xi_plus", "chatterjee"])
def test_draws_come_near_the_permutation_test(engine, rng, statistic):
    x = np.arange(300.0)
    y = np.isin(x, [3, 4, 9, 40, 41, 200]) * rng.exponential(size=300)
    options = {"statistic": statistic, "method": "permutation", "n_resamples": 30_000, "rng": 0}
    exact = xa.independence_test(x, y, **options).pvalue
    assert 1e-3 < exact < 0.05
    assert xa.independence_test(x, y, statistic=statistic).pvalue == pytest.approx(exact, 0.35)


@pytest.mark.parametrize("statistic", STATISTICS)
def test_row_order_and_other_columns_do_not_matter(engine, rng, statistic):
    x, table = rng.integers(30, size=200), noise(rng, 200, 80, 4).toarray()
    expected, order = xa.screen(x, table, statistic=statistic).pvalue, rng.permutation(200)
    assert expected.min() < 0.05
    assert_close(xa.screen(x[order], table[order, 20:], statistic=statistic).pvalue, expected[20:])


@pytest.mark.parametrize("statistic", STATISTICS)
def test_logarithms_keep_strong_signals_apart(rng, statistic):
    x = rng.normal(size=2000)
    table = x[:, None] + rng.normal(size=(2000, 1)) * np.geomspace(3, 0.1, 40)
    plain, logs = (xa.screen(x, table, statistic=statistic, log=log) for log in (False, True))
    assert np.all(np.diff(logs.pvalue) < 0)
    assert logs.pvalue[-1] < -1000
    np.testing.assert_array_equal(plain.selected, logs.selected)
    np.testing.assert_allclose(np.exp(logs.qvalue[:5]), plain.qvalue[:5], rtol=1e-9)


@pytest.mark.parametrize("n", [4, 7, 20, 3000])
def test_untied_data_keep_scipys_pvalue(rng, n):
    x = rng.normal(size=(40, n))
    y = x + rng.normal(size=x.shape) * np.geomspace(0.5 if n > 20 else 1e-3, 30, 40)[:, None]
    found = xa.independence_test(x, y, statistic="chatterjee", axis=1).pvalue
    expected = stats.chatterjeexi(x, y, axis=1).pvalue
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-300)


def test_scores_of_three_rows():
    # The smallest or the largest value in the lone class gives so large a statistic.
    pvalues = xa.sklearn.xi_classif([[1.0], [2.0], [3.0]], ["a", "b", "b"])[1]
    assert pvalues == pytest.approx([2 / 3], abs=0.02)


def test_draws_that_share_shuffles_are_as_precise_as_independent_ones(monkeypatch):
    n, ratios = 60, []
    # The statistic falls with the jumps. Three events make 2 as one run, or as one at each end.
    exact = (n - 2 + 2) / math.comb(n, 3)
    for seed in range(40):
        monkeypatch.setattr(draws, "_SEED", seed)
        y = np.isin(np.arange(n), [30, 31, 32])
        ratios.append(xa.independence_test(np.arange(n), y, statistic="chatterjee").pvalue / exact)
    assert 0.97 < np.mean(ratios) < 1.12
    assert np.std(ratios) < 0.1
