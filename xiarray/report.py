"""A short report on this machine's devices: versions, agreement with NumPy, times and memory.

Run `python -m xiarray.report`, and send us what it prints.
"""

import argparse
import importlib.util
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

import xiarray as xa

from ._backend import Array

# The rows for calls that take quadratic time, and for NumPy's values. That keeps the report short.
_SMALL = 3000
_CALLS: dict[str, tuple[Callable[..., Any], bool]] = {
    # With each, whether it is near-linear, and so gets the long sample.
    "xi_plus": (xa.xi_plus, True),
    "xi_plus, binned": (partial(xa.xi_plus, method="binned"), True),
    "xi_plus, exact": (partial(xa.xi_plus, method="exact"), False),
    "xi_chatterjee": (xa.xi_chatterjee, True),
    "xi_chatterjee, tied": (lambda x, y: xa.xi_chatterjee(x // 0.25, y), True),
    "xi_debiased": (xa.xi_debiased, True),
    "xi_general": (partial(xa.xi_general, l=1), False),
    "mv_index": (lambda x, y: xa.mv_index(x > 0, y), True),
    "xi_conditional": (lambda x, y: xa.xi_conditional(x, y, given=x * y), False),
    "codec": (partial(xa.codec, rng=0), True),
    "conditional_cdf": (partial(xa.conditional_cdf, at=[0.0], thresholds=[0.5]), True),
    "independence_test": (lambda x, y: xa.independence_test(x, y).statistic, True),
    "its p-value": (lambda x, y: xa.independence_test(x[1:], y[:-1]).pvalue, False),
    "conditional_test": (
        lambda x, y: xa.conditional_test(x[1:], y[1:], given=y[:-1]).statistic,
        False,
    ),
    "serial_test": (lambda x, y: xa.serial_test(x, y, lags=1).statistic, True),
    "confidence_interval": (lambda x, y: xa.confidence_interval(x, y).high, True),
    "pairwise": (xa.pairwise, True),
    "screen": (lambda x, y: xa.screen(x[1:], y[:-1]).qvalue, False),
    "foci": (lambda x, y: xa.foci(x, y, rng=0).scores, False),
}


class Probe(NamedTuple):
    """A device of this machine, and how to move data to it and read its memory."""

    title: str
    upload: Callable[[Array], Array]
    download: Callable[[Array], Array]
    peak: Callable[[], int | None] = lambda: None  # In bytes.
    reset_peak: Callable[[], Any] = lambda: None


def probes(only: str | None) -> Iterator[Probe]:
    """One for each installed library that finds a device."""
    for name, make in {"cupy": _cupy, "jax": _jax, "torch": _torch}.items():
        if only in (None, name) and importlib.util.find_spec(name):
            try:
                yield make(importlib.import_module(name))
            except (ImportError, RuntimeError) as error:
                print(f"{name} is installed, but finds no device: {str(error)[:200]}")


def _cupy(cupy: Any) -> Probe:
    name = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"].decode()
    # The pool keeps all that it has held, until it is emptied.
    pool = cupy.get_default_memory_pool()
    title = f"CuPy {cupy.__version__} on {name}"
    return Probe(title, cupy.asarray, cupy.asnumpy, pool.total_bytes, pool.free_all_blocks)


def _jax(jax: Any) -> Probe:
    device = jax.devices()[0]

    def peak() -> int | None:
        return (device.memory_stats() or {}).get("peak_bytes_in_use")

    title = f"JAX {jax.__version__} on {device.device_kind}, in {jax.numpy.result_type(float)}"
    return Probe(f"{title}; the peak is that so far", jax.numpy.asarray, np.asarray, peak)


def _torch(torch: Any) -> Probe:
    device = torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    dtype = torch.float32 if device.type == "mps" else torch.float64
    probe = Probe(
        f"PyTorch {torch.__version__} on {device.type}",
        lambda values: torch.asarray(values, dtype=dtype, device=device),
        lambda tensor: tensor.cpu().numpy(),
    )
    if device.type != "cuda":
        return probe
    title, cuda = f"{probe.title}, {torch.cuda.get_device_name()}", torch.cuda
    return Probe(title, *probe[1:3], cuda.max_memory_allocated, cuda.reset_peak_memory_stats)


def main(arguments: list[str] | None = None) -> None:
    """Print the report.

    Examples
    --------
    >>> from xiarray.report import main
    >>> main(["--only", "none"])  # doctest: +ELLIPSIS
    xiarray ...
    No array library with a device was found.
    """
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=float, default=1e6, help="for the near-linear functions")
    parser.add_argument("--only", help="cupy, jax or torch")
    chosen = parser.parse_args(arguments)
    versions = f"NumPy {np.__version__}, Python {platform.python_version()}"
    print(f"xiarray {xa.__version__}, {versions}, {platform.system()} {platform.machine()}")
    # Otherwise JAX takes three quarters of a GPU's memory, and leaves too little for PyTorch.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    drawn = xa.simulate.bivariate_normal(0.7)(np.random.default_rng(0), (int(chosen.rows),))
    sample = np.array(drawn, np.float32).astype(float)  # So every precision gets the same data.
    found = list(probes(chosen.only))

    @cache
    def expected(name: str) -> Any:
        with warnings.catch_warnings(action="ignore"):
            return _CALLS[name][0](*(column[:_SMALL] for column in sample))

    for probe in found:
        print(f"\n{probe.title}")
        print(
            f"{'':22}{'rows':>10}{'off NumPy':>11}{'first, s':>10}{'next, s':>10}{'peak, MB':>10}"
        )
        for name, (call, is_linear) in _CALLS.items():
            x, y = (column[: None if is_linear else _SMALL] for column in sample)
            print(f"{name:22}{x.size:10}{_figures(probe, call, x, y, expected(name))}", flush=True)
    if not found:
        print("No array library with a device was found.")


def _figures(probe: Probe, call: Callable[..., Any], x: Any, y: Any, expected: Any) -> str:
    """The distance from the value `expected` on the first rows, and the times on all."""
    try:
        with warnings.catch_warnings(action="ignore"):
            arrays, times = (probe.upload(x), probe.upload(y)), []
            probe.reset_peak()
            for _ in range(2):
                start = time.perf_counter()
                probe.download(call(*arrays))  # This waits for the device.
                times.append(time.perf_counter() - start)
            value = probe.download(call(*(array[:_SMALL] for array in arrays)))
    except Exception as error:  # Any failure is what we most want to hear of.
        return f"  FAILED {type(error).__name__}: {str(error)[:200]}"
    peak = probe.peak()
    memory = "" if peak is None else f"{peak / 1e6:.0f}"
    return f"{np.max(np.abs(value - expected)):11.0e}{times[0]:10.3f}{times[1]:10.3f}{memory:>10}"


if __name__ == "__main__":
    main()
