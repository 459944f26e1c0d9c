"""Count the kernels, bytes, sorts and host reads that a GPU gets, on the stand-in for CuPy."""

import importlib
import sys

import numpy as np
from common import DOCS, check, publish, table
from gpu_cases import DESIGNS, MAIN, Case, draw

N = 1_000_000


def costs_of(function, design, n=N):
    cupy = importlib.import_module("cupy")
    arrays = [cupy.asarray(column) for column in draw(Case("", design, n), np.asarray)]
    cupy.costs.clear()
    function(*arrays)
    return cupy.costs.copy()


def main():
    sys.path.insert(0, str(DOCS.parent / "tests" / "stand_in"))
    rows, most_kernels = [], {"xi_plus": 200, "xi_debiased": 500}
    for name, function in MAIN.items():
        clean, *others = (costs_of(function, design) for design in DESIGNS)
        worst = {key: max(own[key] for own in others) / clean[key] for key in ("kernels", "bytes")}
        if name in most_kernels:
            check(f"{name}, kernels", clean["kernels"], most=most_kernels[name])
            for key, ratio in worst.items():
                check(f"{name}, {key} of the worst design over the clean one", ratio, most=1.3)
        counts = clean["kernels"], clean["sorts"], clean["reads"], f"{clean['bytes'] / N:,.0f}"
        rows.append([f"`{name}`", *counts, " / ".join(f"{each:.2f}" for each in worst.values())])
    header = ["n = 1e6", "kernels", "sorts", "host reads", "bytes a row"]
    header.append("worst design over normal pairs: kernels / bytes")
    publish("performance.md", "device calls", table(header, rows))


if __name__ == "__main__":
    main()
