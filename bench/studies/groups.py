"""Rows in groups, by simulation. Writes docs/study.md and docs/performance.md.

Name some parts to run only those: tests, conditional, series, estimates, stock_tables, speed.
"""

import sys
import warnings
from functools import partial

import numpy as np
from common import best_times, check, duration, generator, machine, publish, table
from studies.group_designs import CHOSEN_ON, CONDITIONAL, HELD_OUT, STACKED, even

import xiarray as xa

DESIGNS = CHOSEN_ON | {f"**{name}**": design for name, design in HELD_OUT.items()}


def repeated(function, draw, rng, batches, samples, r=0.0):
    """The results of `function`, joined over `batches` that each have sizes of their own."""
    drawn = (draw(rng, samples, r) for _ in range(batches))
    return np.concatenate([function(x, y, groups=g, axis=1) for x, y, g in drawn], axis=-1)


def percent(flags, digits=1):
    return f"{100 * np.mean(flags):.{digits}f}"


def without_groups(function):
    return lambda x, y, groups, axis: function(x, y, axis=axis)


def tests():
    rows = []
    for name, design in DESIGNS.items():
        rng, test = generator("tests", name), xa.independence_test
        null = repeated(test, design.draw, rng, 100, 200)[1]
        power = repeated(test, design.draw, rng, 10, 100, 0.3)[1] <= 0.05
        plain = repeated(without_groups(test), design.draw, rng, 10, 30)[1] <= 0.05
        sizes = percent(null <= 0.05), percent(null <= 0.01), percent(null <= 0.001, 2)
        rows.append([name, percent(plain, 0), *sizes, percent(power, 0)])
    header = ["groups × rows; shares", "size without `groups`", "size at 5%", "1%", "0.1%", "power"]
    publish("study.md", "grouped tests", table(header, rows))


def conditional():
    def rejected(draw, rng, count, r):
        drawn = (draw(rng, r) for _ in range(count))
        found = [xa.conditional_test(x, y, given=z, groups=g).pvalue for x, y, z, g in drawn]
        return np.array(found)

    rows = []
    for name, draw in CONDITIONAL.items():
        rng = generator("conditional", name)
        null, power = rejected(draw, rng, 4000, 0.0), rejected(draw, rng, 400, 0.3) <= 0.05
        rows.append([name, percent(null <= 0.05), percent(null <= 0.001, 2), percent(power, 0)])
    header = ["groups × rows", "size at 5%", "0.1%", "power"]
    publish("study.md", "grouped conditional", table(header, rows))


def series():
    def own_past(x, y, groups, axis):
        noise = rng.normal(size=x.shape) + groups
        return xa.serial_test(noise, groups=groups, axis=axis)

    rows = []
    for name, draw in STACKED.items():
        rng = generator("series", name)
        runs = (
            repeated(without_groups(xa.serial_test), draw, rng, 4, 50),
            repeated(xa.serial_test, draw, rng, 40, 50),
            repeated(xa.serial_test, draw, rng, 8, 50, 0.1),
            repeated(own_past, draw, rng, 40, 50),
        )
        rows.append([name, *(percent(each[1] <= 0.05) for each in runs)])
    header = ["series × rows", "size without `groups`", "size", "power", "noise against its past"]
    publish("study.md", "stacked series", table(header, rows))


def estimates():
    rows = []
    for name, design in DESIGNS.items():
        rng, cells = generator("estimates", name), []
        plain = repeated(without_groups(xa.xi_debiased), design.draw, rng, 10, 30)
        for r in (0.0, 0.3, 0.6, 0.9):
            x, y, _ = design._replace(sizes=even(1_000_000, 1), carry_over=0).draw(rng, 1, r)
            truth = xa.xi_debiased(x[0], y[0]) if r else 0.0
            estimate, low, high, _ = repeated(xa.confidence_interval, design.draw, rng, 20, 30, r)
            covers = ((low <= truth) & (truth <= high))[~np.isnan(estimate)]
            cells.append(f"{np.nanmean(estimate) - truth:z.3f} / {percent(covers, 0)}")
        rows.append([name, f"{np.nanmean(plain):z.3f}", *cells])
    header = ["groups × rows; shares", "r = 0, without `groups`", "r = 0", "0.3", "0.6", "0.9"]
    publish("study.md", "grouped estimates", table(header, rows))


def bundled_tables():
    """Each table that is no time series and no panel, with the name of its usual response."""
    import statsmodels.api as sm
    from sklearn import datasets

    for name in ("breast_cancer", "diabetes", "digits", "iris", "linnerud", "wine"):
        bundle = getattr(datasets, f"load_{name}")(as_frame=True)
        yield name, bundle.frame, bundle.frame.columns[-1]
    names = "anes96 cancer ccard china_smoking committee cpunish engel fair heart modechoice"
    for name in f"{names} randhie scotland spector stackloss star98 statecrime strikes".split():
        bundle = getattr(sm.datasets, name).load_pandas()
        response = getattr(bundle, "endog_name", bundle.data.columns[0])
        yield name, bundle.data, response if isinstance(response, str) else response[0]


def stock_tables():
    def warns(function, *arguments):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            function(*arguments)
        return any("autocorrelated" in str(each.message) for each in caught)

    tables = list(bundled_tables())
    found = {
        "`screen` on the usual response": [
            name for name, data, y in tables if warns(xa.screen, data.drop(columns=y), data[y])
        ],
        "`pairwise_test`": [name for name, data, _ in tables if warns(xa.pairwise_test, data)],
    }
    rows = [[call, len(names), ", ".join(names)] for call, names in found.items()]
    publish("study.md", "stock tables", table(["call", f"warned, of {len(tables)}", "which"], rows))


def speed():
    from timings.screening import CELLS, GENES, counts, log_normalised

    rng, rows = generator("speed"), []
    genes, donor = log_normalised(counts(GENES)), rng.integers(30, size=CELLS)
    screen = partial(xa.screen, donor % 2 == 1, genes)
    plain, grouped = best_times(screen, partial(screen, groups=donor))
    check("a sparse screen with groups, over one without", grouped / plain, most=5)
    rows.append(
        ["`screen`, 20,000 cells by 2,000 sparse genes", *map(duration, (plain, grouped)), ""]
    )
    for function in (xa.independence_test, xa.xi_debiased):
        for n in (10_000, 100_000, 1_000_000):
            call = partial(function, *rng.normal(size=(2, n)))
            calls = (partial(call, groups=rng.integers(count, size=n)) for count in (30, n // 3))
            times = best_times(call, *calls, seconds=3)
            if function is xa.xi_debiased:
                check(f"xi_debiased with groups, n = {n:,}", max(times[1:]) / times[0], most=4)
            rows.append([f"`{function.__name__}`, {n:,} rows", *map(duration, times)])
    text = table(["call", "without `groups`", "30 groups", "groups of about 3"], rows)
    publish("performance.md", "groups", f"{text}\n\n{machine('numpy', 'numba')}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    parts = tests, conditional, series, estimates, stock_tables, speed
    for part in parts:
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
