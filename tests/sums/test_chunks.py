"""Rows in chunks and tables in blocks, on Dask."""

import os
import runpy
import signal
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import reference
from samples import (
    assert_close,
    heavy_tails_expected,
    kernel_debiased,
    lone_event,
    readings_expected,
)
from studies.binned import DESIGNS, draw

import xiarray as xa
from xiarray._sums import margins

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("dask.distributed")

pytestmark = heavy_tails_expected
binned = {"method": "binned"}
omit = {"nan_policy": "omit"}


@pytest.fixture(autouse=True)
def in_this_process():
    with dask.config.set(scheduler="synchronous"):
        yield


def chunked(*arrays, size):
    return [da.from_array(array, chunks=size) for array in arrays]


def test_a_small_sample_follows_the_formulas(rng):
    x, e = rng.normal(size=(2, 400))
    y, labels = (x + e).round(1), rng.integers(150, size=400)
    lazy_x, lazy_y, lazy_labels = chunked(x, y, labels, size=((1, 0, 199, 200),))
    assert_close(xa.xi_plus(lazy_x, lazy_y, **binned), reference.xi_plus(x, y), 1e-5)
    assert_close(kernel_debiased(lazy_x, lazy_y, **binned), reference.xi_debiased(x, y), 2e-4)
    found = xa.xi_plus(lazy_x, lazy_y, rank_x=True, bandwidth=0.05, **binned)
    assert_close(found, reference.xi_plus(x, y, rank_x=True, bandwidth=0.05), 1e-5)
    by_class = {"categorical": True, **binned}
    expected = reference.xi_plus(labels, y, categorical=True)
    assert_close(xa.xi_plus(lazy_labels, lazy_y, **by_class), expected, 1e-7)
    expected = reference.xi_debiased(labels, y, classes=(0,))
    assert_close(xa.xi_debiased(lazy_labels, lazy_y, **by_class), expected, 1e-7)


@pytest.mark.parametrize("name", [name for name in DESIGNS if name != "Cauchy"])
def test_hard_designs_with_missing_values_in_sorted_rows(rng, name):
    x, y = np.float64(draw(DESIGNS[name], name, 30_000))
    order = np.argsort(y if len(name) % 2 else x)
    x, y = x[order], np.where(rng.uniform(size=y.size) < 0.05, np.nan, y[order])
    x[:5000] = np.nan
    lazy = chunked(x, y, size=4900)
    assert_close(xa.xi_plus(*lazy, **binned, **omit), xa.xi_plus(x, y, **omit), 1e-5)
    for function in (kernel_debiased, xa.xi_debiased):
        assert_close(function(*lazy, **binned, **omit), function(x, y, **omit), 2e-4)


@pytest.mark.parametrize("options", [{}, {"rank_x": True}, {"categorical": True}])
@pytest.mark.parametrize("digits", [0, 9])
def test_the_test(rng, options, digits):
    x, e = rng.normal(size=(2, 20_000))
    x, y = x.round(1) if "categorical" in options else x, (0.02 * x + e).round(digits)
    found = xa.independence_test(*chunked(x, y, size=3000), **options)
    expected = xa.independence_test(x, y, **options)
    assert_close(found.statistic, expected.statistic, 1e-6)
    np.testing.assert_allclose(found.pvalue, expected.pvalue, rtol=0.03)


def test_ranks_across_empty_stretches_of_x():
    x, y = draw(DESIGNS["clusters"], "clusters", 400_000)
    found = kernel_debiased(*chunked(x, y, size=200_000), **binned)
    assert_close(found, xa.xi_debiased(x, y, adaptive=False), 5e-5)


