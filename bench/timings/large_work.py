"""Time and peak memory of large jobs, each in a process of its own. Writes docs/performance.md.

python bench timings/large_work [memory] [neighbours]
"""

import sys
import time
from functools import partial

import numpy as np
from common import best_times, check, duration, in_new_process, peak_bytes, publish, table
from scipy.spatial import KDTree

import xiarray as xa

rng = np.random.default_rng(0)


def on_three_predictors(function):
    x = rng.normal(size=(50_000, 3))
    return function(x, x.sum(axis=1), feature_axis=1)


def million_replications():
    import jax

    jax.config.update("jax_enable_x64", True)
    sampler, key = xa.simulate.bivariate_normal(0.5), jax.random.key(0)
    return lambda: float(xa.simulate.monte_carlo(xa.xi_plus, sampler, 50, 10**6, rng=key).mean)


# Each job: its limit in GB, and a function that makes its data and returns the call to time.
JOBS = {
    "`xi_plus`, exact, n = 100,000": (
        1,
        lambda: partial(xa.xi_plus, *rng.normal(size=(2, 10**5)), method="exact"),
    ),
    "`xi_plus`, 3 predictors, n = 50,000": (1, lambda: partial(on_three_predictors, xa.xi_plus)),
    "`xi_debiased`, the same, `adaptive=False`": (
        1,
        lambda: partial(on_three_predictors, partial(xa.xi_debiased, adaptive=False)),
    ),
    "`pairwise`, 5,000 columns by 200 rows": (
        2,
        lambda: partial(xa.pairwise, rng.normal(size=(200, 5000))),
    ),
    "`monte_carlo` of `xi_plus` on JAX, a million of n = 50": (1, million_replications),
}


def run_job(name):
    call = JOBS[name][1]()
    start = time.perf_counter()
    call()
    print(time.perf_counter() - start, peak_bytes())


def memory():
    rows = []
    for name, (limit, _) in JOBS.items():
        seconds, peak = in_new_process(__file__, name)
        check(f"{name}, GB", peak / 1e9, most=limit)
        rows.append([name, duration(seconds), f"{peak / 1e9:.2f} GB"])
    publish("performance.md", "memory", table(["work", "time", "peak"], rows))


def neighbours():
    x, y = rng.normal(size=(10**6, 2)), rng.normal(size=10**6)
    tree, ours, binary, tenth = best_times(
        lambda: KDTree(x).query(x, 2),
        partial(xa.codec, x, y),
        partial(xa.codec, x[:, 0] > 0, y),
        partial(xa.codec, x[: 10**5, 0] > 0, y[: 10**5]),
        least=2,
    )
    check("codec over a KDTree", ours / tree, most=2)
    beside_tree = f"{ours / tree:.2f} of building and querying a KDTree"
    beside_tenth = f"{binary / tenth:.0f} times a tenth of the rows"
    rows = [
        ["two predictors", duration(ours), beside_tree],
        ["one binary predictor", duration(binary), beside_tenth],
    ]
    publish("performance.md", "neighbours", table(["`codec`, n = 1e6", "time", "which is"], rows))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["memory", "neighbours"]:
        {"memory": memory, "neighbours": neighbours}.get(part, partial(run_job, part))()
