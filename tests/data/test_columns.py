"""Columns as people load them: numbers in text, identifiers, long numbers, and copied rows."""

import decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import reference
from samples import assert_close

import xiarray as xa

pl = pytest.importorskip("polars")

K = np.arange(6)
CONTAINERS = [list, np.array, pd.Series, lambda v: pd.Series(v, dtype=object), pl.Series]


@pytest.fixture
def pair(rng):
    x = rng.normal(5, 2, size=300).round(4)
    return x, np.sin(x) + rng.normal(size=300) / 3


@pytest.mark.parametrize("container", CONTAINERS)
def test_decimals_in_text_are_numbers_with_missing_values(pair, container):
    x, y = pair
    text = container(["?", " NA", "", *(f" {value}" for value in x[3:])])
    for function, formula in (
        (xa.xi_plus, reference.xi_plus),
        (xa.xi_chatterjee, reference.chatterjee),
    ):
        for step in (1, -1):
            with pytest.warns(RuntimeWarning, match=r"read as numbers, with .*'\?'") as caught:
                found = function(*(text, y)[::step], nan_policy="omit")
            assert len(caught) == 1
            assert_close(found, formula(*(x[3:], y[3:])[::step]))


def test_text_stays_classes_on_request(pair):
    x, y = np.repeat(pair[0][:30], 10), pair[1]
    text, expected = x.astype(str), reference.xi_plus(x, y, categorical=True)
    assert_close(xa.xi_plus(text, y, categorical=True), expected)
    assert_close(xa.xi_plus(pd.Series(text, dtype="category"), y), expected)
    assert_close(xa.xi_plus(y, text, nominal=True), reference.nominal_xi_plus(y, x))
    found = xa.pairwise(pd.DataFrame({"a": text}), y, statistic="xi_plus", categorical=["a"])
    assert_close(found.iloc[0, 0], expected)


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M+01:00",
        "%Y/%m/%d",
        "%Y.%m.%d 5:30",
        "%d %b %Y",
        "%d-%b-%Y %H:%M",
        "%a, %B %d, %Y",
    ],
)
def test_clear_dates_in_text_are_dates(pair, spelling):
    text, y = list(pd.date_range("2020-01-01", periods=300).strftime(spelling)), pair[1]
    with pytest.warns(RuntimeWarning, match="read as dates"):
        found = xa.xi_plus(text, y), xa.conditional_cdf(text, y, at=text[5:6], thresholds=[0.0])
    assert_close(found[0], reference.xi_plus(np.arange(300), y))
    assert_close(found[1], xa.conditional_cdf(np.arange(300), y, at=[5], thresholds=[0.0]))


DAYS = pd.date_range("2020-01-01", periods=30)
AMOUNTS = np.arange(30) * 37.25


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([f"{v:.2f}".replace(".", ",") for v in AMOUNTS], "decimal comma"),
        ([f"{v:,.2f}" for v in AMOUNTS], "separators.*'1,005.75'"),
        ([f"{v:,.0f}".replace(",", ".") for v in AMOUNTS], "separators.*'1.006'"),
        ([f"{v:,.0f}".replace(",", "\xa0") for v in AMOUNTS], "separators"),
        ([f"${v}" for v in AMOUNTS], "unit"),
        ([f"{v} %" for v in AMOUNTS], "unit"),
        (["<0.5", *map(str, AMOUNTS[1:])], "'<0.5'"),
        (["unknown", *map(str, range(29))], "whole numbers, but for 'unknown'"),
        *(
            (list(DAYS.strftime(f)), "dates")
            for f in ("%d/%m/%Y", "%d.%m.%y", "%d %b %y", "%d mars %Y", "%Y/%d/%m")
        ),
    ],
)
def test_doubtful_text_is_named_and_is_no_response(pair, words, cause):
    frame = pd.DataFrame({"cost": np.repeat(words, 10), "y": pair[1]})
    with pytest.warns(RuntimeWarning, match=f"'cost'.*{cause}.*Convert"):
        found = xa.xi_plus(frame["cost"], frame["y"])
    assert_close(found, reference.xi_plus(np.repeat(range(30), 10), pair[1], categorical=True))
    for function in (xa.xi_chatterjee, xa.codec, xa.screen, xa.foci, xa.rank_predictors):
        with pytest.raises(TypeError, match=f"'cost'.*{cause}"):
            function(frame["y"], frame["cost"])
    with pytest.warns(RuntimeWarning, match=f"'cost'.*{cause}") as caught:
        assert np.isnan(xa.pairwise(frame)).to_numpy().tolist() == [[True, False]] * 2
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("words", "named"),
    [
        (["male", "female", "male "], "'male', 'male '"),
        (["male", "female", "male."], "'male', 'male.'"),
        (["caf\u00e9", "bar", "cafe\u0301"], "almost alike"),
        (["Male", "female", "male"], "'Male', 'male'"),
        (["male", "female", "?"], "mark for missing values: '\\?'"),
        (["1", "2", "NA"], "looks like numbers, but for 'NA'"),
        (["0,5", "1,5", "2"], "looks like numbers, but for '0,5'"),
    ],
)
def test_stray_labels_are_listed(pair, words, named):
    labels = np.tile(words, 100)
    with pytest.warns(RuntimeWarning, match=named):
        assert_close(xa.xi_plus(pair[0], labels), reference.nominal_xi_plus(pair[0], labels))


