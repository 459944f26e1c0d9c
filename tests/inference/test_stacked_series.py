"""The serial test with `groups`."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import reference.groups as reference
from samples import assert_close
from studies.group_designs import STACKED, between, even, stacked, walk

import xiarray as xa


def panel(rng, subjects=30, days=40):
    (x,), (y,), _ = stacked(even(subjects, days), walk)(rng, 1)
    levels = [f"s{i}" for i in range(subjects)], pd.date_range("2020", periods=days)
    return pd.DataFrame({"x": x, "y": y}, pd.MultiIndex.from_product(levels, names=["id", "date"]))


@pytest.mark.parametrize("sizes", [even(8, 12), between(6, 20, 14)], ids=["equal", "unequal"])
def test_follows_the_formula(lib, rng, sizes):
    x, y, groups = stacked(sizes, walk)(rng, 2, 0.5)
    # The series take turns, as in a table that is sorted by date.
    order = np.argsort(np.arange(len(groups)) - np.searchsorted(groups, groups), kind="stable")
    x, y, groups, lags = x[:, order].round(1), y[:, order], groups[order], [-2, 0, 1]
    expected = [
        [reference.serial_test(a, b, groups, lag) for lag in lags]
        for a, b in zip(x, y, strict=True)
    ]
    result = lib(xa.serial_test, x, y, groups=groups, lags=lags, axis=1)
    assert_close(np.stack(result, axis=-1), expected, 1e-7)
    assert_close(
        lib(xa.serial_test, x[0], groups=groups), reference.serial_test(x[0], None, groups, 1), 1e-7
    )


@pytest.mark.parametrize("name", [*list(STACKED)[:2], *list(STACKED)[5:8]])
def test_size(rng, name):
    x, y, groups = STACKED[name](rng, 400)
    assert np.mean(xa.serial_test(x, y, groups=groups, axis=1).pvalue <= 0.05) < 0.08


def test_short_series_of_noise_are_independent_of_their_past(rng):
    groups = np.arange(900) // 3
    noise = rng.normal(size=(300, 900)) + groups
    assert np.mean(xa.serial_test(noise, groups=groups, axis=1).pvalue <= 0.05) < 0.09
    labels = np.digitize(panel(rng)["x"], [-3, 0, 3])
    assert xa.serial_test(labels, groups=np.arange(1200) // 40, categorical=True).pvalue < 1e-4


def test_the_lag_is_found_and_stays_within_a_series(rng):
    data = panel(rng)
    data["y"] += data["x"].groupby("id").shift(3, fill_value=0)
    pvalues = xa.serial_test(data["x"], data["y"], groups="id", lags=range(6)).pvalue
    assert pvalues.argmin() == 3
    assert pvalues.min() < 1e-5
    for function in (xa.screen, xa.pairwise_test):
        result = function(data[["x"]], data["y"], statistic="serial", lags=3, groups="id")
        assert_close(np.ravel(result.pvalue), pvalues[3:4])
    with pytest.raises(ValueError, match="`lags` must be at most half of the 40 rows of a series"):
        xa.serial_test(data["x"], groups="id", lags=21)


@pytest.mark.parametrize("function", [xa.serial_test, partial(xa.screen, statistic="serial")])
def test_an_index_of_stacked_series_needs_groups(rng, function):
    data = panel(rng)
    numbered = data.set_axis(pd.MultiIndex.from_product([range(30), range(40)]))
    hours = pd.to_timedelta(np.arange(1200) // 40, "min")
    staggered = data.set_axis([data.index.droplevel("date"), data.index.droplevel("id") + hours])
    for each in (data, staggered, data.swaplevel().sort_index(), data.droplevel("id"), numbered):
        with pytest.raises(ValueError, match=r"index of `x` repeats.*stacked.*`groups`"):
            function(each["x"], each["y"])
    with pytest.warns(xa.AssumptionWarning, match=r"stacked.*`groups='id'`"):
        function(*(data.droplevel("date")[name] for name in "xy"))
    with pytest.raises(ValueError, match=r"goes back.*Sort the rows"):
        function(data["x"][::-1], data["y"][::-1], groups="id")

    plain = np.ravel(function(data["x"].to_numpy(), data["y"].to_numpy()).pvalue)
    for names in (None, ["Year", "month"]):
        months = pd.MultiIndex.from_product([range(1900, 2000), range(12)], names=names)
        one = data.set_axis(months)
        assert_close(np.ravel(function(one["x"], one["y"]).pvalue), plain)


def test_few_series_and_missing_labels(rng):
    data = panel(rng, subjects=4)
    with pytest.warns(xa.AssumptionWarning, match="under 6 `groups`"):
        assert xa.serial_test(data["x"], data["x"], groups="id").pvalue > 0.05
    with pytest.raises(ValueError, match="`groups` has missing values"):
        xa.serial_test(data["x"].to_numpy(), groups=[None] + [1] * 79 + [2] * 80)


def test_a_column_of_the_series_or_of_the_time_alone_gets_a_warning(rng):
    y, rows = panel(rng)["y"], np.arange(1200)
    for x in (rows // 40, np.sin(rows % 40)):
        with pytest.warns(xa.AssumptionWarning, match="constant within each series, or the same"):
            assert xa.serial_test(x, y, groups="id") == (0, 1)
