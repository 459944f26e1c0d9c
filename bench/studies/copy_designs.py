"""Rows that are no independent draws: copies, joins and designs. For bench/studies/copies.py."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.stats import qmc
from studies.shape_designs import Design, bands, noisy

sin, pi, normal = np.sin, np.pi, special.ndtri


class Copies(NamedTuple):
    """`rows(rng, n)` says which of n independent rows to take, and how often."""

    design: Design
    n: int
    rows: Callable
    fresh: float = 0.0  # The sd of the noise that each copy adds to y,
    jitter: float = 0.0  # and to both columns.

    def draw(self, rng):
        """All rows, as (2, rows); and the first copy of each."""
        rows = rng.permutation(self.rows(rng, self.n))
        table = np.array(self.design.draw(rng, self.n), float)[:, rows]
        table[1] += self.fresh * rng.normal(size=len(rows))
        table += self.jitter * rng.normal(size=table.shape)
        return table, table[:, np.unique(rows, return_index=True)[1]]


def resampled(times):
    return lambda rng, n: rng.integers(n, size=times * n)


def each(times):
    return lambda rng, n: np.arange(n).repeat(times)


def some(rows, times):
    return lambda rng, n: np.r_[np.arange(n), np.arange(rows).repeat(times)]


def uneven(draw):
    return lambda rng, n: np.arange(n).repeat(np.minimum(draw(rng, n), 20))


def linear(r, predictor=normal, scale=lambda x: x):
    return noisy(lambda x: r * scale(x), np.sqrt(1 - r * r), predictor)


def cut(design, *edges):
    return design._replace(response=lambda x, v: np.digitize(design.response(x, v), edges))


NOISE, LINE, WAVE = linear(0), linear(0.6), noisy(lambda x: sin(16 * pi * x), 0.1)
AGE = linear(0.4, lambda u: np.round(48 + 13 * normal(u)), lambda x: (x - 48) / 13)
ROUNDED = linear(0.6, lambda u: np.round(4.4 * normal(u), 1), lambda x: x / 4.4)
INCOME = noisy(lambda x: np.log(x), 0.7, lambda u: np.round(np.exp(10 + 0.7 * normal(u))))
ZEROS = noisy(np.sqrt, 0.5, lambda u: np.maximum(-np.log(u / 0.5), 0))
STEPS = noisy(lambda x: np.floor(6 * x) % 3, 0.3)
COUNTS = Design(lambda x, v: stats.poisson.ppf(v, np.exp(x)), normal)
DAYS = noisy(lambda x: sin(2 * pi * x / 365), 1, lambda u: np.floor(730 * u))

# The constants of the rule were set on these, on `SAMPLERS["chosen"]`, and on the relations
# `CHOSEN_ON` of shape_designs.py.
CHOSEN_ON = {
    "noise, 1,000 rows resampled": Copies(NOISE, 1000, resampled(1)),
    "the same, binary y": Copies(cut(NOISE, 0), 1000, resampled(1)),
    "r = 0.6, 1,000 rows resampled": Copies(LINE, 1000, resampled(1)),
    "a wave, 1,000 rows resampled": Copies(WAVE, 1000, resampled(1)),
    "noise, 1,000 rows joined five to one": Copies(NOISE, 1000, resampled(5)),
    "the same, with fresh noise in y": Copies(NOISE, 1000, resampled(5), fresh=1),
    "noise, 60 of 2,000 rows nine more times": Copies(NOISE, 2000, some(60, 9)),
    "noise, 1,000 rows twice, jitter 1e-9": Copies(NOISE, 1000, each(2), jitter=1e-9),
    "noise, 40 groups of 25, fresh noise": Copies(NOISE, 40, each(25), fresh=1),
    "r = 0.6, 200 rows twenty times": Copies(LINE, 200, each(20)),
    "r = 0.6, x to 0.1, 442 rows resampled": Copies(ROUNDED, 442, resampled(1)),
    "the same, y in two levels": Copies(cut(ROUNDED, 0), 442, resampled(1)),
    "r = 0.4, ages, 442 rows resampled": Copies(AGE, 442, resampled(1)),
    "the same, five times": Copies(AGE, 442, each(5)),
    "whole incomes, 1,200 rows, Zipf copies": Copies(
        INCOME, 1200, uneven(lambda rng, n: rng.zipf(2.5, n))
    ),
    "steps, 10 of 500 rows nineteen more times": Copies(STEPS, 500, some(10, 19)),
}

HELD_OUT = {
    "10% events, 1,500 rows three times": Copies(cut(linear(0.7), 1.28), 1500, each(3)),
    "nominal y in bands, 800 rows, geometric copies": Copies(
        bands(9, 5, 0.6), 800, uneven(lambda rng, n: rng.geometric(0.25, n))
    ),
    "nominal noise, 300 rows twenty times": Copies(bands(1, 12, 0.01), 300, each(20)),
    "whole days of two years, 600 rows resampled": Copies(DAYS, 600, resampled(1)),
    "x half zeros, 1,000 rows joined eight to one": Copies(ZEROS, 1000, resampled(8)),
    "steps, 5 of 300 rows once more": Copies(STEPS, 300, some(5, 1)),
    "counts, 20,000 rows resampled": Copies(COUNTS, 20_000, resampled(1)),
    "four levels, 60 rows resampled": Copies(cut(LINE, -0.7, 0, 0.7), 60, resampled(1)),
    "a wave, 500 rows four times, jitter 1e-8": Copies(WAVE, 500, each(4), jitter=1e-8),
    "whole x to a million, binary y, 30 of 900 rows twelve more times": Copies(
        cut(linear(0.8, lambda u: np.floor(1e6 * u), lambda x: normal(x / 1e6 + 1e-7)), 0),
        900,
        some(30, 12),
    ),
    "a saw, 700 rows, 1 to 20 copies": Copies(
        noisy(lambda x: 7 * x % 1, 0.15), 700, uneven(lambda rng, n: rng.integers(1, 7, n) ** 2)
    ),
    "skewed x to 0.01, 1,500 rows resampled": Copies(
        noisy(np.log1p, 0.4, lambda u: np.round(-np.log(u), 2)), 1500, resampled(1)
    ),
}


def ishigami(u):
    x = 2 * pi * u - pi
    return sin(x[0]) + 7 * sin(x[1]) ** 2 + 0.1 * x[2] ** 4 * sin(x[0])


def g_function(u):
    a = np.reshape([0, 1, 4.5, 9], (4,) + (1,) * (u.ndim - 1))
    return np.prod((abs(4 * u[:4] - 2) + a) / (1 + a), axis=0)


# Each takes points of the unit cube, as (inputs, ...), and has one input that it never reads.
FUNCTIONS = {
    "chosen": {"Ishigami": (ishigami, 4), "sum": (lambda u: u[0] + u[1], 4)},
    "held out": {
        "g": (g_function, 5),
        "Friedman": (
            lambda u: 10 * sin(pi * u[0] * u[1]) + 20 * (u[2] - 0.5) ** 2 + 10 * u[3] + 5 * u[4],
            6,
        ),
        "failure": (lambda u: 1.0 * (u[0] * u[1] + 0.3 * u[2] > 0.5), 4),
    },
}


@cache
def first_order(function, inputs, points=400, draws=4000):
    """The true xi_plus of each input, from its definition: by many y at each of many x."""
    rng, found = np.random.default_rng(0), []
    for i in range(inputs):
        u = rng.uniform(size=(inputs, points, draws))
        u[i] = (np.arange(points)[:, None] + 0.5) / points
        ranks = stats.rankdata(function(u), "min").reshape(points, draws)
        within, overall = (
            2 * np.sort(r) @ (2.0 * np.arange(m) - m + 1) / (m * (m - 1))
            for r, m in ((ranks, draws), (ranks.ravel(), ranks.size))
        )
        found.append(1 - within.mean() / overall)
    return np.array(found)


@cache
def korobov(n, inputs):
    """The generator (1, a, a², ...) of the rank-1 lattice with the least worst-case error P2."""
    steps, powers = np.arange(n)[:, None], np.arange(inputs)

    def error(a):
        u = steps * np.array([pow(a, int(k), n) for k in powers]) % n / n
        return np.prod(1 + pi**2 * (u * u - u + 1 / 6) / 2, axis=1).mean()

    best = min(range(3, n // 2, 2), key=error)
    return np.array([pow(best, int(k), n) for k in powers])


def lattice(rng, n, inputs):
    return (np.arange(n)[:, None] * korobov(n, inputs) / n + rng.uniform(size=inputs)) % 1


def saltelli(base):
    """A, B, and A with each column from B in turn, for a quarter as many rows in A."""

    def draw(rng, n, inputs):
        a, b = np.split(base(rng, n // 4, 2 * inputs), 2, axis=1)
        mixed = [np.where(np.arange(inputs) == i, b, a) for i in range(inputs)]
        return rng.permutation(np.vstack([a, b, *mixed]))

    return draw


def sequence(engine, **options):
    return lambda rng, n, inputs: engine(inputs, seed=rng, **options).random(n)


def random_points(rng, n, inputs):
    return rng.uniform(size=(n, inputs))


SAMPLERS = {
    "chosen": {
        "Sobol'": sequence(qmc.Sobol),
        "Halton": sequence(qmc.Halton),
        "Saltelli, on Sobol' points": saltelli(sequence(qmc.Sobol)),
        "Saltelli, on random points": saltelli(random_points),
    },
    "held out": {
        "Korobov lattice": lattice,
        "Latin hypercube": sequence(qmc.LatinHypercube),
        "Sobol', 70% of a power of two": lambda rng, n, inputs: sequence(qmc.Sobol)(rng, n, inputs)[
            : 7 * n // 10
        ],
        "independent draws": random_points,
    },
}
