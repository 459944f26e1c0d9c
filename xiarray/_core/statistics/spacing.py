"""How the values of x are spaced: as independent draws are, or with ties, or by a design."""

from typing import NamedTuple, Self

from ..._backend import Array, Backend

# On the host, about so many pairs of adjacent gaps are compared.
_PAIRS = 2048
# Between independent draws, the shorter of two adjacent gaps over their sum is uniform up to 1/2.
# Each line has a limit on that ratio, and the share of the pairs that it takes to decide.
_NEAR_TIE, _SOME = 1 / 1024, 1 / 100  # By chance, 1 in 512 is under this limit.
_UNEVEN, _FEW = 1 / 8, 0.16  # By chance, a quarter are.
_EVEN, _MOST = 0.46, 0.75  # Calendar months are above it.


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
        step, pairs = n // _PAIRS | 1 if be.on_host else 1, max(n - 2, 0)
        x = [be.to_real(ascending[:, min(i, n) : min(i + pairs, n) : step]) for i in range(3)]
        first, second = x[1] - x[0], x[2] - x[1]
        is_pair = be.arange(first.shape[-1]) * step < count - 2
        ratios = xp.minimum(first, second) / (first + second)
        is_tied = ~(ratios > _NEAR_TIE)
        kinds = is_tied, is_tied & (ratios > 0), ~(ratios > _UNEVEN), ratios > _EVEN
        flags = xp.stack([*kinds, x[1] != xp.round(x[1])]) & is_pair
        shares = be.to_real(be.count(flags)) / be.to_real(be.count(is_pair))
        tied, near, uneven, even, fractional = xp.unstack(shares)
        return cls(tied > _SOME, near > _SOME, uneven < _FEW, even > _MOST, fractional == 0)

    @property
    def is_unusual(self) -> Array:
        """For independent draws of a continuous x."""
        return self.has_ties | self.is_spread
