"""The designs of the study of several predictors. In the names, e is standard normal."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import flights_table, generator
from numpy import exp, pi, sign, sin
from scipy import stats
from scipy.special import expit
from studies.copy_designs import ishigami


class Design(NamedTuple):
    predictors: Callable  # From a generator and n to an array of (columns, n).
    response: Callable  # From a generator and that array to y.
    classes: tuple = ()  # The columns that hold them.
    nominal: bool = False

    def draw(self, rng, n):
        x = self.predictors(rng, n)
        frame = pd.DataFrame(x.T).astype(dict.fromkeys(self.classes, "category"))
        return frame, self.response(rng, x)

    def truth(self, n=10**6):
        rng = generator("truth")
        x = self.predictors(rng, n)
        return coefficient(self.response(rng, x), self.response(rng, x), self.nominal)


def coefficient(y, twin, nominal=False):
    """The population value, from many pairs that are independent given their predictors."""
    above = stats.rankdata(-1.0 * np.r_[y, twin], "max").reshape(2, -1)

    def distance(a, b):
        return np.mean(a != b if nominal else np.abs(a - b))

    return 1 - distance(*above) / distance(above[0], np.roll(above[1], 1))


def normal(columns, correlation=0.0):
    def draw(rng, n):
        own, common = rng.normal(size=(columns, n)), rng.normal(size=n)
        return np.sqrt(1 - correlation) * own + np.sqrt(correlation) * common

    return draw


def uniform(columns):
    return lambda rng, n: rng.uniform(size=(columns, n))


def with_classes(counts, others):
    return lambda rng, n: np.vstack([*(rng.integers(k, size=n) for k in counts), others(rng, n)])


def noisy(mean, sd):
    return lambda rng, x: mean(x) + (sd(x) if callable(sd) else sd) * rng.normal(size=x.shape[1])


def choice(utilities):
    """A multinomial logit."""
    return lambda rng, x: np.argmax((u := utilities(x)) + rng.gumbel(size=u.shape), axis=0)


def friedman(u):
    return 10 * sin(pi * u[0] * u[1]) + 20 * (u[2] - 0.5) ** 2 + 10 * u[3] + 5 * u[4]


def sobol_g(u):
    a = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])[:, None]
    return np.prod((abs(4 * u[:8] - 2) + a) / (1 + a), axis=0)


def borehole(u):
    """The flow of water through a borehole, after Harper and Gupta (1983)."""
    low = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])[:, None]
    high = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])[:, None]
    rw, r, Tu, Hu, Tl, Hl, L, Kw = low + (high - low) * u[:8]
    log = np.log(r / rw)
    return 2 * pi * Tu * (Hu - Hl) / (log * (1 + 2 * L * Tu / (log * rw**2 * Kw) + Tu / Tl))


FIRST = {
    "e; 5": Design(normal(5), noisy(lambda x: 0, 1)),
    "their sum + e; 10": Design(normal(10), noisy(lambda x: x.sum(0), 1)),
    "x₁ + 0.3 e; 8": Design(normal(8), noisy(lambda x: x[0], 0.3)),
    "Friedman's first + e; 10": Design(uniform(10), noisy(friedman, 1)),
    "Ishigami's + 0.5 e; 3": Design(uniform(3), noisy(ishigami, 0.5)),
    "sign(x₁ x₂) + 0.5 e; 6": Design(normal(6), noisy(lambda x: sign(x[0] * x[1]), 0.5)),
    "sin 8πx₁ + 0.3 e; 3": Design(uniform(3), noisy(lambda x: sin(8 * pi * x[0]), 0.3)),
    "2 if x₁ > 0.5 and x₂ > −0.5, + 0.5 e; 5": Design(
        normal(5), noisy(lambda x: 2 * (x[0] > 0.5) * (x[1] > -0.5), 0.5)
    ),
    "x₁ + 0.5 exp(x₂) e; 4": Design(normal(4), noisy(lambda x: x[0], lambda x: exp(x[1]) / 2)),
}
CHOSEN_ON = FIRST | {
    "sin 16πx₁ + 2x₂ + 0.2 e; 4": Design(
        uniform(4), noisy(lambda x: sin(16 * pi * x[0]) + 2 * x[1], 0.2)
    ),
    "sin 2(x₁ + x₂ + x₃) + 0.3 e; 6": Design(
        normal(6), noisy(lambda x: sin(2 * x[:3].sum(0)), 0.3)
    ),
    "a ripple, cos 4√(x₁² + x₂²) + 0.4 e; 4": Design(
        normal(4), noisy(lambda x: np.cos(4 * np.hypot(x[0], x[1])), 0.4)
    ),
    "sin 3x₁x₂ + 0.3 e; 5": Design(normal(5), noisy(lambda x: sin(3 * x[0] * x[1]), 0.3)),
    "their norm + 0.2 e; 8": Design(normal(8), noisy(lambda x: np.hypot.reduce(x), 0.2)),
    "x₁ − x₂ + 0.1 e; 6, correlated at 0.9": Design(
        normal(6, 0.9), noisy(lambda x: x[0] - x[1], 0.1)
    ),
    "exp(x₁ + x₂) e; 6": Design(normal(6), noisy(lambda x: 0, lambda x: exp(x[0] + x[1]))),
    "an event of chance expit(3x₁ x₂ + 2x₃); 6": Design(
        normal(6), lambda rng, x: 1.0 * (expit(3 * x[0] * x[1] + 2 * x[2]) > rng.random(len(x.T)))
    ),
    "the effect of 100 classes + x₁ x₂ + 0.5 e; 4": Design(
        with_classes([100], normal(3)), noisy(lambda x: sin(x[0] ** 2) + x[1] * x[2], 0.5), (0,)
    ),
    "a slope for each of 8 classes + 0.3 e; 5": Design(
        with_classes([8], normal(4)), noisy(lambda x: np.cos(2 * x[0] ** 2) * x[1], 0.3), (0,)
    ),
    "the effects of 5 classes in each + 0.5 e; 8": Design(
        with_classes([5] * 8, uniform(0)), noisy(lambda x: sin(x**2).sum(0), 0.5), tuple(range(8))
    ),
    "a choice among 4, by 3x₁ to 3x₄; 8": Design(
        normal(8), choice(lambda x: 3 * x[:4]), nominal=True
    ),
    "the quadrant of x₁ and x₂; 5": Design(
        normal(5), lambda _, x: 2 * (x[0] > 0) + (x[1] > 0), nominal=True
    ),
}


@cache
def real_rows(name):
    """Complete rows of a public table, with each column scaled to a standard deviation of 1."""
    if name == "flights":
        columns = ["dep_delay", "distance", "sched_dep_time", "air_time", "month", "day"]
        frame = flights_table()[columns]
    elif name == "weather":
        frame = flights_table("weather")[["temp", "dewp", "humid", "pressure", "wind_dir", "hour"]]
    else:
        from statsmodels.datasets import fair

        frame = fair.load_pandas().exog
    return stats.zscore(frame.dropna().to_numpy(float)).T


def real(name):
    def draw(rng, n):
        rows = real_rows(name)
        return rows[:, rng.choice(rows.shape[1], n, replace=n > rows.shape[1])]

    return draw


def piston(u):
    """The time of a piston's cycle, after Kenett and Zacks (1998)."""
    low = np.array([30, 0.005, 0.002, 1000, 90000, 290, 340])[:, None]
    high = np.array([60, 0.02, 0.01, 5000, 110000, 296, 360])[:, None]
    M, S, V0, k, P0, Ta, T0 = low + (high - low) * u[:7]
    A, gas = P0 * S + 19.62 * M - k * V0 / S, P0 * V0 * Ta / T0
    V = S / (2 * k) * (np.sqrt(A**2 + 4 * k * gas) - A)
    return 2 * pi * np.sqrt(M / (k + S**2 * gas / V**2))


