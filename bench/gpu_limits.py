"""What a GPU can hold, and how long first calls take: `python bench/gpu_limits.py`.

Like bench/gpu.py, it installs nothing. It needs CuPy and JAX, and the device to itself.
"""

import contextlib
import io
import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path[:0] = str(ROOT), str(ROOT / "examples")

from common import clean, duration, in_new_process, table  # noqa: E402
from gpu_cases import MAIN  # noqa: E402

import xiarray as xa  # noqa: E402

STEP = 50_000_000


def seconds(function, *arguments):
    start = time.perf_counter()
    float(function(*arguments))
    return time.perf_counter() - start


def first_call(library, name):
    """At a million rows, with nothing compiled before."""
    if library == "cupy":
        import cupy as xp
    else:
        import jax.numpy as xp
    print(seconds(MAIN[name], *map(xp.asarray, clean(10**6))))


def paper_tables():
    """Tables 2 and 3, with their compiling and then without."""
    import jax
    from paper_tables import PRINTED, PRINTED_REPLICATIONS, SIZES, recompute

    def both():
        with contextlib.redirect_stdout(io.StringIO()):
            key = jax.random.key(0)
            return sum(recompute(each, SIZES, PRINTED_REPLICATIONS, key).sum() for each in PRINTED)

    print(seconds(both), seconds(both))


def alone(*arguments):
    with tempfile.TemporaryDirectory() as empty:
        settings = {"CUPY_CACHE_DIR": empty, "CUDA_CACHE_DISABLE": "1", "JAX_ENABLE_X64": "1"}
        settings["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        return in_new_process(__file__, *arguments, env=os.environ | settings)


def most_rows(function):
    """On CuPy, to the nearest `STEP` below. The value shows that no index has overflowed."""
    import cupy

    def distance(n):
        rng = cupy.random.default_rng(0)
        x, y = rng.standard_normal(n), rng.standard_normal(n)
        y += x
        return abs(float(function(x, y)) - xa.theory.gaussian_xi(0.5**0.5))

    # No function takes under 64 bytes a row.
    for n in range(cupy.cuda.Device().mem_info[1] // 64 // STEP * STEP, 0, -STEP):
        cupy.get_default_memory_pool().free_all_blocks()
        try:
            return f"{n:,} rows, {distance(n):.0e} from the population's value"
        except (MemoryError, RuntimeError) as error:  # A sort raises the second.
            if not isinstance(error, MemoryError) and "alloc" not in str(error).lower():
                raise
    return "none"


def main():
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        tables = pool.submit(alone, "tables")
        first = {
            name: [pool.submit(alone, library, name) for library in ("cupy", "jax")]
            for name in MAIN
        }
    print("The paper's tables: {:.1f} s, then {:.1f} s.\n".format(*tables.result()), flush=True)
    rows = [[name, *(duration(*each.result()) for each in own)] for name, own in first.items()]
    print(table(["first call", "CuPy", "JAX"], rows), flush=True)
    for name, function in MAIN.items():
        print(f"\n{name}: {most_rows(function)}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["tables"]:
        paper_tables()
    elif sys.argv[1:]:
        first_call(*sys.argv[1:])
    else:
        main()
