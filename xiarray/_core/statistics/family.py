"""The family (4.1). Apart from xi_plus, its members need F(t | x) itself at every threshold."""

from typing import NamedTuple

from ..._backend import Array, Arrays, Backend
from ..base.sample import Sample
from ..engines.by_class import ClassEngine
from ..engines.dense import DenseEngine
from ..engines.engine import Smoother
from .xi_plus import flag_own_weight, may_lack_neighbours


class Family(NamedTuple):
    """The exponents of (4.1), and its three parts. The defaults give xi_plus."""

    k: float = 1
    l: float = 2
    r: float = 0
    s: float = 0

    def measure(self, be: Backend, F: Array, dF: Array) -> Array:
        """dF / (F^r (1 - F)^s), at each threshold. Where F = 1, dF must be 0."""
        F = be.xp.where(dF > 0, F, 0.5)
        return dF / (F**self.r * (1 - F) ** self.s)

    def distance(self, be: Backend, F_given_x: Array, F: Array) -> Array:
        """|F(t | x)^k - F(t)^k|^l, at each threshold."""
        gap = F_given_x - F if self.k == 1 else F_given_x**self.k - F**self.k
        return gap * gap if self.l == 2 else be.xp.abs(gap) ** self.l

    def perfect(self, F: Array) -> Array:
        """The mean of `distance` when y is a function of x. Its integral is 1 / B."""
        return F * (1 - F**self.k) ** self.l + (1 - F) * F ** (self.k * self.l)


def xi_general(
    be: Backend, sample: Sample, *bandwidths: Array, smoother: Smoother, family: Family
) -> Arrays:
    """Equation (4.1) for each sample."""
    engine = smoother.prepare(be, sample, bandwidths)
    F = engine.response.F(be)
    measure = family.measure(be, F, engine.response.dF(be))
    inverse_B = be.sum(measure * family.perfect(F))
    measure = (measure / be.xp.where(inverse_B > 0, inverse_B, 1.0))[:, None, :]

    def integral(w: Array) -> Arrays:
        # The rows are in the order of y, so F(Y_i | x) is a running sum of the weights.
        running = be.cumsum(w)
        distance = family.distance(be, running / running[..., -1:], F[:, None, :])
        return be.dot(distance, measure), be.dot(w, w) / running[..., -1] ** 2

    dense = engine.using(DenseEngine)
    if isinstance(engine, ClassEngine):  # One row of each class stands for all of it.
        sizes, last = engine.classes.sizes, engine.length - 1
        rows = be.take(engine.order, be.xp.minimum(engine.classes.edges[:, :-1], last))
        found = dense.map_weights(
            integral, engine.design.at(be, rows), be.loops.largest(be.count(sizes > 0))
        )
        xi, inverse_size = (be.sum(sizes * each) / engine.response.n for each in found)
    else:
        found = dense.map_weights(integral, engine.design.coordinates)
        xi, inverse_size = (sample.mean(be, each) for each in found)
    if may_lack_neighbours(smoother.smoothing, bandwidths):
        flag_own_weight(engine, inverse_size)
    return (xi,)
