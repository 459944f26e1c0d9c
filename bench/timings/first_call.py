"""How long JAX's first call takes: `python bench timings/first_call`."""

import os
import sys
import tempfile
import time

import jax
from common import best_times, check, clean, duration, in_new_process, machine, publish, table

import xiarray as xa

N = 5000
CALLS = {
    "xi_plus": xa.xi_plus,
    "xi_debiased": xa.xi_debiased,
    "confidence_interval": lambda x, y: xa.confidence_interval(x, y).low,
    "independence_test": lambda x, y: xa.independence_test(x, y).pvalue,
}


def measure(name, engine):
    jax.config.update("jax_enable_x64", True)
    (x, y), compiled = map(jax.numpy.asarray, clean(N)), jax.jit(CALLS[name])
    with xa.config(engine=engine):
        start = time.perf_counter()
        compiled(x, y).block_until_ready()
        first = time.perf_counter() - start
    print(first, *best_times(lambda: compiled(x, y).block_until_ready(), seconds=0, least=30))


def least(*arguments, env=None):
    runs = [in_new_process(__file__, *arguments, env=env) for _ in range(3)]
    return [min(times) for times in zip(*runs, strict=True)]


def main():
    rows = []
    for name in CALLS:
        handed_over, plain = least(name, "auto"), least(name, "numpy")
        check(f"{name}, the first call", handed_over[0], most=1.5)
        with tempfile.TemporaryDirectory() as folder:
            env = os.environ | {
                "JAX_COMPILATION_CACHE_DIR": folder,
                "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            }
            cached = least(name, "numpy", env=env)
        rows.append([f"`{name}`", *map(duration, (*handed_over, plain[0], cached[0], plain[1]))])
    of_array_code = "array code: first", "first, cached", "later"
    header = ["n = 5,000", "with Numba: first call", "later", *of_array_code]
    publish("performance.md", "first calls", f"{table(header, rows)}\n\n{machine('jax')}")


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
