import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import reference.adaptive
from samples import assert_close
from scipy import stats

import xiarray as xa

pl = pytest.importorskip("polars")

NAMES = [r"$\unparsable{$", "cost in $ or $"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("make_frame", [pd.DataFrame, pl.DataFrame])
def test_matrix(rng, make_frame):
    array = rng.normal(size=(50, 2))
    frame = make_frame(dict(zip(NAMES, array.T, strict=True)))
    ax = xa.plot.matrix(xa.pairwise_test(frame, frame[NAMES[1:]]))
    ax.figure.canvas.draw()
    assert [label.get_text() for label in ax.get_yticklabels()] == NAMES
    assert [label.get_text() for label in ax.get_xticklabels()] == NAMES[1:]
    assert_close(ax.images[0].get_array(), xa.pairwise(array)[:, 1:])


def test_dependence_draws_the_conditional_quantiles(rng):
    x, e = rng.uniform(size=5000), rng.normal(size=5000)
    given = plt.subplots()[1]
    ax = xa.plot.dependence(pd.Series(x, name=NAMES[0]), np.append(np.nan, (4 * x + e)[1:]), given)
    ax.figure.canvas.draw()
    assert ax is given
    assert ax.get_xlabel() == NAMES[0]
    for line, level in zip(ax.lines, (0.9, 0.5, 0.1), strict=True):
        assert (
            np.nanmean(abs(line.get_ydata() - 4 * line.get_xdata() - stats.norm.ppf(level))) < 0.12
        )


def test_dependence_with_classes_and_dates():
    dates = pd.date_range("2020-01-01", periods=6)
    ax = xa.plot.dependence(np.repeat(NAMES, 3), dates, quantiles=[0.5])
    ax.figure.canvas.draw()
    assert [label.get_text() for label in ax.get_xticklabels()] == NAMES
    assert list(ax.lines[0].get_ydata()) == list(dates[[1, 4]])
    assert xa.plot.dependence(dates - dates[0], list("aabbcc")).get_xlabel() == "x (days)"


@pytest.mark.parametrize("shift", [0, -1])
def test_the_median_of_a_skewed_variable_on_itself_is_the_diagonal(rng, shift):
    x = rng.lognormal(size=2000)
    ax = xa.plot.dependence(x + shift, x + shift)
    at, median = (values - shift for values in ax.lines[1].get_data())
    drawn = ~np.isnan(median)
    assert drawn.mean() > 0.85
    np.testing.assert_allclose(median[drawn], at[drawn], rtol=0.04)
    assert f"{reference.adaptive.xi_debiased(x, x):.2f}" in ax.get_title()


def test_few_rows_support_few_quantiles_and_no_bridge(rng):
    ax = xa.plot.dependence(np.repeat(["a", "b"], [40, 4]), rng.normal(size=44))
    assert [np.isnan(line.get_ydata()).tolist() for line in ax.lines] == [
        [False, True],
        [False, False],
        [False, True],
    ]
    x = rng.uniform(size=1000) + 9 * (np.arange(1000) % 2)
    at, median = xa.plot.dependence(x, rng.normal(size=1000)).lines[1].get_data()
    assert np.max(np.diff(at)[~np.isnan(np.diff(median))]) < 1


def test_dependence_draws_class_shares(rng):
    x = rng.uniform(size=20_000)
    event = rng.uniform(size=x.size) < x
    at, share = xa.plot.dependence(x, event).lines[1].get_data()
    assert np.nanmax(abs(share - at)) < 0.07
    ax = xa.plot.dependence(list("aaaabb"), ["_u", "_u", NAMES[0], "w", "w", "w"])
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [NAMES[0], "_u", "w"]
    assert [bar.get_height() for bar in ax.patches] == [0.25, 0, 0.5, 0, 0.25, 1]


def test_labels_do_not_overprint(rng):
    labels = np.char.add(
        "a long name for the class of number ", rng.integers(90, size=900).astype(str)
    )
    frame = pd.DataFrame(rng.normal(size=(900, 70))).add_prefix("a long name for column ")
    y, days = frame.iloc[:, 0], pd.date_range("2020", periods=900, freq="h")
    for ax in (
        xa.plot.dependence(labels, y),
        xa.plot.dependence(labels, labels),
        xa.plot.dependence(days, labels),
        xa.plot.matrix(xa.pairwise(frame)),
        xa.plot.matrix(xa.pairwise_test(frame.iloc[:, :7])),
        xa.plot.predictors(xa.rank_predictors(frame.iloc[:50], y.name)),
    ):
        ax.figure.canvas.draw()
        for texts in (ax.get_xticklabels(), ax.get_yticklabels(), ax.texts):
            boxes = [text.get_window_extent() for text in texts]
            assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.parametrize("log", [False, True])
def test_matrix_marks_what_is_not_significant(rng, log):
    x = rng.normal(size=(300, 3)) @ [[1, 1, 0], [0, 0.3, 0], [0, 0, 1]]
    ax = xa.plot.matrix(xa.pairwise_test(x, log=log), fdr=0.001)
    marked = [text.get_text().startswith("(") for text in ax.texts]
    assert marked == [False, False, True, False, False, True, True, True, False]
    ax = xa.plot.matrix(xa.pairwise_test(np.tile(x, 6), log=log), fdr=0.001)
    assert len(ax.collections[0].get_offsets()) == 4 * 36


@pytest.mark.parametrize("make_frame", [pd.DataFrame, pl.DataFrame])
def test_predictors(rng, make_frame):
    x, noise = rng.normal(size=(2, 300))
    data = make_frame({NAMES[0]: noise, "flat": 0 * x, "x": x, "y": x**2})
    table = xa.rank_predictors(data, "y", fdr=0.001)
    ax = xa.plot.predictors(table)
    ax.figure.canvas.draw()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x", NAMES[0], "flat"]
    assert_close(ax.collections[0].get_segments()[0][:, 0], [table["low"][0], table["high"][0]])
    assert_close(ax.lines[-1].get_xdata(), [table["estimate"][1]])
    with pytest.raises(TypeError, match="rank_predictors"):
        xa.plot.predictors(data)


@pytest.mark.parametrize("make_frame", [pd.DataFrame, pl.DataFrame])
def test_importance(rng, make_frame):
    a, b = rng.normal(size=(2, 300))
    table = xa.importance(make_frame({"a": a, "b": b, "flat": 0 * a, "y": a * b + a}), "y")
    ax = xa.plot.predictors(table)
    ax.figure.canvas.draw()
    drawn = {line.get_label(): line.get_xdata() for line in ax.lines}
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b", "flat"]
    assert_close(drawn["added to the others"], np.array(table["unique"]))
    assert_close(drawn["alone"], np.array(table["alone"]))
    assert_close(drawn["all together"], [table["joint"][0]] * 2)


def test_the_legend_of_lags_covers_nothing(rng):
    x = rng.normal(size=200)
    ax = xa.plot.lags(x, np.roll(x, 11))
    ax.figure.canvas.draw()
    assert ax.get_legend().get_window_extent().y0 >= ax.get_window_extent().y1 - 1
