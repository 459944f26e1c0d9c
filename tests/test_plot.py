import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from samples import assert_close
from scipy import stats

import xiarray as xa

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
        assert np.mean(abs(line.get_ydata() - 4 * line.get_xdata() - stats.norm.ppf(level))) < 0.12


def test_dependence_with_classes_and_dates():
    dates = pd.date_range("2020-01-01", periods=6)
    ax = xa.plot.dependence(np.repeat(NAMES, 3), dates, quantiles=[0.5])
    ax.figure.canvas.draw()
    assert [label.get_text() for label in ax.get_xticklabels()] == NAMES
    assert list(ax.lines[0].get_ydata()) == list(dates[[1, 4]])
