"""The bandwidth that is chosen from the data, and the size of sharp relations."""

import numpy as np
import pandas as pd
import pytest
import reference
import reference.adaptive
from samples import assert_close, hard_batch, readings_expected, with_missing
from scipy import sparse
from studies.shape_designs import DESIGNS, true_value

import xiarray as xa

BATCH = {"axis": 1, "nan_policy": "omit"}


def sharp_batch(rng, n):
    """The hard designs, the study's, and some that leave rows alone in their slices."""
    drawn = [design.draw(rng, n) for design in DESIGNS.values()]
    x, y = (np.vstack([old, *new]) for old, *new in zip(hard_batch(rng, n), *drawn, strict=True))
    x[0], x[1] = np.sign(np.arange(n) - n // 3), rng.zipf(1.3, n)
    y[1] = np.cos(x[1])
    return with_missing(rng, x, y)


def varying(x, y, nominal=False):
    """The samples with a result, and with no rows that might be read as repeated."""
    kept = reference.each(lambda x, y: np.ptp(x) * np.ptp(y) > 0, x, y)
    kept &= reference.each(reference.adaptive.has_no_jump, x, y, nominal=nominal)
    return x[kept], y[kept]


@pytest.mark.parametrize("nominal", [False, True])
def test_estimate_and_interval_follow_the_formulas(lib, rng, nominal):
    x, y = sharp_batch(rng, 121)
    x, y = varying(x, y.round() if nominal else y, nominal)
    narrowed = reference.each(reference.adaptive.choice, x, y, nominal=nominal)[:, -1]
    assert 8 < narrowed.sum() < len(x) - 8
    expected = reference.each(reference.adaptive.interval, x, y, nominal=nominal).T
    result = lib(xa.confidence_interval, x, y, nominal=nominal, **BATCH)
    assert_close(np.array(result), expected, 1e-7)


@pytest.mark.parametrize(("method", "error"), [("exact", 1e-9), ("fast", 1e-8), ("binned", 2e-4)])
def test_every_method_takes_the_same_rule(engine, rng, method, error):
    x, y = varying(*(each[1::5] for each in sharp_batch(rng, 700)))
    expected = reference.each(reference.adaptive.xi_debiased, x, y)
    assert_close(xa.xi_debiased(x, y, method=method, **BATCH), expected, error)


@pytest.mark.filterwarnings("ignore:The result is NaN")
def test_short_samples(engine, rng):
    for n in range(2, 14):
        x, y = varying(*rng.integers(n, size=(2, 30, n)).astype(float))
        y[::2] = x[::2] % 3
        x, y = varying(x, y)
        result = xa.confidence_interval(x, y, axis=1)
        assert_close(result.estimate, reference.each(reference.adaptive.xi_debiased, x, y), 1e-8)
        assert np.all(result.low <= result.high)
        assert np.all(result.estimate <= result.high)


@readings_expected
@pytest.mark.filterwarnings("ignore:The result is NaN")
def test_the_order_of_rows_and_the_direction_of_x_change_nothing(engine, rng):
    x, y = sharp_batch(rng, 1001)
    expected, rows = xa.confidence_interval(x, y, **BATCH), rng.permutation(1001)
    assert_close(xa.confidence_interval(-3 * x[:, rows], y[:, rows], **BATCH), expected, 1e-7)


@pytest.mark.parametrize("kind", ["dense", "sparse", "nominal"])
def test_tables_that_share_work_take_the_same_rule(engine, rng, kind):
    x = rng.uniform(size=(400, 40))
    y = np.sin(np.geomspace(1, 90, 40) * x[:, :1]) + 0.2 * rng.normal(size=x.shape)
    y, nominal = y if kind == "dense" else (y > 0.9) * y.round(1), kind == "nominal"
    table = sparse.csr_array(y) if kind == "sparse" else y
    for adaptive in (True, False):
        options = {"nominal": nominal, "adaptive": adaptive}
        found = xa.pairwise(x, table[:, 8:], statistic="debiased", **options)
        assert_close(found[:2], xa.xi_debiased(x[:, :2, None], y[:, None, 8:], **options), 1e-7)


@pytest.mark.parametrize("r", [0, 0.5, 0.9])
def test_smooth_data_keep_the_kernel(rng, r):
    x, y = xa.simulate.bivariate_normal(r)(rng, (300, 200))
    kept = xa.xi_debiased(x, y, axis=1) == xa.xi_debiased(x, y, axis=1, adaptive=False)
    assert kept.mean() > 0.98


def test_the_true_values_of_the_study():
    assert_close(true_value("normal, r = 0.9", 2000, 200), xa.theory.gaussian_xi(0.9), 2e-4)
    chance, mean = np.array([0.8, 0.005]), 0.02 * 0.8 + 0.98 * 0.005
    explained = np.dot([0.02, 0.98], (chance - mean) ** 2) / (mean * (1 - mean))
    assert_close(
        true_value("rare y: chance 0.8 in 2% of x, else 0.005", 2000, 200), explained, 1e-4
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The result is NaN where `y` is constant")
@readings_expected
@pytest.mark.parametrize(("n", "least"), [(100, 0.7), (500, 0.8)])
def test_intervals_cover_whatever_the_shape(rng, n, least):
    covered = []
    for name, design in DESIGNS.items():
        x, y = design.draw(rng, (150, n))
        _, low, high, _ = xa.confidence_interval(x, y, axis=1, nominal=design.nominal)
        truth = true_value(name, 3000, 200)
        covered.append(np.mean(((low <= truth) & (truth <= high))[~np.isnan(low)]))
    assert min(covered) > least
    assert np.mean(covered) > 0.92


@pytest.mark.filterwarnings("ignore:The result is NaN where `y` is constant")
@pytest.mark.parametrize("n", [5, 8, 12])
def test_noise_in_a_few_rows_seldom_excludes_zero(rng, n):
    x, y = rng.normal(size=(2, 2000, n))
    for arguments, options in [
        ((x, y), {}),
        ((x, y > 0), {}),
        ((x > 0, y), {"statistic": "xi_plus"}),
        ((x, y), {"statistic": "chatterjee", "rng": 0}),
    ]:
        assert np.mean(xa.confidence_interval(*arguments, axis=1, **options).low > 0) < 0.05


@pytest.mark.filterwarnings("ignore:.*read as codes")
def test_functions_of_codes_reach_one(rng):
    clock = 100 * rng.integers(5, 24, 20_000) + rng.integers(60, size=20_000)
    assert xa.xi_debiased(clock, clock % 100) > 0.999
    routes = rng.integers(200, size=5000)
    assert xa.xi_debiased(routes, rng.choice(list("abc"), 200)[routes]) > 0.99


def test_no_estimate_exceeds_one():
    v = [0, 0, 1, 1, 1, 1, 2, 3]
    assert reference.held_out_loss(np.array(v), np.array(v)) < 0
    for adaptive in (True, False):
        result = xa.confidence_interval(v, v, adaptive=adaptive)
        assert result.estimate == result.high == xa.xi_debiased(v, v, adaptive=adaptive) == 1
    assert xa.xi_conditional(v, v) == 1


def test_noise_explains_nothing_of_what_given_fixes():
    x, z = np.random.default_rng(25).normal(size=(2, 30))
    with pytest.warns(xa.UndefinedResultWarning, match="function of `given`"):
        assert np.isnan(xa.xi_conditional(x, z > 0, given=z))


@pytest.mark.filterwarnings("ignore:There are far more repeated rows")
def test_labels_that_cannot_reach_one_are_named(rng):
    labels = rng.integers(2000, size=5000)
    frame = pd.DataFrame({"label": pd.Categorical(labels), "fixed": np.cos(labels)})
    for call, name in (
        (lambda: xa.pairwise(frame), "'label'"),
        (lambda: xa.pairwise(np.c_[frame["fixed"], labels], categorical=[1]), r"x\[1\]"),
        (lambda: xa.xi_chatterjee(labels, frame["fixed"], categorical=True), "`x`"),
        (
            lambda: xa.confidence_interval(
                *frame.T.values, statistic="chatterjee", categorical=True, rng=0
            ),
            "`x`",
        ),
    ):
        with pytest.warns(xa.AssumptionWarning, match=f'{name}.*cannot reach 1.*"debiased"'):
            call()
    found = xa.pairwise(frame[["label"]], frame, statistic="debiased")
    assert_close(found.loc["label"], [1, 1])
    assert xa.pairwise_test(frame).pvalue.loc["label", "fixed"] < 1e-9
    few = frame[labels < 100]  # It keeps the unused categories.
    assert xa.xi_chatterjee(few["label"].repeat(9), few["fixed"].repeat(9)) > 0.9


def test_adaptive_must_be_a_flag_of_the_debiased_estimate(rng):
    x = rng.normal(size=20)
    with pytest.raises(TypeError, match="`adaptive`"):
        xa.xi_debiased(x, x, adaptive="yes")
    with pytest.raises(TypeError, match="`adaptive` is not an option of 'chatterjee'"):
        xa.pairwise(x, x, adaptive=False)
