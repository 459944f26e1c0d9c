"""Peak bytes a row on the device path, with no device: `python bench/device_memory.py`."""

import importlib
import sys

import jax
import numpy as np
from common import DOCS, check, clean, publish, table

import xiarray as xa

N, FULL = 4_000_000, 10**8


def eager(function, x, y):
    """On the tests' stand-in for CuPy, with a budget as small beside N as 1 GiB is beside FULL."""
    sys.path.insert(0, str(DOCS.parent / "tests" / "stand_in"))
    cupy = importlib.import_module("cupy")
    pool = cupy.get_default_memory_pool()
    pool.free_all_blocks()
    with xa.config(memory=2**30 * N // FULL):
        function(cupy.asarray(x), cupy.asarray(y))
    return pool.total_bytes() / N


def compiled(function, dtype):
    rows = jax.ShapeDtypeStruct((FULL,), dtype)
    with jax.enable_x64(dtype is np.float64):
        plan = jax.jit(function).lower(rows, rows).compile().memory_analysis()
    return (plan.temp_size_in_bytes + plan.argument_size_in_bytes) / FULL


def main():
    (x, y), cauchy = clean(N), np.random.default_rng(0).standard_cauchy(N)
    designs = {
        "no ties": (x, y),
        "both tied": (x.round(2), y.round(4)),
        "Cauchy x, tied y": (cauchy, (cauchy + y).round(3)),
    }
    header, rows = ["bytes a row", *designs, "JAX, float32", "JAX, float64"], []
    for function in (xa.xi_plus, xa.xi_chatterjee):
        peaks = [eager(function, *pair) for pair in designs.values()]
        peaks += [compiled(function, dtype) for dtype in (np.float32, np.float64)]
        for name, peak in zip(header[1:], peaks, strict=True):
            check(f"{function.__name__}, {name}", peak, most=16e9 / FULL)
        rows.append([f"`{function.__name__}`", *map(round, peaks)])
    publish("performance.md", "device memory", table(header, rows))


if __name__ == "__main__":
    main()
