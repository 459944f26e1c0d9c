import datetime
import decimal
import warnings
from functools import partial

import numpy as np
import pytest
import reference
from samples import (
    assert_close,
    hard_batch,
    heavy_tails_expected,
    identifiers_expected,
    kernel_conditional,
    kernel_debiased,
)

import xiarray as xa

fast_xi_plus = partial(xa.xi_plus, method="fast")
BATCHED = {
    "xi_plus": xa.xi_plus,
    "fast xi_plus": fast_xi_plus,
    "xi_chatterjee": xa.xi_chatterjee,
    "xi_debiased": xa.xi_debiased,
    "fast xi_debiased": partial(xa.xi_debiased, method="fast"),
    "xi_general": partial(xa.xi_general, l=1),
    "mv_index": xa.mv_index,
    "test": lambda *a, **k: xa.independence_test(*a, **k).pvalue,
    "multiscale": lambda *a, **k: xa.independence_test(*a, statistic="multiscale", **k).pvalue,
    "ties test": lambda *a, **k: xa.independence_test(*a, statistic="chatterjee", **k).pvalue,
    "interval": lambda *a, **k: xa.confidence_interval(*a, **k).standard_error,
}
every_function = pytest.mark.parametrize("function", BATCHED.values(), ids=BATCHED)
X, Y = np.random.default_rng(0).normal(size=(2, 30))


def test_broadcasting_and_axes(lib, rng):
    x, y = rng.normal(size=(2, 20, 1)), rng.normal(size=(20, 3))
    expected = [[reference.chatterjee(a, b) for b in y.T] for a in x[..., 0]]
    result = lib(xa.xi_chatterjee, x, y, axis=1, keepdims=True)
    assert_close(result, np.array(expected)[:, None, :])
    assert_close(lib(xa.xi_chatterjee, x[0, :, 0], y), expected[0])


def test_result_types():
    assert type(xa.xi_plus(X, Y)) is np.float64
    assert type(xa.xi_plus(X.astype(np.float32), Y > 0)) is np.float32
    assert type(xa.xi_plus(X.astype(np.float32), Y)) is np.float64
    assert xa.xi_plus(np.empty((30, 0)), Y).shape == (0,)
    assert xa.xi_plus(X.reshape(5, 6), Y.reshape(5, 6), axis=None) == xa.xi_plus(X, Y)


def test_float32_is_summed_in_float64(lib, rng):
    x, y = rng.normal(size=(2, 200)).astype(np.float32)
    result = lib(xa.xi_plus, x, y)
    assert result.dtype == np.float32
    np.testing.assert_allclose(result, reference.xi_plus(x.astype(float), y), rtol=1e-7)


@every_function
@heavy_tails_expected
@identifiers_expected
def test_row_order_does_not_matter(rng, function):
    (x, y), order = hard_batch(rng, 60), rng.permutation(60)
    assert_close(function(x[:, order], y[:, order], axis=1), function(x, y, axis=1), 1e-9)


@every_function
def test_missing_values_affect_their_own_sample_alone(rng, function):
    x, y = rng.normal(size=(2, 3, 40)).round(1)
    whole = function(x, y, axis=1)
    x[1, :3], y[1, 5] = np.nan, np.nan
    keep = ~np.isnan(x[1] + y[1])
    assert_close(function(x, y, axis=1), [whole[0], np.nan, whole[2]])
    expected = [whole[0], function(x[1, keep], y[1, keep]), whole[2]]
    assert_close(function(x, y, axis=1, nan_policy="omit"), expected, 1e-8)
    masked = np.ma.masked_array(np.nan_to_num(x), np.isnan(x))
    assert_close(function(masked, y, axis=1, nan_policy="omit"), expected, 1e-8)
    with pytest.raises(ValueError, match="`x` has missing values"):
        function(x, y, axis=1, nan_policy="raise")


@pytest.mark.filterwarnings("ignore:The result is NaN")
@pytest.mark.parametrize("function", [fast_xi_plus, xa.xi_chatterjee])
def test_degenerate_samples(lib, function):
    gaps = np.append(1.0, np.full(29, np.nan))
    x = np.array([X, np.ones(30), X, gaps, np.full(30, np.nan), np.ones(30)])
    y = np.array([Y, Y, np.ones(30), Y, Y, np.ones(30)])
    result = lib(function, x, y, axis=1, nan_policy="omit")
    assert_close(result, [function(X, Y), 0, np.nan, np.nan, np.nan, np.nan], 1e-8)


