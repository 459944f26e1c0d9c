"""The binned grid."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import reference
from samples import (
    assert_close,
    hard_batch,
    heavy_tails_expected,
    kernel_conditional,
    kernel_debiased,
    kernel_interval,
    lone_event,
    own_weight_expected,
    with_missing,
)
from studies.binned import DESIGNS, PAIRS, draw

import xiarray as xa

pytestmark = heavy_tails_expected
binned = {"method": "binned"}
across = {"axis": 1, "nan_policy": "omit"}


ESTIMATORS = {"xi_plus": xa.xi_plus, "xi_debiased": kernel_debiased}


@pytest.mark.parametrize(("name", "tolerance"), [("xi_plus", 1e-5), ("xi_debiased", 2e-4)])
def test_binned_follows_the_formula(lib, rng, name, tolerance):
    x, y = with_missing(rng, *hard_batch(rng, 250))
    expected = reference.each(getattr(reference, name), x, y)
    assert_close(lib(ESTIMATORS[name], x, y, **binned, **across), expected, tolerance)


def test_a_lone_event_between_two_ties(lib):
    x, y, expected = lone_event(1000)
    assert_close(expected, 0.716509, 1e-6)
    assert_close(lib(xa.xi_plus, x, y, **binned), expected, 1e-8)


def test_two_coordinates(lib, rng):
    z, x, e = rng.normal(size=(3, 150))
    both, y = np.c_[z, x.round(1)], (z * x + e).round(1)
    assert_close(
        lib(xa.xi_plus, both, y, feature_axis=1, **binned), reference.xi_plus(both, y), 1e-5
    )
    expected = 1 - reference.held_out_loss(both, y) / reference.held_out_loss(z, y)
    assert_close(lib(kernel_conditional, both[:, 1], y, given=z, **binned), expected, 2e-4)


@pytest.mark.parametrize("numeric", [["a"], ["a", "b"]])
@pytest.mark.slow
def test_classes_beside_the_numbers(rng, numeric):
    a, b, e = rng.normal(size=(3, 1500))
    frame = pd.DataFrame({"a": a, "b": b, "sex": a + e > 0, "site": rng.choice(list("pqr"), 1500)})
    frame.loc[:2, "site"] = ["alone", "two", "two"]
    x, y = frame[["site", *numeric, "sex"]], a * b + (frame["site"] == "p") + e
    for function, tolerance in ((xa.xi_plus, 1e-5), (kernel_debiased, 2e-4)):
        function = partial(function, x, y, feature_axis=1)
        assert_close(function(**binned), function(method="exact"), tolerance)


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.slow
def test_hard_designs(name):
    x, y = draw(DESIGNS[name], name, 120_000)
    for function, tolerance in ((xa.xi_plus, 1e-5), (kernel_debiased, 2e-4)):
        expected = function(x, y)
        assert_close(function(x, y, **binned), expected, tolerance)


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.slow
def test_hard_pairs(name):
    z, x, y = draw(PAIRS[name], name, 2500)
    conditional = partial(kernel_conditional, x, y, given=z)
    assert_close(conditional(**binned), conditional(), 2e-4)
    joint = partial(xa.xi_plus, np.c_[z, x], y, feature_axis=1)
    assert_close(joint(**binned), joint(), 1e-5)


@pytest.mark.parametrize("bandwidth", [1e-3, 0.02, 3.0, 1e4])
@own_weight_expected
def test_any_bandwidth(rng, bandwidth):
    x, y = (array[:9] for array in hard_batch(rng, 400))
    function = partial(xa.xi_plus, x, y, axis=1, bandwidth=bandwidth)
    assert_close(function(**binned), function(method="exact"), 1e-5)


def test_a_small_budget_means_more_windows_and_the_same_result(rng):
    z, x, e = rng.normal(size=(3, 6000))
    calls = {
        9e6: partial(xa.xi_plus, x, x + e, bandwidth=0.01),
        6e6: partial(xa.confidence_interval, x, x + e),
        1.2e8: partial(kernel_conditional, x, x + z + e, given=z),
    }
    for memory, call in calls.items():
        with xa.config(memory=memory, workers=1):
            small = call(**binned)
        assert_close(small, call(**binned), 1e-7)


def test_the_order_of_the_rows_does_not_matter(rng):
    x, y = draw(DESIGNS["counts"], "counts", 20_000)
    for order in (np.argsort(x), rng.permutation(x.size)):
        for function in (xa.xi_plus, kernel_debiased):
            assert_close(function(x[order], y[order], **binned), function(x, y, **binned), 1e-11)


def test_the_interval(lib, rng):
    x, y = (array[[0, 4, 14]] for array in hard_batch(rng, 300))
    found = lib(kernel_interval, x, y, axis=1, **binned)
    assert_close(found.estimate, reference.each(reference.xi_debiased, x, y), 2e-4)
    expected = reference.each(reference.debiased_standard_error, x, y)
    np.testing.assert_allclose(found.standard_error, expected, rtol=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: xa.xi_plus(x, x, kernel="biweight", **binned), "Gaussian kernel. Use 'auto'"),
        (lambda x: xa.xi_general(x, x, l=1, **binned), "k = 1, l = 2"),
        (lambda x: xa.xi_conditional(np.c_[x, x], x, given=x, **binned), "at most two numeric"),
        (lambda x: xa.config(memory=1e5)(xa.xi_plus)(x, x, **binned), r"config\(memory="),
        (lambda x: xa.xi_conditional(x, x, learner=object(), **binned), "learner='kernel'"),
    ],
)
def test_what_the_grid_cannot_serve(rng, call, message):
    with pytest.raises(ValueError, match=message):
        call(rng.normal(size=500))


def test_too_much_work_names_the_grid_and_the_grid_names_the_limit(rng):
    x, y = rng.normal(size=(2, 3000))
    with xa.config(max_pairs=8e6):
        with pytest.raises(ValueError, match="method='binned'"):
            kernel_conditional(x, y, given=y + x)
        with pytest.warns(RuntimeWarning, match=r"bandwidth is very narrow.*max_pairs=None"):
            assert np.isnan(xa.xi_plus(x, y, bandwidth=1e-4, **binned))
        with warnings.catch_warnings(action="error"):
            assert xa.xi_plus(x, y, **binned) > 0
