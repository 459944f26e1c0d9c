"""(Q.1) for a rare x, as a sum over the few rows outside its commonest value: the carriers.

H has zero row sums, so the commonest value's row and column can be taken off A. That leaves a
small matrix R, and H_kl is e_k + e_l - |L_k - L_l| / 2, with L the weight of the thresholds below.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._backend import Array, Arrays, Backend
from .arms import Arm, Arms
from .form import Predictor
from .pieces import Pieces

_MOST = 128


class Carriers(NamedTuple):
    R: Array
    L: Array  # For each response, ascending.
    e: Array
    own: Array  # The carriers' places in those.
    farthest: float | None  # For a nominal y, the distance between any two classes.

    @staticmethod
    def cost(x: Predictor) -> float:
        """Of one draw, in the units of `Form.cost`."""
        size = x.places.shape[-1] - len(x.commonest)
        return size * (0.3 + size / 12) if 0 < size <= _MOST and len(x.commonest) > 1 else math.inf

    @classmethod
    def of(cls, be: Backend, x: Predictor, arms: Arms) -> Carriers:
        xp, n, (first, last) = be.xp, x.places.shape[-1], (x.commonest[0], x.commonest[-1])
        places = [*range(first), *range(last + 1, n)]
        A = _entries(be, x, be.asarray([*places, first, last], be.index))
        # What the commonest value has on the diagonal alone adds a constant.
        extra = (A[-1, -1] - A[-1, -2]) * xp.eye(len(places), dtype=be.real, device=be.device)
        R = A[:-2, :-2] - A[:-2, -1:] - A[-1:, :-2] + A[-1, -2] - extra

        order, L, e = _of_classes(be, arms) if isinstance(arms, Pieces) else _of_arms(be, arms, n)
        rows = be.take(be.sorting.argsort(x.places), be.asarray([places], be.index))
        own = be.take(be.sorting.unsort(order, be.places(n)), rows)
        return cls(R, L, e, own, 2 * arms.weight if isinstance(arms, Pieces) else None)

    @property
    def size(self) -> int:
        return int(self.R.shape[0])

    def observed(self, be: Backend) -> Array:
        return self._sum(be, be.take(self.L, self.own), be.take(self.e, self.own))[:, None]

    def values(self, be: Backend, places: Array, columns: Array) -> Array:
        """With the carriers at each row of `places`, as (columns, draws)."""
        xp, flat = be.xp, be.xp.reshape(places, (1, -1))

        def tile(some: Array) -> Arrays:
            chosen = (be.take(xp.take(a, some[0, :], axis=0), flat) for a in (self.L, self.e))
            sums = self._sum(be, *(xp.reshape(array, (-1, self.size)) for array in chosen))
            return (xp.reshape(sums, (-1, places.shape[0])).T,)

        length = be.loops.tile_length(columns.shape[0], flat.shape[-1])
        return be.loops.map_tiles(tile, (columns[None, :],), length)[0].T

    def _sum(self, be: Backend, L: Array, e: Array) -> Array:
        xp, L = be.xp, be.contiguous(L.T)
        total = 2 * be.dot(e, be.total(self.R).T)
        for k in range(1, self.size):
            gaps = xp.abs(L[:k, :] - L[k, :])
            gaps = gaps if self.farthest is None else xp.minimum(gaps, 1.0) * self.farthest
            total -= xp.sum(gaps * self.R[:k, k : k + 1], axis=0)
        return total


def _of_arms(be: Backend, arms: tuple[Arm, ...], n: int) -> Arrays:
    """The order of L, and L and e in it."""
    L = be.full((arms[0].rows.shape[0], n + 1), 0.0)
    for sign, (rows, weights, length) in zip((1, -1), arms, strict=True):
        beyond = be.total(weights) - be.cumsum(weights) + weights
        rows = be.xp.where(be.places(rows.shape[-1]) < length, rows, n)
        L = be.sorting.scatter(L, rows, sign * beyond)
    order = be.sorting.argsort(L[:, :n])
    L = be.take(L, order)
    e = (L * (2 * be.places(n, be.real) + 2 - n) + be.total(L) - 2 * be.cumsum(L)) / (2 * n)
    return order, L, e


def _of_classes(be: Backend, pieces: Pieces) -> Arrays:
    """The same, with a whole number for each class in place of L."""
    sizes, n = pieces.sizes, pieces.sizes.shape[-1]
    within = be.places(n) - be.sorting.run_bounds(be.sorting.changes(sizes))[0]
    L = be.cumsum(be.to_real(within % sizes == 0))
    return pieces.order, L, (1 - be.to_real(sizes) / n) * pieces.weight


def _entries(be: Backend, x: Predictor, places: Array) -> Array:
    """A among `places`, from its sums over single rows and over pairs."""
    xp, size = be.xp, places.shape[0]
    pairs = xp.stack(xp.meshgrid(places, places, indexing="ij"), axis=-1)
    sums = xp.reshape(x.form.prefix_sums(be, xp.reshape(pairs, (-1, 2))), (size, size, 2))
    alone = sums[..., 0]
    return xp.where(pairs[..., 0] == pairs[..., 1], alone, (sums[..., 1] - alone - alone.T) / 2)
