"""The designs of the conditional study. Each takes a generator and n, and gives x, y and given."""

from functools import cache

import numpy as np
import pandas as pd
from common import flights_table
from scipy.special import expit


def shared(d, mean, spread=lambda z: 1.0, noise="normal", extra=lambda e, f, z, k: f):
    """x = m + w e and y = m + w f, where `extra` may put something in the place of f."""

    def draw(rng, n):
        z = rng.normal(size=(d, n))
        e, f = rng.normal(size=(2, n)) if noise == "normal" else rng.exponential(size=(2, n)) - 1
        m, w = mean(z), spread(z)
        return m + w * e, m + w * extra(e, f, z, np.sqrt(200 / n)), z.T

    return draw


def counts(effect):
    def draw(rng, n):
        z = np.round(2 * rng.normal(size=(3, n))) / 2
        m = z[0] + z[1] ** 2 / 2 - abs(z[2])
        x = rng.binomial(1, expit(2 * m))
        return x, rng.poisson(3 * expit(m) * np.exp(effect * np.sqrt(200 / n) * x)), z.T

    return draw


def seen_as(design, change):
    return lambda rng, n: change(*design(rng, n))


def classes(count, effect=lambda c: 0):
    def draw(rng, n):
        c, (e, f) = rng.integers(count(n), size=n), rng.normal(size=(2, n))
        m, w = 2 * np.sin(c), 1 + c % 3
        return m + w * e, m + w * (f + effect(c) * np.sqrt(200 / n) * e), pd.Categorical(c)

    return draw


def labels(values, cuts):
    return pd.Categorical(np.digitize(values, cuts))


def mixed(rng, n):
    c, (t, e, f) = rng.integers(4, size=n), rng.normal(size=(3, n))
    m = np.sin(2 * t + c) + c
    return labels(m + e / 2, [1, 2]), m + f / 2, pd.DataFrame({"t": t, "c": pd.Categorical(c)})


def sign_changes(rng, n):
    t, e, f = rng.normal(size=(3, n))
    return e, f + 0.35 * np.sqrt(200 / n) * e * t, t[:, None]


def kink(rng, n):
    z, (e, f) = rng.uniform(size=(n, 2)), rng.standard_t(3, (2, n)) / 2
    m = 3 * abs(z[:, 0] - z[:, 1])
    return m + e, m + f, z


def skewed(rng, n):
    z = np.exp((rng.normal(size=(n, 4)) + rng.normal(size=(n, 1))) / 2)
    return rng.poisson(z[:, 0] + z[:, 1] * z[:, 2]), rng.gamma(2, z.mean(axis=1)), z


def warped(rng, n):
    z, (e, f) = rng.normal(size=(n, 3)), rng.normal(size=(2, n))
    return np.tanh(z[:, 0] + e / 2), z[:, 0] ** 2 * (1 + f / 2), z


def chosen(rng, n):
    (t, u), flag = rng.normal(size=(2, n, 1)), rng.uniform(size=(n, 1)) < 0.3

    def choice(count):
        angle = np.arange(count) * 2 * np.pi / count
        liking = t * np.cos(angle) + (u + flag) * np.sin(angle) + rng.gumbel(size=(n, count))
        return pd.Categorical(np.argmax(liking, axis=1))

    return choice(10), choice(3), pd.DataFrame({"t": t[:, 0], "u": u[:, 0], "flag": flag[:, 0]})


def spending(rng, n):
    age, site = rng.integers(18, 80, n), rng.choice(6, n, p=[0.4, 0.25, 0.15, 0.1, 0.06, 0.04])
    m = np.cos(site) + 1 - ((age - 50) / 20) ** 2
    x, y = (rng.uniform(size=(2, n)) < expit(m)) * rng.lognormal(m / 2, size=(2, n))
    return x, y, pd.DataFrame({"age": age, "site": pd.Categorical(site)})


def over_65(ages):
    def draw(rng, n):
        age = ages(rng, n)
        return 1.0 * (age > 65), 3.0 * (age > 65) + rng.normal(size=n), age

    return draw


@cache
def real_columns(name, columns):
    if name == "randhie":
        from statsmodels.datasets import randhie

        frame = randhie.load_pandas().data
    else:
        frame = flights_table(name)
    return frame[list(columns)].dropna().to_numpy(float)


