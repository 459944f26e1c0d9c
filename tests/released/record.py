"""What a release offers, computes and stores. test_released.py holds today's code to the record.

To record a release, put its checkout first on the path and name it:

    PYTHONPATH=checkout python tests/released/record.py 8c95a0f
"""

import enum
import inspect
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LinearRegression

import xiarray as xa

FOLDER = Path(__file__).parent

if __name__ == "__main__":
    # Else pandas stores labels through pyarrow, and the record opens only where that is installed.
    pd.set_option("mode.string_storage", "python")


def scrambled(n, multiplier):
    """Distinct numbers in (-1, 1) that look random, and depend on no library's generator."""
    return np.array([pow(multiplier, k + 3, 2**31 - 1) for k in range(n)]) / 2**30 - 1


LONG_X, LONG_NOISE, LONG_OTHER = (scrambled(1500, m) for m in (16807, 48271, 69621))
LONG_Y = np.cos(3 * LONG_X) + LONG_NOISE
WAVE, GROUPS = np.sin(60 * LONG_X) + 0.1 * LONG_NOISE, np.arange(1500) // 30
A, B, C = LONG_X[:80], LONG_NOISE[:80], LONG_OTHER[:80]
Y = A * A + 0.5 * B + 0.2 * C
LEVELS, GAPPY = np.floor(2 * A), np.where(C > 0.8, np.nan, A)
TABLE = np.column_stack([A, B, C])
FRAME = pd.DataFrame({"a": A, "b": B, "c": C})
COUNTS = [[3, 2, 1], [2, 1, 1]]
KINDS = np.array(["low", "middle", "high"])[np.digitize(Y, [0.1, 0.6])]
LONG_KINDS = np.digitize(LONG_Y, [-0.5, 0.2, 0.9])
MIXED = FRAME.assign(kind=KINDS, y=Y)


def _configured():
    with xa.config(memory=2**16, workers=1, max_pairs=None):
        return xa.xi_plus(A, Y)


def drawn(sampler):
    return sampler(np.random.default_rng(0), (3,))


def plotted(ax):
    import matplotlib.pyplot as plt

    plt.close(ax.figure)
    return ax


def _selection(selector):
    return selector.selected_, selector.scores_


def _permuted(**options):
    return xa.independence_test(C, Y, method="permutation", n_resamples=199, rng=0, **options)


def _marks(ax):
    return np.concatenate([np.ravel(line.get_xydata()) for line in plotted(ax).lines])


def _numbers(ranking):
    return ranking.set_index("column").drop(columns="note").fillna(-1.0)


