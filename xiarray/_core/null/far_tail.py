"""The tail of a statistic that rests on few rows, which is Poisson's rather than the normal's.

All tails here are normal scores r, with p = 1 - Phi(r). Nothing is drawn, and shapes are static.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._backend import Array, Backend
from .summary import SET_ASIDE, Summary

# The score of p = 1e-4. Down to there, the error of (P.2) is known from simulation: at most
# `_ERROR_PER_SKEW` times D.
_MEASURED = 3.72
_ERROR_PER_SKEW = 7.0
# A correction to log p this small is not made, so a sound p-value stays as it is.
_ALLOWANCE = 0.2
# Draws are worth their time if p may be 0.1 or less, and the correction is this large.
_LEAST_SCORE, _LEAST_ERROR = 1.28, 0.2
# With this few rows outside the commonest x, the statistic is bounded and (P.2) is too cautious.
_FEW_CARRIERS = 32
# The shift hardly changes below this score, and at 0 its formula is 0 / 0.
_CENTRE = 0.5


class Tail(NamedTuple):
    log_p: Array
    doubtful: Array  # Where draws may show that the p-value is smaller.


def guarded_tail(
    be: Backend, r: Array, score: Array, deviation: Array, A: Summary, H: Summary, n: Array
) -> Tail:
    """(R.2), for a value `score` deviations above its mean, to which (P.2) or (P.3) gives `r`."""
    xp = be.xp
    # The same point on the scale of the statistic, by the first term of Cornish and Fisher.
    bend = _shape_skewness(be, A) * _shape_skewness(be, H) * math.sqrt(8) * (_MEASURED**2 - 1) / 6
    scores = xp.stack([xp.maximum(score, _CENTRE), _MEASURED + bend])
    both = xp.stack([xp.maximum(r, _CENTRE), xp.full_like(r, _MEASURED)])
    shifts, steps = _poisson_shift(be, both, scores * deviation, A, H, n)
    shift, at_measured = shifts[0, ...], xp.maximum(shifts[1, ...], 1e-9)

    half_step = A.lattice * xp.sqrt(H.lattice) * steps[1, ...] / 2
    error = xp.minimum(_ERROR_PER_SKEW * A.skew * H.skew**2 + half_step, at_measured)
    shift = shift - (1 - error / at_measured) * xp.minimum(shift, at_measured)
    shift = xp.maximum(shift - _ALLOWANCE / xp.maximum(r, 4.0), 0.0)

    few_carriers = A.outside <= xp.minimum(n / 4, _FEW_CARRIERS)
    varies = deviation > 0
    doubtful = varies & (r > _LEAST_SCORE) & ((error > _LEAST_ERROR) | few_carriers)
    return Tail(xp.where(varies, log_normal_tail(be, r - shift), 0.0), doubtful)


def normal_tail(be: Backend, r: Array) -> Array:
    return be.numerics.erfc(r / math.sqrt(2)) / 2


def log_normal_tail(be: Backend, r: Array) -> Array:
    xp, far = be.xp, 30.0 if be.has_float64 else 10.0
    near = xp.log(normal_tail(be, xp.minimum(r, far)))
    t = xp.maximum(r, far) ** -2
    series = t * (-1 + t * (3 + t * (-15 + t * 105)))
    return xp.where(r > far, xp.log1p(series) + (xp.log(t / (2 * math.pi)) - 1 / t) / 2, near)


def _shape_skewness(be: Backend, side: Summary) -> Array:
    weights = side.eigenvalues / be.xp.max(side.eigenvalues, axis=-1, keepdims=True)
    return be.total(weights**3) / be.total(weights**2) ** 1.5 / be.xp.sqrt(side.multiplicity)


def _poisson_shift(
    be: Backend, r: Array, excess: Array, A: Summary, H: Summary, n: Array
) -> tuple[Array, Array]:
    """How far (R.1) lowers `r`, which lies `excess` above the mean; and one row's step in it.

    A few rows of great leverage can add only so much. So each count of `SET_ASIDE` gives a bound,
    in which those rows add all that they can and the rest supply what is left. The best is taken.
    """
    xp = be.xp
    given = be.asarray([SET_ASIDE], be.real) * H.peaks
    share = xp.where(given > 0, xp.maximum(1 - given / xp.maximum(excess, be.eps), 0.0), 1.0)
    left = xp.maximum(r * share, _CENTRE / 2)
    # The fewest rows that make up the excess, in units of the most that one can add.
    units = xp.maximum(excess * share / H.peaks, be.eps)
    peaks = xp.maximum(A.peaks, be.eps)
    # Where all rows have like leverage, the first of a cluster may fall anywhere.
    free = xp.minimum(A.trace / (n * peaks), 1.0) / 2
    jump = left / xp.maximum(xp.sqrt(units / peaks + free**2) - free, units)
    c = xp.maximum(jump * H.skew / xp.sqrt(H.skew**2 + 4), be.eps**0.5)
    spacing = H.lattice * xp.minimum(jump, left)
    step = xp.maximum(c, spacing * xp.sqrt(1 + 3 / xp.maximum(n * A.peaks, 1.0)))

    tilt = xp.log1p(c * left)
    root = xp.sqrt(2 * ((1 + c * left) * tilt - c * left)) / c
    slope = -xp.expm1(-step * tilt / c) / step * xp.sqrt(1 + c * left)
    scores = xp.where(share > 0, root + xp.log(slope / root) / root - left + r * share, -xp.inf)
    return r - xp.max(scores, axis=-1, keepdims=True), step[..., :1]
