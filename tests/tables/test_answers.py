"""`rank_predictors`, and results as tables."""

import numpy as np
import pandas as pd
import pytest
import reference
import reference.adaptive
from samples import assert_close, polars_frame
from scipy import stats

import xiarray as xa


@pytest.fixture
def columns(rng):
    x = rng.normal(size=200)
    return {
        "noise": rng.normal(size=200),
        "name": [f"row {i}" for i in range(200)],
        "group": np.where(x > 0.5, "high", np.where(x < -0.5, "low", "mid")),
        "y": x**3 + rng.normal(size=200) / 4,
        "flat": np.ones(200),
        "text": ["?", *map(str, x[1:])],
        "empty": np.full(200, np.nan),
    }


@pytest.mark.parametrize("make_frame", [pd.DataFrame, polars_frame])
def test_rank_predictors(columns, make_frame):
    ranking = xa.rank_predictors(make_frame(columns), "y", fdr=0.01, confidence_level=0.9)
    assert type(ranking) is type(make_frame({}))
    assert " ".join(ranking.columns) == "column estimate low high pvalue qvalue n note spearman"
    assert list(ranking["column"]) == ["text", "group", "noise", "name", "flat", "empty"]
    assert list(ranking["n"]) == [199, 200, 200, 200, 200, 0]
    words = "'?' as missing", "3 classes", "not significant", "identifiers", "constant", "too few"
    assert all(word in note for word, note in zip(words, ranking["note"], strict=True))

    x, y = np.array(columns["text"][1:], float), columns["y"][1:]
    expected = reference.adaptive.interval(x, y, level=0.9)[:3]
    assert_close([ranking[name][0] for name in ("estimate", "low", "high")], expected, 1e-6)
    expected = [
        stats.spearmanr(x, y)[0],
        np.nan,
        stats.spearmanr(columns["noise"], columns["y"])[0],
    ]
    assert_close(ranking["spearman"].to_numpy(), [*expected, *[np.nan] * 3])
    pvalues, qvalues = (ranking[name].to_numpy() for name in ("pvalue", "qvalue"))
    np.testing.assert_allclose(
        qvalues, [*stats.false_discovery_control(pvalues[:3]), *[np.nan] * 3]
    )


@pytest.mark.parametrize("turns", [0, 2, 16, 100])
def test_the_pvalue_joins_the_usual_test_and_one_at_the_estimates_bandwidth(rng, turns):
    x = rng.uniform(size=500)
    y = np.sin(turns * np.pi * x) + (0.1 if turns > 2 else 4) * rng.normal(size=500)
    labels = reference.adaptive.mates(x, reference.adaptive.choice(x, y)[-2], 0.5)[1]
    usual = xa.independence_test(x, y, rank_x=True).pvalue
    finer = xa.independence_test(labels, y, categorical=True).pvalue
    expected = min(-np.expm1(np.log1p([-usual, -finer]) * [10 / 9, 30]))
    ranking = xa.rank_predictors(np.c_[x, y], 1)
    assert ranking["pvalue"][0] == pytest.approx(expected, rel=1e-6, abs=0)
    assert turns < 16 or (ranking["note"][0] == "" and ranking["low"][0] > 0.4 and usual > 0.01)


def test_spearman_takes_two_labels_in_sorted_order(rng):
    x = rng.normal(size=80)
    words = np.where(x + rng.normal(size=80) > 0, "up", "down")
    levels = pd.cut(x, [-9, -1, 1, 9], labels=["c", "b", "a"])
    data = pd.DataFrame({"x": x, "two": pd.Categorical(words, ["up", "down"]), "levels": levels})
    data["codes"] = levels.codes

    def directions(target, **options):
        ranking = xa.rank_predictors(data, target, categorical=["codes"], **options)
        return ranking.set_index("column")["spearman"].sort_index()

    with_x, with_levels = (stats.spearmanr(v, words == "up")[0] for v in (x, levels.codes))
    assert_close(directions("x"), [np.nan, stats.spearmanr(levels.codes, x)[0], with_x])
    for options in ({}, {"nominal": True}):
        assert_close(directions("two", **options), [np.nan, with_levels, with_x])
    with pytest.warns(xa.AssumptionWarning, match=r"`given` fixes.*concerns `data\['codes'\]`"):
        assert_close(directions("two", given="levels"), [np.nan, with_x])
    assert directions("codes").isna().all()


def test_rows_alone_in_their_class_are_not_counted(rng):
    labels = rng.zipf(1.3, 1000)
    alone = np.sum(np.unique(labels, return_counts=True)[1] == 1)
    ranking = xa.rank_predictors(labels[:, None], rng.normal(size=1000), categorical=True)
    assert ranking["n"][0] == 1000 - alone
    assert f"{alone} left out" in ranking["note"][0]


