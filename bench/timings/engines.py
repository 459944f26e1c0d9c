"""The kernel estimators and the tests beside SciPy's coefficient, with Numba and on plain NumPy.

python bench timings/engines [sizes] [awkward] [binned] [adaptive] [first_calls]
    [beside_the_release]

The tables go to docs/performance.md, and the targets to the terminal.
"""

import os
import sys
import tempfile
import time
import warnings
from functools import partial

import numpy as np
from common import (
    at_release,
    best_times,
    check,
    clean,
    duration,
    in_new_process,
    machine,
    on_engine,
    publish,
    scratch_bytes,
    table,
)
from scipy import stats
from studies.binned import DESIGNS, draw

import xiarray as xa

MILLION = 10**6
ENGINES = "auto", "numpy"  # The bench installs Numba, so the default uses it.
FUNCTIONS = {
    "`xi_plus`": xa.xi_plus,
    "`xi_debiased`": xa.xi_debiased,
    "`confidence_interval`": xa.confidence_interval,
    "`independence_test`": xa.independence_test,
    'the same, `"multiscale"`': partial(xa.independence_test, statistic="multiscale"),
    'the same, `"chatterjee"`': partial(xa.independence_test, statistic="chatterjee"),
}
ESTIMATORS = dict([*FUNCTIONS.items()][:2])
SHAPES = {
    **{f"n = 1e{power}": (10**power,) for power in range(2, 8)},
    "1,000 samples of 1,000": (1000, 1000),
}
# With Numba, the most time over SciPy's, for each shape in turn.
TARGETS = {
    "`xi_plus`": (None, 0.6, 0.3, 0.15, 0.08, None, 0.25),
    "`xi_debiased`": (None, 1, 0.5, 0.3, 0.25, None, 0.64),
    "`confidence_interval`": (None, 1.5, 0.7, 0.4, 0.35, None, None),
    "`independence_test`": (None, 2, 0.6, 0.3, 0.15, None, None),
    'the same, `"multiscale"`': (None, 15, 3, 1.2, 0.6, None, None),
    'the same, `"chatterjee"`': (1, 1, 1, 1, 1, None, None),
}


def over_scipy(function, x, y, **options):
    """The time over SciPy's on each engine, and SciPy's least time."""
    ours, scipy = (
        partial(function, x, y, axis=-1, **options),
        partial(stats.chatterjeexi, x, y, axis=-1, **options),
    )
    least = 2 if x.size > MILLION else 5
    times = [best_times(on_engine(name, ours), scipy, seconds=3, least=least) for name in ENGINES]
    return [own / other for own, other in times], min(other for _, other in times)


def cell(figures, style=".2g"):
    return " / ".join(f"{float(format(figure, style)):g}" for figure in figures)


def sizes():
    rows, scipy = [], {}
    for name, function in FUNCTIONS.items():
        cells = []
        for (size, shape), most in zip(SHAPES.items(), TARGETS.get(name, [None] * 7), strict=True):
            if name not in ESTIMATORS and shape in ((10**7,), (1000, 1000)):
                cells.append("")
                continue
            ratios, seconds = over_scipy(function, *clean(*shape))
            scipy[size] = min(seconds, scipy.get(size, seconds))
            cells.append(cell(ratios))
            if most is not None:
                check(f"{name}, {size}", ratios[0], most=most)
        rows.append([name, *cells])
    rows.append(["SciPy's time", *map(duration, scipy.values())])
    text = f"{table(['', *SHAPES], rows)}\n\n{machine('numpy', 'scipy', 'numba')}"
    publish("performance.md", "engines", text)


def awkward():
    (x, y), noise = clean(MILLION), np.random.default_rng(2).normal(size=MILLION)
    cases = {
        "Cauchy x": (stats.cauchy.ppf(stats.norm.cdf(x)), y),
        "log-normal x": (np.exp(x), y),
        "heavy ties": (x.round(1), y.round(1)),
        "y = x + 0.1 e": (x, x + 0.1 * noise),
        "5% missing": (np.where(noise > 1.645, np.nan, x), y),
    }
    rows = []
    for (name, function), most_bytes in zip(ESTIMATORS.items(), (60, 100), strict=True):
        times, peaks = [], []
        for case, data in cases.items():
            options = {"nan_policy": "omit"} if "missing" in case else {}
            ratios, _ = over_scipy(function, *data, **options)
            call = partial(function, *data, **options)
            peak = [scratch_bytes(on_engine(engine, call)) / MILLION for engine in ENGINES]
            if not options:
                check(f"{name}, {case}", ratios[0], most=0.35)
                check(f"{name}, {case}, bytes a row", peak[0], most=most_bytes)
            times.append(cell(ratios))
            peaks.append(cell(peak, ".0f"))
        rows += [[f"{name}, time", *times], [f"{name}, bytes a row", *peaks]]
    publish("performance.md", "awkward data", table(["n = 1e6", *cases], rows))