@pytest.mark.parametrize(
    "words",
    [
        [f"{code:05}" for code in range(30)],
        [f"{row}{seat}" for row in range(10) for seat in "ABC"],
        ["AA", "Aa", "aa"],
        ["+", "-"],
        ["1-2", "3-5", "6+"],
        ["5 mg", "10 mg", "none"],
    ],
)
def test_plain_labels_get_no_warning(pair, words):
    labels = np.resize(words, 300)
    assert_close(xa.xi_plus(pair[0], labels), reference.nominal_xi_plus(pair[0], labels))


def test_long_arrays_of_text_find_their_rare_labels(rng):
    x, codes = rng.normal(size=12_000), rng.integers(3, size=12_000)
    for codes[7] in (2, 3):
        assert xa.xi_chatterjee(x, np.array(list("bdfe"))[codes]) == xa.xi_chatterjee(
            x, codes, nominal=True
        )


def test_identifiers(rng):
    y = rng.normal(size=20)
    frame = pd.DataFrame({"name": [f"row {i}" for i in range(20)], "copy": y})
    with pytest.warns(RuntimeWarning, match="'name'.*identifiers"):
        assert_close(xa.xi_plus(frame["name"], y), 1)
    for scores in (
        lambda: xa.screen(frame, y).statistic,
        lambda: xa.screen(y, frame).statistic,
        lambda: xa.sklearn.xi_regression(frame, y)[0],
        lambda: xa.sklearn.xi_classif(frame, y > 0)[0],
        lambda: xa.screen(frame.to_numpy(), y).statistic,
        lambda: xa.screen(np.c_[range(20), y], y, categorical=[0]).statistic,
    ):
        with pytest.warns(RuntimeWarning, match="identifiers"):
            assert list(np.isnan(scores())) == [True, False]


def test_numbers_among_text_are_text():
    column = pd.Series([7, 7, "C7", "C7"])
    assert_close(
        [xa.xi_plus(column, range(4), categorical=flag) for flag in (None, True)], [0.6] * 2
    )
    assert_close(xa.pairwise(column.to_frame(), range(4), statistic="xi_plus"), [[0.6]])
    assert_close(xa.xi_plus([7, "7", "C7", "C7"], range(4)), 0.6)


@pytest.mark.parametrize("bad", [[1j] * 6, [[1, 2]] * 6])
def test_one_unreadable_column_leaves_the_others(bad):
    frame = pd.DataFrame({"bad": bad, "good": K})
    for function in (xa.pairwise, xa.xi_chatterjee):
        with pytest.warns(RuntimeWarning, match="'bad'.*must hold") as caught:
            assert_close(np.ravel(function(frame, K)), [np.nan, 4 / 7])
        assert len(caught) == 1


LONG = np.arange(6, dtype=np.longdouble)
wide_floats = np.finfo(np.longdouble).bits > 64 and np.finfo(np.longdouble).eps < 2**-60


@pytest.mark.parametrize(
    "x",
    [
        [1 + decimal.Decimal(int(k)) / 10**20 for k in K],
        [1 + Fraction(int(k), 10**30) for k in K],
        [10**30 + int(k) for k in K],
        *([1 + LONG * 2**-60, LONG * np.longdouble(10) ** 400] if wide_floats else []),
        *([[int(k) * 10**400 for k in K]] if wide_floats else []),
    ],
)
def test_numbers_that_no_float_holds(x):
    for function in (xa.xi_plus, xa.xi_chatterjee, xa.xi_debiased, xa.codec):
        assert_close([function(x, K), function(K, x)], [function(K, K)] * 2)
    table = np.column_stack([x, x])
    assert_close(xa.codec(table, K), xa.codec(K, K))
    assert_close(xa.foci(table, K).scores, xa.foci(K, K).scores)
    expected = xa.conditional_cdf(K, K, at=K[2:3], thresholds=[2])
    assert_close(xa.conditional_cdf(x, K, at=x[2:3], thresholds=[2]), expected)


def test_close_decimals_stay_distinct_beside_far_ones():
    x = [0, *(1 + decimal.Decimal(int(k)) / 10**20 for k in K[:5])]
    assert_close(xa.xi_chatterjee(x, K), 4 / 7)


def test_foci_on_classes_has_one_answer(rng):
    codes = rng.integers(3, size=(300, 5))
    y = codes[:, 1] * codes[:, 3] + rng.normal(size=300) / 2
    first = xa.foci(codes, y, categorical=True)
    order = rng.permutation(300)
    again = xa.foci(pd.DataFrame(2 - codes[order]).astype(str), y[order])
    assert sorted(first.selected[:2]) == [1, 3]
    assert again.selected == first.selected.tolist()
    assert_close(again.scores, first.scores)


def test_foci_takes_tuples_as_names_and_tells_twins_apart(rng):
    table = rng.normal(size=(200, 3))
    frame = pd.DataFrame(table, columns=pd.MultiIndex.from_tuples(map(tuple, ["au", "av", "bu"])))
    assert xa.foci(frame, table[:, 2], start=("a", "v")).selected[:2] == [("a", "v"), ("b", "u")]
    with pytest.warns(RuntimeWarning, match="named 'a'.*position 1"):
        xa.foci(frame.set_axis(list("aab"), axis=1), table[:, 1])
