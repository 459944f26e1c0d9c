"""The designs of the serial study. Each takes a generator and (samples, n), and gives x and y."""

import numpy as np
from scipy.signal import lfilter

BURN_IN = 200


def autoregressive(coefficient, lag=1):
    return lambda e: lfilter([1], [1, *[0] * (lag - 1), -coefficient], e)


def unit(coefficient):
    return lambda e: autoregressive(coefficient)(e) * np.sqrt(1 - coefficient**2)


def garch(e):
    values, variance = np.empty_like(e), np.ones(e.shape[:-1])
    for t in range(e.shape[-1]):
        values[..., t] = np.sqrt(variance) * e[..., t]
        variance = 0.05 + 0.15 * values[..., t] ** 2 + 0.8 * variance
    return values


def pair(process, effect=0.0, change=lambda x, y, k: (x, y)):
    """The process on innovations e and f + effect k e, where k = sqrt(200 / n)."""

    def draw(rng, shape):
        (e, f), k = rng.normal(size=(2, shape[0], shape[1] + BURN_IN)), np.sqrt(200 / shape[1])
        return change(process(e)[:, BURN_IN:], process(f + effect * k * e)[:, BURN_IN:], k)

    return draw


def both(signal):
    def draw(rng, shape):
        return signal(np.arange(shape[1])) + rng.normal(size=(2, *shape))

    return draw


def noisy(rng, shape):
    x = pair(unit(0.9))(rng, shape)[0]
    return x, rng.normal(size=shape) + 0.3 * np.sqrt(200 / shape[1]) * x


SEASONAL = autoregressive(0.8, 12)
NULLS = {
    "AR(1), 0.5": pair(autoregressive(0.5)),
    "AR(1), 0.9": pair(autoregressive(0.9)),
    "GARCH(0.05, 0.15, 0.8)": pair(garch),
    "seasonal, 0.8 at lag 12": pair(SEASONAL),
    "AR(1), 0.9, cut into two levels": pair(lambda e: unit(0.9)(e) > 0.5),
    "random walks": pair(autoregressive(1)),
}
FAILURES = {
    "both sin(π t / 6) + noise": both(lambda t: np.sin(np.pi * t / 6)),
    "both 3 t / n + noise": both(lambda t: 3 * t / len(t)),
}
ALTERNATIVES = {
    "white noise, f + 0.2k e": pair(lambda e: e, 0.2),
    "AR(1), 0.9, f + 0.25k e": pair(autoregressive(0.9), 0.25),
    "AR(1), 0.5, y + 0.25k x²": pair(unit(0.5), 0, lambda x, y, k: (x, y + 0.25 * k * x**2)),
    "x AR(1), 0.9; y = f + 0.3k x": noisy,
    "GARCH, f + 0.2k e": pair(garch, 0.2),
    "seasonal, f + 0.4k e": pair(SEASONAL, 0.4),
}