def ruled(name, columns, mean, seen=lambda rng, m: m + rng.normal(size=(2, len(m)))):
    """`given` is drawn from the rows of a real table. x and y follow a rule in its columns."""

    def draw(rng, n):
        z = rng.choice(real_columns(name, columns), n)
        return *seen(rng, mean(*z.T)), z

    return draw


def as_events(rng, m):
    return rng.binomial(1, expit(2 * m - 1)), rng.poisson(np.exp(m))


@cache
def boosted_fit():
    from sklearn.datasets import load_breast_cancer
    from sklearn.ensemble import GradientBoostingClassifier

    z, is_benign = load_breast_cancer(return_X_y=True)
    z = z[:, :10]
    m = GradientBoostingClassifier(random_state=0).fit(z, is_benign).decision_function(z)
    return z, m / m.std()


def boosted(w):
    def draw(rng, n):
        z, m = boosted_fit()
        rows = rng.choice(len(m), n, replace=False)
        return *(m[rows] + w * rng.normal(size=(2, n))), z[rows]

    return draw


def total(z):
    return z.sum(axis=0)


def index(z):
    return total(z) / np.sqrt(len(z))


def proxy_and_real(rng, n, d, confounder):
    """A table of a noisy copy of the confounder, noise, and a cause of y; y; and `given`."""
    z, (e, f, noise, real) = rng.normal(size=(d, n)), rng.normal(size=(4, n))
    m = confounder(z)
    columns = pd.DataFrame({"proxy": m + 0.3 * f, "noise": noise, "real": real})
    return columns, m + 0.3 * e + 0.15 * real, z.T


def first(z):
    return z[0]


