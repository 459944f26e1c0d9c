"""One table, saved as people and spreadsheets do. A result is the clean one, or says why not."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import xiarray as xa

pl = pytest.importorskip("polars")

RNG = np.random.default_rng(0)
SIZE = RNG.lognormal(6, 1, 120).round(2)
CLEAN = pd.DataFrame(
    {
        "price": SIZE,
        "visits": RNG.poisson(SIZE / 8),
        "stars": RNG.integers(1, 6, 120),
        "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(RNG.integers(60, size=120), "D"),
        "shop": RNG.choice(["north", "south", "west"], 120),
        "profit": (np.log(SIZE) + RNG.normal(size=120)).round(3),
    }
)
GAPS = pd.DataFrame(np.arange(120)[:, None] % 50 == np.arange(6), columns=CLEAN.columns)
# With what each way of saving is read, and a word that a message on it must hold.
FORMS = {
    "plain": ({}, ""),
    "semicolons": ({"separator": ";"}, ""),
    "tabs": ({"separator": "\t"}, ""),
    "decimal commas": ({"separator": ";", "number": lambda v: str(v).replace(".", ",")}, "comma"),
    "thousands": ({"number": lambda v: f'"{v:,}"'}, "separators"),
    "narrow spaces": ({"number": lambda v: f"{v:,}".replace(",", "\u202f")}, "separators"),
    "exponents": ({"number": lambda v: f"{v:.6E}"}, ""),
    **{f"gaps as {g}": ({"gap": g}, repr(g)) for g in ("?", "NA", "-", ".", "#N/A", "NULL", " ")},
    **{
        f"dates as {form}": ({"date": form}, "dates")
        for form in ("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%Y/%m/%d", "%Y-%m-%d 00:00")
    },
    "a space before each": ({"pad": " {}"}, "text|missing values"),
    "a space after each": ({"pad": "{} "}, "text|missing values"),
    "a few spaces": ({"pad": "{} ", "every": 7}, "text|almost alike"),
    "empty lines": ({"blank": ""}, ""),
    "empty rows": ({"blank": ",,,,,"}, ""),
}


def saved(separator=",", number=str, gap="", date="%Y-%m-%d", pad="{}", every=1, blank=None):
    def cell(row, name):
        value = CLEAN[name][row]
        text = value.strftime(date) if name == "day" else value if name == "shop" else number(value)
        return gap if GAPS[name][row] else pad.format(text) if row % every == 0 else text

    lines = [separator.join(cell(row, name) for name in CLEAN) for row in CLEAN.index]
    lines = lines if blank is None else [*lines[:9], blank, *lines[9:], blank]
    return io.BytesIO("\n".join([separator.join(CLEAN), *lines, ""]).encode())


def read(library, form):
    separator = form.get("separator", ",")
    if library is pd:
        return pd.read_csv(saved(**form), sep=separator)
    return pl.read_csv(saved(**form), separator=separator, infer_schema_length=None)


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("statistic", ["chatterjee", "debiased"])
def test_each_result_is_the_clean_one_or_has_a_message(library, name, statistic):
    (form, cause), clean = FORMS[name], CLEAN.mask(GAPS)
    expected = xa.pairwise(clean, statistic=statistic).to_numpy()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = xa.pairwise(read(library, form), statistic=statistic)
    messages = pd.Series([str(warning.message) for warning in caught], dtype=object)
    explained = np.array(
        [messages.str.contains(f"'{c}'.*(?:{cause.replace('?', '[?]')})").any() for c in CLEAN]
    ) & bool(cause)
    same = np.isclose(found.to_numpy()[:, -6:].astype(float), expected, rtol=0, atol=1e-9)
    assert np.all(same | explained | explained[:, None])
    if not cause:
        assert messages.str.contains("'day'.*read as dates").tolist() == [True]


@pytest.mark.parametrize("library", [pd, pl])
def test_the_wrong_separator_is_named(library):
    frame = library.read_csv(saved(separator=";"))
    with pytest.warns(RuntimeWarning) as caught:
        xa.pairwise(frame)
    assert any("separator ';'" in str(warning.message) for warning in caught)
    with pytest.raises(ValueError, match="It has 'price;visits;"):
        xa.rank_predictors(frame, "profit")
