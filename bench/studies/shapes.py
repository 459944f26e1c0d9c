"""The adaptive bandwidth on relations of many shapes. Writes tables of docs/study.md.

python bench studies/shapes [coverage] [smooth] [ranking]
"""

import sys
import warnings
from functools import partial

import numpy as np
from common import check, generator, publish, table
from scipy import stats
from studies.inference import CORRELATIONS, PREDICTORS, RESPONSES, cut_normal
from studies.shape_designs import CHOSEN_ON, DESIGNS, HELD_OUT, true_value

import xiarray as xa

SAMPLES = {100: 1000, 500: 1000, 5000: 400, 100_000: 100}
WIDTH = 2 * stats.norm.ppf(0.975)


def figures(name, n):
    """Coverage; the mean width over what the spread needs; RMSE over Chatterjee's."""
    design, truth = DESIGNS[name], true_value(name)
    x, y = design.draw(generator("shapes", name, n), (SAMPLES[n], n))
    varies = np.any(y != y[:, :1], axis=1)
    x, y, options = x[varies], y[varies], {"axis": 1, "nominal": design.nominal}
    estimate, low, high, _ = xa.confidence_interval(x, y, **options)
    # Chatterjee's coefficient of -y has the same population value.
    his = xa.xi_chatterjee(x, -1.0 * y, **options)
    errors = np.sqrt(np.mean((estimate - truth) ** 2) / np.mean((his - truth) ** 2))
    covered = 100 * np.mean((low <= truth) & (truth <= high))
    return covered, np.mean(high - low) / (WIDTH * estimate.std()), errors


def coverage():
    found = {name: np.array([figures(name, n) for n in SAMPLES]) for name in DESIGNS}
    header = ["y", "xi_plus", *(f"n = {n:,}" for n in SAMPLES)]
    for title, names in (("shapes", CHOSEN_ON), ("held-out shapes", HELD_OUT)):
        rows = [[name, f"{true_value(name):.3f}", *map(cell, found[name])] for name in names]
        publish("study.md", title, table(header, rows))
    everything = np.array(list(found.values()))
    noisy = everything[[true_value(name) < 1 for name in found]]
    check("designs that cover 85%, n = 100", np.mean(everything[:, 0, 0] >= 85), least=0.9)
    for column, n in list(enumerate(SAMPLES))[1:]:
        covered = everything[:, column, 0]
        check(f"designs that cover 90%, n = {n}", np.mean(covered >= 90), least=0.9)
        check(f"least coverage, n = {n}", covered.min(), least=80)
        check(f"most width, n = {n}", noisy[:, column, 1].max(), most=2)
        check(f"most RMSE, n = {n}", noisy[:, column, 2].max(), most=1.25)


def cell(found):
    covered, width, errors = found
    shown = f"{covered:.0f}" if round(covered) >= 90 else f"**{covered:.0f}**"
    return f"{shown} / {width:.1f} / {errors:.2f}"


def smooth():
    designs = {f"normal, r = {r}": xa.simulate.bivariate_normal(r) for r in CORRELATIONS}
    designs["r = 0.7, y in four levels"] = cut_normal(0.7, [-0.7, 0, 0.7])[0]
    designs["r = 0.7, 10% positives"] = cut_normal(0.7, [1.2816])[0]
    rows, sizes = [], (20, 50, 200, 1000, 10_000)
    for name, sampler in designs.items():
        rows.append([name])
        for n in sizes:
            x, y = sampler(generator("coverage", name, n), (2000, n))
            varies = np.any(y != y[:, :1], axis=1)
            interval = partial(xa.confidence_interval, x[varies], y[varies], axis=1)
            new, old = interval(), interval(adaptive=False)
            wider = np.mean(new.high - new.low) / np.mean(old.high - old.low) - 1
            kept = np.mean(new.estimate == old.estimate)
            rows[-1].append(f"{100 * kept:.1f} / {100 * wider:z.0f}")
    publish("study.md", "smooth", table(["data", *(f"n = {n:,}" for n in sizes)], rows))


def ranking():
    def pvalues(x, y):
        """Of `rank_predictors` and of `screen`, for each row of `x`."""
        ranked = xa.rank_predictors(x.T, y).sort_values("column")
        return ranked["pvalue"].to_numpy(), xa.screen(x.T, y).pvalue

    rows, sizes = [], (50, 200, 1000)
    for predictor in ("uniform", "five levels", "n/5 classes"):
        for response, draw in RESPONSES.items():
            rows.append([predictor.replace("classes", "levels"), response])
            for n in sizes:
                rng = generator("ranking", predictor, response, n)
                targets = (y for y in draw(rng, (20, n)) if np.any(y != y[0]))
                p = np.hstack(
                    [pvalues(PREDICTORS[predictor](rng, (500, n)), y)[0] for y in targets]
                )
                rows[-1].append(f"{100 * np.mean(p <= 0.05):.2f} / {100 * np.mean(p <= 0.01):.2f}")
    publish("study.md", "size of rankings", table(["x", "y", *(f"n = {n}" for n in sizes)], rows))

    shapes = {
        **{f"{slope} x + e": lambda x, a=slope: a * x for slope in (0.2, 0.3, 0.4, 0.6)},
        **{f"sin {k}πx + 2 e": lambda x, k=k: np.sin(k * np.pi * x) / 2 for k in (4, 8)},
        **{f"sin {k}πx + e": lambda x, k=k: np.sin(k * np.pi * x) for k in (16, 64)},
    }
    rows = []
    for name, shape in shapes.items():
        rng = generator("ranking", name)
        samples = zip(rng.uniform(size=(1000, 1, 500)), rng.normal(size=(1000, 500)), strict=True)
        found = np.array([pvalues(x, shape(x[0]) + e) for x, e in samples])[..., 0]
        rows.append([name, *(f"{power:.2f}" for power in np.mean(found <= 0.05, axis=0))])
    publish("study.md", "power of rankings", table(["y", "`rank_predictors`", "`screen`"], rows))


if __name__ == "__main__":
    # Among thousands of samples, a few seem autocorrelated or copied by chance.
    warnings.simplefilter("ignore", xa.AssumptionWarning)
    parts = {f.__name__: f for f in (coverage, smooth, ranking)}
    for part in sys.argv[1:] or parts:
        parts[part]()
