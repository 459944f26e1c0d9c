"""Peak bytes a row on the device path, with no device. It needs the `check-cuda` extra."""

import importlib
import os
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from common import DOCS, check, clean, publish, table
from jax.experimental import topologies

import xiarray as xa
from xiarray._backend.on_jax import backend

N, FULL = 4_000_000, 10**8
# The rows at which each call is planned. A device of 16 GB should hold them.
CALLS = {
    "xi_plus": (xa.xi_plus, FULL),
    "xi_chatterjee": (xa.xi_chatterjee, FULL),
    "xi_debiased": (xa.xi_debiased, FULL // 10),
    "independence_test": (xa.independence_test, FULL // 10),
    "conditional_test": (lambda x, y: xa.conditional_test(x[1:], y[1:], given=x[:-1]), FULL // 10),
}


def eager(function, rows, x, y):
    """On the stand-in for CuPy, with a budget as small beside x as 1 GiB is beside `rows`."""
    sys.path.insert(0, str(DOCS.parent / "tests" / "stand_in"))
    cupy = importlib.import_module("cupy")
    pool, n = cupy.get_default_memory_pool(), N * rows // FULL
    pool.free_all_blocks()
    with xa.config(memory=2**30 * N // FULL):
        function(cupy.asarray(x[:n]), cupy.asarray(y[:n]))
    return pool.total_bytes() / n


def planned(function, rows, dtype):
    """XLA compiles for a GPU from its description alone."""
    description = Path(__file__).with_name("a100.txtpb").read_text()
    card = topologies.get_topology_desc("a100", "cuda", target_config=description, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(card.devices[0])
    column = jax.ShapeDtypeStruct((rows,), dtype, sharding=sharding)
    with jax.enable_x64(dtype is np.float64), mock.patch.object(backend, "platform_of") as platform:
        platform.return_value = "gpu"
        plan = jax.jit(function).lower(column, column).compile().memory_analysis()
    return (plan.temp_size_in_bytes + plan.argument_size_in_bytes) / rows


def main():
    # With no device, nothing can be timed to choose among kernels.
    os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0"
    jax.config.update("jax_platforms", "cpu")
    (x, y), cauchy = clean(N), np.random.default_rng(0).standard_cauchy(N)
    designs = {
        "no ties": (x, y),
        "both tied": (x.round(2), y.round(4)),
        "Cauchy x, tied y": (cauchy, (cauchy + y).round(3)),
    }
    header, lines = [*designs, "JAX, float32", "JAX, float64"], []
    for name, (function, rows) in CALLS.items():
        peaks = [eager(function, rows, *pair) for pair in designs.values()]
        peaks += [planned(function, rows, dtype) for dtype in (np.float32, np.float64)]
        for design, peak in zip(header, peaks, strict=True):
            check(f"{name}, {design}", peak, most=16e9 / rows)
        lines.append([f"`{name}`", f"{rows:.0e}".replace("+0", ""), *map(round, peaks)])
    publish("performance.md", "device memory", table(["bytes a row", "n", *header], lines))


if __name__ == "__main__":
    main()