# For each public function, calls that between them use the options of the first release.
_FIRST_CALLS = {
    "xi_plus": lambda: [
        xa.xi_plus(A, Y),
        xa.xi_plus(LONG_X, LONG_Y, method="fast"),
        xa.xi_plus(GAPPY, Y, kernel="biweight", bandwidth=0.3, rank_x=True, nan_policy="omit"),
        xa.xi_plus(LEVELS, Y, categorical=True),
        xa.xi_plus(TABLE, Y, feature_axis=1, method="exact"),
        xa.xi_plus(TABLE.T, Y, axis=1, keepdims=True),
        xa.xi_plus(FRAME, Y),
    ],
    "xi_chatterjee": lambda: [
        xa.xi_chatterjee(A, Y),
        xa.xi_chatterjee(LEVELS, Y, normalize=True),
        xa.xi_chatterjee(LEVELS.astype(str), Y),
        xa.xi_chatterjee(LEVELS, Y, ties="stable"),
        xa.xi_chatterjee(LEVELS, Y, ties="random", rng=0),
    ],
    "xi_debiased": lambda: [
        xa.xi_debiased(A, Y),
        xa.xi_debiased(LONG_X, LONG_Y, method="fast"),
        xa.xi_debiased(LEVELS, Y, categorical=True),
        xa.xi_debiased(TABLE, Y, feature_axis=1),
    ],
    "xi_general": lambda: [
        xa.xi_general(A, Y, k=2, l=1, r=1, s=0.5),
        xa.xi_general(LEVELS, Y, l=1, categorical=True),
    ],
    "mv_index": lambda: [xa.mv_index(LEVELS, Y)],
    "xi_conditional": lambda: [
        xa.xi_conditional(A, Y, given=B),
        xa.xi_conditional(A, Y, given=B > 0, estimator="plugin"),
        xa.xi_conditional(B, Y, given=A > 0, learner=LinearRegression(), n_thresholds=5, rng=0),
    ],
    "codec": lambda: [
        xa.codec(A, Y, given=B, n_neighbors=2),
        xa.codec(TABLE[:, :2], np.column_stack([Y, C])),
        xa.codec(LEVELS, Y, rng=0),
    ],
    "conditional_cdf": lambda: [xa.conditional_cdf(A, Y, at=[-0.5, 0.2], thresholds=[0, 0.4])],
    "independence_test": lambda: [
        xa.independence_test(A, Y),
        xa.independence_test(LONG_X, LONG_OTHER, rank_x=True),
        xa.independence_test(LEVELS, Y, categorical=True),
        xa.independence_test(A, Y, statistic="chatterjee", normalize=True),
        xa.independence_test(LEVELS, Y, statistic="chatterjee"),
        xa.independence_test(A, Y, statistic="multiscale", kernel="triangular"),
        *(_permuted(statistic=name) for name in ("xi_plus", "chatterjee", "multiscale")),
        _permuted(statistic="general", l=1),
    ],
    "confidence_interval": lambda: [
        xa.confidence_interval(B, Y, confidence_level=0.9),
        xa.confidence_interval(LEVELS, Y, categorical=True),
        xa.confidence_interval(LEVELS, Y, statistic="xi_plus", categorical=True),
        xa.confidence_interval(B, Y, statistic="chatterjee", rng=0),
    ],
    "pairwise": lambda: [
        xa.pairwise(TABLE, symmetric=True),
        xa.pairwise(FRAME, Y, statistic="xi_plus"),
        xa.pairwise(TABLE, Y, statistic="debiased"),
    ],
    "pairwise_test": lambda: [xa.pairwise_test(np.column_stack([GAPPY, B]), Y)],
    "screen": lambda: [xa.screen(TABLE, Y), xa.screen(Y, FRAME, statistic="chatterjee", fdr=0.2)],
    "foci": lambda: [xa.foci(TABLE, Y), xa.foci(TABLE, Y, start=[2], stop=False, max_features=2)],
    "config": lambda: [_configured()],
    "theory.gaussian_xi": lambda: [xa.theory.gaussian_xi([0.5, -0.9])],
    "theory.gaussian_spearman": lambda: [xa.theory.gaussian_spearman(0.5)],
    "theory.gaussian_kendall": lambda: [xa.theory.gaussian_kendall(0.5)],
    "theory.table_xi_plus": lambda: [xa.theory.table_xi_plus(COUNTS)],
    "theory.table_xi": lambda: [xa.theory.table_xi(COUNTS)],
    "theory.table_xi_general": lambda: [xa.theory.table_xi_general(COUNTS, k=2, l=1, r=1, s=1)],
    "theory.table_xi_conditional": lambda: [xa.theory.table_xi_conditional([COUNTS, np.eye(2, 3)])],
    "theory.null_sf": lambda: [xa.theory.null_sf([0.5, 40], 3)],
    "theory.null_isf": lambda: [xa.theory.null_isf(0.01, 4)],
    "theory.local_power": lambda: [xa.theory.local_power(1.25, 0.5, 0.01)],
    "simulate.monte_carlo": lambda: [
        xa.simulate.monte_carlo(xa.xi_plus, xa.simulate.bivariate_normal(0.5), 30, 4, rng=0)
    ],
    "simulate.MonteCarlo": lambda: [xa.simulate.MonteCarlo(A[:2], 1.0, 2.0, mc_se=3.0)],
    "simulate.bivariate_normal": lambda: [drawn(xa.simulate.bivariate_normal(0.5))],
    "simulate.shifted_classes": lambda: [drawn(xa.simulate.shifted_classes(1.5, 3))],
    "simulate.noisy_function": lambda: [drawn(xa.simulate.noisy_function(np.square, 0.1))],
    "sklearn.xi_regression": lambda: [xa.sklearn.xi_regression(TABLE, Y)],
    "sklearn.xi_classif": lambda: [xa.sklearn.xi_classif(TABLE, np.floor(2 * Y).clip(0, 1))],
    "sklearn.FOCISelector": lambda: [_selection(xa.sklearn.FOCISelector(2).fit(TABLE, Y))],
    "plot.matrix": lambda: [plotted(xa.plot.matrix(xa.pairwise(FRAME))).images[0].get_array()],
    "plot.dependence": lambda: [
        plotted(xa.plot.dependence(A > 0, Y, quantiles=[0.5])).lines[0].get_ydata()
    ],
}
# The same for the functions and options that the second release added.
_SECOND_CALLS = {
    "xi_plus": lambda: [
        xa.xi_plus(A, KINDS),
        xa.xi_plus(LONG_X, LONG_KINDS, nominal=True, method="fast", progress=False),
        xa.xi_plus(LONG_X, LONG_Y, method="binned"),
        xa.xi_plus(LEVELS, KINDS, categorical=True),
    ],
    "xi_chatterjee": lambda: [xa.xi_chatterjee(A, KINDS), xa.xi_chatterjee(LEVELS, KINDS)],
    "xi_debiased": lambda: [
        xa.xi_debiased(A, KINDS),
        xa.xi_debiased(LONG_X, LONG_KINDS, nominal=True, method="fast"),
        xa.xi_debiased(LONG_X, LONG_Y, method="binned"),
        xa.xi_debiased(LEVELS, KINDS, categorical=True),
    ],
    "xi_conditional": lambda: [
        xa.xi_conditional(A, KINDS, given=B),
        xa.xi_conditional(LONG_X, LONG_Y, given=LONG_OTHER, method="binned"),
    ],
    "codec": lambda: [xa.codec(LEVELS, Y, ties="average"), xa.codec(A, KINDS, given=B)],
    "independence_test": lambda: [
        xa.independence_test(A, Y, log=True),
        *(xa.independence_test(A, KINDS, statistic=s) for s in ("xi_plus", "chatterjee")),
        xa.independence_test(A, KINDS, statistic="multiscale"),
        xa.independence_test(A, Y > 1.2),
    ],
    "conditional_test": lambda: [
        xa.conditional_test(A, Y, given=B),
        xa.conditional_test(
            C, KINDS, given=np.column_stack([LEVELS, B]), categorical=[0], log=True
        ),
    ],
    "serial_test": lambda: [xa.serial_test(A, Y, lags=[0, 1]), xa.serial_test(KINDS, log=True)],
    "confidence_interval": lambda: [
        xa.confidence_interval(A, KINDS),
        xa.confidence_interval(LEVELS, KINDS, statistic="xi_plus", categorical=True),
        xa.confidence_interval(LONG_OTHER, LONG_Y, method="binned"),
    ],
    "pairwise_test": lambda: [xa.pairwise_test(TABLE, Y, statistic="serial", lags=1, log=True)],
    "screen": lambda: [xa.screen(TABLE[:, ::2], Y, given=B, log=True), xa.screen(TABLE, KINDS)],
    "foci": lambda: [xa.foci(TABLE, Y, alpha=0.05), xa.foci(TABLE, KINDS, ties="average")],
    "rank_predictors": lambda: [
        _numbers(xa.rank_predictors(MIXED, "y", confidence_level=0.9, fdr=0.01)),
        _numbers(xa.rank_predictors(FRAME, KINDS, given="b")),
    ],
    "sklearn.FOCISelector": lambda: [
        _selection(xa.sklearn.FOCISelector(alpha=0.05, ties="average").fit(TABLE, KINDS))
    ],
    "plot.lags": lambda: [_marks(xa.plot.lags(A, Y, lags=[0, 2], alpha=0.1))],
    "plot.predictors": lambda: [_marks(xa.plot.predictors(xa.rank_predictors(FRAME, Y), top=2))],
}
# And for those that the third added.
_THIRD_CALLS = {
    "xi_debiased": lambda: [
        xa.xi_debiased(LONG_X, WAVE),
        xa.xi_debiased(LONG_X, WAVE, adaptive=False),
        xa.xi_debiased(LONG_X, LONG_Y, groups=GROUPS),
    ],
    "independence_test": lambda: [xa.independence_test(LONG_OTHER, LONG_Y, groups=GROUPS)],
    "conditional_test": lambda: [xa.conditional_test(WAVE, LONG_Y, given=LONG_X, groups=GROUPS)],
    "serial_test": lambda: [xa.serial_test(LONG_OTHER, LONG_Y, lags=1, groups=GROUPS)],
    "confidence_interval": lambda: [
        xa.confidence_interval(LONG_X, WAVE),
        xa.confidence_interval(LONG_X, LONG_Y, groups=GROUPS),
    ],
    "foci": lambda: [xa.foci(TABLE, Y, standardize="rank")],
}
# Oldest first. A release is recorded with its own calls and with those of the earlier ones.
RELEASES = {"b1cf353": _FIRST_CALLS, "8c95a0f": _SECOND_CALLS, "93a599b": _THIRD_CALLS}