@every_function
@pytest.mark.parametrize("y", [np.ones(30), np.append(1.0, np.full(29, np.nan))])
def test_undefined_results_warn_once_at_the_callers_line(function, y):
    with pytest.warns(RuntimeWarning, match="constant or fewer than 2") as caught:
        assert np.isnan(function(X.round(), y, nan_policy="omit"))
    assert [warning.filename for warning in caught] == [__file__]


def test_large_integers_stay_distinct(lib):
    steps = np.random.default_rng(1).permutation(30)
    steps[0] = -5
    x, y = 2**63 - 31 + steps, -(2**62) + steps**2
    assert_close(lib(xa.xi_chatterjee, x, y), reference.chatterjee(steps, steps**2))
    assert_close(lib(xa.xi_plus, x, y), reference.xi_plus(steps, steps**2))


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int64, np.uint64])
def test_integers_over_their_whole_range(rng, dtype):
    info = np.iinfo(dtype)
    x = np.append(
        rng.integers(info.min, info.max, 28, dtype), np.array([info.min, info.max], dtype)
    )
    assert_close(xa.xi_plus(x, Y), reference.xi_plus(x.astype(float), Y))
    gappy = np.ma.masked_array([x, x], [np.arange(30) == 3, np.zeros(30)])
    expected = reference.chatterjee(np.delete(x, 3), np.delete(Y, 3))
    assert_close(xa.xi_chatterjee(gappy, Y, axis=1, nan_policy="omit")[0], expected)


@pytest.mark.parametrize("function", [xa.xi_plus, fast_xi_plus, partial(xa.codec, rng=0)])
def test_offset_and_scale_have_no_effect(function):
    x = np.round(X * 2**12)
    moments = np.datetime64("2026", "ns") + x.astype(int)
    for changed in (x * 1e-200, x * 1e200, x * 1e304, x + 2.0**51, moments):
        assert_close(function(changed, Y), function(x, Y), 1e-9)


@pytest.mark.parametrize(
    "convert",
    [
        lambda k: 2**53 + k,
        lambda k: 2**80 + k,
        lambda k: decimal.Decimal(k) / 100,
        lambda k: datetime.date(2020, 1, 1) + datetime.timedelta(k),
        lambda k: datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC) + datetime.timedelta(k),
        datetime.timedelta,
    ],
)
@pytest.mark.parametrize("gap", [None, np.nan])
def test_lists_of_python_objects(convert, gap):
    x = [gap, *map(convert, range(1, 30))]
    expected = reference.xi_plus(np.arange(1, 30), Y[1:])
    assert_close(xa.xi_plus(x, list(Y), nan_policy="omit"), expected)


def test_a_list_joins_the_other_arguments_library(lib):
    assert_close(lib(xa.xi_chatterjee, X, Y.tolist()), reference.chatterjee(X, Y))


def test_infinity_is_an_extreme_rank():
    x, y = (np.where(a == a.max(), np.inf, a) for a in (X, Y))
    assert_close(xa.xi_chatterjee(x, y), reference.chatterjee(X, Y))
    assert_close(xa.xi_plus(x, y, rank_x=True), reference.xi_plus(X, Y, rank_x=True))
    gappy = np.array([np.append(np.nan, x), np.append(0.0, x)])
    result = xa.xi_chatterjee(gappy, np.append(0, y), axis=1, nan_policy="omit")
    assert_close(result[0], reference.chatterjee(X, Y))
    for function in (xa.xi_plus, fast_xi_plus, BATCHED["test"]):
        with pytest.warns(RuntimeWarning, match="infinite.*rank_x=True"):
            assert np.isnan(function(x, y))


def test_a_bandwidth_that_overflows():
    with pytest.warns(RuntimeWarning, match="`bandwidth` overflows"):
        assert np.isnan(fast_xi_plus(1e200 * X, Y, bandwidth=1e-200))


