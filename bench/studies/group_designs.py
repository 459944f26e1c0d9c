"""The designs of the study of rows in groups.

Each draws two independent standard normals x and e with group effects, as (samples, n), and takes
y = r x + sqrt(1 - r²) e. Some then change x and y.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter


class Design(NamedTuple):
    sizes: Callable  # From a generator to the rows of each group.
    shares: tuple[float, float]  # Of the variance of x and of e that lies between the groups.
    change: Callable = lambda rng, x, y: (x, y)
    carry_over: float = 0.0  # The correlation of successive rows, beyond the group's effect.

    def draw(self, rng, samples, r=0.0):
        """x, y and the groups, which all samples share."""
        sizes = self.sizes(rng)
        groups = np.repeat(np.arange(len(sizes)), sizes)
        between = rng.normal(size=(2, samples, len(sizes)))[..., groups]
        within = rng.normal(size=(2, samples, len(groups)))
        for row in np.flatnonzero(np.diff(groups) == 0) + 1 if self.carry_over else ():
            within[..., row] *= np.sqrt(1 - self.carry_over**2)
            within[..., row] += self.carry_over * within[..., row - 1]
        shares = np.reshape(self.shares, (2, 1, 1))
        x, e = np.sqrt(shares) * between + np.sqrt(1 - shares) * within
        return *self.change(rng, x, r * x + np.sqrt(1 - r * r) * e), groups


def even(groups, rows):
    return lambda rng: np.full(groups, rows)


def log_normal(groups, rows, sd=1.0):
    return lambda rng: np.ceil(rows * rng.lognormal(-sd * sd / 2, sd, groups)).astype(int)


def counts(rng, scores, mean):
    return rng.poisson(mean * np.exp(scores - 0.5))


# The form of the test and the constants of the estimate were chosen on these.
CHOSEN_ON = {
    "200 × 3; 0.5, 0.5": Design(even(200, 3), (0.5, 0.5)),
    "50 × 10; 0.5, 0.5": Design(even(50, 10), (0.5, 0.5)),
    "50 × 10; 1, 0.5": Design(even(50, 10), (1, 0.5)),
    "30 × 20; 1, 0.05": Design(even(30, 20), (1, 0.05)),
    "12 × 50; 1, 0.3": Design(even(12, 50), (1, 0.3)),
    "8 × 60; 1, 0.3": Design(even(8, 60), (1, 0.3)),
    "40 × 12, log-normal sizes; 0.7, 0.7": Design(log_normal(40, 12), (0.7, 0.7)),
    "12 × 40, log-normal sizes; 1, 0.3": Design(log_normal(12, 40), (1, 0.3)),
    "one group of 300 and 49 of 6; 0.7, 0.7": Design(lambda rng: [300] + [6] * 49, (0.7, 0.7)),
    "60 × 10; 0.5, 0.5; y is 3% events": Design(
        even(60, 10), (0.5, 0.5), lambda rng, x, y: (x, y > 1.88)
    ),
    "20 × 60; 1, 0.3; x is a flag, y counts of mean 0.1": Design(
        even(20, 60), (1, 0.3), lambda rng, x, y: (x > 0, counts(rng, y, 0.1))
    ),
    "50 × 12; 0.5, 0.5; both are counts of mean 0.1": Design(
        even(50, 12), (0.5, 0.5), lambda rng, x, y: (counts(rng, x, 0.1), counts(rng, y, 0.1))
    ),
    "30 × 10; 1, 1": Design(even(30, 10), (1, 1)),
    "30 × 20; 1, 0.3; x is a flag": Design(even(30, 20), (1, 0.3), lambda rng, x, y: (x > 0, y)),
}


# Nothing was chosen on these.
HELD_OUT = {
    "80 groups of 1 to 1,000 rows, by Zipf's law; 0.6, 0.4": Design(
        lambda rng: np.ceil(1000 / np.arange(1, 81) ** 1.6).astype(int), (0.6, 0.4)
    ),
    "20 × 30, log-normal sizes; 0.9, 0.5": Design(log_normal(20, 30), (0.9, 0.5)),
    "100 × 8; 1, 0.8; y is 5% events": Design(
        even(100, 8), (1, 0.8), lambda rng, x, y: (x, y > 1.645)
    ),
    "50 × 40, log-normal sizes; 0.3, 0.2; y counts of mean 0.05": Design(
        log_normal(50, 40, 0.7), (0.3, 0.2), lambda rng, x, y: (x, counts(rng, y, 0.05))
    ),
    "24 × 25; 0.3, 0.3; AR(1), 0.8 within groups": Design(even(24, 25), (0.3, 0.3), carry_over=0.8),
    "60 × 2; 0.8, 0.8; both on 5 levels": Design(
        even(60, 2), (0.8, 0.8), lambda rng, x, y: np.clip(np.round([x, y]), -2, 2)
    ),
}


def with_given(groups, rows, kind, shares=(0.5, 0.5)):
    """One sample of x, y, `given` and groups, in which both follow `given`."""

    def draw(rng, r=0.0):
        sizes = rows if callable(rows) else even(groups, rows)
        (x,), (y,), labels = Design(sizes, shares).draw(rng, 1, r)
        z = kind(rng, labels)
        effect = rng.normal(size=(2, z.max() + 1))[:, z] if z.dtype.kind == "i" else (z, z * z / 2)
        return x + effect[0], y + effect[1], z.astype(str) if z.dtype.kind == "i" else z, labels

    return draw


def number(share):
    """A normal column with this share of its variance between groups."""

    def draw(rng, labels):
        between = rng.normal(size=labels[-1] + 1)[labels]
        return np.sqrt(share) * between + np.sqrt(1 - share) * rng.normal(size=len(labels))

    return draw


CONDITIONAL = {
    "50 × 10, given a number of each row": with_given(50, 10, number(0)),
    "50 × 10, given a number, share 0.8": with_given(50, 10, number(0.8)),
    "50 × 10, given a number of each group": with_given(50, 10, number(1)),
    "24 × 40, the same; x is constant in groups": with_given(24, 40, number(1), (1, 0.3)),
    "200 × 3, the same": with_given(200, 3, number(1), (1, 0.3)),
    "40 × 12, log-normal sizes, given a number, share 0.5": with_given(
        40, log_normal(40, 12), number(0.5), (0.7, 0.7)
    ),
    "30 × 20, given batches of 5 groups": with_given(30, 20, lambda rng, g: g // 5, (1, 0.3)),
    "40 × 20, given pairs of groups": with_given(40, 20, lambda rng, g: g // 2, (1, 0.3)),
    "30 × 10, given the group itself": with_given(30, 10, lambda rng, g: g),
}


def stacked(sizes, process, shared=lambda time: 0):
    """Series whose innovations have the correlation r. `process` runs along the last axis."""

    def draw(rng, samples, r=0.0):
        lengths = sizes(rng)
        e, f = rng.normal(size=(2, samples, len(lengths), max(lengths)))
        time = np.arange(max(lengths))
        both = process(rng, np.stack([e, r * e + np.sqrt(1 - r * r) * f])) + shared(time)
        is_row = time < lengths[:, None]
        return *both[..., is_row], np.nonzero(is_row)[0]

    return draw


def walk(rng, e):
    return e.cumsum(axis=-1)


def with_units(rng, e):
    return lfilter([1], [1, -0.9], e) + 3 * rng.normal(size=(*e.shape[:-1], 1))


def between(low, high, count):
    return lambda rng: rng.integers(low, high + 1, count)


STACKED = {
    "12 × 100, random walks": stacked(even(12, 100), walk),
    "30 × 40, random walks": stacked(even(30, 40), walk),
    "300 × 30, random walks": stacked(even(300, 30), walk),
    "12 × 100, AR(1), 0.9, with unit effects": stacked(even(12, 100), with_units),
    "300 × 30, the same": stacked(even(300, 30), with_units),
    "30 × 40, the same with a shared trend and cycle": stacked(
        even(30, 40), with_units, lambda time: time / 4 + 3 * np.sin(time)
    ),
    "30 × 40, the same cut to 10% events": stacked(
        even(30, 40), lambda rng, e: 1.0 * (with_units(rng, e) > 4.7)
    ),
    "12 random walks of 20 to 200 rows": stacked(between(20, 200, 12), walk),
    "300 random walks of 3 to 60 rows": stacked(between(3, 60, 300), walk),
    "1,000 of 2 to 20 rows, AR(1), 0.9, with unit effects": stacked(
        between(2, 20, 1000), with_units
    ),
    "8 × 100, random walks": stacked(even(8, 100), walk),
}
