"""Rows that are copied, joined or designed: the estimate reads them, and the rest warn."""

import itertools
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import reference.adaptive
import reference.groups
from samples import assert_close, kernel_debiased, readings_expected
from scipy import stats
from scipy.stats import qmc
from sklearn.datasets import load_diabetes
from studies.copy_designs import CHOSEN_ON, HELD_OUT, SAMPLERS, each, ishigami, resampled, some

import xiarray as xa

COPIES = CHOSEN_ON | HELD_OUT
# Ishigami's function, by `copy_designs.first_order`.
ISHIGAMI = [0.18, 0.36, 0.02, 0]


def copied(rng, n, rows, r=0.0):
    x, e = rng.normal(size=(2, n))[:, rng.permutation(rows(rng, n))]
    return x, r * x + e


def notes(ranking):
    return dict(zip(ranking["column"], ranking["note"], strict=True))


@readings_expected
def test_repeated_rows_follow_the_formula_for_groups(lib, rng):
    x, y = np.stack([copied(rng, 40, each(3), r) for r in (0, 1, 0, 1)], axis=1)
    x[1, :40], y[1, :40] = 0.0, rng.normal(size=40)  # These rows are no repeats.
    x[2], x[3, ::7] = rng.normal(size=120), np.nan
    expected = []
    for a, b in ((a[a == a], b[a == a]) for a, b in zip(x, y, strict=True)):
        size, rise, error = reference.adaptive.jump(a, b)
        groups = np.unique(np.where(a == 0, 9 + np.arange(len(a)), a), return_inverse=True)[1]
        # Where all ties are copies, one of each is kept.
        kept = slice(None) if 0 in a else np.unique(a, return_index=True)[1]
        by_groups = reference.groups.candidates([a[kept]], b[kept], groups[kept])[0]
        is_clear = size > max(4 * error, 3 * rise)
        expected.append(by_groups if is_clear else reference.adaptive.xi_debiased(a, b))
        assert is_clear == (len(expected) != 3)
    assert_close(lib(xa.xi_debiased, x, y, axis=1, nan_policy="omit"), expected, 1e-8)
    interval = lib(xa.confidence_interval, x, y, axis=1, nan_policy="omit")
    assert_close(interval.estimate, expected, 1e-8)
    a, b = np.unique([x[0], y[0]], axis=1)
    assert_close(np.array(interval)[:, 0], xa.confidence_interval(a, b, groups=a))


@readings_expected
def test_every_library_reads_jitter_codes_and_designs_alike(lib, rng):
    points, codes = qmc.Sobol(4, seed=0).random(1024).T, rng.integers(64, size=1024)
    jittered = copied(rng, 512, each(2)) + 1e-9 * rng.normal(size=(2, 1024))
    x = np.vstack([points, jittered[0], codes, points[0].repeat(2)[:1024]])
    y = np.vstack(
        [[ishigami(points)] * 4, jittered[1], np.cos(codes**2), points[3].repeat(2)[:1024]]
    )
    assert_close(lib(xa.xi_debiased, x, y, axis=1), [*ISHIGAMI, 0, 1, 0], 0.05)