def fine_structure(rng, name, n):
    u, e = rng.uniform(size=n), rng.normal(size=n)
    few, many, rows = (rng.integers(count, size=n) for count in (300, n // 20, n // 5))
    return {
        "a line": (u, u + e),
        "a wave": (u, np.sin(200 * np.pi * u) + 0.1 * e),
        "a wave beside zeros": (np.maximum(u - 0.6, 0), np.cos(200 * np.maximum(u, 0.6)) + e / 3),
        "few codes": (few, e[few] + e / 2 > 0),
        "many codes": (many, e[many] + e / 2),
        "a join": (u[rows], e[rows]),
    }[name]


@readings_expected
@pytest.mark.parametrize(
    "name", ["a line", "a wave", "a wave beside zeros", "few codes", "many codes", "a join"]
)
def test_a_subsample_shows_fine_structure_in_any_order(monkeypatch, rng, name):
    monkeypatch.setattr("xiarray._sums.margins.SUBSAMPLE", 200_000)
    x, y = fine_structure(rng, name, 800_000)
    expected, reads = xa.xi_debiased(x, y), []
    for order in (slice(None), np.argsort(x), np.argsort(y)):
        lazy_x, lazy_y = chunked(x[order], y[order], size=200_000)
        lazy_x = lazy_x.map_blocks(lambda block: reads.append(1) or block, meta=x[:0])
        found = xa.xi_debiased(lazy_x, lazy_y, **binned)
        assert_close(found, expected, 2e-4 if name == "a line" else 0.01)
    assert len(reads) <= 3 * 4 * 3


def test_three_passes_and_no_chunk_is_gathered(rng):
    x, y = rng.normal(size=(2, 1_600_000))
    reads, size = [], 400_000
    lazy = [
        a.map_blocks(lambda b: reads.append(b.size) or b, meta=x[:0])
        for a in chunked(x, y, size=size)
    ]
    with dask.config.set(scheduler=partial(checked_sizes, size)):
        xa.xi_plus(*lazy, **binned)
    assert reads == [size] * (2 * 4 * 3)


def checked_sizes(rows, graph, keys, **options):
    results = dask.get(graph, keys, **options)
    assert all(part.shape[-1] < rows / 10 for part in dask.core.flatten(results, (list, tuple)))
    return results


def test_columns_of_a_data_frame(rng):
    x, e = rng.normal(size=(2, 6000))
    frame = pd.DataFrame(
        {
            "site": np.select([x > 2, x > 0], ["rare", "north"], "south"),
            "time": pd.Timestamp("2026-01-01") + pd.to_timedelta(x, "s"),
            "count": pd.array(rng.poisson(np.exp(x)), "Int64"),
            "sick": np.where(x + e > 1, "yes", "no"),
            "grade": pd.cut(x + e, [-9, 0, 1, 9], labels=["low", "mid", "high"]),
        }
    ).sort_values("site", ignore_index=True)
    frame.loc[:1100, "count"] = frame.loc[::7, "sick"] = None
    lazy = dd.from_pandas(frame, npartitions=6)
    for x, y in [("site", "count"), ("time", "sick"), ("count", "grade"), ("grade", "time")]:
        found = xa.xi_plus(lazy[x], lazy[y], **binned, **omit)
        assert_close(found, xa.xi_plus(frame[x], frame[y], **omit), 1e-5)
    for x in ("time", "grade"):
        pairs = (lazy[x], lazy["site"]), (frame[x], frame["site"])
        assert_close(xa.xi_plus(*pairs[0], **binned), xa.xi_plus(*pairs[1]), 1e-5)
        for function in (kernel_debiased, xa.xi_debiased):
            assert_close(function(*pairs[0], **binned), function(*pairs[1]), 2e-4)
    noise = lazy["count"].index.to_series() * 0.618 % 1
    expected = xa.independence_test(
        noise.compute(), frame["site"].sample(frac=1, random_state=0).to_numpy()
    )
    shuffled = dd.from_pandas(
        frame["site"].sample(frac=1, random_state=0, ignore_index=True), npartitions=6
    )
    assert_close(tuple(xa.independence_test(noise, shuffled)), tuple(expected), 2e-3)
    with pytest.warns(RuntimeWarning, match="'count'.*omit"):
        assert np.isnan(xa.xi_plus(lazy["count"], lazy["site"], **binned))
    expected = xa.pairwise(frame, categorical=["count"])
    pd.testing.assert_frame_equal(xa.pairwise(lazy, categorical=["count"]), expected)
    with pytest.raises(ValueError, match="like chunks"):
        xa.xi_plus(lazy["time"], lazy["count"].repartition(npartitions=2), **binned)


def test_the_rules_for_input(rng):
    x, y = rng.normal(size=(2, 3000))

    def run(x, y, **options):
        return float(xa.xi_plus(*chunked(x, y, size=1000), **binned, **options))

    gap = np.append(x[1:], np.nan)
    assert np.isnan(run(gap, y))
    assert run(0 * x, y) == 0
    for scaled in (1e-200 * x, 1e200 * x, (1e6 * x).astype(np.int64) + 2**62):
        assert_close(run(scaled, x + y), run(x, x + y), 1e-6)
    with pytest.raises(ValueError, match="missing values"):
        run(gap, y, nan_policy="raise")
    infinite = np.append(x[1:], np.inf)
    assert_close(run(infinite, y, rank_x=True), xa.xi_plus(infinite, y, rank_x=True), 1e-5)
    for message, arguments, options in [
        ("`y` is constant", (x, 0 * y), {}),
        ("fewer than 2", (x * np.nan, y), omit),
        ("`x` is infinite", (infinite, y), {}),
        ("thousands of bandwidths", (x, y), {"bandwidth": 1e-5}),
        ("32,768 classes", (np.arange(33_000), np.tile(y, 11)), {"categorical": True}),
    ]:
        with pytest.warns(RuntimeWarning, match=message):
            assert np.isnan(run(*arguments, **options))


def test_a_wide_sample_takes_more_passes(rng):
    x, e = rng.normal(size=(2, 3000))
    with xa.config(memory=1e8):
        found = xa.xi_plus(*chunked(x, x + e, size=2000), bandwidth=0.03, **binned)
    assert_close(found, xa.xi_plus(x, x + e, bandwidth=0.03), 1e-5)


def test_what_needs_a_sort_gathers_the_rows_and_says_so(rng):
    x, y = rng.normal(size=(2, 1000))
    lazy = chunked(x, y, size=300)
    assert xa.xi_chatterjee(*lazy).compute() == xa.xi_chatterjee(x, y)
    assert xa.xi_plus(*lazy).compute() == xa.xi_plus(x, y)
    found = xa.independence_test(*lazy, statistic="chatterjee")
    assert_close(found, xa.independence_test(x, y, statistic="chatterjee"))
    with xa.config(memory=1000), pytest.warns(RuntimeWarning, match=r"sort it.*method='binned'"):
        assert xa.xi_chatterjee(*lazy).compute() == xa.xi_chatterjee(x, y)


def test_tables(rng):
    values = rng.normal(size=(200, 11)).cumsum(axis=1).round(1)
    values[0, 3] = np.nan
    frame = pd.DataFrame(values).add_prefix("c").assign(flat=1.0)
    array, lazy = da.from_array(values, chunks=(70, 4)), dd.from_pandas(frame, npartitions=3)
    assert_close(xa.pairwise(array, symmetric=True), xa.pairwise(values, symmetric=True))
    found = xa.pairwise(array[:, :2], values, ties="random", rng=3, symmetric=True)
    assert_close(found, xa.pairwise(values[:, :2], values, ties="random", rng=3, symmetric=True))
    drawn = {"method": "permutation", "n_resamples": 99, "rng": 1}
    found = xa.pairwise_test(array[:, 0], array, **drawn)
    assert_close(found, xa.pairwise_test(values[:, 0], values, **drawn))
    with pytest.warns(RuntimeWarning, match="constant"):
        found, expected = xa.screen(lazy, lazy["c5"]), xa.screen(frame, frame["c5"])
    for ours, theirs in zip(found, expected, strict=True):
        pd.testing.assert_series_equal(ours, theirs)


def dying_once(mark, block, block_id):
    """Kill the worker that first reads the fifth chunk in the last pass."""
    if block_id == (4,):
        with Path(mark).open("a") as marks:
            marks.write(".")
        if Path(mark).read_text() == "...":
            os.kill(os.getpid(), signal.SIGKILL)
    return block


def test_a_table_given_other_columns(rng):
    x, y, z = rng.normal(size=(100, 9)), rng.normal(size=100), rng.normal(size=100)
    found = xa.screen(da.from_array(x), y, given=da.from_array(z)).pvalue
    assert_close(np.asarray(found), [xa.conditional_test(c, y, given=z).pvalue for c in x.T], 1e-7)


def test_a_worker_that_dies_changes_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv(
        "PYTHONPATH", os.pathsep.join(map(str, Path(__file__).parents[:2])), prepend=os.pathsep
    )
    x, e = (da.random.default_rng(seed).normal(size=200_000, chunks=25_000) for seed in (0, 1))
    expected, mark = float(xa.xi_plus(x, x + e, **binned)), str(tmp_path / "reads")
    y = (x + e).map_blocks(lambda block, block_id: dying_once(mark, block, block_id), meta=x._meta)
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    options |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster),
    ):
        assert float(xa.xi_plus(x, y, **binned)) == expected
    assert len(Path(mark).read_text()) > 3


