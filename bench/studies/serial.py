"""The serial test, and the warning of the plain ones, by simulation. Writes docs/study.md."""

import warnings
from functools import partial

import numpy as np
from common import best_times, check, generator, publish, table
from studies.serial_designs import ALTERNATIVES, FAILURES, NULLS, pair

import xiarray as xa
from xiarray._data.pairs import read_pair
from xiarray._inference.row_order import warn_if_autocorrelated

SIZES = (200, 2000)


def warned(x, y):
    """The percentage of the samples for which a plain test warns."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for sample in zip(x, y, strict=True):
            xa.independence_test(*sample, statistic="chatterjee")
    return f"{100 * sum('autocorrelated' in str(w.message) for w in caught) / len(x):.1f}"


def rejected(test, x, y):
    return f"{100 * np.nanmean(test(x, y, axis=1).pvalue <= 0.05):.1f}"


def tests():
    rows = []
    for name, design in (NULLS | FAILURES | ALTERNATIVES).items():
        cells = []
        for n in SIZES:
            x, y = design(generator(name, n), (2000, n))
            plain = rejected(xa.independence_test, x[:400], y[:400])
            cells.append([rejected(xa.serial_test, x, y), plain, warned(x[:400], y[:400])])
        rows.append([name, *map(" / ".join, zip(*cells, strict=True))])
    header = ["design", "`serial_test`", "`independence_test`", "its warning"]
    publish("study.md", "serial", table(header, rows))


def lags():
    rng, at = generator("lags"), range(-5, 6)
    least = xa.serial_test(*NULLS["AR(1), 0.9"](rng, (2000, 200)), lags=at, axis=1).pvalue.min(
        axis=1
    )
    own = xa.serial_test(rng.normal(size=(2000, 200)), lags=range(1, 6), axis=1).pvalue.min(axis=1)
    text = (
        "At n = 200, and with the least p-value multiplied by their number, the lags from −5 to 5\n"
        f"reject {np.mean(11 * least <= 0.05):.1%} of unrelated AR(1) pairs with coefficient 0.9. "
        f"White noise against its\nown past, at lags 1 to 5, gives {np.mean(5 * own <= 0.05):.1%}."
    )
    publish("study.md", "lags", text)


def false_alarms():
    def sorted_by(key):
        return lambda x, y, third: [
            np.take_along_axis(a, np.argsort(key(x, y, third)), 1) for a in (x, y)
        ]

    cases = {
        "as drawn": lambda x, y, third: (x, y),
        "both cut to 2% events": lambda x, y, third: (x > 2.05, y > 2.15),
        "sorted by x": sorted_by(lambda x, y, third: x),
        "sorted by y, falling": sorted_by(lambda x, y, third: -y),
        "sorted by a third, related column": sorted_by(lambda x, y, third: third),
    }
    rows = []
    for name, change in cases.items():
        draws = (generator(name, n).normal(size=(3, 2000, n)) for n in (50, *SIZES))
        rows.append([name, *(warned(*change(x, x + 0.3 * e, x + f)) for x, e, f in draws)])
    header = ["rows", *(f"n = {n:,}" for n in (50, *SIZES))]
    publish("study.md", "false alarms", table(header, rows))


def cost():
    for name, process in {
        "independent rows": lambda e: e,
        "random walks": partial(np.cumsum, axis=1),
    }.items():
        (x,), (y,) = pair(process)(generator(name), (1, 1_000_000))
        (seconds,) = best_times(partial(warn_if_autocorrelated, read_pair(x, y)), seconds=1)
        check(f"ms for the look at {name}", 1e3 * seconds, most=1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    for part in (cost, tests, lags, false_alarms):
        part()
