"""The null law of Chatterjee's coefficient."""

from __future__ import annotations

from ..._backend import Array, Backend
from .far_tail import Tail, guarded_tail
from .quadratic_form import normal_score, null_moments, null_tail, standardized
from .summary import Summary


def chatterjee_tail(
    be: Backend,
    xi: Array,
    A: Summary,
    H: Summary,
    n: Array,
    may_tie: bool = True,
    nominal: bool = False,
) -> Tail:
    """(R.2), from the normal law (P.3) if x has no ties, else from the quadratic form's."""
    if nominal:  # With small classes, (P.3) overstates the variance.
        return null_tail(be, xi, A, H, n)[0]
    deviation = be.xp.sqrt(H.squares / n)
    r = score = xi / deviation

    def with_ties() -> tuple[Array, ...]:
        mean, deviation = null_moments(be, A, H, n)
        score = standardized(be, xi, mean, deviation)
        return normal_score(be, score, A, H), score, deviation

    if may_tie:
        # With no ties A's squares are near n / 2. Labels that all differ make it 0.
        tied = (A.multiplicity < n - 1) | (A.squares < 0.01)
        r, score, deviation = be.loops.when(tied, with_ties, (r, score, deviation))
    return guarded_tail(be, r, score, deviation, A, H, n)