@readings_expected
@pytest.mark.parametrize("name", COPIES)
def test_copies_score_as_their_distinct_rows(rng, name):
    design = COPIES[name]
    samples = [design.draw(rng) for _ in range(max(2, 20_000 // design.n) if design.n > 99 else 60)]
    estimate = partial(xa.xi_debiased, nominal=design.design.nominal)
    assert abs(np.mean([estimate(*rows) - estimate(*first) for rows, first in samples])) < 0.04


@readings_expected
@pytest.mark.parametrize("times", [3, 15, 20])
def test_a_jitter_does_not_hide_copies(rng, times):
    rows = copied(rng, 2048, each(times)) + 1e-10 * rng.normal(size=(2, 2048 * times))
    assert abs(xa.xi_debiased(*rows)) < 0.02


@readings_expected
def test_a_bootstrap_centres_on_the_estimate():
    table, target = load_diabetes(return_X_y=True, scaled=False)
    for x in (table[:, 0], table[:, 2]):  # Whole years, and a rounded index.
        options = {"paired": True, "n_resamples": 200, "method": "percentile", "rng": 0}
        result = stats.bootstrap((x, target), xa.xi_debiased, **options)
        estimate = xa.xi_debiased(x, target)
        assert_close(result.bootstrap_distribution.mean(), estimate, 0.02)
        assert result.confidence_interval.low < estimate < result.confidence_interval.high


def test_the_reading_is_told_with_the_way_to_the_other(rng):
    x, y = copied(rng, 1000, resampled(5))
    for function in (
        xa.xi_debiased,
        xa.confidence_interval,
        partial(xa.pairwise, statistic="debiased"),
    ):
        with warnings.catch_warnings(record=True) as given:
            warnings.simplefilter("always")
            assert abs(np.ravel(function(x, y))[0]) < 0.02
        (message,) = (str(w.message) for w in given if "read as repeated rows" in str(w.message))
        assert "`categorical=True`" in message
        assert "`groups=`" in message
    assert xa.xi_debiased(x, y, categorical=True) == 1
    assert kernel_debiased(x, y) > 0

    codes = rng.integers(200, size=5000)
    y = rng.normal(size=200)[codes] + 0.3 * rng.normal(size=5000)
    with pytest.warns(xa.AssumptionWarning, match="read as codes.*`categorical=True`.*`groups=`"):
        assert_close(xa.xi_debiased(codes, y), xa.xi_debiased(codes, y, categorical=True), 1e-3)
    assert abs(xa.xi_debiased(codes, y, groups=codes)) < 0.03


@readings_expected
def test_a_wide_table_reads_its_rows_too(engine, rng):
    table = rng.normal(size=(300, 40))[rng.integers(300, size=900)]
    table[:, 0] = rng.normal(size=900)
    found = xa.pairwise(table[:, :2], table, statistic="debiased")
    assert_close(found, xa.xi_debiased(table[:, :2, None], table[:, None]), 1e-7)
    assert abs(found[1, 2:]).max() < 0.06


@pytest.mark.libraries("torch", "torch-cuda", "cupy")
@pytest.mark.parametrize("responses", [1, 39])
def test_a_table_tells_its_reading_on_a_device(lib, rng, responses):
    table = rng.normal(size=(300, 40))[rng.integers(300, size=900)]
    with pytest.warns(xa.AssumptionWarning, match="read as repeated rows"):
        lib(xa.pairwise, table[:, :1], table[:, 1 : 1 + responses], statistic="debiased")


@readings_expected
def test_few_rows_to_a_code_leave_the_interval_open_to_both_readings(rng):
    codes = rng.integers(200, size=800)
    y = rng.normal(size=200)[codes] + 0.5 * rng.normal(size=800)
    interval = xa.confidence_interval(codes, y)
    assert abs(interval.estimate) < 0.03
    assert interval.high > xa.xi_debiased(codes, y, categorical=True) > 0.5
    assert xa.confidence_interval(np.sqrt(codes), y).high < 0.1


@readings_expected
def test_evenly_spaced_levels_are_codes_on_any_scale(rng):
    codes = rng.integers(30, size=2000)
    y = np.cos(codes**2) + 0.3 * rng.normal(size=2000)
    assert_close(xa.xi_debiased(0.37 * codes - 1, y), xa.xi_debiased(codes, y), 1e-8)


@pytest.mark.parametrize("digits", [1, 2, 9])
def test_independent_draws_are_seldom_read_otherwise(rng, digits):
    x, e = rng.normal(size=(2, 400, 300))
    warned = 0
    for a, b in zip(x.round(digits), x + e, strict=True):
        with warnings.catch_warnings(record=True) as given:
            warnings.simplefilter("always")
            xa.xi_debiased(a, b)
        warned += bool(given)
    assert warned <= 4


@readings_expected
@pytest.mark.parametrize("name", ["Sobol'", "Halton", "Saltelli, on Sobol' points"])
def test_designs_seldom_raise_an_estimate(rng, name):
    points = np.array([SAMPLERS["chosen"][name](rng, 1024, 4).T for _ in range(50)])
    found = xa.xi_debiased(points, ishigami(points.swapaxes(0, 1))[:, None], axis=2)
    assert np.mean(found > np.add(ISHIGAMI, 0.05)) < 0.05
    assert_close(found.mean(axis=0), ISHIGAMI, 0.025)


@readings_expected
def test_a_wave_keeps_its_estimate_on_a_design_and_on_a_grid(rng):
    u = qmc.Sobol(2, seed=1).random(1024).T
    assert xa.xi_debiased(u[0], np.sin(32 * np.pi * u[0]) + 0.5 * u[1]) > 0.65
    time = np.arange(480)
    slow, fast = (np.sin(2 * np.pi * time / rows) + rng.normal(size=480) / 10 for rows in (12, 7.3))
    with pytest.warns(xa.AssumptionWarning, match="as a fast cycle.*`adaptive=False`"):
        assert xa.xi_debiased(time / 7, slow) == pytest.approx(xa.xi_debiased(time, slow))
    with pytest.warns(xa.AssumptionWarning, match="pattern of a design.*whole numbers"):
        assert xa.xi_debiased(time / 7, fast) < 0.05
    assert xa.xi_debiased(time, fast) > 0.25


@pytest.mark.filterwarnings("ignore:There are far more repeated rows")
def test_a_ranking_tests_the_rows_as_it_reads_them(rng):
    table = rng.normal(size=(400, 203))
    table[:, 0] = 0.3 * table[:, 1] + np.sin(40 * table[:, 2]) + 0.3 * table[:, 0]
    ranking = xa.rank_predictors(table[rng.integers(400, size=2000)], 0)
    assert ranking["column"][:2].tolist() == [2, 1]
    assert ranking["qvalue"][:2].max() < 0.01
    assert np.mean(ranking["pvalue"][2:] < 0.05) < 0.1
    assert all("read as repeated rows" in note for note in ranking["note"])


def test_designs_in_their_own_order_are_no_time_series(rng):
    for engine in (qmc.Sobol, qmc.Halton):
        points = engine(4, seed=0).random(1024)
        ranking = xa.rank_predictors(points, ishigami(points.T))
        assert ranking["column"].tolist() == [1, 0, 2, 3]
    a, b = rng.uniform(size=(2, 128, 1, 4))
    saltelli = np.hstack([a, np.where(np.eye(4), b, a), b]).reshape(-1, 4)
    with pytest.warns(xa.AssumptionWarning, match="pass `groups`") as given:
        ranking = xa.rank_predictors(saltelli, saltelli[:, 0] + saltelli[:, 1])
    assert not any("serial" in str(each.message) for each in given)
    assert all(
        "repeated rows" in notes(ranking)[i] and "not sig" in notes(ranking)[i] for i in (2, 3)
    )


@pytest.mark.parametrize(("levels", "factors"), [(3, 4), (2, 5), (5, 4)])
def test_a_full_factorial_has_no_repeated_rows(levels, factors):
    table = np.array(list(itertools.product(range(levels), repeat=factors)), float)
    assert set(xa.foci(table, 3 * table[:, 0] + table[:, 1] * table[:, 2]).selected) == {0, 1, 2}


@pytest.mark.parametrize("options", [{}, {"statistic": "chatterjee"}, {"method": "permutation"}])
def test_a_test_names_groups_where_rows_that_share_x_are_alike(rng, options):
    rows, _ = COPIES["noise, 40 groups of 25, fresh noise"].draw(rng)
    with pytest.warns(xa.AssumptionWarning, match="`groups`"):
        xa.independence_test(*rows, n_resamples=9, rng=0, **options)


def test_several_predictors_warn_of_copies(rng):
    table = rng.normal(size=(200, 3))[rng.integers(200, size=600)]
    with pytest.warns(xa.AssumptionWarning, match="repeated rows"):
        xa.xi_debiased(table[:, :2], table[:, 2], feature_axis=1)


@pytest.mark.parametrize(
    ("n", "rows"),
    [
        (100, resampled(1)),
        (20_000, resampled(1)),
        (1000, resampled(5)),
        (50, each(20)),
        (100, each(1000)),
        (5000, each(20)),
        (2000, some(60, 9)),
    ],
)
@pytest.mark.parametrize("binary", [False, True])
def test_copied_rows_are_noticed(rng, n, rows, binary):
    x, y = rng.normal(size=(2, n))[:, rng.permutation(rows(rng, n))]
    y = y > 0 if binary else y
    for function in (xa.xi_chatterjee, xa.codec, xa.foci, xa.independence_test, xa.screen):
        with pytest.warns(RuntimeWarning, match="repeated rows"):
            function(x, y)


def test_a_table_needs_whole_rows_to_repeat_and_names_its_columns(rng):
    pairs = rng.normal(size=(500, 3))[rng.integers(500, size=1000)]
    frame = pd.DataFrame(pairs, columns=list("abc"))
    with pytest.warns(RuntimeWarning, match=r"repeated rows.*concerns `x\['a'\]`, `x\['b'\]`"):
        xa.pairwise(frame)
    xa.pairwise(frame.assign(d=rng.normal(size=1000)))


def test_a_table_twice_over():
    table = np.tile([[2, 0], [0, 1], [3, 2], [1, 3]], (2, 1))
    with pytest.warns(RuntimeWarning, match="repeated rows"):
        xa.foci(table, table[:, 1])


@pytest.mark.slow
def test_rounded_and_discrete_data_are_no_copies(rng):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*constant")
        for _ in range(300):
            n, steps = rng.choice([50, 200, 1000]), rng.choice([1, 10, 100])
            x, e = (rng.normal(size=(2, n)) * steps).round()
            for y in (e, e > 1, x + e, x, x**2, np.sin(x / steps), x > 0):
                assert xa.xi_chatterjee(x, y) != 1
            assert xa.xi_chatterjee(x > 0, (x > 0) * e) != 1