def test_the_target_may_be_classes_a_column_or_a_position(lib, rng):
    table = rng.normal(size=(60, 3))
    table[:, 1] = (table[:, 2] * 1.5).round() % 3
    expected = [reference.adaptive.xi_debiased(table[:, i], table[:, 1], True) for i in (2, 0)]
    ranking = xa.rank_predictors(lib.convert(table), 1, categorical=[1])
    assert list(ranking["column"]) == [2, 0]
    assert_close(ranking["estimate"], expected)
    ranking = xa.rank_predictors(lib.convert(table[:, ::2].copy()), list(map(str, table[:, 1])))
    assert_close(ranking["estimate"], expected)


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ("Group", "0 are called 'Group'. It has 'group'"),
        ("flat", "constant"),
        (np.ones((200, 2)), "one column"),
        (np.ones(5), "`data` and `target` must have equally many rows"),
    ],
)
def test_a_bad_target_is_named(columns, target, words):
    with pytest.raises(ValueError, match=words):
        xa.rank_predictors(pd.DataFrame(columns), target)


@pytest.mark.parametrize("make_frame", [pd.DataFrame, polars_frame])
def test_results_are_tidy_tables(rng, make_frame):
    a, b = rng.normal(size=(2, 100))
    frame = make_frame({"a": a, "<b>": b})
    screened, tested, chosen = xa.screen(frame, b), xa.pairwise_test(frame), xa.foci(frame, b)
    assert list(screened.to_frame()["column"]) == ["a", "<b>"]
    assert list(screened.to_frame()["selected"]) == [False, True]
    assert list(tested.to_frame()["response"]) == ["a", "<b>"] * 2
    assert_close(tested.to_frame()["statistic"][1], reference.chatterjee(a, b))
    assert list(chosen.to_frame()["selected"]) == ["<b>"]
    for result in (screened, tested, chosen):
        table, lines = result.to_frame(), str(result).splitlines()
        assert type(table) is type(make_frame({}))
        assert lines[0].split() == list(table.columns)
        assert len(lines) == len(table) + 1 == result._repr_html_().count("<tr>")
        assert "<td>&lt;b&gt;</td>" in result._repr_html_()
    assert str(xa.foci(frame, a, start=["a"], max_features=1)).split()[2] == "a"


def test_results_of_arrays_print_on_every_library(lib, rng):
    shown = []

    def screen(x, y):
        shown.append(repr(result := xa.screen(x, y, statistic="chatterjee")))
        return result

    table = rng.normal(size=(20, 70))
    result = lib(screen, table, table[:, 0])
    if lib.name == "jax-jit":
        assert shown[0].startswith("ScreenResult(statistic=")
    else:
        assert shown[0] == repr(result)
    assert "70 rows" in repr(result)
    assert list(result.to_frame()["column"]) == list(range(70))


def test_missing_values_under_propagate_are_named_in_frames_only(rng):
    frame = pd.DataFrame({"whole": rng.normal(size=30), "gappy": [np.nan, *range(29)]})
    y = frame["whole"]
    for call in (
        lambda: xa.xi_plus(frame, y),
        lambda: xa.independence_test(y, frame["gappy"]),
        lambda: xa.xi_conditional(y, y**2, given=frame),
        lambda: xa.pairwise(frame, nan_policy="propagate"),
    ):
        with pytest.warns(RuntimeWarning, match="'gappy'.*nan_policy=.omit") as caught:
            call()
        assert len(caught) == 1
    assert np.isnan(xa.xi_plus(frame["gappy"].to_numpy(), y))


def test_noise_with_few_values_does_not_outrank_a_real_predictor(rng):
    table = np.full((500, 40), np.nan)
    table[:, 0] = rng.normal(size=500)
    for column in table.T[1:]:
        column[rng.choice(500, 5, replace=False)] = rng.normal(size=5)
    ranking = xa.rank_predictors(table, table[:, 0] + rng.normal(size=500))
    assert ranking["column"][0] == 0
    assert ranking["estimate"][1] > ranking["estimate"][0]
    assert ranking["estimate"][1:].is_monotonic_decreasing
    assert not ranking["low"][1:].any()


@pytest.mark.parametrize("groups", [None, np.arange(600) % 60])
def test_gaps_that_predict_the_target_get_a_note(rng, groups):
    noise, chance = rng.uniform(size=(2, 600))
    target = rng.integers(2, size=600)
    gaps = {"telling": (target == 1) & (chance < 0.9), "idle": chance < 0.3}
    frame = pd.DataFrame({name: np.where(gap, np.nan, noise) for name, gap in gaps.items()})
    note = xa.rank_predictors(frame, target, groups=groups).set_index("column")["note"]
    # Of a variance of 1/4, the 55% of rows that are there leave 1/11 times 10/11.
    assert_close(float(note["telling"].split("scores ")[1][:4]), 1 - 0.55 * 10 / 121 / 0.25, 0.06)
    assert "missing" not in note["idle"]