def test_the_example(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", "--rows", "2e5", "--chunk", "5e4"])
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "many_rows.py"))
    with dask.config.set(scheduler=None):
        example["main"]()
    first, *lines = capsys.readouterr().out.splitlines()
    assert "127.0.0.1" in first
    for line in lines[:3]:
        assert_close(float(line.split()[1]), xa.theory.gaussian_xi(0.7), 0.01)


@pytest.mark.parametrize("jitter", [0, 0.02])
@pytest.mark.parametrize("half", [1000, 10_000])
def test_a_lone_event_between_two_lumps(rng, half, jitter):
    x, y, _ = lone_event(half)
    x = x + jitter * rng.normal(size=x.size)
    found = xa.xi_plus(da.from_array(x, half), da.from_array(y, half), method="binned")
    assert_close(float(found), xa.xi_plus(x, y), 2e-5)


@pytest.mark.parametrize("kind", ["periodic", "sorted", "rare classes"])
def test_a_long_chunk_is_sketched_from_some_of_its_rows(engine, monkeypatch, rng, kind):
    monkeypatch.setattr(margins, "_SKETCHED", 2**16)
    (x, e), options = rng.normal(size=(2, n := 2**18)), {"rank_x": True}
    if kind == "periodic":  # Every fourth row alone would show only a part of each range.
        x = x + 10 * (np.arange(n) % 4)
    elif kind == "sorted":
        x = np.sort(x)
    else:
        x, options = np.r_[np.arange(2.0, 40), x[38:] > 0], {"categorical": True}
    found = xa.xi_plus(*(da.from_array(a, chunks=n) for a in (x, x + e)), **binned, **options)
    assert_close(float(found), xa.xi_plus(x, x + e, **options), 1e-5)


def test_a_table_on_dask_shows_its_progress(rng, capsys):
    xa.pairwise(da.from_array(rng.normal(size=(50, 16))), progress=True)
    assert "8/8" in capsys.readouterr().err
