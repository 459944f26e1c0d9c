"""Size, power, accuracy and coverage by simulation. Writes the tables of docs/study.md.

python bench studies/inference [size] [multiscale] [power] [accuracy] [coverage] [conditional]
"""

import sys
import warnings
from functools import partial

import numpy as np
from common import generator, publish, table
from scipy import stats

import xiarray as xa

SIZES = (50, 200, 1000)
CORRELATIONS = (-0.9, 0, 0.5, 0.8)
PREDICTORS = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "uniform": lambda rng, shape: rng.uniform(size=shape),
    "log-normal": lambda rng, shape: rng.lognormal(size=shape),
    "five levels": lambda rng, shape: rng.integers(5, size=shape),
    "n/5 classes": lambda rng, shape: rng.integers(shape[-1] // 5, size=shape),
    "Cauchy": lambda rng, shape: rng.standard_cauchy(shape),
}
RESPONSES = {
    "continuous": lambda rng, shape: rng.normal(size=shape),
    "count": lambda rng, shape: rng.poisson(2, shape),
    "binary": lambda rng, shape: rng.uniform(size=shape) < 0.5,
    "rare binary": lambda rng, shape: rng.uniform(size=shape) < 0.05,
}
SHAPES = {
    "0.5 x + e": lambda x, e, sign: 0.5 * x + e,
    "x² + e": lambda x, e, sign: x**2 + e,
    "0.6 sin(2πx) + e": lambda x, e, sign: 0.6 * np.sin(2 * np.pi * x) + e,
    "0.8 sin(4πx) + e": lambda x, e, sign: 0.8 * np.sin(4 * np.pi * x) + e,
    "sin(8πx) + e": lambda x, e, sign: np.sin(8 * np.pi * x) + e,
    "0.5 sign(sin(1.5πx)) + e": lambda x, e, sign: 0.5 * np.sign(np.sin(1.5 * np.pi * x)) + e,
    "(abs(x) + 0.1) e": lambda x, e, sign: (np.abs(x) + 0.1) * e,
    "±√(1 − x²) + 0.25 e": lambda x, e, sign: sign * np.sqrt(1 - x**2) + 0.25 * e,
}


def size_cell(statistic, predictor, response, n):
    ordinary = predictor != "Cauchy" and response != "rare binary"
    rng, shape = generator(statistic, predictor, response, n), (10_000 if ordinary else 4_000, n)
    x, y = PREDICTORS[predictor](rng, shape), RESPONSES[response](rng, shape)
    options = {"categorical": True} if "classes" in predictor and statistic != "chatterjee" else {}
    pvalues = xa.independence_test(x, y, statistic=statistic, axis=1, **options).pvalue
    five, one = (100 * np.mean(pvalues[~np.isnan(pvalues)] <= level) for level in (0.05, 0.01))
    cell = f"{five:.2f} / {one:.2f}"
    return cell if 3.5 <= five <= 6 and one <= 1.5 else f"**{cell}**"


def size_table(statistic, predictors):
    rows = [
        [label, response, *(size_cell(statistic, predictor, response, n) for n in SIZES)]
        for label, predictor in predictors.items()
        for response in RESPONSES
    ]
    header = ["x", "y", *(f"n = {n}" for n in SIZES)]
    publish("study.md", f"size of {statistic}", table(header, rows))


# A test on ranks cannot tell one continuous distribution of x from another.
RANKED = {"continuous": "uniform", "five levels": "five levels"}


def size():
    size_table("xi_plus", {name: name for name in PREDICTORS})
    size_table("chatterjee", {**RANKED, "n/5 levels": "n/5 classes"})


def multiscale():
    size_table("multiscale", RANKED)


def power():
    import dcor

    def distance_correlations(x, y):
        return np.array(
            [dcor.distance_correlation(*pair, method="naive") for pair in zip(x, y, strict=True)]
        )

    tests = [{"statistic": "chatterjee"}, {"rank_x": True}, {"statistic": "multiscale"}]
    powers = []
    for name, shape in SHAPES.items():
        rng = generator("power", name)
        x, e = rng.uniform(-1, 1, (2000, 100)), rng.normal(size=(2000, 100))
        y = shape(x, e, rng.choice([-1, 1], x.shape))
        row = [np.mean(xa.independence_test(x, y, axis=1, **test).pvalue <= 0.05) for test in tests]
        null = [distance_correlations(x, rng.permuted(y, axis=1)) for _ in range(3)]
        row.insert(1, np.mean(distance_correlations(x, y) > np.quantile(null, 0.95)))
        powers.append(row)
    named = zip([*SHAPES, "mean"], [*powers, np.mean(powers, axis=0)], strict=True)
    header = ["y", "Chatterjee", "distance correlation", "xi_plus on ranks", "multiscale"]
    publish("study.md", "power", table(header, [[k, *(f"{p:.2f}" for p in v)] for k, v in named]))


