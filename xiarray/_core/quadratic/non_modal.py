"""(Q.1) for a rare x, as a sum over its non-modal rows: those that lack its most common value.

H has zero row sums, so the most common value's row and column can be taken off A. That leaves a
small matrix R, and H_kl is e_k + e_l - |L_k - L_l| / 2, with L the weight of the thresholds below.
"""

import math
from typing import NamedTuple, Self

from ..._backend import Array, Arrays, Backend
from .form import PredictorForm
from .partition import ClassPartition
from .tails import ResponseSide, Tail

# A draw costs the square of the non-modal rows, so with more of them the tails of y are cheaper.
# This and the figures in `cost` are rough estimates; bench/screening.py times the result.
_MOST = 128


class NonModalRows(NamedTuple):
    """One predictor against some responses. `L` and `e` are (responses, n)."""

    R: Array  # (non-modal rows, non-modal rows)
    L: Array  # For each response, ascending.
    e: Array
    own: Array  # The positions of the non-modal rows in those.
    farthest: float | None  # For a partition, the distance between any two classes.

    @staticmethod
    def cost(x: PredictorForm) -> float:
        """The time of one draw, as in `QuadraticForm.cost`; infinite if it cannot serve."""
        size = x.positions.shape[-1] - len(x.modal)
        return size * (0.3 + size / 12) if 0 < size <= _MOST and len(x.modal) > 1 else math.inf

    @classmethod
    def of(cls, be: Backend, x: PredictorForm, side: ResponseSide) -> Self:
        """For the first column of `x`."""
        xp, n, (first, last) = be.xp, x.positions.shape[-1], (x.modal[0], x.modal[-1])
        positions = [*range(first), *range(last + 1, n)]
        A = _entries(be, x, be.asarray([*positions, first, last], be.index))
        # What the most common value has on the diagonal alone adds a constant.
        extra = (A[-1, -1] - A[-1, -2]) * xp.eye(len(positions), dtype=be.real, device=be.device)
        R = A[:-2, :-2] - A[:-2, -1:] - A[-1:, :-2] + A[-1, -2] - extra

        order, L, e = (
            _of_classes(be, side) if isinstance(side, ClassPartition) else _of_tails(be, side, n)
        )
        rows = be.take(be.sorting.argsort(x.positions), be.asarray([positions], be.index))
        own = be.take(be.sorting.unsort(order, be.arange(n)), rows)
        return cls(R, L, e, own, 2 * side.weight if isinstance(side, ClassPartition) else None)

    @property
    def size(self) -> int:
        """How many rows are non-modal."""
        return int(self.R.shape[0])

    def observed(self, be: Backend) -> Array:
        """The statistic of the data themselves, as (responses, 1)."""
        return self._sum(be, be.take(self.L, self.own), be.take(self.e, self.own))[:, None]

    def values(self, be: Backend, positions: Array, columns: Array) -> Array:
        """The statistic with the non-modal rows at each row of `positions`, as (columns, draws)."""
        xp, (L, e) = be.xp, (be.xp.take(a, columns, axis=0) for a in (self.L, self.e))
        if self.farthest is not None:  # A partition is one response.
            return self._sum(be, be.take(L, positions), be.take(e, positions))[None, :]
        # L ascends, so the order of a draw's positions gives the sign of each L_k - L_l. A draw is
        # then a linear function of L and e, which all the responses share.
        slopes = be.numerics.signed_sums(be.to_real(positions), self.R)
        levels = xp.broadcast_to(2 * be.sum(self.R).T, positions.shape)
        combined = be.numerics.combined_rows
        return (combined(L.T, positions, slopes) + combined(e.T, positions, levels)).T

    def _sum(self, be: Backend, L: Array, e: Array) -> Array:
        """The sum of R_kl H_kl for each row of `L` and `e`, which are (sets, non-modal rows)."""
        xp, L = be.xp, be.contiguous(L.T)
        total = 2 * be.dot(e, be.sum(self.R).T)
        for k in range(1, self.size):
            gaps = xp.abs(L[:k, :] - L[k, :])
            gaps = gaps if self.farthest is None else xp.minimum(gaps, 1.0) * self.farthest
            total -= xp.sum(gaps * self.R[:k, k : k + 1], axis=0)
        return total


def _of_tails(be: Backend, tails: tuple[Tail, ...], n: int) -> Arrays:
    """The order of the `n` rows by L, and L and e in that order, each as (responses, n)."""
    L = be.full((tails[0].rows.shape[0], n + 1), 0.0)
    for sign, (rows, weights, length) in zip((1, -1), tails, strict=True):
        beyond = be.sum(weights) - be.cumsum(weights) + weights
        rows = be.xp.where(be.arange(rows.shape[-1]) < length, rows, n)
        L = be.sorting.scatter(L, rows, sign * beyond)
    order = be.sorting.argsort(L[:, :n])
    L = be.take(L, order)
    e = (L * (2 * be.arange(n, be.real) + 2 - n) + be.sum(L) - 2 * be.cumsum(L)) / (2 * n)
    return order, L, e


def _of_classes(be: Backend, partition: ClassPartition) -> Arrays:
    """The same, with a whole number for each class in place of L."""
    sizes, n = partition.sizes, partition.sizes.shape[-1]
    within = be.arange(n) - be.sorting.run_bounds(be.sorting.changes(sizes))[0]
    L = be.cumsum(be.to_real(within % sizes == 0))
    return partition.order, L, (1 - be.to_real(sizes) / n) * partition.weight


def _entries(be: Backend, x: PredictorForm, positions: Array) -> Array:
    """A among `positions`, from its sums over single rows and over pairs."""
    xp, size = be.xp, positions.shape[0]
    pairs = xp.stack(xp.meshgrid(positions, positions, indexing="ij"), axis=-1)
    sums = xp.reshape(x.form.prefix_sums(be, xp.reshape(pairs, (-1, 2))), (size, size, 2))
    alone = sums[..., 0]
    return xp.where(pairs[..., 0] == pairs[..., 1], alone, (sums[..., 1] - alone - alone.T) / 2)
