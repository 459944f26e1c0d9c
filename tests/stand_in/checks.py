"""Run by test_devices.py, with the stand-in as `cupy`."""

import math
from functools import partial

import cupy
import dask
import dask.array as da
import numpy as np
import pytest
import reference
from gpu_cases import DESIGNS
from samples import assert_close
from timings.device_calls import costs_of

import xiarray as xa
from xiarray import report
from xiarray._backend import backend_of

pytestmark = pytest.mark.on_library


def on_second_device(*arrays):
    with cupy.cuda.Device(1):
        return list(map(cupy.asarray, arrays))


def calls_of(function, *arrays, **options):
    cupy.calls.clear()
    function(*on_second_device(*arrays), **options)
    return list(cupy.calls)


def test_the_stand_in_refuses_the_wrong_device():
    (x,) = on_second_device(np.arange(3.0))
    with pytest.raises(ValueError, match="is current"):
        x + 1
    with pytest.raises(TypeError, match="Implicit conversion"):
        np.asarray(x)


@pytest.mark.parametrize("function", [xa.independence_test, xa.xi_chatterjee, xa.xi_debiased])
def test_one_sample_reaches_the_routines_for_the_whole_device(rng, function):
    x, y = rng.normal(size=(2, 130_000))
    reductions = {"sum", "min", "max", "argmax", "cumsum", "all", "any"}
    calls = calls_of(function, x.round(2), x + y)
    long = [c for c in calls if c[0] in reductions and math.prod(c[1]) == c[1][-1] >= 100_000]
    assert long
    for name, _, dtype, axis, asked in long:
        assert name not in ("all", "any")
        assert axis is None
        assert asked in (None, dtype)
    assert all(len(shape) == 2 for name, shape, *_ in calls if name == "eigvalsh")


def test_few_long_rows_go_one_by_one(rng):
    x, y = rng.normal(size=(2, 2, 2**18))
    calls = calls_of(xa.independence_test, x, y, axis=1)
    whole_device = {"sum", "min", "max", "cumsum", "argsort", "sort"}
    long = [shape for name, shape, *_ in calls if name in whole_device and shape[-1] >= 2**18]
    assert len(long) > 10
    assert all(len(shape) == 1 for shape in long)


def test_many_short_rows_are_sorted_as_one(rng):
    values = rng.integers(50, size=(300, 4000))
    cupy.calls.clear()
    order = backend_of({"x": cupy.zeros(1)}).sorting.argsort(cupy.asarray(values))
    assert {shape for name, shape, *_ in cupy.calls if name == "argsort"} == {(values.size,)}
    np.testing.assert_array_equal(order.get(), values.argsort(kind="stable"))


@pytest.mark.parametrize(
    ("function", "kernels", "sorts"), [(xa.xi_plus, 200, 2), (xa.xi_debiased, 500, 6)]
)
def test_few_kernels_whatever_the_shape_of_the_data(function, kernels, sorts):
    clean, *others = (costs_of(function, design, 100_000) for design in DESIGNS)
    assert 50 < clean["kernels"] <= kernels
    assert clean["sorts"] <= sorts
    assert clean["reads"] <= 5
    for key in ("kernels", "bytes"):
        assert max(each[key] for each in others) <= 1.3 * clean[key]


def test_the_engine_setting_turns_the_kernels_off(rng):
    x, y = rng.normal(size=(2, 500))
    for method, kernel in (("fast", "strip_sums"), ("exact", "dense_sums")):
        call = partial(calls_of, xa.xi_plus, x, y, method=method)
        assert kernel in {name for name, *_ in call()}
        with xa.config(engine="numpy"):
            assert kernel not in {name for name, *_ in call()}
            found = xa.xi_plus(*on_second_device(x, y), method=method)
        assert_close(float(found), reference.xi_plus(x, y), 1e-8)


