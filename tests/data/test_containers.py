"""Arrow, xarray, AnnData, and matrices on disk."""

import tracemalloc

import narwhals
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import reference
import xarray as xr
from samples import assert_close
from scipy import sparse

import xiarray as xa

anndata = pytest.importorskip("anndata")
h5py = pytest.importorskip("h5py")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")

K = np.arange(6)
LEVELS = pd.Categorical(np.repeat(["lo", "mid", "hi"], 2), ["lo", "mid", "hi"], ordered=True)


@pytest.mark.parametrize("levels", [LEVELS, pd.cut(K, 3)])
def test_ordered_arrow_dictionaries_keep_their_order(levels):
    array = pa.array(levels)
    chunked = pa.chunked_array([array[:3], array[3:]])
    for column in (array, chunked, pd.Series(pd.arrays.ArrowExtensionArray(chunked))):
        assert_close(xa.xi_chatterjee(column, K), 0.4)
        assert_close(xa.xi_plus(K, column), reference.xi_plus(K, K // 2))


def test_intervals_are_ordered():
    assert_close(xa.xi_chatterjee(pd.Series(np.asarray(pd.cut(K, 3))), K), 0.4)


def test_an_arrow_dictionary_of_integers_holds_classes():
    x = np.array([5, 5, 7, 7, 6, 6])
    column = pa.array([*x, None]).dictionary_encode()
    expected = reference.xi_plus(x, K, categorical=True)
    for form in (column, pd.Series(pd.arrays.ArrowExtensionArray(column))):
        assert_close(xa.xi_plus(form, range(7), nan_policy="omit"), expected)


def test_an_arrow_table_keeps_its_types_and_names():
    table = pa.table({"large": 2**60 + K, "small": K / 2})
    assert xa.xi_chatterjee(table, K).to_pydict() == {
        "column": ["large", "small"],
        "xi_chatterjee": pytest.approx([4 / 7] * 2),
    }
    assert xa.pairwise(table).column_names == ["predictor", "large", "small"]
    assert xa.screen(table, K).to_frame()["column"].to_pylist() == ["large", "small"]
    assert xa.foci(table, table["small"]).selected == ["large"]
    wrapped = narwhals.from_native(table)
    assert xa.pairwise(wrapped, wrapped["small"]) == xa.pairwise(table, table["small"])


def test_a_mixed_table_in_arrow_is_that_in_pandas(rng):
    x = rng.normal(size=80)
    frame = pd.DataFrame(
        {
            "x": x,
            "word": np.where(x > 1, "u", rng.choice(list("vw"), 80)),
            "time": pd.Timestamp("2026", tz="CET") + pd.to_timedelta(x**2, "h"),
            "count": pd.array(rng.poisson(3, 80), "Int64"),
            "flag": pd.array(x > 0, "boolean"),
        }
    )
    frame = frame.mask(rng.uniform(size=frame.shape) < 0.05)
    table, expected = pa.table(frame), xa.pairwise(frame, statistic="debiased")
    assert_close(xa.pairwise(table, statistic="debiased").to_pandas().iloc[:, 1:], expected)
    backed = table.to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)
    assert_close(xa.pairwise(backed, statistic="debiased"), expected)
    ranking = xa.rank_predictors(table, "word")
    assert isinstance(ranking, pa.Table)
    assert_close(ranking["estimate"].to_numpy(), expected["word"].drop("word").sort_values()[::-1])


@pytest.fixture
def field(rng):
    coords = {"time": np.arange(30), "site": 10 * np.arange(30), "height": ("site", np.ones(30))}
    return xr.DataArray(rng.normal(size=(30, 30)), coords, ("time", "site"))


def test_xarray_is_paired_by_name(field):
    expected = reference.each(reference.xi_plus, field.values.T, field.values.T**2)
    for found in (xa.xi_plus(field, field.T**2), xa.xi_plus(field.T, field**2, dim="time")):
        assert found.dims == ("site",)
        assert found.coords.equals(field.isel(time=0, drop=True).coords)
        assert_close(found, expected)
    assert_close(xa.xi_chatterjee(field, field.T, axis=None), 1 - 3 / 901)
    assert_close(xa.xi_chatterjee(field, field.T, dim=["site", "time"]), 1 - 3 / 901)
    assert xa.xi_debiased(field, field, dim="time", keepdims=True).shape == (1, 30)


def test_xarray_broadcasts_by_name(field):
    x, y = field[:, :2], field[:, :3].rename(site="depth").drop_vars("height").T
    result = xa.confidence_interval(x, y, dim="time")
    assert result.low.dims == ("site", "depth")
    assert_close(result.estimate[1, 2], reference.xi_debiased(x.values[:, 1], y.values[2]))
    column = field[:, 5].drop_vars(["site", "height"])
    expected = xa.independence_test(column.values, field.values).pvalue
    for x, options in ((column, {}), (column.values, {"dim": "time"})):
        assert_close(xa.independence_test(x, field.T, **options).pvalue, expected)
    assert_close(xa.screen(column, field.T, rank_x=False).pvalue, expected, 1e-6)
    assert_close(xa.codec(field.T, column), xa.codec(field.values, column.values))
    expected = reference.xi_plus(field.values[:, :2], column.values)
    assert_close(xa.xi_plus(field[:, :2].T, column, feature_axis=0, dim="time"), expected)
    cdf = xa.conditional_cdf(column, field.T, at=[0.0], thresholds=[0.0, 1.0])
    assert dict(cdf.sizes) == {"site": 30, "at": 1, "threshold": 2}


def test_lags_are_a_dimension(rng):
    series = xr.DataArray(rng.normal(size=(60, 2)), dims=("time", "site"))
    result = xa.serial_test(series, lags=[1, 7], dim="time").pvalue
    assert result.dims == ("site", "lag")
    assert_close(result.sel(lag=7), xa.serial_test(series.values, lags=7).pvalue)


def test_rows_that_are_absent_from_a_coordinate_of_times(rng):
    values, days = rng.normal(size=(2, 100)), pd.date_range("2020", periods=100, tz="Europe/London")
    x, y = (xr.DataArray(series, coords={"time": days}) for series in values)
    x = x.expand_dims(site=2)
    assert_close(xa.serial_test(x, y).pvalue, [xa.serial_test(*values).pvalue] * 2)
    with pytest.raises(ValueError, match=r"index of `x` jumps from 2020-01-30"):
        xa.serial_test(*(series.drop_isel(time=range(30, 60)) for series in (x, y)))


@pytest.mark.parametrize(
    ("x_dims", "y_dims", "options"),
    [
        (["time", "site", "depth"], ["site", "time"], {}),
        (["site", "time", "depth"], ["site", "time"], {"axis": 1}),
        (["site", "depth", "time"], ["time", "site"], {"axis": -1}),
        (["site", "depth", "time"], ["time", "site"], {"dim": "time"}),
        (["step"], ["time"], {}),
    ],
)
def test_a_hole_is_sought_along_the_dimension_that_is_tested(rng, x_dims, y_dims, options):
    sizes = {"time": 70, "step": 70, "site": 2, "depth": 3}
    x, y = (xr.DataArray(rng.normal(size=[*map(sizes.get, d)]), dims=d) for d in (x_dims, y_dims))
    days = pd.date_range("2020", periods=100)
    pvalue = xa.serial_test(x, y.assign_coords(time=days[:70]), **options).pvalue
    assert np.shape(pvalue) == ((2, 3) if x.ndim == 3 else ())
    with pytest.raises(ValueError, match=r"index of `y` jumps from 2020-01-30"):
        xa.serial_test(x, y.assign_coords(time=days.delete(range(30, 60))), **options)


def test_xarray_with_other_coordinates_or_dimensions(field):
    for function in (xa.xi_plus, xa.xi_conditional, xa.pairwise):
        with pytest.warns(RuntimeWarning, match="different coordinates along 'time'"):
            function(field[:, 0], field[::-1, 1])
    with pytest.raises(ValueError, match="`dim` must be among those of `y`"):
        xa.xi_plus(field, field[0], dim="time")
    assert xa.xi_plus(field[0], field[:, 0]) == xa.xi_plus(field.values[0], field.values[:, 0])


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_matrix])
def test_anndata_is_a_table_of_its_variables(rng, layout):
    counts, kind = rng.poisson(0.5, (90, 4)), np.repeat(list("uvw"), 30)
    counts[:30, 2] += 3
    cells = anndata.AnnData(layout(counts), var=pd.DataFrame(index=list("abcd")))
    cells.obs["kind"] = kind
    result = xa.screen(cells.obs["kind"], cells)
    assert list(result.pvalue.index) == list("abcd")
    assert_close(result.statistic, [reference.xi_plus(kind, c, categorical=True) for c in counts.T])
    assert xa.rank_predictors(cells, "kind")["column"][0] == xa.foci(cells, kind).selected[0] == "c"
    assert sorted(xa.rank_predictors(cells, "a")["column"]) == list("bcd")
    assert_close(xa.xi_chatterjee(kind, cells)["c"], xa.xi_chatterjee(kind, counts[:, 2]))


