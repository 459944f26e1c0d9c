import numpy as np
import pytest
import reference
from samples import (
    assert_close,
    hard_batch,
    heavy_tails_expected,
    identifiers_expected,
    own_weight_expected,
    predictors,
    with_missing,
)

import xiarray as xa

pytestmark = heavy_tails_expected


@pytest.mark.parametrize(("method", "n", "tolerance"), [("exact", 60, 1e-10), ("fast", 500, 1e-8)])
def test_kernel_paths_follow_equation_3_2(lib, rng, method, n, tolerance):
    x, y = with_missing(rng, *hard_batch(rng, n))
    result = lib(xa.xi_plus, x, y, axis=1, method=method, nan_policy="omit")
    assert result.dtype == np.float64
    assert_close(result, reference.each(reference.xi_plus, x, y), tolerance)


def test_fast_path_on_a_sample_large_enough_for_windows(lib, rng):
    x = predictors(rng, 4500)[[0, 1, 5]]
    y = np.tanh(x) + rng.normal(size=x.shape) * [[1], [0.01], [1]]
    exact = xa.xi_plus(x, y, axis=1, method="exact")
    assert_close(lib(xa.xi_plus, x, y, axis=1, method="fast"), exact, 1e-8)


@pytest.mark.parametrize(
    "kernel", ["epanechnikov", "triangular", "biweight", lambda u: 1 / (1 + u**2)]
)
def test_other_kernels(lib, rng, kernel):
    x, y = hard_batch(rng, 30)
    expected = reference.each(reference.xi_plus, x, y, kernel=kernel)
    assert_close(lib(xa.xi_plus, x, y, axis=1, kernel=kernel), expected)


def test_ranks_and_a_bandwidth_for_each_sample(lib, rng):
    (x, y), widths = with_missing(rng, *hard_batch(rng, 40)), rng.uniform(0.02, 0.3, 21)
    result = lib(xa.xi_plus, x, y, axis=1, rank_x=True, bandwidth=widths, nan_policy="omit")
    for i, width in enumerate(widths):
        expected = reference.each(reference.xi_plus, x[[i]], y[[i]], rank_x=True, bandwidth=width)
        assert_close(result[[i]], expected, lib.error)


@identifiers_expected
def test_classes_follow_equation_3_1(lib, rng):
    x = np.floor(rng.uniform(size=(6, 50)) * [[2], [3], [10], [40], [1e9], [4]])
    x, y = with_missing(rng, x, (x % 3 + rng.normal(size=x.shape)).round(1))
    options = {"axis": 1, "nan_policy": "omit"}
    expected = reference.each(reference.xi_plus, x, y, categorical=True)
    assert_close(lib(xa.xi_plus, x, y, categorical=True, **options), expected)
    expected = reference.each(reference.numerator, x, y, categorical=True)
    assert_close(lib(xa.mv_index, x, y, **options), expected)


@pytest.mark.parametrize("options", [{}, {"bandwidth": [0.5, 1.0, 2.0]}, {"categorical": True}])
@own_weight_expected
def test_vector_predictors(lib, rng, options):
    x = rng.normal(size=(4, 40, 3)).round(0 if "categorical" in options else 2)
    y = x[..., 0] * x[..., 1] + rng.normal(size=(4, 40))
    result = lib(xa.xi_plus, x, y, axis=1, feature_axis=2, **options)
    assert_close(result, reference.each(reference.xi_plus, x, y, **options))


def test_example_2_1_as_a_sample():
    counts = np.array([[3, 2, 1], [2, 1, 1]])
    x, y = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
    assert_close(xa.xi_plus(x, y, categorical=True), 0.002890, 5e-7)


@pytest.mark.parametrize("bandwidth", [1e-4, 0.003, 0.05, 30.0])
@own_weight_expected
def test_fast_path_at_any_bandwidth(engine, rng, bandwidth):
    x, y = hard_batch(rng, 400)
    expected = reference.each(reference.xi_plus, x, y, bandwidth=bandwidth)
    assert_close(xa.xi_plus(x, y, axis=1, bandwidth=bandwidth, method="fast"), expected, 1e-8)


