"""The errors of the fast engines on hard data. Writes its tables in docs/performance.md.

python bench studies/binned [one] [two]
"""

import sys
import warnings
import zlib
from collections import defaultdict
from functools import partial

import numpy as np
from common import check, publish, table

import xiarray as xa

# Each is made from standard normal z and e, and a uniform u.
DESIGNS = {
    "independent": lambda z, e, u: (z, e),
    "linear": lambda z, e, u: (z, z + e),
    "nearly a line": lambda z, e, u: (z, z + 0.05 * e),
    "a line": lambda z, e, u: (z, z),
    "a parabola": lambda z, e, u: (u, (u - 0.5) ** 2),
    "a fold": lambda z, e, u: (z, z * np.exp(-z * z)),
    "a wave": lambda z, e, u: (u, np.sin(40 * u)),
    "a noisy wave": lambda z, e, u: (u, np.sin(40 * u) + 0.3 * e),
    "a saw": lambda z, e, u: (u, 7 * u % 1),
    "a spike": lambda z, e, u: (z, np.exp(-200 * z * z) + 0.01 * e),
    "a ring": lambda z, e, u: (np.cos(2 * np.pi * u), np.sin(2 * np.pi * u)),
    "a lattice": lambda z, e, u: (np.round(5 * z), np.round(5 * z) + 3 * e),
    "a coarse lattice": lambda z, e, u: (np.round(z), np.round(z + e)),
    "interleaved": lambda z, e, u: (z, np.argsort(np.argsort(z)) % 1000 + u),
    "clusters": lambda z, e, u: (np.floor(5 * u) + 0.03 * z, np.floor(5 * u) % 2 + z + 0.2 * e),
    "mostly zero x": lambda z, e, u: (np.maximum(z - 1, 0), z + e),
    "censored": lambda z, e, u: (z, np.clip(z + 0.3 * e, -0.5, 1)),
    "counts": lambda z, e, u: (z, np.floor(np.exp(z + 0.5 * e))),
    "a step": lambda z, e, u: (z, z > 0.3),
    "rare cases": lambda z, e, u: (z, z + e > 4),
    "log-normal": lambda z, e, u: (np.exp(z), z + 0.01 * e),
    "Cauchy": lambda z, e, u: (np.tan(np.pi * (u - 0.5)), u + 0.3 * e),
}
# At ten million rows, where the truth takes a minute, one design of each kind.
LONG = "a line", "a fold", "a spike", "a lattice", "clusters", "censored", "counts", "Cauchy"
# The given variable, the predictor and the response.
PAIRS = {
    "independent": lambda z, e, u, v: (z, v, z + e),
    "a sum": lambda z, e, u, v: (z, v, z + v + 0.5 * e),
    "a product": lambda z, e, u, v: (z, v, z * v),
    "a plane": lambda z, e, u, v: (z, v, z + v),
    "correlated": lambda z, e, u, v: (z, z + 0.5 * v, z + v + e),
    "a wave": lambda z, e, u, v: (u, v, np.sin(12 * u + v)),
    "lattices": lambda z, e, u, v: (np.round(2 * z), np.round(v), np.round(z + v + e)),
    "a rare case": lambda z, e, u, v: (z, np.exp(v), z + v + e > 4),
}
ROUTES = {
    "with Numba": ("numba", "auto"),
    "plain NumPy": ("numpy", "auto"),
    '`"binned"`': ("numpy", "binned"),
}


def draw(design, name, n):
    rng = np.random.default_rng(zlib.crc32(f"{name}{n}".encode()))
    z, e, v = rng.normal(size=(3, n))
    return design(*(z, e, rng.uniform(size=n), v)[: design.__code__.co_argcount])


def report(name, errors, limits):
    """`errors` has a list for each n and column."""
    for (n, column), found in errors.items():
        check(f"{column}, n = {n}", np.max(found), most=limits[column])

    def cell(found):
        return f"{np.median(found):.0e} / {np.max(found):.0e}".replace("e-0", "e-")

    sizes = sorted({n for n, _ in errors})
    rows = [[key, *(cell(errors[n, key]) for n in sizes)] for key in limits]
    publish("performance.md", name, table(["", *(f"n = {n:,}" for n in sizes)], rows))


def one(sizes=(10**4, 3 * 10**4, 10**6, 10**7)):
    functions = {
        "`xi_plus`": (xa.xi_plus, 1e-5),
        "`xi_plus` on ranks": (partial(xa.xi_plus, rank_x=True), 1e-5),
        "`xi_debiased`": (partial(xa.xi_debiased, adaptive=False), 2e-4),
    }
    errors, limits = defaultdict(list), {}
    for n in sizes:
        for name in DESIGNS if n < 10**7 else LONG:
            x, y = draw(DESIGNS[name], name, n)
            for label, (function, most) in functions.items():
                # All pairs of a long sample would take hours, so the sweep stands in for them.
                truth = function(x, y, method="exact" if n <= 3 * 10**4 else "auto")
                for route, (engine, method) in ROUTES.items():
                    key = f"{label}, {route}"
                    with xa.config(engine=engine):
                        errors[n, key].append(abs(function(x, y, method=method) - truth))
                    limits[key] = most if method == "binned" else 1e-8
            print(n, f"{name:<17}", *(f"{errors[n, key][-1]:.0e}" for key in limits), flush=True)
    report("binned error", errors, limits)


def two(sizes=(10**4, 3 * 10**4)):
    functions = {
        "`xi_plus`": (lambda z, x, y, **o: xa.xi_plus(np.c_[z, x], y, feature_axis=1, **o), 1e-5),
        "`xi_conditional`": (
            lambda z, x, y, **o: xa.xi_conditional(x, y, given=z, adaptive=False, **o),
            2e-4,
        ),
    }
    errors = defaultdict(list)
    for n in sizes:
        for name, design in PAIRS.items():
            data = draw(design, name, n)
            for key, (function, _) in functions.items():
                errors[n, key].append(abs(function(*data, method="binned") - function(*data)))
            print(n, f"{name:<17}", *(f"{errors[n, key][-1]:.0e}" for key in functions), flush=True)
    report("binned error for two", errors, {key: most for key, (_, most) in functions.items()})


if __name__ == "__main__":
    warnings.simplefilter("ignore", xa.AssumptionWarning)
    parts = {"one": one, "two": two}
    for part in sys.argv[1:] or parts:
        parts[part]()
