"""What the tests on features share: the tail of |sum v|², for independent v with a mean of 0."""

from .._backend import Array, Arrays, Backend
from .._data.pairs import Pair
from .tails import log_tail

# One kernel evaluation costs about as much as this many steps of a matrix product.
PRODUCT_SPEED = 16
# By chance alone, the variance that the rows show is seldom this far below the one expected. A
# lower limit would widen more variances, and cost power. bench/studies/conditional.py measures
# both.
_SHORTFALL = 1.25


def check_four_rows(pair: Pair) -> None:
    if pair.n < 4:
        raise ValueError(f"`x` and `y` must have at least 4 rows for this test; got {pair.n}.")


def widening_factor(be: Backend, seen: Array, expected: Array) -> Array:
    """The c of (G.3). If two rare events never meet, the rows show too little variance."""
    return be.xp.maximum(expected / (_SHORTFALL * seen), 1.0)


def squares_test(
    be: Backend,
    widening: Array,
    sums: Array,
    S: Array,
    own: Array,
    share: Array | float = 1.0,
    kept: Array | float = 0.0,
) -> Arrays:
    """The score of (G.3) and its log p, as (columns, 1).

    `sums` and `S` are each stratum's sum of v and its covariance, and `own` is each v's part of the
    trace of S. A part `kept` is not taken out of the variance, which is then scaled by `share`.
    """
    xp, columns = be.xp, own.shape[0]

    def squares(values: Array) -> Array:
        return be.sum(xp.reshape(values * values, (columns, -1)))

    variance = 2 * share * (squares(S) - squares(own) + kept**2)
    score = (squares(sums) / widening - be.sum(own)) / xp.sqrt(variance)
    weights = be.numerics.eigenvalues(xp.reshape(S, (-1, *S.shape[-2:])))
    log_p = log_tail(be, score, xp.reshape(weights, (columns, -1)))
    return xp.where(variance > 0, score, 0.0), xp.where(variance > 0, log_p, 0.0)
