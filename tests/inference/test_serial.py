import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import reference.features as reference
from samples import assert_close, polars_frame
from studies.serial_designs import ALTERNATIVES, NULLS

import xiarray as xa
from xiarray._tables import checks

AR = NULLS["AR(1), 0.9"]
remembers = partial(pytest.warns, RuntimeWarning, match="autocorrelated.*`serial_test`")


def warns(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return any("autocorrelated" in str(each.message) for each in caught)


@pytest.mark.parametrize("n", [60, 61])
def test_follows_the_formula(lib, rng, n):
    x, y = AR(rng, (3, n))
    x[1], y[2], lags = x[1].round(), y[2] + np.roll(x[2], 2), [-3, 0, 2]
    expected = [
        [reference.serial_test(a, b, lag) for lag in lags] for a, b in zip(x, y, strict=True)
    ]
    assert_close(np.stack(lib(xa.serial_test, x, y, lags=lags, axis=1), axis=-1), expected, 1e-7)


def test_labels_and_the_own_past_follow_the_formula(lib, rng):
    (x,), (y,) = NULLS["AR(1), 0.5"](rng, (1, 70))
    labels = np.digitize(x, [-1, 0, 1])
    expected = reference.serial_test(labels, y, 0, (True, False))
    assert_close(lib(xa.serial_test, labels, y, categorical=True), expected, 1e-7)
    assert_close(lib(xa.serial_test, x), reference.serial_test(x, None, 1), 1e-7)


def test_what_must_not_matter(rng):
    x, y = AR(rng, (2, 400))
    test = partial(xa.serial_test, axis=1, log=True)
    expected = np.array(test(x, y, lags=[-2, 5]))
    assert_close(test(y, np.exp(x), lags=[2, -5]), expected)
    assert_close(test(x, y, lags=np.int64(5)), expected[..., 1])
    with xa.config(memory=2**14):
        assert_close(test(x, y, lags=np.array([-2, 5])), expected)
    assert test(x[:0], y[:0], lags=range(3)).pvalue.shape == (0, 3)


@pytest.mark.parametrize("name", NULLS)
def test_size(rng, name):
    pvalues = xa.serial_test(*NULLS[name](rng, (1000, 400)), axis=1).pvalue
    assert 0.02 < np.mean(pvalues <= 0.05) < 0.08


@pytest.mark.parametrize("name", ALTERNATIVES)
def test_power(rng, name):
    assert (
        np.mean(xa.serial_test(*ALTERNATIVES[name](rng, (200, 200)), axis=1).pvalue <= 0.05) > 0.45
    )


def test_rare_events_have_poissons_tail(rng):
    x, y = rng.uniform(size=(2, 3000, 500)) < 0.02
    y[:, 0] = True
    assert np.sum(xa.serial_test(x, y, axis=1).pvalue <= 0.001) <= 9
    assert xa.serial_test(x[0], x[0]).pvalue < 1e-8


def test_frames_get_a_column_for_each_lag(rng):
    x, y = AR(rng, (2, 100))
    frame, expected = {"a": x[0], "b": x[1]}, xa.serial_test(x.T, y[0], lags=[0, 4]).pvalue
    result = xa.serial_test(pd.DataFrame(frame), y[0], lags=[0, 4]).pvalue
    assert (list(result.index), list(result.columns), result.columns.name) == (
        ["a", "b"],
        [0, 4],
        "lag",
    )
    assert_close(result, expected)
    assert xa.serial_test(polars_frame(frame), lags=[1, 2]).pvalue.columns == ["column", "1", "2"]
    assert_close(xa.serial_test(pd.DataFrame(frame), y[0], lags=4).pvalue, expected[:, 1])


def test_constant_series(rng):
    x = rng.normal(size=50)
    assert_close(xa.serial_test(np.ones(50), x, lags=[0, 1]), [[0, 0], [1, 1]])
    with pytest.warns(RuntimeWarning, match="constant"):
        assert np.isnan(xa.serial_test(x, np.ones(50), lags=[0, 1])).all()


def test_a_gap_is_an_error_or_under_jit_no_result(lib, rng):
    x, y = AR(rng, (2, 50))
    y[1, 7] = np.nan
    if lib.name == "jax-jit":
        assert np.isnan(lib(xa.serial_test, x, y, axis=1).pvalue).tolist() == [False, True]
    else:
        with pytest.raises(ValueError, match=r"`y` has missing values.*evenly spaced"):
            lib(xa.serial_test, x, y, axis=1)


DAYS = pd.date_range("2020", periods=100, tz="Europe/London")
ON_SERIES = {
    "pandas": lambda x, y: xa.serial_test(x.to_numpy(), y),
    "own past": lambda x, y: xa.serial_test(y.to_frame()),
    "screen": partial(xa.screen, statistic="serial"),
    "all pairs": lambda x, y: xa.pairwise_test(pd.DataFrame({"x": x, "y": y}), statistic="serial"),
}


@pytest.mark.parametrize("name", ON_SERIES)
def test_rows_that_are_absent_from_an_index_of_times(rng, name):
    def pvalues(index):
        series = (pd.Series(each[0, : len(index)], index) for each in values)
        return np.asarray(ON_SERIES[name](*series).pvalue)

    values, holed = AR(rng, (1, 100)), DAYS.delete(range(30, 60))
    for index in (holed, holed.tz_localize(None).to_period("D"), holed - holed[0]):
        with pytest.raises(ValueError, match=r"index of `[xy]` jumps from (2020-01-30|29 days)"):
            pvalues(index)
    with pytest.raises(ValueError, match=r"goes back.*Sort the rows"):
        pvalues(DAYS[::-1])
    plain = pvalues(pd.Index(np.arange(100) ** 3))
    for index in (DAYS, *(pd.date_range("2020", periods=100, freq=f) for f in ("B", "MS"))):
        assert_close(pvalues(index), plain)


@pytest.mark.parametrize(
    ("y", "lags", "message"),
    [
        (None, 0, "must be positive"),
        (range(9), 5, "at most half"),
        (range(9), [], "at least one"),
        (range(9), [1, 1], "each once"),
        (range(9), 1.5, "must be an integer"),
    ],
)
def test_bad_lags(y, lags, message):
    with pytest.raises((ValueError, TypeError), match=f"`lags` .*{message}"):
        xa.serial_test(np.arange(9), y, lags=lags)


def test_tables(lib, rng):
    x = AR(rng, (3, 80))[0]
    expected = np.array([[reference.serial_test(a, b, 2) for b in x] for a in x])
    result = lib(xa.pairwise_test, x.T, statistic="serial", lags=2)
    assert_close(np.stack(result[:2], axis=-1), expected, 1e-7)
    assert_close(lib(xa.screen, x.T, x[1], statistic="serial", lags=2).pvalue, expected[:, 1, 1])


def test_a_table_gives_no_result_for_a_column_with_missing_values(rng):
    x, y = AR(rng, (2, 80))
    frame = pd.DataFrame({"whole": x[0], "changes": pd.Series(x[1]).diff()})
    with pytest.warns(RuntimeWarning, match=r"'changes'.*evenly spaced"):
        result = xa.screen(frame, y[0], statistic="serial")
    assert_close(result.pvalue, [xa.serial_test(x[0], y[0]).pvalue, np.nan])
    with pytest.raises(ValueError, match="`lags` must be one number"):
        xa.screen(frame, y[0], statistic="serial", lags=[0, 1])
    with pytest.raises(TypeError, match="`method` is not an option"):
        xa.screen(frame, y[0], statistic="serial", method="permutation")


def test_the_plot_marks_the_lag(rng):
    (x,), (y,) = NULLS["AR(1), 0.5"](rng, (1, 300))
    y = pd.Series(y + 0.5 * np.roll(x, 3) ** 2, name="flow")
    ax = xa.plot.lags(x, y, lags=range(-5, 6))
    marked, _, line = ax.lines
    assert marked.get_xdata()[np.argmax(marked.get_ydata())] == 3
    assert_close(marked.get_ydata().max(), -np.log10(xa.serial_test(x, y, lags=3).pvalue))
    assert_close(line.get_ydata()[0], -np.log10(0.05 / 11))
    assert ax.get_xlabel() == "lag: flow[t] against x[t − lag]"
    assert xa.plot.lags(x).lines[0].get_xdata()[0] == 1
    with pytest.raises(ValueError, match="`y` must be one series"):
        xa.plot.lags(x, np.ones((300, 2)))


PLAIN = {
    "test": xa.independence_test,
    "permutations": partial(xa.independence_test, method="permutation", n_resamples=9, rng=0),
    "interval": xa.confidence_interval,
    "conditional": lambda x, y: xa.conditional_test(x, y, given=np.arange(len(y)) % 3),
    "screen": xa.screen,
    "all pairs": lambda x, y: xa.pairwise_test(np.column_stack([x, y])),
    "ranking": xa.rank_predictors,
}


@pytest.mark.parametrize("function", PLAIN.values(), ids=PLAIN)
def test_plain_inference_warns_of_autocorrelation_in_both(rng, function):
    (x,), (y,) = AR(rng, (1, 300))
    x[::40] = np.nan
    with remembers():
        function(x, y)
    noise = rng.normal(size=300)
    function(x, noise)
    function(noise, y)


@pytest.mark.parametrize("name", ["AR(1), 0.9", "seasonal, 0.8 at lag 12", "random walks"])
def test_nearly_every_such_pair_gets_it(rng, name):
    test = partial(warns, xa.independence_test, statistic="chatterjee")
    assert sum(map(test, *NULLS[name](rng, (100, 200)))) >= 98


@pytest.mark.slow
def test_independent_rows_do_not(rng):
    test, count = partial(warns, xa.independence_test, statistic="chatterjee"), 0
    for x, noise in rng.normal(size=(100, 2, 200)):
        y, groups = x + 0.3 * noise, np.array(list("bac"))[np.digitize(np.sort(x), [-1, 1])]
        count += test(x, y) + test(x > 2, y > 2) + test(groups, y[np.argsort(x)])
        count += sum(test(x[order], y[order]) for order in (np.argsort(x), np.argsort(-y)))
    assert count <= 2


def test_a_table_looks_at_each_column_once_and_names_a_pair(rng, monkeypatch):
    looked, autocorrelations = [], checks.autocorrelations
    monkeypatch.setattr(
        checks, "autocorrelations", lambda *a: looked.append(0) or autocorrelations(*a)
    )
    frame = pd.DataFrame(rng.normal(size=(300, 6)), columns=list("abcdef"))
    frame["b"] = frame["b"].cumsum()
    xa.pairwise_test(frame)
    assert len(looked) == 6
    with pytest.warns(RuntimeWarning, match=r"'b'.*'e'.*autocorrelated"):
        xa.pairwise_test(frame.assign(e=frame["e"].cumsum()))
    with remembers():
        xa.independence_test(frame, rng.normal(size=300).cumsum())


def test_a_series_with_no_values_gets_no_result(rng):
    x, y = AR(rng, (3, 50))
    x[1] = np.nan
    expected = [
        reference.serial_test(x[0], y[0], 0)[1],
        np.nan,
        reference.serial_test(x[2], y[2], 0)[1],
    ]
    assert_close(xa.serial_test(x, y, axis=1).pvalue, expected, 1e-7)
    with pytest.raises(ValueError, match="`x` has missing values"):
        xa.serial_test(x[1], y[1])


def test_a_target_that_is_named_gets_the_warning(rng):
    frame = pd.DataFrame(rng.normal(size=(300, 4)).cumsum(axis=0), columns=list("abcy"))
    for data in (frame, frame.assign(t=range(300))):
        with pytest.warns(RuntimeWarning, match=r"'[abc]'.*'y'.*autocorrelated"):
            xa.rank_predictors(data, "y")


def test_a_table_that_is_sorted_by_one_of_its_columns_does_not(rng):
    key, e, f = np.sort(rng.normal(size=400)), *rng.normal(size=(2, 400))
    for column in (key, np.array(list("bac"))[np.digitize(key, [-0.5, 0.5])]):
        effect = key if column is key else 2.0 * (column == "a")
        frame = pd.DataFrame({"x": effect + e, "y": effect + f})
        assert warns(xa.pairwise_test, frame)
        assert not warns(xa.pairwise_test, frame.assign(key=column))
    subject = np.arange(400) // 20
    x, y = rng.normal(size=(2, 20))[:, subject] + (e, f)
    assert warns(xa.screen, pd.DataFrame({"subject": subject, "x": x}), y)
