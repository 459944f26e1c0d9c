"""Count the array calls and host reads that a GPU would get, with array-api-strict in its place."""

import sys
from collections import Counter

import array_api_strict as xp
import numpy as np
from common import check, clean, publish, table

import xiarray as xa

READS = {"__bool__", "__int__", "__float__", "__index__", "__array__", "__dlpack__"}
# These look at an array's description, not its data.
FREE = {"shape", "ndim", "dtype", "device", "size", "isdtype", "finfo", "iinfo"}


def _design(draw, noise):
    def sample(n):
        rng = np.random.default_rng(0)
        x = draw(rng, size=n)
        return x, x + noise * rng.normal(size=n)

    return sample


# These fail the grid's check in many places.
AWKWARD = {
    "y = x + 0.1 e": _design(np.random.Generator.normal, 0.1),
    "Cauchy x": _design(np.random.Generator.standard_cauchy, 1.0),
    "log-normal x": _design(np.random.Generator.lognormal, 1.0),
}


def count_calls(function, *arrays):
    """The calls into the array library from outside it, and how many of them read a value."""
    arrays = [xp.asarray(array, device=xp.Device("device1")) for array in arrays]
    names, depth = Counter(), 0

    def watch(frame, event, _):
        nonlocal depth
        module = frame.f_globals.get("__name__", "")
        if module.startswith("array_api_strict") and event in ("call", "return"):
            if event == "call" and depth == 0 and not module.endswith(("_dtypes", "_devices")):
                names[frame.f_code.co_name] += 1
            depth += 1 if event == "call" else -1

    sys.setprofile(watch)
    try:
        function(*arrays)
    finally:
        sys.setprofile(None)
    calls = sum(count for name, count in names.items() if name not in FREE)
    return calls, sum(names[name] for name in READS)


def main():
    x, y = clean(1_000_000)
    calls, reads = count_calls(xa.xi_plus, x, y)
    check("xi_plus, calls", calls, most=600)
    check("xi_plus, reads", reads, most=8)
    rows = [["`xi_plus`", calls, reads]]
    for name, design in AWKWARD.items():
        calls, reads = count_calls(xa.xi_plus, *design(1_000_000))
        check(f"xi_plus, {name}, calls", calls, most=3000)
        rows.append([f"the same, {name}", f"{calls:,}", reads])
    for name, predictor in (("`xi_chatterjee`", x), ("the same, x tied", x.round(1))):
        calls, reads = count_calls(xa.xi_chatterjee, predictor, y)
        check(f"{name}, reads", reads, most=1)
        rows.append([name, calls, reads])
    header = ["n = 1e6", "array calls", "host reads"]
    publish("performance.md", "device calls", table(header, rows))


if __name__ == "__main__":
    main()
