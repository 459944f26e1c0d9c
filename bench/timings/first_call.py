"""How long JAX's first call takes: `python bench timings/first_call`."""

import os
import sys
import tempfile
import time

import jax
from common import best_times, clean, duration, in_new_process, machine, publish, table

import xiarray as xa

N = 5000
CALLS = {
    "xi_plus": xa.xi_plus,
    "xi_debiased": xa.xi_debiased,
    "independence_test": lambda x, y: xa.independence_test(x, y).pvalue,
}


def measure(name):
    jax.config.update("jax_enable_x64", True)
    x, y = map(jax.numpy.asarray, clean(N))
    start = time.perf_counter()
    CALLS[name](x, y).block_until_ready()
    first = time.perf_counter() - start
    print(first, *best_times(lambda: CALLS[name](x, y).block_until_ready(), seconds=0, least=30))


def least(runs):
    return [min(times) for times in zip(*runs, strict=True)]


def main():
    rows = []
    for name in CALLS:
        now = least(in_new_process(__file__, name) for _ in range(3))
        with tempfile.TemporaryDirectory() as folder:
            env = os.environ | {
                "JAX_COMPILATION_CACHE_DIR": folder,
                "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            }
            cached = least(in_new_process(__file__, name, env=env) for _ in range(3))
        rows.append([f"`{name}`", *map(duration, (now[0], cached[0], now[1]))])
    header = ["n = 5,000", "first call", "first call, cached", "later calls"]
    publish("performance.md", "first calls", f"{table(header, rows)}\n\n{machine('jax')}")


if __name__ == "__main__":
    measure(sys.argv[1]) if sys.argv[1:] else main()
