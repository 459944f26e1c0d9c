"""The `lib` fixture runs a test on every array library, on NumPy with Numba, and under `jit`."""

import importlib
import json
import os
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from typing import Any

import array_api_compat as compat
import numpy as np
import pytest

import xiarray as xa
from xiarray._backend import on_device_of

# The tests compile far more than they run. On a GPU, they test the programs that users get.
if "cuda" not in os.environ.get("JAX_PLATFORMS", ""):
    os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
# Otherwise the first process to use a GPU takes three quarters of its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

# XLA's older code generator compiles four times as fast. Set XLA_FLAGS, even to "", to go without.
QUICK_XLA = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"

NEEDS_GPU = "needs a GPU"
# On a CPU, JAX and PyTorch are held to their array code, since a GPU needs it. With these names
# they hand their work to the compiled loops, as they do by default.
HANDED_OVER = {"jax-numba": "jax-jit", "torch-numba": "torch"}
LIBRARIES = (
    "numpy",
    "numba",
    "strict",
    "jax",
    "jax-jit",
    "torch",
    *HANDED_OVER,
    "torch-cuda",
    "cupy",
)
# Eager JAX compiles the same program as `jit` does, so it repeats only some of the tests.
EAGER_JAX = ("test_chatterjee.py", "test_input_rules.py", "test_foci.py", "3_2", "test_screen")


def pytest_addoption(parser):
    parser.addoption("--libraries", default=",".join(LIBRARIES), help="where shared tests run")
    parser.addoption("--no-skips", action="store_true", help="fail on a skip, unless for a GPU")
    parser.addoption("--results", help="a file that gets each outcome as a line of JSON")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    # A test for none of the chosen libraries is left out, where pytest would skip it.
    items[:] = [item for item in items if not _has_no_library(item)]
    for item in items:
        if "lib" in getattr(item, "fixturenames", ()):
            item.add_marker("on_library")


def _has_no_library(item):
    chosen = set(item.config.getoption("libraries").split(","))
    return any(chosen.isdisjoint(only.args) for only in item.iter_markers("libraries"))


def pytest_configure(config):
    config.addinivalue_line("markers", "on_library: runs on the libraries that were asked for")
    config.addinivalue_line("markers", "libraries: the only ones that a shared test is for")
    config.addinivalue_line("markers", "slow: a long simulation, or a sweep over many designs")
    if "XLA_FLAGS" not in os.environ:
        # A flag that XLA has dropped ends the process, so another one tries them first.
        probe = [
            sys.executable,
            "-c",
            "import jax; jax.numpy.zeros(1, device=jax.devices('cpu')[0])",
        ]
        tried = subprocess.run(
            probe, env=os.environ | {"XLA_FLAGS": QUICK_XLA}, capture_output=True
        )
        os.environ["XLA_FLAGS"] = "" if tried.returncode else QUICK_XLA


def pytest_generate_tests(metafunc):
    if "lib" in metafunc.fixturenames:
        names = metafunc.config.getoption("libraries").split(",")
        if not any(part in metafunc.definition.nodeid for part in EAGER_JAX):
            names = [name for name in names if name != "jax"]
        for only in metafunc.definition.iter_markers("libraries"):
            names = [name for name in names if name in only.args]
        metafunc.parametrize("lib", names, indirect=True)
    if "engine" in metafunc.fixturenames:
        names = metafunc.config.getoption("libraries").split(",")
        metafunc.parametrize("engine", ["numpy", *{"numba"}.intersection(names)], indirect=True)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = _refuse_skip((yield), item.config)
    if item.config.getoption("results") and (report.when == "call" or not report.passed):
        _record(report, item.config)
    return report


def _record(report, config):
    """pytest's own reports come at the end, and a run on a GPU may be cut short."""
    line = {"library": config.getoption("libraries"), "test": report.nodeid}
    line["outcome"] = report.outcome
    if report.failed:
        line["error"] = report.longreprtext[-3000:]
    with open(config.getoption("results"), "a") as results:
        results.write(json.dumps(line) + "\n")


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _refuse_skip((yield), collector.config)


def _refuse_skip(report, config):
    if report.skipped and config.getoption("no_skips") and NEEDS_GPU not in str(report.longrepr):
        report.outcome, report.longrepr = "failed", f"--no-skips: {report.longrepr}"
    return report


