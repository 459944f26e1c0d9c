import datetime
import decimal

import numpy as np
import pandas as pd
import pytest
import reference
from samples import assert_close, identifiers_expected, kernel_conditional, kernel_debiased

import xiarray as xa

pl = pytest.importorskip("polars")

K = [3, None, 0, 7, 2, 2, 9, 5, None, 1, 8, 4]
Y = np.random.default_rng(0).normal(size=12)
NUMBERS = np.array(K, dtype=float)
GRADES = ["low", "mid", "high"]


def mapped(convert):
    return [None if k is None else convert(k) for k in K]


day = mapped(lambda k: datetime.date(2020, 1, 1 + k))
moment = mapped(lambda k: datetime.datetime(2020, 1, 1, k))
span, cents = mapped(datetime.timedelta), mapped(lambda k: decimal.Decimal(k) / 100)
large, flags = mapped(lambda k: 2**60 + k), mapped(lambda k: k > 3)
grades = mapped(lambda k: GRADES[k % 3])


@pytest.mark.parametrize(
    "column",
    [
        pd.Series(NUMBERS),
        pd.Series(K, dtype="Float64"),
        pd.Series(K, dtype="UInt8"),
        pd.Series(large, dtype="Int64"),
        pd.array(large, dtype="Int64"),
        pd.Series(cents),
        pd.Series(day),
        pd.Series(moment),
        pd.Series(moment).dt.tz_localize("UTC"),
        pd.Series(moment).dt.to_period("h"),
        pd.DatetimeIndex(moment),
        pd.Series(span),
        *map(pl.Series, (K, NUMBERS, large, cents, day, moment, span)),
        pl.Series(mapped(datetime.time)),
        pl.Series(moment).dt.replace_time_zone("UTC"),
    ],
    ids=lambda column: f"{type(column).__module__[:6]} {column.dtype}",
)
def test_columns_that_are_numbers(column):
    expected = reference.each(reference.xi_plus, [NUMBERS, Y], [Y, NUMBERS])
    assert_close(
        [xa.xi_plus(column, Y, nan_policy="omit"), xa.xi_plus(Y, column, nan_policy="omit")],
        expected,
    )
    with pytest.warns(RuntimeWarning, match='nan_policy="omit"'):
        assert np.isnan(xa.xi_plus(column, Y))


@pytest.mark.parametrize(
    ("column", "codes", "ordered"),
    [
        (pd.Series(grades), NUMBERS % 3, False),
        (pd.Series(grades, dtype="string"), NUMBERS % 3, False),
        (pd.Series(grades, dtype="category"), NUMBERS % 3, False),
        (pd.Series(NUMBERS % 3, dtype="category"), NUMBERS % 3, False),
        (pd.Series(pd.Categorical(grades, GRADES, ordered=True)), NUMBERS % 3, True),
        (pd.Series(pd.cut(NUMBERS % 3, 3)), NUMBERS % 3, True),
        (pd.Series(flags, dtype="boolean"), np.array(flags, float), True),
        (pd.Series(flags), np.array(flags, float), True),
        (pl.Series(grades), NUMBERS % 3, False),
        (pl.Series(grades, dtype=pl.Categorical), NUMBERS % 3, False),
        (pl.Series(grades, dtype=pl.Enum(GRADES)), NUMBERS % 3, True),
        (pl.Series(flags), np.array(flags, float), True),
    ],
)
def test_columns_that_are_classes(column, codes, ordered):
    expected = reference.each(reference.xi_plus, [codes], [Y], categorical=True)[0]
    assert_close(xa.xi_plus(column, Y, nan_policy="omit"), expected)
    expected = reference.each(reference.chatterjee, [codes], [Y], unordered=not ordered)[0]
    assert_close(xa.xi_chatterjee(column, Y, nan_policy="omit"), expected)
    if ordered:
        expected = reference.each(reference.xi_plus, [Y], [codes])[0]
        assert_close(xa.xi_plus(Y, column, nan_policy="omit"), expected)
    else:
        expected = reference.each(reference.nominal_xi_plus, [Y], [codes])[0]
        assert_close(xa.xi_plus(Y, column, nan_policy="omit"), expected)


def test_unequal_indexes_are_paired_by_position():
    x, y = pd.Series(Y), pd.Series(Y**2, index=range(11, -1, -1))
    for function in (xa.xi_plus, xa.codec, xa.pairwise):
        with pytest.warns(RuntimeWarning, match="paired by position"):
            result = function(x, y)
        assert_close(np.ravel(result), np.ravel(function(Y, Y**2)))