def accuracy():
    rows = []
    for r in CORRELATIONS:
        for n in (20, 50, 200, 500, 1000):
            x, y = xa.simulate.bivariate_normal(r)(generator("accuracy", r, n), (2000, n))
            truth = xa.theory.gaussian_xi(r)
            ours, his = (f(x, y, axis=1) - truth for f in (xa.xi_debiased, xa.xi_chatterjee))
            figures = ours.mean(), np.sqrt(np.mean(ours**2)), np.sqrt(np.mean(his**2))
            rows.append([r, n, *(f"{figure:z.4f}" for figure in figures)])
    header = ["r", "n", "bias of `xi_debiased`", "its RMSE", "RMSE of `xi_chatterjee`"]
    publish("study.md", "accuracy", table(header, rows))


def cut_normal(r, cuts):
    """A sampler whose y is a normal cut into levels, and its xi_plus."""
    grid = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    cdf = stats.norm.cdf((np.array([-np.inf, *cuts, np.inf]) - r * grid) / np.sqrt(1 - r * r))

    def sampler(rng, shape):
        x, y = xa.simulate.bivariate_normal(r)(rng, shape)
        return x, np.digitize(y, cuts)

    return sampler, xa.theory.table_xi_plus(np.diff(cdf))


def shifted_classes(shift, count):
    cdf = stats.norm.cdf(np.linspace(-8, 12, 40_000) - shift * np.arange(count)[:, None])
    return xa.simulate.shifted_classes(shift, count), xa.theory.table_xi_plus(np.diff(cdf))


def coverage():
    normal = {
        f"normal, r = {r}": (xa.simulate.bivariate_normal(r), xa.theory.gaussian_xi(r))
        for r in CORRELATIONS
    }
    tied = {
        "r = 0.7, y in four levels": cut_normal(0.7, [-0.7, 0, 0.7]),
        "r = 0.7, 10% positives": cut_normal(0.7, [1.2816]),
    }
    classes = {
        "3 classes, 1 sd apart": shifted_classes(1.0, 3),
        "2 classes, 0.3 sd apart": shifted_classes(0.3, 2),
    }
    studies = [
        ("debiased", normal | tied, None),
        ("debiased", classes, True),
        ("xi_plus", classes, True),
        ("chatterjee", normal, None),
    ]
    rows, sizes = [], (20, *SIZES)
    for statistic, designs, categorical in studies:
        interval = partial(
            xa.confidence_interval, statistic=statistic, categorical=categorical, rng=0
        )
        for name, (sampler, truth) in designs.items():
            rows.append([f'`"{statistic}"`', name])
            for n in sizes:
                result = interval(*sampler(generator("coverage", name, n), (2000, n)), axis=1)
                covered = ((result.low <= truth) & (truth <= result.high))[~np.isnan(result.low)]
                share = 100 * covered.mean()
                cell = f"{share:.1f}" if 92 <= share <= 97 else f"**{share:.1f}**"
                if truth == 0:
                    unclipped = (
                        abs(result.estimate) <= stats.norm.ppf(0.975) * result.standard_error
                    )
                    cell += f" ({100 * unclipped.mean():.1f})"
                rows[-1].append(cell)
    header = ["statistic", "data", *(f"n = {n}" for n in sizes)]
    publish("study.md", "coverage", table(header, rows))


def conditional():
    estimators = (xa.xi_conditional, partial(xa.xi_conditional, estimator="plugin"), xa.codec)
    rows = []
    for slope, noise in ((0, 1), (1, 1), (1, 0.3)):
        total = 1 + slope**2 + noise**2
        full, known = xa.theory.gaussian_xi(np.sqrt(np.array([1 + slope**2, 1]) / total))
        truth = (full - known) / (1 - known)
        samples = generator("conditional", slope, noise).normal(size=(200, 3, 1000))
        values = [
            [f(x, z + slope * x + noise * e, given=z, rng=0) for f in estimators]
            for z, x, e in samples
        ]
        errors = np.sqrt(np.mean((np.array(values) - truth) ** 2, axis=0))
        rows.append([slope, noise, *(f"{figure:.3f}" for figure in (truth, *errors))])
    header = ["b", "s", "true value", '`"brier"`', '`"plugin"`', "`codec`"]
    publish("study.md", "conditional accuracy", table(header, rows))

    found = 0
    for seed in range(20):
        x = np.random.default_rng(seed).normal(size=(5000, 100))
        y = x[:, 0] * x[:, 1] + np.sin(x[:, 0] * x[:, 2])
        found += sorted(xa.foci(x, y, rng=seed).selected.tolist()) == [0, 1, 2]
    publish("study.md", "selection", f"`foci` chose exactly those three in {found} of 20 seeds.")


if __name__ == "__main__":
    # Heavy tails and all-negative samples are part of the design.
    warnings.simplefilter("ignore", RuntimeWarning)
    parts = {f.__name__: f for f in (size, multiscale, power, accuracy, coverage, conditional)}
    for part in sys.argv[1:] or parts:
        parts[part]()
