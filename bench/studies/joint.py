"""Several predictors: size, intervals, comparisons and importance. Writes tables of the manual.

python bench studies/joint [size] [growth] [noise] [useless] [comparisons] [sensitivity] [speed]
"""

import sys
import warnings
from functools import partial

import numpy as np
from common import (
    best_times,
    check,
    duration,
    generator,
    machine,
    publish,
    scratch_bytes,
    table,
)
from studies.copy_designs import SAMPLERS
from studies.joint_designs import (
    CHOSEN_ON,
    FIRST,
    HELD_OUT,
    PAIRS,
    SIMULATORS,
    USELESS,
    friedman,
    total_effects,
)

import xiarray as xa


def intervals(name, design, n, count):
    rng, options = generator("joint", name, n), {"feature_axis": 1, "nominal": design.nominal}
    return np.array([xa.confidence_interval(*design.draw(rng, n), **options) for _ in range(count)])


def size():
    rows, figures = {}, {}
    for name, design in (CHOSEN_ON | HELD_OUT).items():
        truth, rng = max(design.truth(), 0), generator("plain", name)
        estimate, low, high, _ = intervals(name, design, 2000, 100).T
        plain = partial(xa.xi_debiased, feature_axis=1, nominal=design.nominal, adaptive=False)
        of_plain = np.mean([plain(*design.draw(rng, 2000)) for _ in range(20)]) - truth
        bias, above = estimate.mean() - truth, np.mean(low > truth)
        figures[name] = abs(bias), above, np.mean((low <= truth) & (truth <= high))
        rates = (f"{100 * rate:.0f}" for rate in figures[name][1:])
        numbers = f"{of_plain:z.3f}", f"{bias:z.3f}", f"{estimate.std():.3f}"
        rows[name] = [name, f"{truth:.3f}", *numbers, *rates, f"{np.mean(high - low):.3f}"]
    header = [
        "y; columns",
        "truth",
        "bias, plain",
        "bias",
        "sd",
        "too high, %",
        "covers, %",
        "width",
    ]
    for title, designs in (("joint size", CHOSEN_ON), ("held-out joint size", HELD_OUT)):
        publish("study.md", title, table(header, [rows[name] for name in designs]))
    bias, above, covers = np.transpose([figures[name] for name in FIRST | HELD_OUT])
    check("designs with a bias up to 0.03", np.mean(bias <= 0.03), least=0.75)
    check("the largest bias", bias.max(), most=0.07)
    check("the lower end above the truth", above.max(), most=0.05)
    check("designs that cover 85%", np.mean(covers >= 0.85), least=0.75)


def growth():
    designs, rows = FIRST | HELD_OUT, []
    # A real table has too few rows to draw more without copies.
    designs = {k: d for k, d in designs.items() if not k.startswith(("weather", "a survey"))}
    truths = [max(design.truth(), 0) for design in designs.values()]
    for n, count in ((100, 40), (500, 20), (2000, 10), (10_000, 4), (50_000, 1)):
        found = np.array([intervals(*each, n, count) for each in designs.items()]).T
        bias, low, high = np.abs(found[0].mean(axis=0) - truths), found[1], found[2]
        rates = np.mean(low > truths), np.mean((low <= truths) & (truths <= high))
        sizes = (f"{each:.3f}" for each in (np.median(bias), bias.max()))
        rows.append([f"{n:,}", count, *sizes, *(f"{100 * rate:.0f}" for rate in rates)])
    header = ["n", "samples of each", "median bias", "largest", "too high, %", "covers, %"]
    publish("study.md", "joint growth", table(header, rows))


def noise():
    def cell(n, columns):
        rng, count = generator("noise", n, columns), 300 if n <= 500 else 200
        x, y = rng.normal(size=(count, n, columns)), rng.normal(size=(count, n))
        found = xa.confidence_interval(x, y, axis=1, feature_axis=2)
        check(f"noise, n = {n}, {columns} columns", abs(found.estimate.mean()), most=0.02)
        excluded = 100 * np.mean(found.low > 0)
        check("its intervals above 0, %", excluded, most=5)
        return f"{found.estimate.mean():z.3f} ± {found.estimate.std():.3f}; {excluded:.0f}%"

    widths = 2, 5, 10
    rows = [[f"{n:,}", *(cell(n, k) for k in widths)] for n in (100, 200, 500, 2000)]
    publish("study.md", "joint noise", table(["n", *(f"{k} columns" for k in widths)], rows))


