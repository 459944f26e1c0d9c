"""The loss given several predictors. True values come from pairs of draws that share their x."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import reference
from samples import assert_close, kernel_debiased
from scipy.stats import qmc
from studies.copy_designs import ishigami, random_points, saltelli
from studies.joint_designs import CHOSEN_ON, HELD_OUT, USELESS, coefficient, sobol_g

import xiarray as xa

joint = partial(xa.xi_debiased, feature_axis=1)
interval = partial(xa.confidence_interval, feature_axis=1)
read_as_repeats = partial(pytest.warns, xa.AssumptionWarning, match="read as repeated rows")
# The others need packages for their data.
SIMULATED = {
    name: design
    for name, design in (CHOSEN_ON | HELD_OUT).items()
    if not name.startswith(("flights", "weather", "a survey"))
}


def product(rng, n, columns=4):
    x = rng.normal(size=(n, columns))
    return x, x[:, 0] * x[:, 1] + 0.3 * rng.normal(size=n)


def test_the_true_values_of_the_designs_follow_the_closed_form(rng):
    x, e, f = rng.normal(size=(3, 200_000))
    assert_close(coefficient(x + e, x + f), xa.theory.gaussian_xi(0.5**0.5), 0.005)


@pytest.mark.parametrize("name", SIMULATED)
def test_the_estimate_is_near_the_truth(rng, name):
    design = SIMULATED[name]
    (x, y), truth = design.draw(rng, 2000), design.truth(100_000)
    found = joint(x, y, nominal=design.nominal)
    if name.startswith(("sin 3x₁x₂", "a curved wave")):
        # These quicken towards the edges, where the rows are too sparse for the fit to follow.
        assert kernel_debiased(x, y, feature_axis=1) + 0.1 < found < truth
    else:
        assert_close(found, truth, 0.07)


def test_a_useless_flag_costs_a_sharp_relation_nothing(rng):
    x, e = rng.uniform(size=2000), rng.normal(size=2000)
    frame = pd.DataFrame({"x": x, "flag": rng.random(2000) < 0.5})
    for cycles in (8, 60):
        y = np.sin(2 * np.pi * cycles * x) + 0.1 * e
        assert_close(joint(frame, y), xa.xi_debiased(x, y), 0.01)
        assert_close(xa.xi_conditional(x, y, given=frame["flag"]), xa.xi_debiased(x, y), 0.01)


@pytest.mark.parametrize(("n", "columns"), [(60, 2), (60, 6), (400, 2)])
def test_the_kernel_stays_where_it_is_as_good(rng, n, columns):
    x, e = rng.normal(size=(n, columns)), rng.normal(size=n)
    for y in (e, x[:, 0] + x[:, 1] + e):
        assert_close(joint(x, y), reference.xi_debiased(x, y), 1e-9)


def test_the_conditional_coefficient_keeps_the_kernel_too(rng):
    z, x, e = rng.normal(size=(3, 400))
    y = z + x + e
    expected = 1 - reference.held_out_loss(np.c_[z, x], y) / reference.held_out_loss(z, y)
    assert_close(xa.xi_conditional(x, y, given=z), expected, 1e-7)
    assert xa.confidence_interval(x, y, given=z).estimate == xa.xi_conditional(x, y, given=z)


def test_noise_scores_nothing(rng):
    x, y = rng.normal(size=(12, 400, 6)), rng.normal(size=(12, 400))
    found = xa.confidence_interval(x, y, axis=1, feature_axis=2)
    assert abs(found.estimate.mean()) < 0.02
    assert np.count_nonzero(found.low) <= 1


@pytest.mark.parametrize("name", USELESS)
def test_a_column_that_adds_nothing_scores_nothing(rng, name):
    x, y, given = USELESS[name](rng, 2000)
    assert 0 <= xa.xi_conditional(x, y, given=given) < 0.05


def test_the_interval_given_others_holds_the_closed_form(rng):
    z, (x, e) = rng.normal(size=(2000, 4)), rng.normal(size=(2, 2000))
    both, known = xa.theory.gaussian_xi(np.sqrt([5 / 6, 4 / 6]))
    found = xa.confidence_interval(x, z.sum(axis=1) + x + e, given=z)
    assert found.low < (both - known) / (1 - known) < found.high < found.low + 0.15


@pytest.mark.slow
@pytest.mark.parametrize("adaptive", [True, False])
def test_the_standard_error_is_the_spread_of_the_estimates(rng, adaptive):
    x = rng.normal(size=(60 if adaptive else 300, 400, 5))
    y = x.sum(axis=2) + rng.normal(size=x.shape[:2])
    found = xa.confidence_interval(x, y, axis=1, feature_axis=2, adaptive=adaptive)
    assert 0.75 < found.estimate.std() / found.standard_error.mean() < 1.25


def test_every_library_gives_numpys_interval(lib, rng):
    x, y = product(rng, 260)
    x[:20, 1], x[:, 3] = np.nan, x[:, 3].round()
    expected = interval(x[20:], y[20:])
    assert expected.estimate > kernel_debiased(x[20:], y[20:], feature_axis=1) + 0.01  # A fit won.
    assert_close(lib(interval, x, y, nan_policy="omit"), expected, 1e-4)


def test_every_library_takes_classes_and_groups(lib, rng):
    (x, y), groups = product(rng, 240, 2), np.arange(240) // 3
    x, y = np.digitize(x, [-1, -0.5, 0, 0.5, 1]), np.digitize(y, [-0.3, 0.3])
    options = {"groups": groups, "nominal": True, "categorical": True}
    assert_close(lib(joint, x, y, **options), joint(x, y, **options), 1e-4)


@pytest.mark.parametrize("kind", ["continuous", "tied", "classes", "groups"])
def test_a_call_repeats_exactly_in_any_order_of_the_rows(rng, kind):
    x, y = product(rng, 500)
    x, y = (x, y) if kind == "continuous" else (x.round(), (y > 0) + (y > 1) * 1.0)
    groups, order = rng.integers(60, size=500), rng.permutation(500)

    def estimate(rows):
        options = {"classes": {"categorical": True}, "groups": {"groups": groups[rows]}}
        return interval(x[rows], y[rows], nominal=kind == "classes", **options.get(kind, {}))

    assert estimate(order) == estimate(np.arange(500))


def test_only_the_ranks_matter_and_not_the_order_of_the_columns(rng):
    x, y = product(rng, 500)
    expected = joint(x, y)
    assert joint(np.exp(x), y**3) == expected
    assert_close(joint(-x[:, ::-1], y), expected, 1e-3)


def test_a_batch_is_its_samples(rng):
    x, y = map(np.stack, zip(*(product(rng, 250) for _ in range(3)), strict=True))
    x[1, :30, 0], y[2] = np.nan, 1
    with pytest.warns(xa.ConstantInputWarning):
        found = xa.xi_debiased(x, y, axis=1, feature_axis=2, nan_policy="omit")
    assert_close(found, [joint(x[0], y[0]), joint(x[1, 30:], y[1, 30:]), np.nan], 1e-4)


@pytest.mark.parametrize("kind", ["bootstrap", "jitter", "coarse", "binary y", "join", "part"])
def test_copies_of_noise_score_nothing(rng, kind):
    x, y, rows = rng.normal(size=(400, 5)), rng.normal(size=400), rng.integers(400, size=2000)
    x, y = x[rows], y[rows]
    if kind == "jitter":
        x = x + 1e-9 * rng.normal(size=x.shape)
    if kind in ("coarse", "binary y"):
        x, y = x.round(), y > 0 if kind == "binary y" else y
    if kind in ("join", "part"):
        y = y + 0.5 * rng.normal(size=2000)
    if kind == "part":
        x[:, 2:] = rng.normal(size=(2000, 3))
    with read_as_repeats():
        assert abs(joint(x, y)) < 0.06


def test_a_bootstrap_keeps_a_real_relation(rng):
    (x, y), rows = product(rng, 1000), rng.integers(1000, size=4000)
    with read_as_repeats():
        assert_close(joint(x[rows], y[rows]), joint(x, y), 0.03)


def test_a_factorial_with_replicates_is_not_read_as_copies(rng):
    x = rng.integers(3, size=(1500, 3)) / 4
    cells = (4 * x @ [1, 3, 9]).astype(int)
    y = rng.normal(size=27)[cells] + rng.normal(size=1500)
    assert_close(joint(x, y), reference.xi_debiased(cells, y, (0,)), 0.01)


@pytest.mark.parametrize("columns", [3, 6])
def test_coarse_columns_tie_by_chance(rng, columns):
    x, (e, f) = rng.normal(size=(1000, columns)).round(), 0.3 * rng.normal(size=(2, 1000))
    mean = x[:, 0] * x[:, 1] + np.sin(x[:, 2])
    assert_close(joint(x, mean + e), coefficient(mean + e, mean + f), 0.05)


def test_codes_keep_their_effects_beside_another_column(rng):
    codes, (x, e) = rng.integers(150, size=3000), rng.normal(size=(2, 3000))
    y = rng.normal(size=150)[codes] + x + e
    with pytest.warns(xa.AssumptionWarning, match="read as codes"):
        found = xa.xi_conditional(x, y, given=codes)
    both, known = xa.theory.gaussian_xi(np.sqrt([2 / 3, 1 / 3]))
    assert_close(found, (both - known) / (1 - known), 0.05)


def test_the_effects_of_groups_are_no_dependence(rng):
    groups = rng.integers(60, size=1500)
    x = rng.normal(size=(60, 3))[groups] + 0.05 * rng.normal(size=(1500, 3))
    y = rng.normal(size=60)[groups] + 0.5 * rng.normal(size=1500)
    assert joint(x, y) > 0.3
    assert interval(x, y, groups=groups).low == 0


def test_designs_are_no_dependence(rng):
    points = saltelli(random_points)(rng, 512, 4)
    with read_as_repeats():
        assert abs(joint(points[:, 2:], points[:, 0] + points[:, 1])) < 0.04
    # On these points, the kernel and a single column each seem to predict far more than they do.
    for function, inputs, seed, dropped, truth in (
        (ishigami, 4, 8, 1, 0.29),
        (sobol_g, 9, 5, 0, 0.12),
    ):
        points = qmc.Sobol(inputs, seed=seed).random(1024)
        assert_close(joint(np.delete(points, dropped, axis=1), function(points.T)), truth, 0.05)


def test_a_rough_surface_in_many_rows(rng):
    x = rng.uniform(size=(12_000, 2))
    y = np.floor(12 * x).sum(axis=1) % 2
    assert joint(x, y) > kernel_debiased(x, y, feature_axis=1) + 0.1


def test_many_rows_need_no_quadratic_work(rng):
    x, e = rng.normal(size=(20_000, 3)), rng.normal(size=20_000)
    with xa.config(max_pairs=10**6):
        assert_close(joint(x, x.sum(axis=1) + e), xa.theory.gaussian_xi(0.75**0.5), 0.01)


def test_more_columns_than_the_fit_has_terms(rng):
    x, e = rng.normal(size=(600, 300)), rng.normal(size=600)
    assert_close(joint(x, x[:, 7] + x[:, 290] + e / 2), xa.theory.gaussian_xi((8 / 9) ** 0.5), 0.07)


@pytest.mark.parametrize("n", [2, 3, 6, 11])
def test_tiny_samples_and_odd_columns_have_an_interval(rng, n):
    x, y = product(rng, n)
    x[:, 1], x[:, 2], x[0, 3] = 1, x[:, 0], np.inf
    found = interval(x, y)
    assert np.isfinite(found).all()
    assert found.high - found.low > 0.3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: interval(x, x[:, 0], statistic="chatterjee"), "With `feature_axis`"),
        (
            lambda x: xa.confidence_interval(x, x[:, 0], given=x, statistic="xi_plus"),
            "With `given`",
        ),
        (lambda x: xa.confidence_interval(x, x[:, 0], given=x, axis=1), "Leave out `axis`"),
        (lambda x: xa.confidence_interval(x, x, given=x), "`y` must be one column"),
        (lambda x: xa.xi_conditional(x, x[:, 0], groups=x[:, 1], estimator="plugin"), "`groups`"),
    ],
)
def test_an_option_that_cannot_be_served_is_refused(rng, call, message):
    with pytest.raises(ValueError, match=message):
        call(rng.normal(size=(20, 2)))
