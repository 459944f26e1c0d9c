"""The form of a kernel, as A = F F' with few columns, so that S_j is the norm of a running sum."""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, Backend


class Factor(NamedTuple):
    """A = F F' - G G' + diag(d). Each of F, G and d has a row for each point of x."""

    point: Array | None  # The point of each place; `None` if each has its own.
    F: Array
    G: Array | None = None
    d: Array | None = None

    @classmethod
    def of(cls, be: Backend, basis: Array, core: Array, least: float) -> Factor:
        """For A = basis core basis', less the eigenvalues of `core` under `least` in size."""
        xp = be.xp
        values, vectors = be.numerics.eigensystem(core)
        scaled = vectors * xp.sqrt(xp.abs(values))
        negative, positive = (int(xp.count_nonzero(sign * values > least)) for sign in (-1, 1))
        F = be.numerics.matmul(basis, scaled[:, -max(positive, 1) :])
        return cls(None, F, be.numerics.matmul(basis, scaled[:, :negative]) if negative else None)

    @property
    def cost(self) -> float:
        return 0.3 + self.F.shape[-1] / 24

    def by_place(self, be: Backend, values: Array) -> Array:
        return values if self.point is None else be.take(values, self.point)

    def trace(self, be: Backend) -> Array:
        """Of F F'."""
        return be.total(self.by_place(be, be.dot(self.F, self.F)[None, :]))

    def prefix_sums(self, be: Backend, places: Array) -> Array:
        points = places if self.point is None else be.take(self.point, places)
        sums = be.numerics.running_norms(self.F, points)
        if self.G is not None:
            sums = sums - be.numerics.running_norms(self.G, points)
        return sums if self.d is None else sums + be.cumsum(be.take(self.d, points))
