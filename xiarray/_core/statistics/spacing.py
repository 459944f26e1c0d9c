"""How the values of x are spaced: as independent draws are, or with ties, or by a design."""

from typing import NamedTuple, Self

from ..._backend import Array, Backend

# On the host, x is looked at in about so many places.
_PLACES = 2048
# Each look compares the stretches on both sides of a value: the shorter one over their sum. Below
# are limits on that ratio, each with the share of the places that it takes to decide.
_NEAR_TIE, _SOME = 1 / 1024, 1 / 100  # For single gaps. Of independent draws, 1 in 512 is under it.
_EVEN, _MOST = 0.46, 0.75  # For single gaps too. Calendar months are above it.
_GAPS, _UNEVEN, _FEW = 4, 0.36, 0.25  # For stretches of so many gaps.
# Independent draws have the first share under that, give or take the second over the root of the
# places. That is 3.5 standard errors.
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
        step, places = n // _PLACES | 1 if be.on_host else 1, max(n - 2 * _GAPS, 0)

        def at(offset: int) -> Array:
            start = min(_GAPS + offset, n - places)
            return be.to_real(ascending[:, start : start + places : step])

        def ratios(gaps: int) -> Array:
            before, after = middle - at(-gaps), at(gaps) - middle
            return xp.minimum(before, after) / (before + after)

        middle = at(0)
        single, is_place = ratios(1), be.arange(middle.shape[-1]) * step < count - 2 * _GAPS
        is_tied, is_uneven = ~(single > _NEAR_TIE), ~(ratios(_GAPS) > _UNEVEN)
        kinds = (
            is_tied,
            is_tied & (single > 0),
            is_uneven,
            single > _EVEN,
            middle != xp.round(middle),
        )
        counted = xp.ceil(be.to_real(xp.maximum(count - 2 * _GAPS, 0)) / step)
        shares = be.to_real(be.count(xp.stack(kinds) & is_place)) / counted
        tied, near, uneven, even, fractional = xp.unstack(shares)
        is_spread = uneven < xp.minimum(_BY_CHANCE - _MARGIN / xp.sqrt(counted), _FEW)
        return cls(tied > _SOME, near > _SOME, is_spread, even > _MOST, fractional == 0)

    @property
    def is_unusual(self) -> Array:
        """For independent draws of a continuous x."""
        return self.has_ties | self.is_spread
