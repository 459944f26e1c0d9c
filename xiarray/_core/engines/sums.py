"""The sums that engines compute. M is the response kernel, and w_k the weight of row k."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeAlias

from ..._backend import Array, Arrays, Backend


class KernelSums(NamedTuple):
    """Sums over all rows at some points x. They are smooth in x, and all have one shape."""

    w: Array  # Of w_k.
    w2: Array | None  # Of w_k², if it was asked for.
    wwH: Array  # Of w_k w_l H_kl, where H is M with its rows and columns centred.


class RowSums(NamedTuple):
    """Sums over the neighbours k and l of some rows j. The arrays broadcast to one shape."""

    own: Array  # M_jj
    w: Array  # Of w_k.
    wM: Array  # Of w_k M_jk.
    ww: Array  # Of w_k w_l, over k != l.
    wwM: Array  # Of w_k w_l M_kl, over k != l.
    w_diagonal: Array  # Of w_k M_kk.
    w2_diagonal: Array  # Of w_k² M_kk.

    @classmethod
    def without_own(cls, own: Array, wM: Array, totals: Arrays) -> Self:
        """Leave out row j, from sums over all rows in which its weight is 1.

        `totals` are the sums of w_k, w_k M_kk, w_k², w_k² M_kk, and w_k w_l M_kl over all k and l.
        """
        w, w_diagonal, w2, w2_diagonal, all_pairs = totals
        others, w2_diagonal = w - 1, w2_diagonal - own
        ww, wwM = others * others - w2 + 1, all_pairs - 2 * wM + own - w2_diagonal
        return cls(own, others, wM - own, ww, wwM, w_diagonal - own, w2_diagonal)


# Each formula works entry by entry, so an engine may call it on tiles of any shape.
SmoothFormulas: TypeAlias = Sequence[Callable[[Backend, KernelSums], Array]]
RowFormulas: TypeAlias = Sequence[Callable[[Backend, RowSums], Array]]


class RowValues(NamedTuple):
    """Formulas of `RowSums` at every row."""

    values: Arrays  # One array for each formula.
    counted: Array  # False for padding, and for a row that has no neighbour.
    # If asked for, and in the order of y: the term mean_k C_k (1 - C_k) of (I.1), with each row's
    # y as the threshold. It is the variance of the indicator given x, averaged over x.
    conditional_variance: Array | None = None
    order: Array | None = None  # Each entry's position in the order of y, unless that is its own.

    def mean(self, be: Backend, values: Array) -> Array:
        """The mean of `values` over the rows that count."""
        return be.sum(be.xp.where(self.counted, values, 0.0)) / be.to_real(be.count(self.counted))


def empty_rows(be: Backend, formulas: RowFormulas, samples: int, n: int) -> Arrays:
    """Room for each formula's values, and for flags on the rows that are trusted.

    Each array is (samples, n + 1). The spare column takes the writes that are not wanted.
    """
    dtypes = *[be.real] * len(formulas), be.xp.bool
    return tuple(be.full((samples, n + 1), 0, dtype) for dtype in dtypes)


def stored(be: Backend, room: Arrays, found: Arrays) -> Arrays:
    """Write into `empty_rows`. `found` holds some rows' numbers, and then what to write."""
    pairs = zip(room, found[1:], strict=True)
    return tuple(be.sorting.scatter(old, found[0], new) for old, new in pairs)
