"""`importance`."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from samples import assert_close
from scipy.stats import qmc
from studies.joint_designs import SIMULATORS, total_effects

import xiarray as xa

joint = partial(xa.xi_debiased, feature_axis=1)
NUMBERS = ["alone", "unique", "low", "high", "joint"]


def by_column(*arguments, **options):
    return xa.importance(*arguments, **options).set_index("column").sort_index()


@pytest.mark.parametrize("make_frame", [pd.DataFrame, pl.DataFrame])
def test_it_is_a_difference_of_joint_scores(rng, make_frame):
    x, e = rng.normal(size=(300, 3)), rng.normal(size=300)
    y = x[:, 1] * x[:, 2] + x[:, 2] + e / 3
    data = make_frame({"a": x[:, 0], "b": x[:, 1], "y": y, "c": x[:, 2]})
    table = xa.importance(data, "y")
    assert type(table) is type(data)
    assert list(table.columns) == ["column", *NUMBERS, "n", "note"]
    assert list(table["column"]) == ["c", "b", "a"]
    for row, i in enumerate((2, 1, 0)):
        difference, low, high, error, _ = xa.compare_predictors(
            x, np.delete(x, i, 1), y, feature_axis=1
        )
        assert_close(difference, joint(x, y) - joint(np.delete(x, i, 1), y))
        expected = xa.xi_debiased(x[:, i], y), difference, joint(x, y)
        assert_close([table[name][row] for name in ("alone", "unique", "joint")], expected, 1e-7)
        # A comparison has the same standard error, and allows for more bias.
        assert max(low, 0) <= table["low"][row] <= max(difference - 1.95 * error, 0)
        assert difference + 1.95 * error <= table["high"][row] <= high


@pytest.mark.libraries("numpy", "strict", "torch", "jax-numba", "torch-cuda", "cupy")
def test_any_library(lib, rng):
    x, e = rng.normal(size=(120, 2)), rng.normal(size=120)
    y, x[:5, 0] = x[:, 0] * x[:, 1] + e / 3, np.nan
    found = by_column(lib.convert(x), lib.convert(y))
    assert_close(found[NUMBERS], by_column(x[5:], y[5:])[NUMBERS], 1e-4)


def test_a_redundant_column_adds_nothing(rng):
    a, b, e, f = rng.normal(size=(4, 1500))
    table = by_column(pd.DataFrame({"a": a, "b": b, "copy": a + f / 100}), a + b + e)
    one, both = xa.theory.gaussian_xi(np.sqrt([1 / 3, 2 / 3]))
    assert_close(table["alone"], [one] * 3, 0.035)
    assert_close(table["unique"], [0, both - one, 0], 0.035)
    assert list(table["low"] > 0) == [False, True, False]


@pytest.mark.slow
def test_a_pure_interaction_among_twenty_columns_comes_first(rng):
    x, e = rng.normal(size=(1000, 20)), rng.normal(size=1000)
    table = xa.importance(x, np.sign(x[:, 3] * x[:, 7]) + 0.3 * e)
    assert set(table["column"][:2]) == {3, 7}
    assert table["unique"][2:].abs().max() < 0.03


@pytest.mark.parametrize(
    ("name", "sampler"),
    [("Ishigami", qmc.Sobol), ("g", qmc.Sobol), ("borehole", qmc.LatinHypercube)],
)
def test_the_inputs_of_a_simulator(name, sampler):
    # On these Sobol' points, an input that g hardly reads scores 0.58 by itself.
    function, inputs = SIMULATORS[name]
    points, truth = sampler(inputs, seed=5).random(1024), total_effects(function, inputs, 50_000)
    table = by_column(points, function(points.T))
    unique = table["unique"].to_numpy()
    assert (unique[:, None] > unique)[truth[:, None] > truth + 0.05].all()
    assert table[["alone", "unique"]][truth < 0.015].abs().max(axis=None) < 0.03


def test_a_table_as_it_comes(rng):
    x, e = rng.normal(size=(2, 300))
    kind = rng.choice(["p", "q", "r"], 300)
    data = pd.DataFrame({"x": x, "kind": kind, "site": 1, "id": [f"k{i}" for i in range(300)]})
    y = np.where(x * (kind == "p") + e / 5 > 0.3, "yes", "no")
    data.loc[:9, "x"] = np.nan
    table = by_column(data, y)
    assert (table["n"] == 290).all()
    assert table["note"][["kind", "site"]].tolist() == ["3 classes", "constant"]
    assert table["note"]["x"].startswith("missing in 10 rows")
    assert table.loc[["id", "site"], NUMBERS[:-1]].isna().all(axis=None)
    clean = by_column(data[["x", "kind"]][10:], y[10:])
    assert_close(table.loc[["kind", "x"], NUMBERS], clean[NUMBERS], 1e-6)


def test_one_column_adds_all_that_it_tells(rng):
    x, e = rng.normal(size=(2, 300))
    found = by_column(x[:, None], x + e).loc[0, ["alone", "unique", "joint"]].astype(float)
    assert_close(found, [xa.xi_debiased(x, x + e)] * 3)


def test_groups_by_name(rng):
    groups, (x, e) = rng.integers(40, size=600), rng.normal(size=(2, 600))
    trait = rng.normal(size=40)[groups] + 0.01 * rng.normal(size=600)
    y = x + rng.normal(size=40)[groups] + e / 3
    table = by_column(pd.DataFrame({"x": x, "trait": trait, "id": groups}), y, groups="id")
    assert (table["low"] > 0).to_dict() == {"trait": False, "x": True}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones((20, 2)), "a column that varies"),
        (np.where(np.eye(20), np.nan, np.arange(20.0)[:, None]), "complete in every column; got 0"),
        (np.tile(np.arange(20.0)[:, None], 6000), r"6,000 columns.*`rank_predictors`"),
    ],
)
def test_what_it_refuses(data, message):
    with pytest.raises(ValueError, match=message):
        xa.importance(data, np.arange(20.0))
