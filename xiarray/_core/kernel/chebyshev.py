"""Interpolation at Chebyshev nodes of the first kind on [-1, 1]."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

from ..._backend import Array, Backend


class Chebyshev(NamedTuple):
    nodes: Array  # (1, count)
    transform: Array  # (count, count): values at the nodes times this are coefficients.
    barycentric: Array  # (1, count)

    @classmethod
    def of(cls, be: Backend, count: int) -> Chebyshev:
        return cls(*(be.asarray(table, be.real) for table in _tables(count)))

    def basis(self, be: Backend, positions: Array) -> Array:
        """Each node's Lagrange polynomial at `positions`: (samples, nodes, positions)."""
        gaps = positions[:, None, :] - self.nodes[:, :, None]
        # No true gap is this small, so the shift only keeps a hit on a node from dividing by 0.
        terms = self.barycentric[:, :, None] / (gaps + be.eps**3)
        return terms / be.xp.sum(terms, axis=1, keepdims=True)


@functools.cache
def _tables(count: int) -> tuple[list[list[float]], ...]:
    # In Python floats, so that a float32 backend gets them correctly rounded.
    angles = [math.pi * (i + 0.5) / count for i in range(count)]
    transform = [[math.cos(k * a) * min(k + 1, 2) / count for k in range(count)] for a in angles]
    signed = [(-1) ** i * math.sin(angle) for i, angle in enumerate(angles)]
    return [list(map(math.cos, angles))], transform, [signed]