HELD_OUT = {
    "flights: asinh 3x₁ + x₂ sin x₃ + 0.4 e; 6": Design(
        real("flights"), noisy(lambda x: np.arcsinh(3 * x[0]) + x[1] * sin(x[2]), 0.4)
    ),
    "weather: counts of mean exp(1 + x₁ − x₂ + 0.5 cos 2x₆); 6": Design(
        real("weather"), lambda rng, x: rng.poisson(exp(1 + x[0] - x[1] + np.cos(2 * x[5]) / 2))
    ),
    "a survey's codes: x₁ + max(x₂, x₅) + 0.5 t₃; 8": Design(
        real("survey"),
        lambda rng, x: x[0] + np.maximum(x[1], x[4]) + rng.standard_t(3, len(x.T)) / 2,
    ),
    "the piston's cycle + 0.02 e; 9": Design(uniform(9), noisy(piston, 0.02)),
    "the largest of x₁ to x₄ + 0.3 e; 10, correlated at 0.4": Design(
        normal(10, 0.4), noisy(lambda x: x[:4].max(0), 0.3)
    ),
    "a curved wave, sin 3(x₁ − x₂² / 2) + 0.4 e; 7": Design(
        normal(7), noisy(lambda x: sin(3 * (x[0] - x[1] ** 2 / 2)), 0.4)
    ),
    "x₁ or x₂ by a flag, + the effect of 20 classes + 0.3 e; 6": Design(
        with_classes([2, 20], normal(4)),
        noisy(lambda x: np.where(x[0], x[2], x[3]) + np.cos(x[1] ** 3), 0.3),
        (0, 1),
    ),
    "a choice among 6 sectors of the plane; 7": Design(
        normal(7),
        choice(lambda x: np.array([4 * (x[0] * np.cos(k) + x[1] * sin(k)) for k in range(6)])),
        nominal=True,
    ),
}


def hint(predictors, mean, sd, of_x=None):
    """x is the mean of y, with noise of its own; or else `of_x` of the given columns."""

    def draw(rng, n):
        given = predictors(rng, n)
        return noisy(*(of_x or (mean, sd)))(rng, given), noisy(mean, sd)(rng, given), given.T

    return draw


