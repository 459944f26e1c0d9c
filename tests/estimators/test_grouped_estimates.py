"""Estimates and intervals with `groups`."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import reference.groups as reference
from samples import assert_close
from scipy import stats
from studies.group_designs import CHOSEN_ON, HELD_OUT, Design, even, log_normal

import xiarray as xa

UNEVEN = Design(log_normal(14, 7), (0.6, 0.4))


def test_follows_the_formula(lib, rng):
    x, y, groups = UNEVEN.draw(rng, 4, 0.7)
    x[1], x[2], y[2], x[3, ::9] = np.sin(groups), x[2].round(1), y[2].round(), np.nan
    expected = [
        reference.candidates([a[k]], b[k], groups[k])[0]
        for a, b, k in zip(x, y, ~np.isnan(x), strict=True)
    ]
    order = rng.permutation(len(groups))
    options = {"groups": groups[order], "axis": 1, "nan_policy": "omit", "adaptive": False}
    assert_close(lib(xa.xi_debiased, x[:, order], y[:, order], **options), expected)


def test_slices_that_hold_one_value_each_are_not_extrapolated(rng):
    # Twice the usual width joins some of these levels, and the usual one does not.
    x, groups = rng.integers(10, size=500), np.arange(500) // 2
    y = 2 * (x % 2) + rng.normal(size=500)
    expected = 1 - reference.loss([x[:, None]], y, groups, False)
    assert_close(xa.xi_debiased(x, y, groups=groups), expected, 0.005)


def test_classes_and_vectors_follow_the_formula(lib, rng):
    x, (y, _), groups = UNEVEN.draw(rng, 2, 0.7)
    codes, estimate = np.digitize(y, [-1, 0, 1]), partial(lib, xa.xi_debiased, groups=groups)
    expected = 1 - reference.loss([codes[:, None]], x[0], groups, False)
    assert_close(estimate(codes, x[0], categorical=True), expected)
    expected = reference.candidates(x, codes, groups, nominal=True)[0]
    assert_close(estimate(x.T, codes, feature_axis=1, nominal=True, adaptive=False), expected)


def test_a_wave_gets_a_narrower_width(lib, rng):
    (x,), (noise,), groups = Design(even(40, 10), (0.3, 0.5)).draw(rng, 1)
    y = np.sin(14 * x) + 0.1 * noise
    usual, *narrower = reference.candidates([x], y, groups)
    interval = lib(xa.confidence_interval, x, y, groups=groups)
    assert interval.estimate > usual + 0.2
    assert np.min(np.abs(interval.estimate - narrower[1:])) < 1e-10
    assert_close(interval, xa.confidence_interval(x, y, groups=groups))


def test_what_must_not_matter(rng):
    x, y, groups = UNEVEN.draw(rng, 3, 0.7)
    x[1], x[2] = x[1].round(), np.sin(groups)
    order, names = rng.permutation(len(groups)), rng.permutation(99)[groups]
    expected = xa.confidence_interval(x, y, groups=groups, axis=1)
    assert_close(
        xa.confidence_interval(-x.T[order], np.exp(y.T[order]), groups=names[order]), expected
    )
    for method in ("exact", "fast", "binned"):
        assert_close(xa.xi_debiased(x, y, groups=groups, axis=1, method=method), expected[0])


def test_copies_within_a_group_predict_nothing(rng):
    x, y = np.repeat(rng.normal(size=(2, 300, 40)), 25, axis=-1)
    groups = np.arange(1000) // 25
    assert abs(xa.xi_debiased(x, y, groups=groups, axis=1).mean()) < 0.015
    with pytest.warns(xa.UndefinedResultWarning, match="only one of the `groups`"):
        assert np.isnan(xa.xi_debiased(groups, y[0], groups=groups, categorical=True))


@pytest.mark.parametrize("name", [*list(CHOSEN_ON)[1::3], *HELD_OUT])
def test_the_mean_is_zero_under_independence(rng, name):
    x, y, groups = (CHOSEN_ON | HELD_OUT)[name].draw(rng, 150)
    assert abs(np.nanmean(xa.xi_debiased(x, y, groups=groups, axis=1))) < 0.015


@pytest.mark.parametrize("name", ["200 × 3; 0.5, 0.5", "50 × 10; 1, 0.5", "30 × 10; 1, 1"])
def test_the_interval_covers_and_its_error_is_the_spread(rng, name):
    x, y, groups = CHOSEN_ON[name].draw(rng, 250, 0.6)
    estimate, low, high, error = xa.confidence_interval(x, y, groups=groups, axis=1)
    truth = xa.theory.gaussian_xi(0.6)
    assert np.mean((low <= truth) & (truth <= high)) > 0.9
    assert 0.8 < error.mean() / estimate.std() < 1.2


def test_the_lower_end_is_students(rng):
    (x,), (y,), groups = Design(even(10, 40), (0.1, 0.1)).draw(rng, 1, 0.8)
    estimate, low, _, error = xa.confidence_interval(x, y, groups=groups)
    assert_close((estimate - low) / error, stats.t.ppf(0.975, 9), 0.005)
    with pytest.raises(ValueError, match="With `groups`, `statistic` must be 'debiased'"):
        xa.confidence_interval(x, y, groups=groups, statistic="chatterjee")
    assert xa.confidence_interval(0 * x, y, groups=groups) == (0, 0, 0, 0)


def test_a_ranking_with_given_follows_the_formula(rng):
    (x, z), (y, _), groups = Design(even(30, 6), (0.5, 0.5)).draw(rng, 2, 0.6)
    y, flag = y + z, x > 0
    data = pd.DataFrame({"x": x, "flag": flag, "z": z, "y": y, "id": groups})
    ranking = xa.rank_predictors(data, "y", given="z", groups="id").set_index("column")
    within = xa.rank_predictors(data, "y", given="id", groups="id", categorical=["id"])

    for name, numbers, classes in (("x", [z, x], []), ("flag", [z], [flag])):
        both = reference.candidates(numbers, y, groups, classes)[0]
        plain = 1 - (1 - both) / (1 - reference.candidates([z], y, groups)[0])
        estimate = partial(xa.xi_conditional, data[name], y, given=z, groups=groups)
        assert_close(estimate(adaptive=False), plain)
        assert_close(ranking["estimate"][name], estimate())
    assert_close(ranking["pvalue"]["x"], xa.conditional_test(x, y, given=z, groups=groups).pvalue)
    pvalue = xa.conditional_test(x, y, given=groups, groups=groups, categorical=[0]).pvalue
    assert_close(within.set_index("column")["pvalue"]["x"], pvalue)
    assert within["note"].str.startswith("no estimate, since no two groups share a class").all()
