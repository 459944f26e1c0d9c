"""Seeded data of the awkward kinds."""

from functools import partial

import numpy as np
import pytest

import xiarray as xa

# Equation (D.2) as it stands. Tests of the engines take these, since slices would hide their sums.
kernel_debiased = partial(xa.xi_debiased, adaptive=False)
kernel_conditional = partial(xa.xi_conditional, adaptive=False)
kernel_interval = partial(xa.confidence_interval, adaptive=False)

heavy_tails_expected = pytest.mark.filterwarnings("ignore:`x` is so heavy-tailed")
own_weight_expected = pytest.mark.filterwarnings("ignore:Each row's own weight swamps")
readings_expected = pytest.mark.filterwarnings(
    "ignore:Rows that share a value of `x`", "ignore:`x` is evenly spaced"
)
identifiers_expected = pytest.mark.filterwarnings("ignore:.* has another label in nearly every row")


def polars_frame(*arguments):
    """For modules with shared tests, which must load on a machine that lacks Polars."""
    return pytest.importorskip("polars").DataFrame(*arguments)


def predictors(rng, n):
    return np.array(
        [
            rng.normal(size=n),
            rng.standard_cauchy(n),
            rng.lognormal(0, 1.5, n),
            3 * rng.integers(4, size=n) + 0.1 * rng.normal(size=n),
            rng.poisson(6, n),
            rng.exponential(size=n) * (rng.uniform(size=n) < 0.3),
            np.append(rng.normal(size=n - 1), 300),
        ]
    )


def hard_batch(rng, n):
    """Each kind of x against a noisy y, a near function of x, and a y with ties: (21, n)."""
    x = predictors(rng, n)
    noisy = np.sin(x) + rng.normal(size=x.shape)
    return np.tile(x, (3, 1)), np.vstack(
        [noisy, x + 1e-3 * rng.normal(size=x.shape), noisy.round()]
    )


def lone_event(half):
    """An event at 0 between two ties, and its xi_plus in closed form."""
    x, n = np.r_[0, np.repeat([-1.0, 1.0], half)], 2 * half + 1
    near, far = np.exp(-0.5 * (np.array([1, 2]) / (1.06 * n**-0.2)) ** 2)
    chances = np.array([1 / (1 + 2 * half * near), near / (near + half + half * far)])
    return x, 1.0 * (x == 0), (chances - 1 / n) ** 2 @ [1, 2 * half] * n / (n - 1)


def with_missing(rng, *arrays):
    """Copies with a tenth of the entries missing, but none in the first sample."""
    gaps = [(rng.uniform(size=a.shape) < 0.1) & (np.indices(a.shape)[0] > 0) for a in arrays]
    return [np.where(gap, np.nan, array) for gap, array in zip(gaps, arrays, strict=True)]


def draw_from_table(rng, table, n):
    """One array of indices for each axis of a probability table."""
    return np.unravel_index(rng.choice(table.size, n, p=table.ravel() / table.sum()), table.shape)


def assert_close(actual, expected, tolerance=1e-10):
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)