# In each, x adds nothing to what is given. A copy is the mean of y, with as much noise.
NOISE = (lambda x: 0, 1)
USELESS = {
    "a copy; sin 16πu + 0.1 e; u": hint(uniform(1), lambda x: sin(16 * pi * x[0]), 0.1),
    "noise; a + b + 0.02 e; a and b": hint(uniform(2), lambda x: x.sum(0), 0.02, NOISE),
    "a copy; their sum + e; 10": hint(normal(10), lambda x: x.sum(0), 1),
    "a copy; z + e; z": hint(normal(1), lambda x: x[0], 1),
    "noise; Ishigami's; 3": hint(uniform(3), ishigami, 0, NOISE),
    "noise; Friedman's first + e; 10": hint(uniform(10), friedman, 1, NOISE),
    "a copy; Friedman's first + e; 10": hint(uniform(10), friedman, 1),
    "a copy; a + b + 0.02 e; a and b": hint(uniform(2), lambda x: x.sum(0), 0.02),
    "a copy; sign(ab) + 0.5 e; 4": hint(normal(4), lambda x: sign(x[0] * x[1]), 0.5),
    "a copy; sin 100πu + 0.1 e; 3": hint(uniform(3), lambda x: sin(100 * pi * x[0]), 0.1),
    "a copy; Ishigami's + 0.5 e; 3": hint(uniform(3), ishigami, 0.5),
}


def rivals(n, mean, sd, noises, shared=0.0, columns=1):
    """Two views of one signal, each with its own `noises`, of which a part is `shared`."""

    def draw(rng):
        signal, (common, *own) = rng.normal(size=(columns, n)), rng.normal(size=(3, columns, n))
        errors = (np.sqrt(shared) * common + np.sqrt(1 - shared) * each for each in own)
        a, b = (pd.DataFrame((signal + k * e).T) for k, e in zip(noises, errors, strict=True))
        return a, b, noisy(mean, sd)(rng, signal)

    return draw


def symmetric(n, shapes, sd, correlation=0.0):
    """y adds a shape of each uniform predictor. If the two take the same values, they are equal."""

    def draw(rng):
        a, b = stats.norm.cdf(normal(2, correlation)(rng, n))
        return a, b, shapes[0](a) + shapes[-1](b) + sd * rng.normal(size=n)

    return draw


def normal_gap(rng):
    """With correlations of 0.7 and 0.663 to y, their coefficients are 0.035 apart."""
    covariance = [[1, 0.95, 0.7], [0.95, 1, 0.663], [0.7, 0.663, 1]]
    return rng.multivariate_normal([0] * 3, covariance, 600).T


def wave(cycles):
    return lambda u: sin(2 * pi * cycles * u)


# With each, the number of samples, and whether the two are equally good.
PAIRS = {
    "equal, correlated at 0.95": (symmetric(600, [stats.norm.ppf], 2, 0.95), 1000, True),
    "equal, independent": (symmetric(600, [stats.norm.ppf], 1), 1000, True),
    "both useless": (symmetric(600, [np.zeros_like], 1), 1000, True),
    "equal waves of 8 cycles": (symmetric(600, [wave(8)], 0.1), 1000, True),
    "a wave of 1 cycle, and one of 3": (symmetric(600, [wave(1), wave(3)], 0.1), 1000, True),
    "the same in 150 rows": (symmetric(150, [wave(1), wave(3)], 0.1), 1000, True),
    "a wave of 1 cycle, and one of 8": (symmetric(600, [wave(1), wave(8)], 0.1), 1000, True),
    "a wave of 1 cycle, and one of 30": (symmetric(600, [wave(1), wave(30)], 0.1), 1000, True),
    "a line, and a sawtooth of 10": (symmetric(600, [abs, lambda u: 10 * u % 1], 0), 1000, True),
    "equal views of a sharp wave": (
        rivals(600, lambda x: sin(8 * x[0]), 0.1, (0.02, 0.02)),
        1000,
        True,
    ),
    "equal views of a step, 100 rows": (
        rivals(100, lambda x: x[0] > 0, 0.1, (0.1, 0.1)),
        1000,
        True,
    ),
    "equal views of a product of 2": (
        rivals(600, lambda x: x.prod(0), 0.3, (0.3, 0.3), columns=2),
        200,
        True,
    ),
    "equal views of a sum of 5": (
        rivals(600, lambda x: x.sum(0), 1, (0.3, 0.3), 0.5, columns=5),
        200,
        True,
    ),
    "0.035 apart, correlated at 0.95": (normal_gap, 1000, False),
}

# With each, its inputs. The last is never read.
SIMULATORS = {"Ishigami": (ishigami, 4), "g": (sobol_g, 9), "borehole": (borehole, 9)}


def total_effects(function, inputs, n=10**6):
    """One less the coefficient of all the other inputs, from pairs that differ in one."""
    u, other = generator("total effects").uniform(size=(2, inputs, n))
    twins = (np.where(np.arange(inputs)[:, None] == i, other, u) for i in range(inputs))
    return np.array([1 - coefficient(function(u), function(twin)) for twin in twins])
