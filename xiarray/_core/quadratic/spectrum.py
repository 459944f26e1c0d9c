"""Exact forms of the Gaussian kernel estimators, from the eigenvectors of the kernel's matrix K.

A Gaussian is the convolution of two narrower ones, and the trapezoid rule integrates that to many
digits. So K = L L', with a row of L for each distinct x and a column for each node of the rule.
"""

import math
from functools import partial
from typing import NamedTuple, Self

from ..._backend import Array, Backend
from ..base.sorted_x import SortedX
from .low_rank import LowRankForm

# In bandwidths. The rule's error is 2 exp(-π² / (2 step²)), or 5e-11. The margin of nodes beyond
# the points, and the gap that no weight crosses, leave errors of about that size.
_STEP, _MARGIN, _WIDEST_GAP = 0.45, 3.6, 8.0
# The eigenvectors take the cube of this in time. Beyond it, pairs go one by one.
_MOST_NODES = 1536
# A coefficient moves by less than the largest eigenvalue that its factor drops.
TOLERANCE = 1e-9


class DistinctValues(NamedTuple):
    """The values of one x and their rows, (1, points), from 0 and with wide gaps closed."""

    x: Array
    counts: Array

    @classmethod
    def of(cls, be: Backend, sorted_x: SortedX) -> Self:
        """For one complete sample."""
        size = int(sorted_x.size[0, 0])
        x = be.cumsum(be.xp.minimum(sorted_x.gaps(be), _WIDEST_GAP), initial=True)[:, :size]
        starts = be.to_real(sorted_x.starts[:, : size + 1])
        return cls(x, starts[:, 1:] - starts[:, :-1])

    @property
    def nodes(self) -> int:
        """How many nodes the trapezoid rule needs."""
        return math.ceil((float(self.x[0, -1]) + 2 * _MARGIN) / _STEP) + 1

    def fit(self, be: Backend) -> bool:
        """Whether L is within the memory budget, and its eigenvectors are quick to find."""
        return (
            self.nodes <= _MOST_NODES and 32 * self.x.shape[-1] * self.nodes <= be.settings.memory
        )

    def features(self, be: Backend) -> Array:
        """L, as (points, nodes)."""
        nodes = be.arange(self.nodes, be.real) * _STEP - _MARGIN
        L = be.numerics.gaussian(nodes * math.sqrt(2), self.x * math.sqrt(2))[0, ...]
        L *= math.sqrt(_STEP * math.sqrt(2 / math.pi))
        return be.xp.where(L > be.eps**2, L, 0.0)  # Subnormal products would be slow.

    def smoothed(self, be: Backend, L: Array, values: Array | float) -> Array:
        """K times `values`, which has an entry for each point, as (1, points)."""
        return be.numerics.matmul(be.numerics.matmul(self.counts * values, L), L.T)


class _Spectrum(NamedTuple):
    """K = Q diag(values) Q', with the orthonormal Q = L U / sqrt(values)."""

    points: DistinctValues
    L: Array
    U: Array
    values: Array

    @classmethod
    def of(cls, be: Backend, points: DistinctValues) -> Self:
        """Keep the eigenvalues that stand out from rounding."""
        L = points.features(be)
        values, U = be.numerics.eigensystem(_gram(be, L, points.counts))
        first = int(be.xp.count_nonzero(values < 64 * be.eps * values[-1]))
        return cls(points, L, U[:, first:] / be.xp.sqrt(values[first:]), values[first:])

    def coordinates(self, be: Backend, columns: Array) -> Array:
        """Q' times columns that have an entry for each point."""
        matmul = be.numerics.matmul
        return matmul(self.U.T, matmul(self.L.T * self.points.counts, columns))

    def factor(self, be: Backend, core: Array) -> LowRankForm:
        """The form of Q core Q'."""
        _, *parts, _ = LowRankForm.of(be, self.U, core, TOLERANCE)
        return LowRankForm(
            None, *(None if p is None else be.numerics.matmul(self.L, p) for p in parts)
        )


def _gram(be: Backend, L: Array, weights: Array) -> Array:
    """L' diag(weights) L, for `weights` of shape (1, points)."""
    scaled = L * be.xp.sqrt(weights.T)
    return be.numerics.matmul(scaled.T, scaled)


def _between(be: Backend, outer: Array, inner: Array) -> Array:
    """outer inner outer'."""
    return be.numerics.matmul(be.numerics.matmul(outer, inner), outer.T)


def xi_plus_factor(be: Backend, points: DistinctValues) -> LowRankForm:
    """A = K W⁻² K, centred, with W the row sums of K."""
    K = _Spectrum.of(be, points)
    gram = _gram(be, K.L, points.counts / points.smoothed(be, K.L, 1.0) ** 2)
    F = K.factor(be, _between(be, (K.U * K.values).T, gram)).F
    F -= be.numerics.matmul(points.counts, F) / be.sum(points.counts)
    return LowRankForm(None, F)


def debiased_factor(be: Backend, points: DistinctValues) -> tuple[LowRankForm, Array] | None:
    """(Q.2): the factor, and the term that is linear in the rows above a threshold.

    `None` if some row has so few neighbours that its sums, less its own term, would lose digits.
    """
    xp, L, n = be.xp, points.features(be), be.sum(points.counts)
    # The squared kernel is narrower, so its eigenvectors span the columns of a K as well as of K.
    squared = _Spectrum.of(be, points._replace(x=points.x * math.sqrt(2)))
    K, K_squared = partial(points.smoothed, be, L), partial(points.smoothed, be, squared.L)
    W = K(1.0)
    P = (W - 1) ** 2 - (K_squared(1.0) - 1)
    if not bool(xp.all(P > 4)):
        return None
    a, b, scale = 1 / (W - 1) + 1 / P, (W - 1) / P - 1 / (W - 1), (n - 1) / n
    plain = squared.coordinates(be, L)
    one_sided = be.numerics.matmul(squared.coordinates(be, L * a.T), plain.T)
    core = one_sided + one_sided.T - _between(be, plain, _gram(be, L, points.counts / P))
    _, F, G, _ = squared.factor(be, core * scale)
    mean = xp.ones_like(F[:, :1]) / xp.sqrt(n)
    d, linear = 1 - scale * (a * W + K(a - W / P)), K(b) - b - K_squared(1 / P) + 1 / P
    return LowRankForm(
        None, F, mean if G is None else xp.concat([G, mean], axis=-1), d
    ), scale * linear