def results_of(name, release):
    """The results of all the calls of one function that `release` could make."""
    known = list(RELEASES.values())[: list(RELEASES).index(release) + 1]
    return [result for calls in known if name in calls for result in calls[name]()]


def stored():
    """One of each kind of thing that a user might pickle."""
    sampler = xa.simulate.bivariate_normal(0.5)
    selector = xa.sklearn.FOCISelector(alpha=0.05, ties="average", nominal=True)
    return {
        "results": {
            "independence_test": xa.independence_test(A, Y),
            "independence_test of a frame": xa.independence_test(FRAME, Y),
            "confidence_interval": xa.confidence_interval(TABLE, Y),
            "pairwise_test": xa.pairwise_test(TABLE),
            "pairwise_test of a frame": xa.pairwise_test(FRAME),
            "screen": xa.screen(TABLE, Y),
            "screen of a frame": xa.screen(FRAME, Y),
            "foci": xa.foci(TABLE, Y),
            "foci of a frame": xa.foci(FRAME, Y),
            "monte_carlo": xa.simulate.monte_carlo(xa.xi_plus, sampler, 30, 4, rng=0),
            "conditional_test": xa.conditional_test(A, Y, given=B),
            "serial_test of a frame": xa.serial_test(FRAME, Y, lags=[0, 1]),
            "confidence_interval of a frame": xa.confidence_interval(FRAME, Y),
        },
        "ranking": xa.rank_predictors(MIXED, "y"),
        "selector of classes": selector.fit(FRAME, KINDS),
        "selector": xa.sklearn.FOCISelector(2, start=["b"], random_state=0).fit(FRAME, Y),
        "scorer": SelectKBest(xa.sklearn.xi_regression, k=2).fit(TABLE, Y),
        "samplers": {
            "bivariate_normal": sampler,
            "shifted_classes": xa.simulate.shifted_classes(1.5, 3),
            "noisy_function": xa.simulate.noisy_function(np.square, 0.1),
        },
        "functions": public(),
    }


