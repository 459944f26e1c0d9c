"""Relations of many shapes, and their true xi_plus, for the study of the adaptive bandwidth."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special, stats

GOLDEN = (np.sqrt(5) - 1) / 2
sin, pi, normal = np.sin, np.pi, special.ndtri


class Design(NamedTuple):
    """x is `predictor(u)` and y is `response(x, v)`, for independent uniform u and v."""

    response: Callable
    predictor: Callable = np.asarray
    nominal: bool = False

    def draw(self, rng, shape):
        x = self.predictor(rng.uniform(size=shape))
        return x, self.response(x, rng.uniform(size=shape))


def noisy(function, sd, predictor=np.asarray):
    return Design(lambda x, v: function(x) + sd * normal(v), predictor)


def effect(codes):
    """A fixed normal value for each whole number, in no order."""
    return np.random.default_rng(0).normal(size=1000)[codes.astype(int) % 1000]


def bands(count, classes, purity):
    """Each band of x has a class. A row takes it with chance `purity`, and else any class."""

    def response(x, v):
        other = np.floor((v - purity) / (1 - purity) * classes)
        return np.where(v < purity, np.floor(count * x) % classes, other)

    return Design(response, nominal=True)


def window(x, start, length):
    return (start < x) & (x < start + length)


# The constants of the rule were set on these.
CHOSEN_ON = {
    "independent": noisy(np.zeros_like, 1),
    "normal, r = 0.5": noisy(lambda x: 0.5 * x, np.sqrt(0.75), normal),
    "normal, r = 0.9": noisy(lambda x: 0.9 * x, np.sqrt(0.19), normal),
    "x² + 0.1 e, normal x": noisy(np.square, 0.1, normal),
    "x + 0.02 e": noisy(np.asarray, 0.02),
    "sin 2πx + 0.1 e": noisy(lambda x: sin(2 * pi * x), 0.1),
    "sin 16πx + 0.1 e": noisy(lambda x: sin(16 * pi * x), 0.1),
    "sin 16πx + e": noisy(lambda x: sin(16 * pi * x), 1),
    "sin 8πx + 2 e": noisy(lambda x: sin(8 * pi * x), 2),
    "1{x > 1/2} + 0.2 e": noisy(lambda x: x > 0.5, 0.2),
    "5x mod 1 + 0.1 e": noisy(lambda x: 5 * x % 1, 0.1),
    "sin 40x³ + 0.4 e": noisy(lambda x: sin(40 * x**3), 0.4),
    "cos 2x, normal x, no noise": noisy(lambda x: np.cos(2 * x), 0, normal),
    "100 integer codes, each with an effect, + 0.5 e": noisy(effect, 0.5, lambda u: u // 0.01),
    "rare y: chance 0.8 in 2% of x, else 0.005": Design(
        lambda x, v: v < np.where(window(x, 0.4, 0.02), 0.8, 0.005)
    ),
    "nominal y: 3 classes in 30 bands, 10% at random": bands(30, 3, 0.9),
    "e, times 0.1 or 1.1 as sin 30x changes sign": Design(
        lambda x, v: (0.1 + (sin(30 * x) > 0)) * normal(v)
    ),
    "two branches: ±(1.2 + sin 12x) + 0.1 e": Design(
        lambda x, v: np.sign(v - 0.5) * (1.2 + sin(12 * x)) + 0.1 * normal(2 * v % 1)
    ),
}

# No constant was set on these.
HELD_OUT = {
    "sin 5x + 0.3 e, normal x rounded to 0.1": noisy(
        lambda x: sin(5 * x), 0.3, lambda u: normal(u).round(1)
    ),
    "cos 6x + 0.3 e, x 60% zeros, else exponential": noisy(
        lambda x: np.cos(6 * x), 0.3, lambda u: np.maximum(-np.log(u / 0.4), 0)
    ),
    "geometric codes with mean 20, each with an effect, + e": noisy(
        effect, 1, lambda u: np.floor(-20 * np.log(u))
    ),
    "rare y: chance 0.6 in two windows of 3%, else 0.01": Design(
        lambda x, v: v < np.where(window(x, 0.13, 0.03) | window(x, 0.71, 0.03), 0.6, 0.01)
    ),
    "nominal y: 7 classes in 17 bands, 30% at random": bands(17, 7, 0.7),
    "Poisson with mean exp(2 sin 20x)": Design(
        lambda x, v: stats.poisson.ppf(v, np.exp(2 * sin(20 * x)))
    ),
    "a peak of height 3 and sd 0.02, + 0.3 e": noisy(
        lambda x: 3 * np.exp(-(((x - 0.3) / 0.02) ** 2) / 2), 0.3
    ),
    "7 uneven steps + 0.25 e": noisy(
        lambda x: effect(np.digitize(x, [0.1, 0.13, 0.25, 0.44, 0.65, 0.81])), 0.25
    ),
    "sin(2 / (x + 0.1)) + 0.2 Cauchy": Design(
        lambda x, v: sin(2 / (x + 0.1)) + 0.2 * np.tan(pi * (v - 0.5))
    ),
    "x with chance 1/2, else 1 − x; + 0.03 e": Design(
        lambda x, v: np.where(v < 0.5, x, 1 - x) + 0.03 * normal(2 * v % 1)
    ),
    "exponential, with mean 1 or 6 in 9 bands": Design(
        lambda x, v: -np.log(v) * (1 + 5 * (np.floor(9 * x) % 2))
    ),
    "hour of the day, x in minutes over a week, + 2 e": noisy(
        lambda x: x // 60 % 24, 2, lambda u: np.floor(10_080 * u)
    ),
}
DESIGNS = CHOSEN_ON | HELD_OUT


@cache
def true_value(name, points=20_000, draws=500):
    """1 - xi_plus is the mean distance of two y at one x, over that of any two. By quadrature."""
    design, numbers = DESIGNS[name], np.arange(points)[:, None]
    x = design.predictor((numbers + 0.5) / points)
    y = design.response(x, (np.arange(draws) + (numbers + 0.5) * GOLDEN % 1) / draws)

    def mean_distance(values):
        if design.nominal:
            return 1 - sum(np.mean(values == c, axis=-1) ** 2 for c in np.unique(y))
        size = values.shape[-1]
        return 2 * np.sort(values) @ (2 * np.arange(size) - size + 1.0) / size**2

    values = y if design.nominal else stats.rankdata(y, "min").reshape(y.shape)
    return max(1 - mean_distance(values).mean() / mean_distance(values.ravel()), 0.0)
