"""The estimate on copies, joins and designs, and in very few rows. Writes tables of docs/study.md.

python bench studies/copies [copies] [real] [designs] [readings] [pvalues] [few_rows]
"""

import sys
import warnings
from functools import partial

import numpy as np
from common import check, flights_table, generator, publish, table
from scipy import stats
from studies.copy_designs import CHOSEN_ON, FUNCTIONS, HELD_OUT, SAMPLERS, first_order, linear

import xiarray as xa


def with_warning(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always", xa.AssumptionWarning)
        return function(*arguments, **options), bool(given)


def copies():
    def figures(name, design):
        rng, found = generator("copies", name), []
        estimate = partial(xa.xi_debiased, nominal=design.design.nominal)
        for _ in range(20 if design.n > 10_000 else 300):
            rows, distinct = design.draw(rng)
            fixed = estimate(*rows, adaptive=False)
            found.append((estimate(*distinct), fixed, *with_warning(estimate, *rows)))
        distinct, fixed, value, warned = np.mean(found, axis=0)
        check(name, abs(value - distinct), most=0.03)
        return [name, f"{distinct:z.3f}", f"{value:z.3f}", f"{fixed:z.3f}", f"{100 * warned:.0f}"]

    header = ["rows", "distinct rows", "all rows", "`adaptive=False`", "warned, %"]
    for title, designs in (("copies", CHOSEN_ON), ("held-out copies", HELD_OUT)):
        publish("study.md", title, table(header, [figures(*each) for each in designs.items()]))


def real():
    from sklearn import datasets

    diabetes = datasets.load_diabetes(as_frame=True, scaled=False).frame
    cancer, wine = (
        f(as_frame=True).frame for f in (datasets.load_breast_cancer, datasets.load_wine)
    )
    flights = flights_table()[["dep_delay", "distance", "air_time", "sched_dep_time", "arr_delay"]]
    tables = {
        "diabetes": (diabetes, False),
        "breast cancer": (cancer, False),
        "wine": (wine, True),
        "2,000 flights": (flights.dropna().sample(2000, random_state=0), False),
    }
    rows = []
    for name, (frame, nominal) in tables.items():
        *x, y = frame.to_numpy(float).T
        x, rng = np.array(x), generator("real", name)
        estimate = partial(xa.xi_debiased, axis=1, nominal=nominal)
        drawn = [estimate(x[:, k], y[k]) for k in rng.integers(len(y), size=(300, len(y)))]
        off = np.mean(drawn, axis=0) - estimate(x, y)
        check(f"bootstrap of {name}", abs(off).max(), most=0.02)
        within = f"{np.sum(abs(off) <= 0.02)} of {len(off)}"
        rows.append([name, len(y), within, f"{off.min():z.3f} to {off.max():z.3f}"])
    header = ["data", "rows", "columns within 0.02", "the bootstrap's mean, less the estimate"]
    publish("study.md", "bootstraps", table(header, rows))


def designs():
    def share_too_high(name, sampler, n, functions):
        rng, errors = generator("designs", name, n), []
        for function, inputs in functions.values():
            points = np.array([sampler(rng, n, inputs).T for _ in range(50)])
            y = function(points.swapaxes(0, 1))[:, None]
            errors.append(xa.xi_debiased(points, y, axis=2) - first_order(function, inputs))
        return 100 * np.mean(np.hstack(errors) > 0.05)

    rows, sizes = [], (256, 1024, 4096, 16_384)
    for name, sampler in (SAMPLERS["chosen"] | SAMPLERS["held out"]).items():
        shares = [[share_too_high(name, sampler, n, f) for f in FUNCTIONS.values()] for n in sizes]
        check(name, np.mean(shares), most=2)
        rows.append([name, *(f"{chosen:.1f} / {held_out:.1f}" for chosen, held_out in shares)])
    publish("study.md", "designs", table(["points", *(f"n = {n:,}" for n in sizes)], rows))


def readings():
    rows, sizes = [], (30, 100, 1000, 10_000)
    predictors = {"continuous": 9, "rounded to 0.01": 2, "rounded to 0.1": 1}
    for name, digits in predictors.items():
        rows.append([name])
        for n in sizes:
            rng, warned = generator("readings", name, n), []
            for r in (0, 0.5, 0.9):
                for x, y in zip(*linear(r).draw(rng, (500, n)), strict=True):
                    responses = y, y > np.median(y)
                    warned += [
                        with_warning(xa.xi_debiased, x.round(digits), v)[1] for v in responses
                    ]
            check(f"warnings, {name}, n = {n}", 100 * np.mean(warned), most=1)
            rows[-1].append(f"{100 * np.mean(warned):.2f}")
    publish("study.md", "false readings", table(["x", *(f"n = {n:,}" for n in sizes)], rows))


def pvalues():
    rows, copied = [], CHOSEN_ON | HELD_OUT
    for name, design in copied.items():
        if "noise" in name or "binary" in name:
            rng, found = generator("p-values", name), []
            for _ in range(40):
                # Each column is drawn apart from the target, and shares only the copies with it.
                chosen = design.rows(rng, design.n)
                x, y = design.design.draw(rng, (51, design.n))
                y = y[0, chosen] + design.fresh * rng.normal(size=len(chosen))
                x = x[1:, chosen].T + design.jitter * rng.normal(size=(len(chosen), 50))
                options = {"nominal": design.design.nominal}
                ranked = xa.rank_predictors(x, y, **options)["pvalue"]
                found.append([ranked, xa.screen(x, y, **options).pvalue])
            rates = 100 * np.mean(np.array(found)[..., None] <= [0.05, 0.01], axis=(0, 2))
            rows.append([name, *(f"{five:.1f} / {one:.1f}" for five, one in rates)])
    publish("study.md", "size on copies", table(["rows", "`rank_predictors`", "`screen`"], rows))


def few_rows():
    rows, sizes = [], (5, 8, 12, 20)
    cases = {
        "default": lambda x, y: (x, y, {}),
        "binary y": lambda x, y: (x, y > 0, {}),
        "three classes of x": lambda x, y: (stats.norm.cdf(x) // (1 / 3), y, {"categorical": True}),
        '`"chatterjee"`': lambda x, y: (x, y, {"statistic": "chatterjee", "rng": 0}),
    }
    for name, case in cases.items():
        rows.append([name])
        for n in sizes:
            x, y, options = case(*generator("few rows", name, n).normal(size=(2, 10_000, n)))
            low = xa.confidence_interval(x, y, axis=1, **options).low
            rows[-1].append(f"{100 * np.mean(low[~np.isnan(low)] > 0):.1f}")
    publish("study.md", "few rows", table(["interval", *(f"n = {n}" for n in sizes)], rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", xa.XiarrayWarning)
    parts = {f.__name__: f for f in (copies, real, designs, readings, pvalues, few_rows)}
    for part in sys.argv[1:] or parts:
        parts[part]()
