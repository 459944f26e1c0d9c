"""What can be checked of GPU code with no GPU. The shared tests add array-api-strict's device1."""

import ast
import inspect
import operator
import re
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import array_api_strict as strict
import jax
import numpy as np
import pytest
import reference
from samples import assert_close

import xiarray as xa
from xiarray._backend.settings import current_settings

SOURCES = sorted(Path(xa.__file__).parent.rglob("*.py"))
omit = {"nan_policy": "omit"}
READ_NO_VALUES = {
    "exact": partial(xa.xi_plus, method="exact", rank_x=True, **omit),
    "classes": partial(xa.xi_plus, categorical=True, **omit),
    "chatterjee": partial(xa.xi_chatterjee, **omit),
    "debiased": partial(xa.xi_debiased, method="exact"),
    "general": partial(xa.xi_general, l=1),
    "codec": partial(xa.codec, rng=0),
    "class test": lambda x, y: xa.independence_test(x, y, categorical=True).pvalue,
    "serial test": lambda x, y: xa.serial_test(x, y, lags=2).pvalue,
    "class interval": lambda x, y: xa.confidence_interval(x, y, categorical=True).high,
}
EVERY_PATH = READ_NO_VALUES | {
    "fast": partial(xa.xi_plus, method="fast", **omit),
    "fast debiased": partial(xa.xi_debiased, method="fast"),
    "binned": partial(xa.xi_plus, method="binned", **omit),
    "binned debiased": partial(xa.xi_debiased, method="binned"),
    "kernel test": lambda x, y: xa.independence_test(x, y).pvalue,
    "conditional test": lambda x, y: xa.conditional_test(x[1:], y[1:], given=x[:-1] > 0).pvalue,
}


@pytest.mark.parametrize("name", EVERY_PATH)
def test_on_a_device_without_float64(rng, name):
    device = strict.Device("no_float64")
    x, y = rng.normal(size=(2, 300)).astype(np.float32)
    x = x.round(1) if "class" in name or name == "chatterjee" else x
    result = EVERY_PATH[name](*(strict.asarray(a, device=device) for a in (x, y)))
    assert (result.dtype, result.device) == (strict.float32, device)
    assert_close(float(result), EVERY_PATH[name](x, y), 2e-4 if "test" in name else 2e-5)


@pytest.mark.parametrize("name", READ_NO_VALUES)
def test_on_the_meta_device(name):
    torch = pytest.importorskip("torch")
    x = torch.empty(500, device="meta")
    result = READ_NO_VALUES[name](x, x)
    assert (result.device.type, result.shape, result.dtype) == ("meta", (), torch.float32)


def sliced_loop_lengths(jaxpr):
    """The lengths of the loops that walk along an array, leaving out branches for the CPU."""
    for equation in jaxpr.eqns:
        parameters = equation.params
        if equation.primitive.name == "scan":
            yield parameters["length"]
        branches = parameters.get("branches", ())
        platforms = parameters.get("branches_platforms") or [None] * len(branches)
        inner = [b for b, platform in zip(branches, platforms, strict=True) if platform is None]
        for value in (*inner, *parameters.values()):
            if hasattr(value, "eqns"):
                yield from sliced_loop_lengths(getattr(value, "jaxpr", value))


@pytest.mark.parametrize("name", EVERY_PATH)
def test_export_for_cuda(name, plain_numpy):
    n = 1_000_000 if "fast" in name or name in ("chatterjee", "kernel test") else 20_000
    rows = jax.ShapeDtypeStruct((n,), np.float64)
    function = jax.jit(lambda x, y: EVERY_PATH[name](x, y))
    exported = jax.export.export(function, platforms=["cuda"])(rows, rows)
    assert exported.out_avals[0].shape == ()
    assert "callback" not in exported.mlir_module()
    # No loop steps one row at a time.
    assert max(sliced_loop_lengths(function.trace(rows, rows).jaxpr.jaxpr), default=0) <= n // 100