@pytest.mark.parametrize("function", [xa.pairwise, xa.xi_chatterjee])
def test_a_matrix_on_disk_is_read_in_blocks(rng, tmp_path, function):
    table, y = rng.normal(size=(2000, 1500)), rng.normal(size=2000)
    table[5, [3, 700]] = np.nan
    expected = function(table, y, nan_policy="omit")
    with h5py.File(tmp_path / "table.h5", "w") as file, xa.config(memory=2**23):
        stored = file.create_dataset("table", data=table)
        tracemalloc.start()
        found = function(stored, y, nan_policy="omit")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert_close(found, expected)
    assert peak < 2**23


def test_groups_come_from_obs_and_reach_the_workers(rng):
    x, groups = rng.normal(size=(200, 10)), rng.integers(25, size=200)
    y = x[:, 0] + rng.normal(size=200)
    expected = xa.screen(x, y, groups=groups).pvalue
    cells = anndata.AnnData(x)
    cells.obs["donor"] = groups.astype(str)
    assert_close(xa.screen(y, cells, groups="donor").pvalue, expected)
    assert_close(np.asarray(xa.screen(da.from_array(x), y, groups=groups).pvalue), expected)
    first, second, labels = map(da.from_array, (x[:, 0], y, groups))
    assert_close(np.asarray(xa.independence_test(first, second, groups=labels).pvalue), expected[0])
    estimate = xa.xi_debiased(first, second, groups=labels, method="binned")
    assert_close(np.asarray(estimate), xa.xi_debiased(x[:, 0], y, groups=groups))