def test_a_gpu_has_its_own_limits_unless_the_user_sets_them():
    def limits():
        settings = backend_of({"x": cupy.zeros(1)}).settings
        return settings.memory, settings.max_pairs

    assert limits() == (2**36 // 8, 10**12)
    with xa.config(memory=2**30):
        assert limits() == (2**30, 10**12)
        with xa.config(max_pairs=None):
            assert limits() == (2**30, None)


def test_ties_add_no_scatter(rng):
    x, y = rng.normal(size=(2, 50_000))
    plain, tied = (calls_of(xa.xi_plus, x, each, method="binned") for each in (y, y.round(1)))
    assert 0 < sum(call[0] == "at" for call in tied) <= sum(call[0] == "at" for call in plain)


def test_bfloat16(rng):
    import ml_dtypes

    x, y = rng.normal(size=(2, 200)).astype(ml_dtypes.bfloat16)
    found = xa.xi_plus(*on_second_device(x, y))
    assert found.dtype == np.float32
    assert_close(float(found), reference.xi_plus(np.float64(x), np.float64(y)), 1e-6)


def test_few_generators(rng):
    x, y = rng.normal(size=(2, 2500))
    options = {"statistic": "chatterjee", "method": "permutation", "n_resamples": 200}
    calls = calls_of(
        xa.independence_test, x, y, rng=cupy.random.default_rng(0).integers(9).tolist(), **options
    )
    assert not [call for call in calls if call[0] == "Generator"]
    generator, sampler = cupy.random.default_rng(0), xa.simulate.bivariate_normal(0.8)
    cupy.calls.clear()
    result = xa.simulate.monte_carlo(xa.xi_chatterjee, sampler, 2500, 400, rng=generator)
    assert sum(call[0] == "Generator" for call in cupy.calls) == 1
    assert_close(float(result.mean), xa.theory.gaussian_xi(0.8), 0.005)


def test_the_integers_are_split_mix():
    from xiarray._backend.on_cupy import _split_mix

    # The first outputs for the seed 1234567, as in the reference implementation.
    found = _split_mix(cupy.uint64(1234567), cupy.arange(3, dtype=cupy.uint64))
    assert found.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_chunks_on_the_device(rng):
    x, y = rng.normal(size=(2, 5000))
    y = np.where(y > 2, np.nan, x + y)
    whole = cupy.asarray(x), cupy.asarray(y)
    lazy = [
        da.Array(
            {(name, i): array[1000 * i : 1000 * (i + 1)] for i in range(5)},
            name,
            ((1000,) * 5,),
            dtype=float,
            meta=array[:0],
        )
        for name, array in zip("xy", whole, strict=True)
    ]
    for function, tolerance in ((xa.xi_plus, 1e-5), (xa.xi_debiased, 2e-4)):
        with dask.config.set(scheduler="synchronous"):
            found = function(*lazy, method="binned", nan_policy="omit").compute()
        assert isinstance(found, cupy.ndarray)
        assert_close(float(found), function(x, y, nan_policy="omit"), tolerance)


def test_the_report_and_a_plot(capsys, rng):
    report.main(["--rows", "400", "--only", "cupy"])
    assert "FAILED" not in capsys.readouterr().out
    assert xa.plot.dependence(*on_second_device(*rng.normal(size=(2, 50)))).lines


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("function", [xa.xi_plus, xa.xi_chatterjee])
def test_a_hundred_million_rows_would_fit_16_GB(rng, function, tied):
    x, y = rng.normal(size=(2, n := 3_000_000))
    pair = (x.round(2), (x + y).round(4)) if tied else (x, x + y)
    pool = cupy.get_default_memory_pool()
    pool.free_all_blocks()
    with xa.config(memory=2 * 10**9 * n // 10**8):  # As the default for 16 GB is beside 1e8 rows.
        function(*map(cupy.asarray, pair))
    assert 32 < pool.total_bytes() / n < 140  # 160, less a sort's own scratch.
