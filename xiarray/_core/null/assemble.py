"""From a statistic and the summaries of x and y to its p-value.

Every analytic test of independence ends here: for one sample or a table, at one bandwidth or at
several, in memory or in chunks.
"""

from collections.abc import Callable
from typing import TypeAlias

from ..._backend import Array, Arrays, Backend
from ..base.sample import Sample
from ..base.status import Flag
from ..summaries.matrix import MatrixSummary
from .far_tail import TailProbability, guarded_tail
from .saddlepoint import log_harmonic_mean, normal_score, null_moments, standardized

# From the number of a bandwidth and its p-values, as (predictors, responses), to sharper ones.
Refinement: TypeAlias = Callable[[int, TailProbability], Array]


def assemble_test(
    be: Backend,
    values: Array,
    A: MatrixSummary,
    H: MatrixSummary,
    n: Array,
    refine: Refinement,
    may_be_normal: bool,
) -> Arrays:
    """The statistic to report and its log p, each as (predictors, responses).

    `values` is (bandwidths, predictors, responses). `A` has a row for each bandwidth and predictor,
    or one for each bandwidth. `H` and `n` have a row for each response; or for each predictor, if
    each has a response of its own. If `may_be_normal`, an untied x gets (P.3).
    """
    xp, (bandwidths, *_), flat = be.xp, values.shape, be.xp.reshape(values, (1, -1))
    cells = flat.shape[-1]
    if not be.has_float64:  # In a long sample, rounding alone could make a statistic significant.
        flat = flat - 2 * be.eps

    def tile(cell: Array, value: Array) -> Arrays:
        of_x, of_y = cell[0, :] // (cells // A.trace.shape[0]), cell[0, :] % H.trace.shape[0]
        own_A, own_H = A.rows(be, of_x), H.rows(be, of_y)
        own_n = n if n.shape[0] == 1 else xp.take(n, of_y, axis=0)
        score, tail = _tail(be, value.T, own_A, own_H, own_n, may_be_normal)
        return score.T, tail.log_p.T, tail.needs_draws.T

    length = be.loops.tile_length(cells, A.eigenvalues.shape[-1] * 8 + 24)
    found = be.loops.map_tiles(tile, (be.arange(cells), flat), length)
    scores, log_p, needs_draws = (xp.reshape(array, values.shape) for array in found)
    each = [
        refine(i, TailProbability(log_p[i, ...], needs_draws[i, ...])) for i in range(bandwidths)
    ]
    if bandwidths == 1:
        return values[0, ...], xp.minimum(each[0], 0.0)
    combined = log_harmonic_mean(be, xp.stack(each, axis=-1))[..., 0]
    return xp.max(scores, axis=0), xp.minimum(combined, 0.0)


def with_enough_rows(be: Backend, sample: Sample, log_p: Array) -> Array:
    """Each sample's `log_p`; flagged, and NaN, without the 4 rows that the variance (P.1) needs."""
    few = sample.count < 4
    sample.status.flag(be, Flag.NO_PVALUE, few)
    return be.xp.where(few, be.xp.nan, log_p)


def _tail(
    be: Backend, value: Array, A: MatrixSummary, H: MatrixSummary, n: Array, may_be_normal: bool
) -> tuple[Array, TailProbability]:
    """Each `value`, (cells, 1), in standard deviations above its mean; and its p-value (R.2)."""

    def as_quadratic_form() -> Arrays:
        mean, sd = null_moments(be, A, H, n)
        score = standardized(be, value, mean, sd)
        return normal_score(be, score, A, H), score, sd

    if may_be_normal:
        # With no ties, A's squares are near n / 2. Labels that all differ make them 0.
        sd = be.xp.sqrt(H.squares / n)
        tied = (A.multiplicity < n - 1) | (A.squares < 0.01)
        r, score, sd = be.loops.when(tied, as_quadratic_form, (value / sd, value / sd, sd))
    else:
        r, score, sd = as_quadratic_form()
    return score, guarded_tail(be, r, score, sd, A, H, n)