@dataclass
class Library:
    name: str
    convert: Any
    to_numpy: Any
    # Of `xi_plus` on a small sample. The compiled engine interpolates even there.
    error: float = 1e-10

    def __call__(self, function, *arguments, **options):
        """Call on this library's arrays, check what every function promises, and return NumPy."""
        everything = {**dict(enumerate(arguments)), **options}
        originals = {k: v for k, v in everything.items() if isinstance(v, np.ndarray)}
        arrays = {str(key): self.convert(value.copy()) for key, value in originals.items()}

        def call(given):
            filled = {key: given.get(str(key), value) for key, value in everything.items()}
            positional = [filled.pop(i) for i in range(len(arguments))]
            return function(*positional, **filled)

        result = (importlib.import_module("jax").jit(call) if self.name == "jax-jit" else call)(
            arrays
        )
        for key, original in originals.items():
            np.testing.assert_array_equal(self.to_numpy(arrays[str(key)]), original)
        model = next(iter(arrays.values()))
        parts = result if isinstance(result, tuple) else (result,)
        for part in parts:
            assert compat.array_namespace(part) is compat.array_namespace(model)
            assert compat.device(part) == compat.device(model)
        parts = [self.to_numpy(part) for part in parts]
        return type(result)(*parts) if isinstance(result, tuple) else parts[0]

    def inner(self, function, *arrays):
        """The same for array code that no public function has put on its data's device."""

        def placed(*arrays):
            with on_device_of(arrays):
                return function(*arrays)

        return self(placed, *arrays)


@pytest.fixture
def plain_numpy():
    with xa.config(engine="numpy"):
        yield


@pytest.fixture
def compiled():
    pytest.importorskip("numba")
    with xa.config(engine="numba"):
        yield


@pytest.fixture
def engine(request):
    """For a test on NumPy alone, which runs with and without the compiled loops."""
    request.getfixturevalue("compiled" if request.param == "numba" else "plain_numpy")


@pytest.fixture
def lib(request):
    name = request.param
    if name == "numpy":
        request.getfixturevalue("plain_numpy")
        return Library(name, np.asarray, np.asarray)
    if name == "numba":
        request.getfixturevalue("compiled")
        return Library(name, np.asarray, np.asarray, error=1e-8)
    if name == "strict":
        xp = pytest.importorskip("array_api_strict")
        convert = partial(xp.asarray, device=xp.Device("device1"))
        return Library(name, convert, lambda a: np.asarray(a.to_device(xp.Device("CPU_DEVICE"))))
    error = 1e-8 if name in HANDED_OVER else Library.error
    if name in ("jax", "jax-jit", "torch", *HANDED_OVER):
        request.getfixturevalue("compiled" if name in HANDED_OVER else "plain_numpy")
        name = HANDED_OVER.get(name, name)
    if name.startswith("jax"):
        return Library(name, pytest.importorskip("jax.numpy").asarray, np.asarray, error)
    if name.startswith("torch"):
        torch = pytest.importorskip("torch")
        if name == "torch-cuda" and not torch.cuda.is_available():
            pytest.skip(NEEDS_GPU)
        convert = partial(torch.asarray, device="cuda" if name == "torch-cuda" else "cpu")
        return Library(name, convert, lambda tensor: tensor.cpu().numpy(), error)
    if name == "sycl":
        dpnp = importlib.import_module("dpnp")
        return Library(name, dpnp.asarray, dpnp.asnumpy)
    cupy = request.getfixturevalue("cupy_with_gpu")

    def on_last_device(array):
        # Where there are several, that is not the current one.
        with cupy.cuda.Device(cupy.cuda.runtime.getDeviceCount() - 1):
            return cupy.asarray(array)

    return Library(name, on_last_device, cupy.asnumpy)


@pytest.fixture
def cupy_with_gpu():
    cupy = pytest.importorskip("cupy")
    try:
        cupy.cuda.runtime.getDeviceCount()
    except RuntimeError:
        pytest.skip(NEEDS_GPU)
    return cupy


@pytest.fixture
def default_jit():
    """`jax.jit` with the code generator that users get, for tests that rest on its rounding."""
    quick = os.environ["XLA_FLAGS"] == QUICK_XLA
    options = {"xla_cpu_use_fusion_emitters": True} if quick else None
    return partial(pytest.importorskip("jax").jit, compiler_options=options)


@pytest.fixture
def rng():
    return np.random.default_rng(20261221)
