"""How the values of x are spaced: as independent draws are, or with ties, or by a design."""

from typing import NamedTuple, Self

from ..._backend import Array, Arrays, Backend

# On the host, a long x is looked at only once in so many places. The step is a prime, so that it
# does not keep pace with the copies of each row.
_LONG, _STEP = 2**13, 23
# At each, the gaps on both sides are compared, and so are the stretches of so many gaps.
_GAPS = 4
# Each line has a limit, and the share of the places that it takes to decide.
# The shorter gap over both stretches. Of independent draws, 1 in 600 is under it.
_NEAR_TIE, _SOME = 1 / 8192, 1 / 100
# The shorter gap over both gaps. Calendar months are above it.
_EVEN, _MOST = 0.46, 0.75
# The shorter stretch over both stretches.
_UNEVEN, _FEW = 0.36, 0.25
# Independent draws have the first share under that last limit, give or take the second over the
# root of the places. That is about 3.5 standard errors.
_BY_CHANCE, _MARGIN = 0.43, 3.0


class Spacing(NamedTuple):
    """Each field is a (samples, 1) mask."""

    has_ties: Array  # Exact or near ones, and enough to matter.
    has_near_ties: Array
    is_spread: Array  # More evenly than independent draws are.
    is_even: Array  # It rises in equal steps.
    is_whole: Array

    @classmethod
    def of(cls, be: Backend, ascending: Array, count: Array) -> Self:
        """For the first `count` values of each sample."""
        xp, n = be.xp, ascending.shape[-1]
        step, places = _STEP if be.on_host and n > _LONG else 1, max(n - 2 * _GAPS, 0)

        def at(offset: int) -> Array:
            start = min(_GAPS + offset, n - places)
            return be.to_real(ascending[:, start : start + places : step])

        def shorter_and_both(gaps: int) -> Arrays:
            before, after = middle - at(-gaps), at(gaps) - middle
            return xp.minimum(before, after), before + after

        middle = at(0)
        (gap, gaps), (stretch, stretches) = shorter_and_both(1), shorter_and_both(_GAPS)
        is_tied, is_uneven = ~(gap > _NEAR_TIE * stretches), ~(stretch > _UNEVEN * stretches)
        is_even, is_fraction = gap > _EVEN * gaps, middle != xp.round(middle)
        kinds = xp.stack([is_tied, is_tied & (gap > 0), is_uneven, is_even, is_fraction])
        counted = xp.ceil(be.to_real(xp.maximum(count - 2 * _GAPS, 0)) / step)
        shares = (
            be.to_real(be.count(kinds & (be.arange(gap.shape[-1], be.real) < counted))) / counted
        )
        tied, near, uneven, even, fractional = xp.unstack(shares)
        is_spread = uneven < xp.minimum(_BY_CHANCE - _MARGIN / xp.sqrt(counted), _FEW)
        return cls(tied > _SOME, near > _SOME, is_spread, even > _MOST, fractional == 0)

    @property
    def is_unusual(self) -> Array:
        """For independent draws of a continuous x."""
        return self.has_ties | self.is_spread
