"""Interpolation and quadrature at Chebyshev nodes of the first kind on [-1, 1]."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._backend import Array, Backend


class Chebyshev(NamedTuple):
    nodes: Array  # (1, count)
    transform: Array  # (count, count): values at the nodes times this are coefficients.
    barycentric: Array  # (1, count)

    @classmethod
    def of(cls, be: Backend, count: int) -> Chebyshev:
        # In Python floats, so that a float32 backend gets correctly rounded tables.
        angles = [math.pi * (i + 0.5) / count for i in range(count)]
        transform = [
            [math.cos(k * a) * min(k + 1, 2) / count for k in range(count)] for a in angles
        ]
        signed = [(-1) ** i * math.sin(angle) for i, angle in enumerate(angles)]
        tables = [list(map(math.cos, angles))], transform, [signed]
        return cls(*(be.asarray(table, be.real) for table in tables))

    def basis(self, be: Backend, positions: Array) -> Array:
        """Each node's Lagrange polynomial at `positions`: (samples, nodes, positions)."""
        gaps = positions[:, None, :] - self.nodes[:, :, None]
        # No true gap is this small, so the shift only keeps a hit on a node from dividing by 0.
        terms = self.barycentric[:, :, None] / (gaps + be.eps**3)
        return terms / be.xp.sum(terms, axis=1, keepdims=True)


def moments(be: Backend, positions: Array, mass: Array, count: int) -> Array:
    """The sums of `mass` times T_0 ... T_(count - 1) at `positions`, for an even `count`."""
    xp, doubled = be.xp, 2 * positions
    # 2 T_j T_k = T_(j+k) + T_(j-k), so half the polynomials give all the sums.
    terms = [xp.sqrt(mass)]
    terms.append(terms[0] * positions)
    while len(terms) <= count // 2:
        terms.append(doubled * terms[-1] - terms[-2])
    table = xp.stack(terms, axis=1)
    lower, upper = table[:, :-1, :], table[:, 1:, :]
    products = xp.stack([be.dot(lower, lower), be.dot(lower, upper)], axis=-1)
    return xp.reshape(2 * products - products[:, :1, :], (positions.shape[0], count))