def public():
    """Every public function and class, by its name after `xiarray.`."""
    modules = {"": xa} | {
        f"{m}.": getattr(xa, m) for m in ("theory", "simulate", "sklearn", "plot")
    }
    members = {p + name: getattr(m, name) for p, m in modules.items() for name in m.__all__}
    return {name: member for name, member in members.items() if callable(member)}


def parameters(function):
    """Each parameter as "name kind default", in order."""

    if isinstance(function, type) and issubclass(function, Warning):
        return []

    def default(value):
        return repr(value.value if isinstance(value, enum.Enum) else value)

    return [
        f"{p.name} {p.kind.name} {'required' if p.default is p.empty else default(p.default)}"
        for p in inspect.signature(function).parameters.values()
    ]


def plain(result):
    """A result as JSON holds it, with its fields and labels."""
    if hasattr(result, "_fields"):
        return {field: plain(value) for field, value in result._asdict().items()}
    if isinstance(result, tuple):
        return {str(place): plain(value) for place, value in enumerate(result)}
    if isinstance(result, pd.DataFrame | pd.Series):
        return {"labels": [list(axis) for axis in result.axes], "values": plain(result.to_numpy())}
    return np.asarray(result).tolist()


def main(release):
    objects = stored()
    record = {
        "parameters": {name: parameters(member) for name, member in public().items()},
        "values": {name: list(map(plain, results_of(name, release))) for name in public()},
        "stored": {name: plain(result) for name, result in objects["results"].items()},
    }
    sections = (
        f'"{title}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in rows.items()) + "\n}"
        for title, rows in record.items()
    )
    (FOLDER / f"{release}.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")
    (FOLDER / f"{release}.pickle").write_bytes(pickle.dumps(objects, protocol=4))


if __name__ == "__main__":
    main(sys.argv[1])