FOUR = classes(lambda n: 4)
NULLS = {
    "N1 d = 5, m = sum z": shared(5, total),
    "N2 m = sin 3t, w = 0.1": shared(1, lambda z: np.sin(3 * z[0]), lambda z: 0.1),
    "N3 m = t², w = 0.2 + abs t, skewed errors": shared(
        1, lambda z: z[0] ** 2, lambda z: 0.2 + abs(z[0]), "skewed"
    ),
    "N4 d = 2, m = t z₂ + sin 2t, w = 0.3 exp(z₂ / 2)": shared(
        2, lambda z: z[0] * z[1] + np.sin(2 * z[0]), lambda z: 0.3 * np.exp(z[1] / 2)
    ),
    "N5 d = 5, m = sin 2t + z₂² / 2 + tanh 2z₃ + z₄ z₅ / 2, w = 0.5": shared(
        5,
        lambda z: np.sin(2 * z[0]) + z[1] ** 2 / 2 + np.tanh(2 * z[2]) + z[3] * z[4] / 2,
        lambda z: 0.5,
    ),
    "N6 d = 3, z in halves, binary x, Poisson y": counts(0),
    "N7 m = t, w = 0.3, x censored at 0, y its sign": seen_as(
        shared(1, first, lambda z: 0.3), lambda x, y, z: (np.maximum(x, 0), 1.0 * (y > 0), z)
    ),
    "N8 d = 3, m = sum z, w = 0.5, seen as exp x, y³, exp 2z": seen_as(
        shared(3, total, lambda z: 0.5), lambda x, y, z: (np.exp(x), y**3, np.exp(2 * z))
    ),
    "C1 4 classes": FOUR,
    "C2 n / 5 classes": classes(lambda n: n // 5),
    "C3 4 classes, x and y cut into labels": seen_as(
        FOUR, lambda x, y, c: (labels(x, [-1, 1]), labels(y, [3]), c)
    ),
    "M1 m = sin(2t + c) + c for 4 classes, x in labels": mixed,
}
# No constant of the test was chosen on these.
FRESH = {
    "O1 d = 2, uniform z, m = 3 abs(t − z₂), errors t(3) / 2": kink,
    "O2 d = 4, correlated log-normal z, Poisson x, gamma y": skewed,
    "O3 m = 2 if t > 0.3, else 0": shared(1, lambda z: 2.0 * (z[0] > 0.3)),
    "O4 d = 3, x = tanh(t + e / 2), y = t² (1 + f / 2)": warped,
    "O5 x in 10 labels, y in 3, by a logit in t, z₂ and a flag": chosen,
    "O6 x and y zero-inflated, by an age in years and 6 sites": spending,
}
FAILURES = {
    "F1 d = 5, m = sin(sum z), w = 0.3": shared(5, lambda z: np.sin(total(z)), lambda z: 0.3),
    "F2 m = sin 20t, w = 0.3": shared(1, lambda z: np.sin(20 * z[0]), lambda z: 0.3),
}
DELAYS = "flights", ("dep_delay", "distance", "air_time")
# The constants of the cuts were chosen on the R designs, and none on the H designs.
RULES = {
    "R1 x = 1{age > 65}, y = 3x + e": over_65(lambda rng, n: rng.uniform(18, 90, n)),
    "R2 the same in whole years": over_65(lambda rng, n: rng.integers(18, 90, n)),
    "R3 flights: m = 2 if over 15 minutes late and over 1,000 miles": ruled(
        *DELAYS, lambda delay, miles, _: 2.0 * ((delay > 15) & (miles > 1000))
    ),
    "H1 weather: m = 1.5 in a frost or a wind over 20 mph, plus humidity / 50": ruled(
        "weather",
        ("temp", "wind_speed", "humid"),
        lambda heat, wind, humid: 1.5 * ((heat < 32) | (wind > 20)) + humid / 50,
    ),
    "H2 RAND: binary x, Poisson y, by 1{over 12 diseases and coinsurance}": ruled(
        "randhie",
        ("disea", "lncoins", "lpi"),
        lambda diseases, coinsurance, _: 1.0 * ((diseases > 12) & (coinsurance > 0)),
        as_events,
    ),
    "H3 flights: m = the band of distance, 0 to 2, if after 5 pm": ruled(
        "flights",
        ("distance", "sched_dep_time"),
        lambda miles, time: 1.0 * np.digitize(miles, [500, 1500]) * (time > 1700),
    ),
}
NEAR_COPIES = {
    "K1 m = t, w = 0.003": shared(1, first, lambda z: 0.003),
    "K2 m = t, w = 0.03": shared(1, first, lambda z: 0.03),
    "K3 m = exp t, w = 0.01": shared(1, lambda z: np.exp(z[0]), lambda z: 0.01),
    "K4 d = 3, m = sum z, w = 0.01": shared(3, total, lambda z: 0.01),
    "K5 d = 2, m = t z₂, w = 0.03": shared(2, lambda z: z[0] * z[1], lambda z: 0.03),
    "K6 K1, but y = t + f": seen_as(
        shared(1, first, lambda z: 0.003), lambda x, y, z: (x, z[:, 0] + (y - z[:, 0]) / 0.003, z)
    ),
}
BOOSTED = {
    "B1 breast cancer, d = 10, m = a boosted fit's standardized logit": boosted(1),
    "B2 the same with w = 0.3": boosted(0.3),
}
# Confounders for `proxy_and_real`. Here m is the scaled sum of the given columns.
INDEXED = {
    "linear": index,
    "tanh 2m": lambda z: np.tanh(2 * index(z)),
    "m² / 2": lambda z: index(z) ** 2 / 2,
    "abs m": lambda z: abs(index(z)),
    "a sum of sines": lambda z: 1.5 * index(np.sin(1.5 * z)),
    "exp(m / 2)": lambda z: np.exp(index(z) / 2),
    "max(m, 0)": lambda z: np.maximum(index(z), 0),
    "m + t z₂ / 2": lambda z: index(z) + z[0] * z[1] / 2,
}
ALTERNATIVES = {
    "A1 m = t, f + 0.2k e": shared(1, first, extra=lambda e, f, z, k: f + 0.2 * k * e),
    "A2 N1, f + 0.25k e": shared(5, total, extra=lambda e, f, z, k: f + 0.25 * k * e),
    "A3 d = 2, m = sin 2t + z₂, w = 0.5, f + 0.35k e²": shared(
        2,
        lambda z: np.sin(2 * z[0]) + z[1],
        lambda z: 0.5,
        extra=lambda e, f, z, k: f + 0.35 * k * e**2,
    ),
    "A4 m = t, f exp(0.3k e)": shared(1, first, extra=lambda e, f, z, k: f * np.exp(0.3 * k * e)),
    "A5 m = 0, f + 0.35k e t": sign_changes,
    "A6 N6, y's mean times exp(0.5k x)": counts(0.5),
    "A7 C1, f + 0.2k e": classes(lambda n: 4, lambda c: 0.2),
    "A8 C2, f + 0.25k e": classes(lambda n: n // 5, lambda c: 0.25),
    "A9 C1, f ± 0.3k e by class": classes(lambda n: 4, lambda c: 0.3 * (-1) ** c),
}