def test_a_dataset_gets_advice(field):
    both = xr.Dataset({"rain": field, "wind": field**2})
    for function in (xa.xi_plus, xa.serial_test, xa.conditional_test):
        for options in ({}, {"dim": "time"}):
            options |= {"given": None} if function is xa.conditional_test else {}
            with pytest.raises(TypeError, match=r"`x` is a Dataset.*`x\['rain'\]`"):
                function(both, field[:, 0], **options)


def test_results_for_dask_arrays_print_as_tables(rng):
    x = rng.normal(size=(60, 3))
    for function in (xa.screen, xa.pairwise_test, xa.foci):
        found, expected = function(da.from_array(x), x[:, 1]), function(x, x[:, 1])
        assert repr(found) == repr(expected)
        pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())


def test_rows_in_another_order_get_a_warning(rng):
    frame = pd.DataFrame(rng.normal(size=(200, 2)), columns=["a", "b"])
    shuffled = frame["b"].sample(frac=1, random_state=0)
    x, y, other = (dd.from_pandas(s, 2, sort=False) for s in (frame["a"], frame["b"], shuffled))
    assert np.isfinite(xa.xi_chatterjee(x, y))
    for call in (
        lambda: xa.sklearn.FOCISelector().fit(frame, shuffled),
        lambda: xa.xi_chatterjee(x, other),
        lambda: xa.xi_plus(x, other, method="binned"),
        lambda: xa.codec(x, shuffled),
    ):
        with pytest.warns(xa.InputWarning, match="different indexes"):
            call()


def test_a_result_that_cannot_fit_in_memory_is_refused():
    wide = sparse.csc_array((10, 400_000))
    with pytest.raises(ValueError, match=r"1,280 GB.*some of the columns"):
        xa.pairwise(wide)


@pytest.mark.parametrize("library", [pd.DataFrame, pa.table])
def test_intervals_and_tests_of_a_frame_are_one_table(rng, library):
    columns, y = dict(zip("ab", rng.normal(size=(2, 80)), strict=True)), rng.normal(size=80)
    interval, plain = (xa.confidence_interval(x, y) for x in (library(columns), columns["b"]))
    assert repr(interval).split()[:6] == ["column", *interval._fields, "a"]
    assert_close(np.asarray(interval.to_frame()["high"])[1], plain.high)
    table = xa.serial_test(library(columns), y, lags=[0, 3]).to_frame()
    assert [*map(int, np.asarray(table["lag"]))] == [0, 3, 0, 3]
    assert_close(np.asarray(table["pvalue"])[3], xa.serial_test(columns["b"], y, lags=3).pvalue)
    assert repr(plain).startswith("Interval(estimate=")
    with pytest.raises(TypeError, match="result for a data frame"):
        plain.to_frame()