def test_the_heavy_tail_warning_follows_its_rule(rng):
    outcomes = set()
    for outlier in np.geomspace(3, 300, 40):
        x = np.append(rng.normal(size=29), outlier)
        expected = 1.06 * x.std(ddof=1) * 30**-0.2 > 2 * np.ptp(np.quantile(x, [0.25, 0.75]))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert_close(xa.xi_plus(x, Y), reference.xi_plus(x, Y))
        assert ["rank_x=True" in str(w.message) for w in caught] == [True] * int(expected)
        outcomes.add(expected)
    assert outcomes == {True, False}
    assert xa.xi_plus(np.append(np.zeros(29), 9), Y) > 0  # No warning for a range of zero.


def test_labels():
    two = np.where(Y > 0, "yes", "no")
    assert xa.xi_plus(X, two) == xa.xi_plus(X, Y > 0)
    labels = ["a", None, "b", np.nan, "a", "c", "b", "c"]
    expected = reference.xi_plus(
        np.array([0, 1, 0, 2, 1, 2]), np.delete(Y[:8], [1, 3]), categorical=True
    )
    assert_close(xa.xi_plus(labels, Y[:8], nan_policy="omit"), expected)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: xa.xi_plus([], []), ValueError, "At least 2 observations"),
        (lambda: xa.xi_plus(1, Y), ValueError, "`x` must hold at least 2"),
        (lambda: xa.xi_plus(X, Y[1:]), ValueError, r"`x` \(30,\), `y` \(29,\)"),
        (lambda: xa.xi_plus(np.ones((30, 2)), np.ones((30, 3))), ValueError, "must broadcast"),
        (lambda: xa.xi_plus([[1, 2], [3]], [1, 2]), ValueError, "`x` is ragged"),
        (lambda: xa.xi_plus({1, 2}, [1, 2]), TypeError, "`x` must be an array"),
        (lambda: xa.xi_plus(X, Y * 1j), TypeError, "`y` must hold real numbers"),
        (lambda: xa.xi_general([1, 2, 3], list("abc")), TypeError, "Order them.*swap"),
        (lambda: xa.xi_plus([1, 2, 3], list("abc"), nominal=False), TypeError, "Order them"),
        (lambda: xa.xi_plus([1, 2, 3], [1, 2, 3], nominal="yes"), TypeError, "`nominal`"),
        (lambda: xa.xi_plus([1, 2, 3], [1, 2, 3], dim="time"), TypeError, "`dim.*xarray"),
        (lambda: xa.codec([1, 2, 3], [1, 2, 3], ties="stable"), ValueError, "`ties`"),
        (lambda: xa.xi_plus(list("aab"), [1, 2, 3], categorical=False), TypeError, "`categorical"),
        (lambda: xa.xi_plus(X, Y, axis=1), ValueError, "`axis` must be from -1 to 0"),
        (lambda: xa.xi_plus(X, Y, feature_axis=0), ValueError, "`feature_axis`"),
        (lambda: xa.xi_plus(X, Y, kernel="box"), ValueError, "`kernel`.*'biweight'.*'box'"),
        (lambda: xa.xi_plus(X, Y, kernel=lambda d: 1.0), TypeError, "`kernel` must map"),
        (lambda: xa.xi_plus(X, Y, kernel=lambda d: d), ValueError, "`kernel` must be positive"),
        (lambda: xa.xi_plus(X, Y, bandwidth=0), ValueError, "`bandwidth`"),
        (lambda: xa.xi_plus(X, Y, bandwidth=np.array(np.nan)), ValueError, "`bandwidth`"),
        (lambda: xa.xi_plus(X, Y, bandwidth="scott"), ValueError, "'silverman'"),
        (lambda: xa.xi_plus(X, Y, bandwidth=np.ones(30)), ValueError, "one for each sample"),
        (lambda: xa.xi_plus(X, Y, rank_x="yes"), TypeError, "`rank_x`"),
        (lambda: xa.xi_plus(X, Y, nan_policy="drop"), ValueError, "`nan_policy`.*'omit'"),
        (lambda: fast_xi_plus(X, Y, kernel="biweight"), ValueError, "Gaussian"),
        (lambda: fast_xi_plus(np.c_[X, X], Y, feature_axis=1), ValueError, "one numeric"),
        (lambda: xa.xi_general(X, Y, l=1, method="fast"), ValueError, "k = 1, l = 2"),
        (lambda: xa.xi_general(X, Y, k=0), ValueError, "`k`"),
        (lambda: xa.xi_general(X, Y, s=-1), ValueError, "`s`"),
        (lambda: xa.xi_chatterjee(X, Y, ties="random"), ValueError, "needs `rng`"),
        (lambda: xa.xi_chatterjee(X, Y, ties="random", rng="a"), TypeError, "`rng`"),
        (lambda: xa.codec(X, Y, n_neighbors=30), ValueError, "`n_neighbors`"),
        (lambda: xa.codec(np.ones((30, 2, 2)), Y), ValueError, r"`x` must have shape \(n,\)"),
        (lambda: xa.xi_conditional(X, Y, given=X[1:]), ValueError, "`given`"),
        (lambda: xa.xi_conditional(X, Y, learner="forest"), TypeError, "`learner`"),
        (lambda: xa.independence_test(X[:3], Y[:3]), ValueError, "method='permutation'"),
        (lambda: xa.independence_test(X, Y, statistic="general"), ValueError, "permutation"),
        (lambda: xa.independence_test(X, Y, ties="stable"), TypeError, "`ties` is not an option"),
        (lambda: xa.confidence_interval(X, Y, statistic="xi_plus"), ValueError, "only for classes"),
        (
            lambda: xa.confidence_interval(X, Y, confidence_level=95),
            ValueError,
            "`confidence_level`",
        ),
        (lambda: xa.conditional_cdf(X, Y, at=["a"], thresholds=[0]), TypeError, "`at` must hold"),
        (lambda: xa.config(workers=0).__enter__(), ValueError, "`workers`"),
        (lambda: xa.config(engine="jax").__enter__(), ValueError, "`engine`"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_too_much_work_is_refused_at_once():
    x = np.arange(400_000.0)
    for call in (
        lambda: xa.xi_plus(x, x, kernel="biweight"),
        lambda: xa.xi_general(x, x, l=1),
        lambda: xa.xi_general(x, x, l=1, categorical=True),
        lambda: kernel_debiased(np.c_[x, x], x, feature_axis=1),
        lambda: kernel_conditional(x, x, given=x),
    ):
        with pytest.raises(ValueError, match=r"method='exact'.*max_pairs=None"):
            call()
    expected = reference.xi_plus(X, Y, kernel="biweight")
    with xa.config(max_pairs=100):
        assert_close(xa.xi_plus(X, Y, kernel="biweight", method="exact"), expected)
        assert_close(xa.xi_plus(X, Y), reference.xi_plus(X, Y), 1e-8)
        with xa.config(max_pairs=None):
            assert_close(xa.xi_plus(X, Y, kernel="biweight"), expected)


def test_global_state_is_left_alone():
    before = np.random.get_state()[1].copy(), np.geterr()  # noqa: NPY002
    xa.independence_test(X, Y, method="permutation", n_resamples=20)
    xa.codec(X, Y)
    assert_close(np.random.get_state()[1], before[0], 0)  # noqa: NPY002
    assert np.geterr() == before[1]


def test_one_row_gives_nan_and_a_warning():
    functions = xa.xi_plus, xa.xi_chatterjee, xa.xi_debiased, xa.codec, xa.xi_conditional
    for function in (*functions, xa.confidence_interval, xa.independence_test):
        with pytest.warns(xa.ConstantInputWarning, match="fewer than 2"):
            assert np.isnan(function([1.0], [2.0])).all()
    with pytest.warns(xa.ConstantInputWarning):
        assert np.isnan(xa.xi_debiased(np.ones((1, 3)), [2.0])).tolist() == [True] * 3


def test_a_column_that_varies_by_rounding_alone_is_named(rng):
    u = rng.uniform(1, 100, 600)
    rounding = (u + 192.53) - u
    gaps = np.r_[np.nan, rounding[1:]]
    for call in (
        lambda: xa.independence_test(u, rounding),
        lambda: xa.xi_debiased(gaps, u, nan_policy="omit"),
        lambda: xa.xi_chatterjee(u, (np.float32(u) + 192.53) - np.float32(u)),
    ):
        with pytest.warns(xa.AssumptionWarning, match="nearly constant"):
            call()
    for function in (xa.pairwise, xa.screen, xa.rank_predictors):
        with pytest.warns(xa.AssumptionWarning, match=r"nearly constant.*concerns `\w+\[1\]`\.$"):
            function(np.c_[u, gaps], rng.normal(size=600))
    assert xa.xi_chatterjee(u + 1e12, u) > 0.99