@pytest.mark.parametrize("in_64_bits", [False, True])
def test_long_sorts_on_a_gpu_have_the_form_that_cub_takes(in_64_bits, plain_numpy):
    """One row of unsigned keys, with at most positions of 32 bits beside it."""
    with jax.enable_x64(in_64_bits):
        rows = jax.ShapeDtypeStruct((1_000_000,), float)
        function = jax.jit(lambda x, y: xa.confidence_interval(x, y).high)
        text = jax.export.export(function, platforms=["cuda"])(rows, rows).mlir_module()
    sorts = re.findall(r'"stablehlo.sort".*?\}\) : \((.*?)\) ->', text, re.S)
    assert len(sorts) >= 4
    for operands in sorts:
        assert re.fullmatch(r"tensor<(1x)?\d+xui\d+>(, tensor<(1x)?\d+xi32>)?", operands)


def test_cupy_has_every_name_and_keyword_that_we_use():
    pytest.importorskip("cupy")
    import array_api_compat.cupy
    import cupyx.scipy.special

    from xiarray._backend import on_cupy

    modules = {"xp": array_api_compat.cupy, "cupy": on_cupy.cupy, "cupyx": cupyx}
    checked = set()
    for node in (node for path in SOURCES for node in ast.walk(ast.parse(path.read_text()))):
        target = node.func if isinstance(node, ast.Call) else node
        if not isinstance(target, ast.Attribute):
            continue
        root, *names = ast.unparse(target).removeprefix("self.").removeprefix("be.").split(".")
        if root not in modules or not names or not all(map(str.isidentifier, names)):
            continue
        found = modules[root]
        for name in names:
            found = getattr(found, name)
        checked.add(names[-1])
        if isinstance(node, ast.Call) and node.keywords and inspect.isfunction(found):
            inspect.signature(found).bind_partial(**{k.arg: None for k in node.keywords if k.arg})
    assert {"cumulative_sum", "take_along_axis", "log_ndtr", "eigvalsh"} <= checked


def test_the_stand_in_has_no_name_that_cupy_lacks():
    cupy = pytest.importorskip("cupy")
    script = (
        "import cupy; print(*cupy.__all__); "
        "print(*(f'{m}.{n}' for m in ('linalg', 'fft') for n in getattr(cupy, m).__all__))"
    )
    folder = Path(__file__).parents[1] / "stand_in"
    names = subprocess.check_output([sys.executable, "-c", script], cwd=folder, text=True).split()
    assert len(names) > 300
    assert all(operator.attrgetter(name)(cupy) is not None for name in set(names) - {"newaxis"})


def test_a_long_codec_goes_to_the_host_and_says_so(lib, rng):
    x, e = rng.normal(size=(2, 300, 2))
    y = x[:, 0] * x[:, 1] + e[:, 0]
    call = partial(lib, xa.codec, x[:, 0], y, given=x[:, 1])
    with xa.config(max_pairs=1000):
        if lib.name == "jax-jit" and current_settings().engine == "numpy":
            with pytest.raises(ValueError, match="Call it outside `jit`"):
                call()
            return
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert_close(call(), reference.codec(x[:, 0], y, x[:, 1]))
            chosen = xa.foci(lib.convert(np.c_[x, e[:, 1]]), lib.convert(y), max_features=2)
    assert sorted(lib.to_numpy(chosen.selected)) == [0, 1]
    copied = any("copied to the host" in str(each.message) for each in caught)
    assert copied == (lib.name in ("strict", "sycl", "cupy", "torch-cuda"))


def test_two_libraries_or_devices_are_refused():
    x = np.arange(5.0)
    with pytest.raises(TypeError, match="`x` is a numpy array and `y` a jax array"):
        xa.xi_plus(x, jax.numpy.asarray(x))
    with pytest.raises(ValueError, match=r"`x` is on device .* same device"):
        xa.xi_plus(strict.asarray(x), strict.asarray(x, device=strict.Device("device1")))