def binned():
    (x, y), given = clean(MILLION), np.random.default_rng(1).normal(size=MILLION)
    functions = dict([*FUNCTIONS.items()][:3])
    functions["`xi_conditional`, one given"] = partial(
        xa.xi_conditional, given=given, adaptive=False
    )
    ratios = []
    for (name, function), most in zip(functions.items(), (0.12, 0.6, 1, 6), strict=True):
        calls = partial(function, x, y, method="binned"), partial(stats.chatterjeexi, x, y)
        ours, scipy = best_times(*calls, seconds=6)
        check(f"{name}, binned", ours / scipy, most=most)
        ratios.append(cell([ours / scipy]))
    publish("performance.md", "binned", table(["n = 1e6", *functions], [["time", *ratios]]))


def adaptive():
    shapes, rows = {size: shape for size, shape in SHAPES.items() if shape != (10**7,)}, []
    for name, function in [*FUNCTIONS.items()][1:3]:
        for data, most in (("normal", 1.6), ("a fine wave", 4)):
            rows.append([f"{name}, {data}"])
            for size, shape in shapes.items():
                x, y = clean(*shape)
                y = y if data == "normal" else np.sin(x * shape[-1] ** 0.5) + 0.1 * y
                calls = [partial(function, x, y, axis=-1, adaptive=flag) for flag in (True, False)]
                pairs = ([on_engine(engine, call) for call in calls] for engine in ENGINES)
                ratios = [np.divide(*best_times(*pair, seconds=2, least=2)) for pair in pairs]
                check(f"{name}, {data}, {size}, over a fixed bandwidth", max(ratios), most=most)
                rows[-1].append(cell(ratios))
    publish("performance.md", "adaptive", table(["", *shapes], rows))


def time_first_call(name):
    x, y = clean(10**4)
    start = time.perf_counter()
    FUNCTIONS[name](x, y)
    print(time.perf_counter() - start)


def first_calls():
    rows = []
    for name in [*FUNCTIONS][:4]:
        with tempfile.TemporaryDirectory() as folder:
            env = os.environ | {"NUMBA_CACHE_DIR": folder}
            first, *later = (
                in_new_process(__file__, "time_first_call", name, env=env)[0] for _ in range(4)
            )
        check(f"{name}, the first call of an install", first, most=10)
        check(f"{name}, the first call of a later process", min(later), most=1)
        rows.append([name, duration(first), duration(min(later))])
    header = ["n = 1e4", "after installing", "in later processes"]
    publish("performance.md", "first calls with Numba", table(header, rows))


def release_work():
    samples = {f"n = {n:,}": clean(n) for n in (1000, 10**4, 10**5, MILLION)}
    samples |= {name: draw(DESIGNS[name], name, MILLION) for name in ("a lattice", "Cauchy")}
    return {
        f"{name}, {case}": partial(FUNCTIONS[name], *sample)
        for name in [*FUNCTIONS][:4]
        for case, sample in samples.items()
    }


def time_release_work():
    print(*(best_times(call, seconds=0.5)[0] for call in release_work().values()))


def beside_the_release():
    runners = in_new_process, partial(at_release, "93a599b")
    runs = [[run(__file__, "time_release_work") for run in runners] for _ in range(3)]
    for name, now, then in zip(release_work(), *np.min(runs, axis=0), strict=True):
        check(f"{name}, over the third release", now / then, most=1.05)  # Less is noise.


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)  # The release has no classes for them.
    steps = sizes, awkward, binned, adaptive, first_calls, beside_the_release
    parts = {f.__name__: f for f in steps}
    children = {f.__name__: f for f in (time_first_call, time_release_work)}
    if sys.argv[1:] and sys.argv[1] in children:
        children[sys.argv[1]](*sys.argv[2:])
    else:
        for part in sys.argv[1:] or parts:
            parts[part]()
