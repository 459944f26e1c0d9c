"""`rank_predictors(given=...)`."""

import numpy as np
import pandas as pd
import pytest
from common import scratch_bytes
from samples import assert_close
from scipy import stats
from studies.conditional_designs import INDEXED, index, proxy_and_real
from studies.copy_designs import ishigami

import xiarray as xa

pytestmark = pytest.mark.filterwarnings("ignore:The regression has missed")


def estimates(*arguments, **options):
    return xa.rank_predictors(*arguments, **options).set_index("column")["estimate"]


def test_it_is_the_conditional_coefficient_with_its_interval_and_test(rng):
    columns, y, z = proxy_and_real(rng, 300, 1, index)
    data = columns[["proxy", "real"]].assign(t=z[:, 0], y=y)
    data.loc[:9, "t"] = np.nan
    ranking = xa.rank_predictors(data, "y", given=["t"])
    options = {"given": data[["t"]], "nan_policy": "omit"}
    assert ranking[["column", "n", "note"]].to_numpy().tolist() == [
        ["real", 290, ""],
        ["proxy", 290, "not significant"],
    ]
    ranked = [data[name] for name in ranking["column"]]
    assert_close(ranking["estimate"], [xa.xi_conditional(c, y, **options) for c in ranked])
    assert_close(ranking["pvalue"], [xa.conditional_test(c, y, **options).pvalue for c in ranked])
    intervals = [xa.confidence_interval(c, y, **options)[1:3] for c in ranked]
    assert_close(ranking[["low", "high"]], intervals)
    apart = xa.rank_predictors(data[["proxy", "real"]], y, given=options["given"])
    pd.testing.assert_frame_equal(apart, ranking)
    with pytest.raises(ValueError, match="`given` must not hold the target"):
        xa.rank_predictors(data, "y", given="y")


@pytest.mark.parametrize("d", [5, 10])
@pytest.mark.parametrize("name", ["linear", "abs m", "max(m, 0)"])
def test_the_real_column_beats_a_proxy(rng, name, d):
    columns, y, z = proxy_and_real(rng, 1000, d, INDEXED[name])
    found = estimates(columns, y, given=z)
    assert found["real"] > 0.05
    assert found[["proxy", "noise"]].abs().max() < 0.03


def test_the_estimate_is_near_its_closed_form(rng):
    # For normal variables, each loss is 1 - xi of the multiple correlation.
    def loss(r2):
        return 1.5 - 3 / np.pi * np.arcsin((1 + r2) / 2)

    z, (x, e) = rng.normal(size=(6, 4000)), rng.normal(size=(2, 4000))
    found = estimates((x + z[0])[:, None], index(z) + x + e, given=z.T)
    assert found[0] == pytest.approx(1 - loss(2 / 3) / loss(1 / 3), abs=0.025)


@pytest.mark.parametrize("kind", ["groups", "binary", "labels"])
def test_other_kinds_of_data_given_many_columns(rng, kind):
    columns, y, z = proxy_and_real(rng, 1500, 6, index)
    columns["band"] = pd.Categorical(np.digitize(columns["proxy"], [-0.5, 0.5]))
    y += columns["real"].to_numpy() / 4
    target = {"binary": y > 0, "labels": pd.Categorical(np.digitize(y, [-0.5, 0.5]))}.get(kind, y)
    groups = np.arange(1500) // 5 if kind == "groups" else None
    found = estimates(columns, target, given=z, groups=groups)
    assert found["real"] > 0.15
    assert found.drop("real").abs().max() < 0.04


def test_a_band_of_the_confounder_does_not_explain_many_labels(rng):
    columns, y, z = proxy_and_real(rng, 2000, 10, index)
    bands = pd.DataFrame({"band": pd.Categorical(np.digitize(columns["proxy"], [-0.5, 0.5]))})
    labels = pd.Categorical(rng.permutation(10)[pd.qcut(y, 10, labels=False)])
    assert abs(estimates(bands, labels, given=z)["band"]) < 0.03


@pytest.mark.parametrize("nominal", [False, True])
def test_what_must_not_matter(lib, rng, nominal):
    columns, y, z = proxy_and_real(rng, 200, 3, INDEXED["abs m"])
    x, order = columns[["real"]].to_numpy(), rng.permutation(200)
    y = np.digitize(y, [0.5, 1.2]) if nominal else y
    expected = estimates(x[5:], y[5:], given=z[5:], nominal=nominal)
    x = np.where(np.arange(200)[:, None] < 5, np.nan, np.exp(x))
    x, y, z = (lib.convert(a[order]) for a in (x, stats.rankdata(y), 10 * z))
    assert_close(estimates(x, y, given=z, nominal=nominal), expected, 1e-4)


def test_many_given_classes_need_no_large_grid(rng):
    c, (x, e) = rng.integers(100, size=4200), rng.normal(size=(2, 4200))
    given, y = pd.DataFrame({"c": pd.Categorical(c)}), np.sin(c) + x + e
    with xa.config(engine="numpy", memory=2**22):
        found = []
        assert scratch_bytes(lambda: found.append(estimates(x[:, None], y, given=given))) < 2e7
    assert_close(found[0], [xa.xi_conditional(x, y, given=given)], 1e-6)


def test_two_given_columns_need_no_quadratic_work(rng):
    columns, y, z = proxy_and_real(rng, 30_000, 2, index)
    with xa.config(max_pairs=5 * 10**8):
        assert estimates(columns[["real"]], y, given=z)["real"] == pytest.approx(0.105, abs=0.015)


def test_given_columns_that_fix_the_target(rng):
    data = pd.DataFrame(rng.uniform(size=(2000, 3)), columns=[*"abc"])
    for noise in (0, 0.02):
        y = data["a"] + data["b"] + noise * rng.normal(size=2000)
        assert 0 <= estimates(data, y, given=["a", "b"])["c"] < 0.05
    with pytest.warns(xa.AssumptionWarning, match="`given` fixes a column"):
        ranking = xa.rank_predictors(data, data["a"] > 0.5, given="a")
    assert ranking["estimate"].isna().all()
    assert (ranking["note"] == "`given` fixes the target").all()
    assert estimates(data, ishigami(data.to_numpy().T), given=["a", "c"])["b"] > 0.9


def test_a_column_with_gaps_is_compared_on_its_own_rows(rng):
    columns, y, z = proxy_and_real(rng, 400, 2, index)
    columns.loc[:99, "real"] = np.nan
    ranking = xa.rank_predictors(columns, y, given=z).set_index("column")
    expected = xa.confidence_interval(columns["real"][100:], y[100:], given=z[100:])
    assert_close(ranking.loc["real", ["estimate", "low", "high"]].astype(float), expected[:3])
