"""Rows in chunks, on Dask: `python bench timings/chunks [error] [billion]`."""

import runpy
import sys
import time
import warnings
from functools import partial

import dask.array as da
import numpy as np
from common import DOCS, check, duration, machine, peak_bytes, publish, table
from dask.distributed import Client
from studies.binned import DESIGNS, draw

import xiarray as xa

EXAMPLE = runpy.run_path(str(DOCS.parent / "examples" / "many_rows.py"))
ESTIMATORS = {
    "`xi_plus`": (xa.xi_plus, 1e-5),
    "`xi_plus` on ranks": (partial(xa.xi_plus, rank_x=True), 1e-5),
    "`xi_debiased`": (partial(xa.xi_debiased, adaptive=False), 2e-4),
}
SIZES = 10_000, 100_000, 2_000_000


def error():
    warnings.simplefilter("ignore", RuntimeWarning)
    rows = []
    for column, (function, limit) in ESTIMATORS.items():
        rows.append([column])
        for n in SIZES:
            errors = {}
            for name, design in DESIGNS.items():
                x, y = draw(design, name, n)
                order = np.argsort(y) if len(name) % 2 else slice(None)
                lazy = (da.from_array(a[order], chunks=n // 10) for a in (x, y))
                errors[name] = abs(float(function(*lazy, method="binned")) - function(x, y))
            if np.isnan(errors["Cauchy"]):  # Too many bandwidths wide, and refused.
                del errors["Cauchy"]
            worst = max(errors, key=lambda name: np.nan_to_num(errors[name], nan=np.inf))
            check(f"{column}, n = {n}, {worst}", errors[worst], most=limit)
            rows[-1].append(f"{np.median(list(errors.values())):.0e} / {errors[worst]:.0e}")
    publish("performance.md", "chunked error", table(["", *(f"n = {n:,}" for n in SIZES)], rows))


def billion():
    population, rows = xa.theory.gaussian_xi(EXAMPLE["CORRELATION"]), []
    for name in ("`xi_plus`", "`xi_debiased`"):
        function = ESTIMATORS[name][0]
        for n in (10**8, 10**9):
            with EXAMPLE["local_cluster"]() as cluster, Client(cluster) as client:
                start, workers = time.perf_counter(), set(client.nthreads())
                value = float(function(*EXAMPLE["normal_pairs"](n, 4_000_000), method="binned"))
                seconds, peaks = time.perf_counter() - start, client.run(peak_bytes)
            assert set(peaks) == workers, "A worker was restarted."
            peak = f"{max(peaks.values()) / 1e9:.2f} GB"
            distance = f"{value - population:+.1e}"
            rows.append([name, f"{n:,}", duration(seconds), peak, distance])
            print(*rows[-1], f"client {peak_bytes() / 1e9:.2f} GB", flush=True)
    header = ["", "rows", "time", "a worker's peak", "less the population value"]
    text = f"{table(header, rows)}\n\n{machine('dask', 'numpy')}"
    publish("performance.md", "a billion rows", text)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("billion", "error"):
        {"error": error, "billion": billion}[part]()
