"""The tail of a quadratic form sum A_kl H_kl over permutations of y.

A depends on x alone and H on y alone, and both have zero row sums. The mean and the variance are
exact. The shape is that of sum lambda_i mu_j chi²(1) over the eigenvalues of A and H.
"""

import math
from typing import NamedTuple

from .._backend import Array, Backend
from .._sums.summaries import SET_ASIDE, MatrixSummary

# A fixed count keeps shapes static. Too few would leave far p-values too large or too small;
# tests/inference/test_null_constants.py holds them to a tail that is known in closed form.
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
    """The standard normal value whose tail is (P.2), for a `score` of shape (pairs, 1)."""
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


# The tail of a statistic that rests on few rows, which is Poisson's rather than the normal's.
#
# All tails here are normal scores r, with p = 1 - Phi(r). Nothing is drawn, and shapes are static.


# The constants were set by simulation. tests/inference/test_null_constants.py holds them to exact
# distributions, and bench/studies/rare.py measures the size.

# The score of p = 1e-4. Down to there, the error of (P.2) is at most `_ERROR_PER_SKEW` times D. A
# smaller factor gives more power on rare data, and p-values that are too small.
_MEASURED = 3.72
_ERROR_PER_SKEW = 7.0
# A correction to log p this small is not made, so a sound p-value stays as it is.
_ALLOWANCE = 0.2
# Draws are worth their time if p may be 0.1 or less, and the correction to the score is this large.
_LEAST_SCORE, _LEAST_ERROR = 1.28, 0.2
# With this few non-modal rows in x, the statistic is bounded and (P.2) is too cautious, so draws
# are made anyway.
_FEW_NON_MODAL = 32
# Lower scores are raised to this. The shift hardly changes there, and at 0 its formula is 0 / 0.
_CENTRE = 0.5


class TailProbability(NamedTuple):
    """P-values, before any Monte Carlo refinement."""

    log_p: Array
    needs_draws: Array  # Where draws may show that the p-value is smaller.


def guarded_tail(
    be: Backend, r: Array, score: Array, sd: Array, A: MatrixSummary, H: MatrixSummary, n: Array
) -> TailProbability:
    """(R.2), for values that lie `score` times `sd` above their mean. Each is (pairs, 1).

    `r` is the normal score that (P.2) or (P.3) gives them.
    """
    xp = be.xp
    # The same point on the scale of the statistic, by the first term of Cornish and Fisher.
    bend = _shape_skewness(be, A) * _shape_skewness(be, H) * math.sqrt(8) * (_MEASURED**2 - 1) / 6
    scores = xp.stack([xp.maximum(score, _CENTRE), xp.broadcast_to(_MEASURED + bend, score.shape)])
    both = xp.stack([xp.maximum(r, _CENTRE), xp.full_like(r, _MEASURED)])
    shifts, steps = _poisson_shift(be, both, scores * sd, A, H, n)
    shift, at_measured = shifts[0, ...], xp.maximum(shifts[1, ...], 1e-9)

    half_step = A.discreteness * xp.sqrt(H.discreteness) * steps[1, ...] / 2
    error = xp.minimum(_ERROR_PER_SKEW * A.skew * H.skew**2 + half_step, at_measured)
    shift = shift - (1 - error / at_measured) * xp.minimum(shift, at_measured)
    shift = xp.maximum(shift - _ALLOWANCE / xp.maximum(r, 4.0), 0.0)

    few_non_modal = A.non_modal <= xp.minimum(n / 4, _FEW_NON_MODAL)
    varies = sd > 0
    needs_draws = varies & (r > _LEAST_SCORE) & ((error > _LEAST_ERROR) | few_non_modal)
    return TailProbability(xp.where(varies, be.numerics.log_ndtr(shift - r), 0.0), needs_draws)


def _shape_skewness(be: Backend, side: MatrixSummary) -> Array:
    """The factor that one matrix gives to the skewness of the sum in (P.2)."""
    weights = side.eigenvalues / be.xp.max(side.eigenvalues, axis=-1, keepdims=True)
    return be.sum(weights**3) / be.sum(weights**2) ** 1.5 / be.xp.sqrt(side.multiplicity)


def _poisson_shift(
    be: Backend, r: Array, excess: Array, A: MatrixSummary, H: MatrixSummary, n: Array
) -> tuple[Array, Array]:
    """How far (R.1) lowers `r`, which lies `excess` above the mean; and one row's step in it.

    A few rows of great leverage can add only so much. So each count of `SET_ASIDE` gives a bound,
    in which those rows add all that they can and the rest supply what is left. The best is taken.
    """
    xp = be.xp
    given = be.asarray([SET_ASIDE], be.real) * H.peaks
    share = xp.where(given > 0, xp.maximum(1 - given / xp.maximum(excess, be.eps), 0.0), 1.0)
    left = xp.maximum(r * share, _CENTRE / 2)
    # The excess, in units of the most that one row can add.
    units = xp.maximum(excess * share / H.peaks, be.eps)
    peaks = xp.maximum(A.peaks, be.eps)
    # A cluster of rows makes a large value wherever it lies, if all rows have the same leverage.
    # Its first row is then no rare event, and is not counted as one.
    free = xp.minimum(A.trace / (n * peaks), 1.0) / 2
    # A cluster of k rows has k² pairs, so it adds (k² + 2 k free) `peaks` units, and never more
    # than one for each row. These are the rows that it takes, and they share the score equally.
    rows = xp.maximum(xp.sqrt(units / peaks + free**2) - free, units)
    jump = left / rows
    c = xp.maximum(jump * H.skew / xp.sqrt(H.skew**2 + 4), be.eps**0.5)
    spacing = H.discreteness * xp.minimum(jump, left)
    step = xp.maximum(c, spacing * xp.sqrt(1 + 3 / xp.maximum(n * A.peaks, 1.0)))

    tilt = xp.log1p(c * left)
    root = xp.sqrt(2 * ((1 + c * left) * tilt - c * left)) / c
    slope = -xp.expm1(-step * tilt / c) / step * xp.sqrt(1 + c * left)
    scores = xp.where(share > 0, root + xp.log(slope / root) / root - left + r * share, -xp.inf)
    return r - xp.max(scores, axis=-1, keepdims=True), step[..., :1]