def test_fast_path_keeps_its_digits_over_millions_of_equal_weights(engine, rng):
    n, bandwidth = 8_000_000, 0.7
    x = rng.integers(3, size=n, dtype=np.int8)
    y = rng.random(n, np.float32) < np.float32([0.3, 0.5, 0.6])[x]
    # With three values of x and two of y, the definition needs only the table of counts.
    counts = np.bincount(2 * x + y).reshape(3, 2)
    smoothed = np.exp(-0.5 * (np.subtract.outer(range(3), range(3)) / bandwidth) ** 2) @ counts
    share = counts[:, 0].sum() / n
    gaps = smoothed[:, 0] / smoothed.sum(axis=1) - share
    expected = counts.sum(axis=1) / n @ gaps**2 / (share * (1 - share))
    assert_close(xa.xi_plus(x, y, bandwidth=bandwidth), expected, 1e-8)


def test_fast_path_keeps_its_digits_when_y_is_nearly_constant(rng):
    # With one positive, F(t | x) - F is 1/n less that row's weight, which needs only the totals.
    n, levels = 200_000, np.append(np.linspace(-3, 3, 500), 3.7)
    x = np.append(rng.choice(levels[:-1], n - 1), levels[-1])
    counts, w = (
        np.unique(x, return_counts=True)[1],
        np.exp(-((levels[:, None] - levels) ** 2) / 0.02),
    )
    expected = counts @ (w[:, -1] / (w @ counts) - 1 / n) ** 2 / (1 - 1 / n)
    assert_close(xa.xi_plus(x, np.arange(n) == n - 1, bandwidth=0.1), expected, 1e-8)


@pytest.mark.parametrize("method", ["exact", "fast"])
@pytest.mark.parametrize("settings", [{"memory": 40_000}, {"workers": 1}, {"workers": 5}])
def test_resources_do_not_change_the_result(engine, rng, method, settings):
    x, y = (a[::4] for a in hard_batch(rng, 150))
    with xa.config(**settings):
        result = xa.xi_plus(x, y, axis=1, method=method)
    assert_close(result, reference.each(reference.xi_plus, x, y), 1e-8)


@pytest.mark.parametrize("kernel", ["gaussian", "triangular"])
def test_conditional_cdf(lib, rng, kernel):
    x, y = rng.normal(size=(2, 40)).round(1)
    at, thresholds = np.append(x[:3], [0.05, np.nan]), np.array([-np.inf, 0.3, y[0], 9])
    w = reference.KERNELS[kernel]((x - at[:, None]) / (1.06 * x.std(ddof=1) * 40**-0.2))
    expected = w @ (y[:, None] <= thresholds) / w.sum(axis=1, keepdims=True)
    assert_close(
        lib(xa.conditional_cdf, x, y, at=at, thresholds=thresholds, kernel=kernel), expected
    )


@pytest.mark.parametrize("options", [{"rank_x": True}, {"categorical": True}, {"feature_axis": 1}])
def test_conditional_cdf_at_the_data_gives_the_smoother(rng, options):
    x, y = rng.integers(6, size=(30, 2)), rng.normal(size=30)
    x = x if "feature_axis" in options else x[:, 0]
    smoothing = {key: value for key, value in options.items() if key != "feature_axis"}
    expected = reference.weights(x, **smoothing) @ reference.indicators(y)
    assert_close(xa.conditional_cdf(x, y, at=x, thresholds=y, **options), expected)


def test_conditional_cdf_away_from_the_data():
    x, y = np.array([0, 1, 2], dtype=np.uint8), [1, 2, 3]
    far = {"at": [-500, 500], "thresholds": [1, 2]}
    assert_close(xa.conditional_cdf(x, y, **far), [[1, 1], [0, 0]])
    assert np.isnan(xa.conditional_cdf(x, y, kernel="biweight", **far)).all()
    unseen = xa.conditional_cdf(list("aab"), y, at=["b", "z"], thresholds=[2, 3])
    assert_close(unseen, [[0, 1], [np.nan, np.nan]])


def test_a_bandwidth_that_underflows_is_reported(engine, rng):
    y = rng.normal(size=1000)
    with pytest.warns(xa.UndefinedResultWarning, match="wider bandwidth"):
        assert np.isnan(xa.xi_plus((y > 0) * 5e-324, y))