@pytest.mark.parametrize("statistic", ["chatterjee", "xi_plus", "debiased"])
def test_one_table_in_every_form(rng, statistic):
    array = rng.poisson(2, (40, 4)).astype(float)
    array[rng.uniform(size=array.shape) < [0, 0.1, 0, 0.1]] = np.nan
    expected, frame = (
        xa.pairwise(array, statistic=statistic),
        pd.DataFrame(array, columns=list("abcd")),
    )
    for form in (frame, frame.convert_dtypes()):
        result = xa.pairwise(form, statistic=statistic)
        assert list(result.index) == list(result.columns) == list("abcd")
        assert_close(result, expected)
    result = xa.pairwise(pl.DataFrame(array, list("abcd")).fill_nan(None), statistic=statistic)
    assert result.columns == ["predictor", *result["predictor"]] == ["predictor", *"abcd"]
    assert_close(result.drop("predictor").to_numpy(), expected)


@pytest.fixture(params=[pd.DataFrame, pl.DataFrame])
def mixed(request, rng):
    a = rng.normal(size=60)
    columns = {"a": a, "label": rng.choice(list("uvw"), 60), "count": rng.poisson(3, 60), "b": a**2}
    return request.param(columns), columns


def entries(result):
    if isinstance(result, pd.Series):
        return result.to_dict()
    return dict(result.iter_rows())


@identifiers_expected
def test_a_frame_is_a_batch_of_labelled_columns(mixed):
    frame, columns = mixed
    y = np.abs(columns["a"])
    for function in (xa.xi_plus, xa.xi_chatterjee, xa.xi_debiased, xa.xi_general, xa.mv_index):
        expected = {name: function(column, y) for name, column in columns.items()}
        assert entries(function(frame, y)) == pytest.approx(expected)
    expected = {name: xa.independence_test(c, y, rank_x=True).pvalue for name, c in columns.items()}
    assert entries(xa.independence_test(frame, y, rank_x=True).pvalue) == pytest.approx(expected)
    assert entries(xa.screen(frame, y).pvalue) == pytest.approx(expected)
    assert entries(xa.xi_plus(y, frame[["a", "b"]])).keys() == {"a", "b"}


def test_a_frame_as_a_vector_predictor(mixed):
    frame, columns = mixed
    codes, y = np.unique(columns["label"], return_inverse=True)[1], columns["b"]
    expected = reference.xi_debiased(np.c_[columns["a"], codes], y, classes=(1,))
    assert_close(kernel_debiased(frame[["a", "label"]], frame["b"], feature_axis=1), expected)
    assert_close(kernel_conditional(frame[["a", "label"]], frame["b"]), expected)
    assert xa.foci(frame[["count", "label", "a"]], frame["b"], rng=0).selected == ["a"]


def test_refused_unordered_responses_give_one_warning_that_names_them(mixed):
    frame, columns = mixed
    with pytest.warns(RuntimeWarning, match="'label'.*no order") as caught:
        values = xa.pairwise(frame, nominal=False).to_numpy()[:, -4:].astype(float)
    assert len(caught) == 1
    assert_close(np.isnan(values), np.tile([False, True, False, False], (4, 1)))
    assert_close(values[1, 0], xa.xi_chatterjee(columns["label"], columns["a"]))


@pytest.mark.parametrize("names", [["a", "a", "b"], [7, None, ("x", 1)]])
def test_names_may_repeat_or_not_be_strings(rng, names):
    array = rng.normal(size=(200, 3))
    frame = pd.DataFrame(array, columns=names)
    result = xa.pairwise(frame)
    assert list(result.index) == list(result.columns) == names
    assert_close(result, xa.pairwise(array))
    assert list(xa.screen(frame, array[:, 2]).selected.index) == names
    assert xa.foci(frame, array[:, 2]).selected == names[2:]


def test_conditional_cdf_takes_dates_in_any_unit():
    dates = pd.Series(pd.date_range("2020-01-01", periods=12))
    expected = xa.conditional_cdf(np.arange(12), Y, at=[4], thresholds=[0.0])
    assert_close(
        xa.conditional_cdf(dates, Y, at=[datetime.date(2020, 1, 5)], thresholds=[0.0]), expected
    )
