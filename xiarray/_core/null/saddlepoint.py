"""The distribution of a quadratic form sum A_kl H_kl over permutations of y.

A depends on x alone and H on y alone, and both have zero row sums. The mean and the variance are
exact. The shape is that of sum lambda_i mu_j chi²(1) over the eigenvalues of A and H.
"""

import math

from ..._backend import Array, Backend
from ..summaries.matrix import MatrixSummary

# A fixed count keeps shapes static. Too few would leave far p-values too large or too small;
# tests/test_null_constants.py holds them to a tail that is known in closed form.
_NEWTON_STEPS = 14


def null_moments(be: Backend, A: MatrixSummary, H: MatrixSummary, n: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation (P.1), which is 0 if permuting changes nothing."""
    xp = be.xp

    def centred(side: MatrixSummary) -> tuple[Array, Array]:
        level = (side.trace**2 + 2 * side.squares) * (n - 1) / (n * (n + 1))
        return side.squares - side.trace**2 / (n - 1), side.diagonal - level

    (A_off, A_on), (H_off, H_on) = centred(A), centred(H)
    variance = 2 * A_off * H_off / ((n + 1) * (n - 2))
    variance = variance + A_on * H_on * (n / (n - 1)) * ((n + 1) / (n - 2)) / (n - 3)
    rounding = 256 * be.eps * A.squares * H.squares / n**2
    return A.trace * H.trace / (n - 1), xp.sqrt(xp.where(variance > rounding, variance, 0.0))


def standardized(be: Backend, value: Array, mean: Array, sd: Array) -> Array:
    """`value` in standard deviations above the mean; 0 where it cannot vary."""
    return be.xp.where(sd > 0, (value - mean) / sd, 0.0)


def normal_score(be: Backend, score: Array, A: MatrixSummary, H: MatrixSummary) -> Array:
    """The standard normal value whose tail is (P.2), for a `score` of shape (cells, 1)."""
    lambdas, mus = (_relative(be, side.eigenvalues) for side in (A, H))
    weights = lambdas[:, :, None] * mus[:, None, :]
    weights = be.xp.reshape(weights, (weights.shape[0], -1))
    return _saddlepoint(be, score, weights, A.multiplicity * H.multiplicity)


def log_tail(be: Backend, score: Array, eigenvalues: Array) -> Array:
    """The log p of (P.2) for each `score`, (..., 1), with its own weights, (..., eigenvalues)."""
    return be.numerics.log_ndtr(-_saddlepoint(be, score, _relative(be, eigenvalues), 1.0))


def log_harmonic_mean(be: Backend, log_p: Array) -> Array:
    """The harmonic mean (P.4) of p-values along the last axis, in logarithms."""
    xp, least = be.xp, be.xp.min(log_p, axis=-1, keepdims=True)
    return least + math.log(log_p.shape[-1]) - xp.log(be.sum(xp.exp(least - log_p)))


def _relative(be: Backend, eigenvalues: Array) -> Array:
    """The `eigenvalues` over the largest along the last axis, with none below 0."""
    return be.xp.maximum(eigenvalues, 0.0) / be.xp.max(eigenvalues, axis=-1, keepdims=True)


def _saddlepoint(be: Backend, score: Array, weights: Array, degrees: Array) -> Array:
    """Barndorff-Nielsen's normal score for sum w_i chi²(degrees), `score` sds above its mean.

    The largest weight is 1. With t = 1 - 2 s, the cumulant function's slope at s is
    degrees * sum w / (1 - w + t w).
    """
    xp = be.xp
    mean, variance = degrees * be.sum(weights), 2 * degrees * be.sum(weights**2)
    point = xp.maximum(mean + score * xp.sqrt(variance), 1e-6 * mean)
    offsets, start = (1 - weights) / weights, degrees / point

    def newton(_: int, t: Array) -> Array:
        # One over the slope is concave in t, so steps from the left never overshoot.
        terms = 1 / (offsets + t)
        slope = be.sum(terms)
        return t + (start * slope - 1) * slope / be.dot(terms, terms)[..., None]

    t = be.loops.fold(_NEWTON_STEPS, newton, start)
    tilt = (1 - t) / (offsets + t)
    series = tilt**2 * (1 / 2 - tilt * (1 / 3 - tilt * (1 / 4 - tilt / 5)))
    deviance = xp.where(xp.abs(tilt) < be.eps**0.2, series, tilt - xp.log1p(tilt))
    root = xp.sign(1 - t) * xp.sqrt(degrees * be.sum(deviance))
    correction = xp.log(be.sum(tilt**2) / (2 * be.sum(deviance))) / (2 * root)
    # At the centre the correction is 0 / 0; its limit is a sixth of the skewness.
    at_centre = 8 * degrees * be.sum(weights**3) / variance**1.5 / 6
    return root + xp.where(xp.abs(root) < be.eps**0.25, at_centre, correction)