def useless():
    rows = []
    for name, design in USELESS.items():
        rng, found = generator("useless", name), []
        for _ in range(40):
            x, y, given = design(rng, 2000)
            plain = xa.xi_conditional(x, y, given=given, adaptive=False)
            found.append((plain, *xa.confidence_interval(x, y, given=given)[:2]))
        plain, estimate, low = np.transpose(found)
        check(name, np.nanmax(np.abs(estimate)), most=0.05)
        numbers = (
            f"{each:z.3f}" for each in (plain.mean(), np.nanmean(estimate), np.nanmax(estimate))
        )
        rows.append([name, *numbers, int(np.sum(low > 0))])
    header = ["x; y; given", "plain", "mean", "largest", "intervals above 0"]
    publish("study.md", "useless columns", table(header, rows))


def comparisons():
    rows = []
    for name, (draw, count, is_equal) in PAIRS.items():
        rng = generator("comparisons", name)
        found = np.array([xa.compare_predictors(*draw(rng)) for _ in range(count)])
        difference, _, _, error, pvalue = found.T
        rate = np.mean(pvalue <= 0.05)
        check(name, rate, **({"most": 0.075} if is_equal else {"least": 0.8}))
        numbers = (f"{each:z.4f}" for each in (difference.mean(), difference.std(), error.mean()))
        rows.append([name, f"{count:,}", *numbers, f"{100 * rate:.1f}"])
    header = ["the two predictors", "samples", "difference", "sd", "standard error", "rejected, %"]
    publish("study.md", "comparisons", table(header, rows))


def sensitivity():
    def cell(name, function, inputs, truth, points):
        rng, found = generator("sensitivity", name, points), []
        for _ in range(10):
            u = (SAMPLERS["chosen"] | SAMPLERS["held out"])[points](rng, 1024, inputs)
            found.append(xa.importance(u, function(u.T)).sort_values("column"))
        alone, found = (np.array([each[name] for each in found]) for name in ("alone", "unique"))
        apart = truth[:, None] >= truth + 0.05
        ordered = sum(np.all((each[:, None] > each)[apart]) for each in found)
        unused = np.abs([alone, found])[..., truth < 0.015].max()
        check(f"{name}, {points}: in order", ordered, least=len(found))
        check(f"{name}, {points}: unused", unused, most=0.03)
        return f"{ordered}; {unused:.3f}; {np.abs(found - truth).max():.3f}"

    samplers, rows = ("independent draws", "Latin hypercube", "Sobol'"), []
    for name, (function, inputs) in SIMULATORS.items():
        truth = total_effects(function, inputs)
        cells = (cell(name, function, inputs, truth, points) for points in samplers)
        rows.append([name, ", ".join(f"{each:z.2f}" for each in truth), *cells])
    publish("study.md", "sensitivity", table(["function", "total effects", *samplers], rows))


def by_forest(x, y):
    from sklearn.ensemble import RandomForestRegressor
    from sklearn.inspection import permutation_importance

    forest = RandomForestRegressor(n_jobs=-1, random_state=0).fit(x, y)
    return permutation_importance(forest, x, y, random_state=0)


def speed():
    rows = []
    for n, limit in ((500, None), (2000, 0.5), (10_000, None), (100_000, 10), (1_000_000, None)):
        rng = generator("speed", n)
        x = rng.uniform(size=(n, 10))
        y = friedman(x.T) + rng.normal(size=n)
        calls = [partial(xa.xi_debiased, x, y, feature_axis=1)]
        if n <= 100_000:
            calls += [partial(function, x, y) for function in (xa.importance, by_forest)]
        times = [best_times(call, seconds=2, least=1)[0] for call in calls]
        memory = f"{scratch_bytes(calls[0]) / 1e6:,.0f} MB"
        rows.append([f"{n:,}", duration(times[0]), memory, *map(duration, times[1:]), "", ""][:5])
        if limit:
            check(f"a joint score, n = {n:,}", times[0], most=limit)
    header = ["n", "a joint score", "its scratch", "`importance`", "a forest's permutations"]
    publish("performance.md", "joint", f"{table(header, rows)}\n\n{machine('scikit-learn')}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {f.__name__: f for f in (size, growth, noise, useless, comparisons, sensitivity, speed)}
    for part in sys.argv[1:] or parts:
        parts[part]()
