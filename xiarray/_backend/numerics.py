"""Linear algebra and special functions."""

import math
from collections.abc import Iterable
from statistics import NormalDist

import numpy as np

from .arrays import Array, Arrays, Part


class Numerics(Part):
    """No override is needed. `add_rows` gains most from one."""

    def matmul(self, first: Array, second: Array) -> Array:
        """At the full precision of the type."""
        return self.xp.matmul(first, second)

    def add_rows(self, table: Array, index: Array, columns: Iterable[Array]) -> Array:
        """Add `columns` to the rows of `table` (samples, rows, columns) that `index` names.

        `table` is modified in place.
        """
        xp, (samples, rows, width) = self.xp, table.shape
        flat = index + rows * self.be.arange(samples).T if samples > 1 else index
        flat = xp.reshape(flat, (-1,))
        order = xp.argsort(flat)
        edges = xp.searchsorted(xp.take(flat, order), self.be.arange(samples * rows + 1)[0, :])
        added = xp.take(xp.reshape(xp.stack(list(columns), axis=-1), (-1, width)), order, axis=0)
        running = xp.take(xp.cumulative_sum(added, axis=0, include_initial=True), edges, axis=0)
        return table + xp.reshape(running[1:, :] - running[:-1, :], table.shape)

    def solve(self, matrices: Array, right: Array) -> Array:
        """For stacks of one shape, of small matrices that are positive definite."""
        return self.xp.linalg.solve(matrices, right)

    def eigenvalues(self, symmetric: Array) -> Array:
        """Ascending eigenvalues of a stack of small symmetric matrices."""
        return self.xp.linalg.eigvalsh(symmetric)

    def eigensystem(self, symmetric: Array) -> Arrays:
        """The same for a stack or for one matrix, and the eigenvectors as columns."""
        return tuple(self.xp.linalg.eigh(symmetric))

    def log_ndtr(self, values: Array) -> Array:
        """The logarithm of the standard normal distribution function."""
        xp, far = self.xp, -30.0 if self.be.has_float64 else -10.0
        near = xp.log(self._erfc(-xp.maximum(values, far) / math.sqrt(2)) / 2)
        # Further out `erfc` underflows, and the asymptotic series takes over.
        t = xp.minimum(values, far) ** -2
        series = t * (-1 + t * (3 + t * (-15 + t * 105)))
        distant = xp.log1p(series) + (xp.log(t / (2 * math.pi)) - 1 / t) / 2
        return xp.where(values < far, distant, near)

    def ndtri(self, probabilities: Array) -> Array:
        """The standard normal quantile function, strictly between 0 and 1."""
        xp = self.xp
        target = xp.log(xp.minimum(probabilities, 1 - probabilities))
        # `log_ndtr` is concave, so Newton's steps from this bound rise to the root.
        z = -xp.sqrt(-2 * target)
        for _ in range(8):
            found = self.log_ndtr(z)
            z = z + (target - found) * xp.exp(found + z * z / 2) * math.sqrt(2 * math.pi)
        return xp.where(probabilities > 0.5, -z, z)

    def stdtrit(self, freedom: Array, probability: float) -> Array:
        """The quantile of Student's t, for a `probability` under a half and a finite `freedom`."""
        xp, u = self.xp, self.xp.full_like(freedom, -NormalDist().inv_cdf(probability))
        target = xp.log(2 * probability * self._student_ratio(freedom, xp.zeros_like(u))[0])
        # On this scale the normal quantile is close, and a few of Newton's steps end the search.
        for _ in range(4):
            ratio, density = self._student_ratio(freedom, u)
            u = u + (xp.log(ratio) - u * u / 2 - target) * ratio / density
        return -xp.sqrt(freedom * xp.expm1(u * u / freedom))

    def student_tails(self, freedom: Array, t: Array) -> Array:
        """The chance that Student's t is further from 0 than this, for a finite `freedom`."""
        xp, u = self.xp, self.xp.sqrt(freedom * self.xp.log1p(t * t / freedom))
        ratio, whole = (self._student_ratio(freedom, at)[0] for at in (u, xp.zeros_like(u)))
        return ratio / whole * xp.exp(-u * u / 2)

    def _student_ratio(self, freedom: Array, u: Array) -> Arrays:
        """The tail and the density of u = sqrt(freedom log(1 + t² / freedom)), over exp(-u² / 2).

        Up to a constant, that density is sqrt(a / (1 - exp(-a))) with a = u² / freedom. It changes
        so slowly that Gauss's rule gives the tail to 12 digits.
        """
        xp, (nodes, weights) = self.xp, self.xp.unstack(self.be.constant(_gauss_rule))

        def density(at: Array, freedom: Array) -> Array:
            a = xp.maximum(at * at / freedom, self.be.eps)
            return xp.sqrt(a / -xp.expm1(-a))

        # Over this length the normal factor falls to exp(-36).
        length = 72 / (xp.sqrt(u * u + 72) + u)
        step, start = length[..., None] * nodes, u[..., None]
        terms = xp.exp(-step * (start + step / 2)) * density(start + step, freedom[..., None])
        return length * xp.sum(terms * weights, axis=-1), density(u, freedom)

    def _erfc(self, values: Array) -> Array:
        # A midpoint rule on erfc's integral over a Gaussian, plus the residue of its pole.
        xp, step = self.xp, 0.5
        size = xp.minimum(xp.abs(values), 30.0)
        nodes = ((self.be.arange(14, self.be.real)[0, :] + 0.5) * step) ** 2
        rule = xp.sum(xp.exp(-nodes) / (nodes + size[..., None] ** 2), axis=-1)
        decay = xp.exp(-2 * math.pi / step * size)
        residue = xp.where(size < math.pi / step, 2 * decay / (1 + decay), 0.0)
        upper = 2 * step / math.pi * size * xp.exp(-(size**2)) * rule + residue
        return xp.where(values < 0, 2 - upper, upper)

    def gaussian(self, sources: Array, targets: Array) -> Array:
        """exp(-d² / 2) between every target and source: (samples, targets, sources)."""
        distance = sources[:, None, :] - targets[:, :, None]
        return self.xp.exp(distance * distance * -0.5)


def _gauss_rule() -> Array:
    """The nodes and weights of Gauss and Legendre on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    return [(nodes + 1) / 2, weights / 2]
