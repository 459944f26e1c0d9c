"""Every function through every kind of input: `python bench timings/interfaces [every] [targets]`.

The tables go to docs/performance.md, and the targets to the terminal.
"""

import sys
import warnings
from functools import cache, partial

import dask.array as da
import jax
import numpy as np
import pandas as pd
import torch
from common import (
    at_release,
    best_times,
    check,
    clean,
    duration,
    flights_table,
    in_new_process,
    machine,
    publish,
    real_genes,
    table,
)
from scipy import sparse, spatial, stats
from studies.conditional import peer_pvalue

import xiarray as xa

# Each turns an array into what a user would hold. Only a table is ever sparse.
KINDS = {
    "frame": lambda a: pd.Series(a) if a.ndim == 1 else pd.DataFrame(a),
    "sparse": lambda a: a if a.ndim == 1 else sparse.csr_array(a),
    "JAX": jax.numpy.asarray,
    "`jit`": jax.numpy.asarray,
    "PyTorch": torch.asarray,
    "Dask": lambda a: da.from_array(a, chunks=-(-len(a) // 4)),
}
NOT_COMPILED = "rank_predictors", "foci"
# The most rows for work that takes every pair of them.
FEW = 5000


@cache
def genes():
    expression, types = real_genes()
    return expression.toarray(), types


def samples():
    rng = np.random.default_rng(1)
    z, e, f = rng.normal(size=(3, 1000))
    flights = flights_table()[["dep_delay", "arr_delay", "distance"]].dropna()
    real = rng.permutation(flights.to_numpy(float)).T.copy()
    return {"1,000 normal rows": (z + e, np.sin(2 * z) + e + f, z), "the flights": tuple(real)}


def tables():
    rng, (expression, types) = np.random.default_rng(2), genes()
    x = rng.normal(size=(1000, 10))
    small = x, 1.0 * (x[:, 0] ** 2 + x[:, 1] > 1)
    return {"1,000 by 10": small, "the genes": (expression, 1.0 * (types == "CD19+ B"))}


def nearest(x, y, z):
    points = np.c_[x, z]
    return spatial.KDTree(points).query(points, 2, workers=-1)


def of_two(function, **options):
    return lambda x, y, z: function(x, y, **options)


def with_given(function):
    return lambda x, y, z: function(x, y, given=z)


SCIPY = "SciPy's `chatterjeexi`", of_two(stats.chatterjeexi)
OF_SAMPLES = {
    "xi_chatterjee": (of_two(xa.xi_chatterjee), *SCIPY),
    "xi_plus": (of_two(xa.xi_plus), *SCIPY),
    "xi_debiased": (of_two(xa.xi_debiased), *SCIPY),
    "mv_index": (of_two(xa.mv_index), *SCIPY),
    "confidence_interval": (of_two(xa.confidence_interval), *SCIPY),
    "independence_test": (of_two(xa.independence_test), *SCIPY),
    "serial_test": (of_two(xa.serial_test), "`independence_test`", of_two(xa.independence_test)),
    "conditional_cdf": (
        of_two(xa.conditional_cdf, at=[-1, 0, 1], thresholds=[0, 1]),
        "`xi_plus`",
        of_two(xa.xi_plus),
    ),
    "xi_general": (
        of_two(partial(xa.xi_general, l=1)),
        "exact `xi_plus`",
        of_two(xa.xi_plus, method="exact"),
    ),
    "xi_conditional": (with_given(xa.xi_conditional), "`codec`", with_given(xa.codec)),
    "codec": (with_given(xa.codec), "SciPy's `KDTree`", nearest),
    "conditional_test": (with_given(xa.conditional_test), "RCIT", partial(peer_pvalue, "rcit")),
}
SLOW = "xi_general", "xi_conditional"

SPEARMAN = "SciPy's `spearmanr`", lambda x, y: stats.spearmanr(x)
MANN_WHITNEY = "Mann–Whitney", lambda x, y: stats.mannwhitneyu(x[y > 0], x[y == 0])
OF_TABLES = {
    "pairwise": (lambda x, y: xa.pairwise(x), *SPEARMAN),
    "pairwise_test": (xa.pairwise_test, *MANN_WHITNEY),
    "screen": (lambda x, y: xa.screen(y, x), *MANN_WHITNEY),
    "rank_predictors": (xa.rank_predictors, *MANN_WHITNEY),
    "foci": (partial(xa.foci, max_features=2), "`rank_predictors`", xa.rank_predictors),
}


def finished(function, *arguments):
    return lambda: jax.block_until_ready(function(*arguments))


def row(name, data_name, arrays, function, peer_name, peer):
    if name in SLOW and len(arrays[0]) > FEW:
        arrays, data_name = [a[:FEW] for a in arrays], f"{FEW:,} flights"
    calls = {}
    for kind, convert in KINDS.items():
        is_table, is_compiled = arrays[0].ndim == 2, kind == "`jit`"
        if (is_table or kind != "sparse") and not (is_compiled and name in NOT_COMPILED):
            own = jax.jit(function) if is_compiled else function
            calls[kind] = finished(own, *map(convert, arrays))
    ours, *others = best_times(finished(function, *arrays), *calls.values(), seconds=2)
    # A peer goes apart, since the threads of its BLAS would spin on through our turn.
    (theirs,) = best_times(partial(peer, *arrays), seconds=1)
    ratios = {kind: seconds / ours for kind, seconds in zip(calls, others, strict=True)}
    cells = [f"{ratios[kind]:.1f}" if kind in ratios else "" for kind in KINDS]
    if arrays[0].size >= 10**5:
        worst = max(ratios.get(kind, 0) for kind in ("JAX", "`jit`", "PyTorch"))
        check(f"{name}, {data_name}, JAX and PyTorch over NumPy", worst, most=1.5)
    return [f"`{name}`", data_name, duration(ours), *cells, peer_name, f"{ours / theirs:.2g}"]


def every():
    jax.config.update("jax_enable_x64", True)
    rows = [
        row(name, data_name, arrays, *work)
        for functions, data in ((OF_SAMPLES, samples()), (OF_TABLES, tables()))
        for name, work in functions.items()
        for data_name, arrays in data.items()
    ]
    header = ["function", "data", "NumPy", *KINDS, "beside", "over that"]
    text = f"{table(header, rows)}\n\n{machine('jax', 'torch', 'dask', 'pandas')}"
    publish("performance.md", "interfaces", text)


# Beside the third release, and on each type of cell. These figures are for the terminal.


def release_work():
    expression, (x, y), wide = genes()[0], clean(10_000), clean(3, 5000)
    lazy = [da.from_array(column, chunks=4_000_000) for column in clean(64_000_000)]
    work = {
        "pairwise, dense genes": (1 / 4, partial(xa.pairwise, expression)),
        "pairwise, sparse genes": (1 / 4, partial(xa.pairwise, sparse.csr_array(expression))),
    }
    for function in (xa.xi_plus, xa.xi_debiased):
        name, exact = function.__name__, partial(function, method="exact")
        plain = {"adaptive": False} if function is xa.xi_debiased else {}
        work[f"{name}, exact"] = 1 / 5, partial(exact, x, y)
        work[f"{name}, exact, 3 columns"] = (
            1 / 5,
            partial(exact, wide[0].T, wide[1][0], feature_axis=1, **plain),
        )
        work[f"{name} on Dask"] = 1 / 3, partial(function, *lazy, method="binned")
    return work


def time_release_work():
    print(*(best_times(call, seconds=1, least=2)[0] for _, call in release_work().values()))


def targets():
    expression, types = genes()
    for name in np.unique(types):
        calls = (
            partial(f, expression, types == name) for f in (xa.rank_predictors, MANN_WHITNEY[1])
        )
        ours, theirs = best_times(*calls, seconds=0)
        check(f"rank_predictors of {name}, over Mann–Whitney", ours / theirs, most=25)
    runners = in_new_process, partial(at_release, "93a599b")
    now, then = (run(__file__, "time_release_work") for run in runners)
    for (name, (most, _)), new, old in zip(release_work().items(), now, then, strict=True):
        check(f"{name}, {duration(new)}, over the third release", new / old, most=most)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {f.__name__: f for f in (every, targets, time_release_work)}
    for part in sys.argv[1:] or ("every", "targets"):
        parts[part]()
