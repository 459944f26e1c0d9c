"""The exact path: the profile g(x) at every row, from all n² weights, in tiles."""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, Arrays, Backend
from ..nominal.mixture import Mixture
from ..ranks.response import Response
from .design import Design, weights


class Family(NamedTuple):
    """The exponents of (4.1), and its three parts. The defaults give xi_plus."""

    k: float = 1
    l: float = 2
    r: float = 0
    s: float = 0

    def measure(self, be: Backend, F: Array, dF: Array) -> Array:
        """dF / (F^r (1 - F)^s). Where F = 1, dF must be 0."""
        if self.r == self.s == 0:
            return dF
        F = be.xp.where(dF > 0, F, 0.5)
        return dF / (F**self.r * (1 - F) ** self.s)

    def distance(self, be: Backend, F_given_x: Array, F: Array) -> Array:
        """|F(t | x)^k - F(t)^k|^l."""
        gap = F_given_x - F if self.k == 1 else F_given_x**self.k - F**self.k
        return gap * gap if self.l == 2 else be.xp.abs(gap) ** self.l

    def perfect(self, F: Array) -> Array:
        """The mean of `distance` when y is a function of x. Its integral is 1 / B."""
        return F * (1 - F**self.k) ** self.l + (1 - F) * F ** (self.k * self.l)


def exact_profile(
    be: Backend,
    design: Design,
    response: Response,
    family: Family,
    targets: Arrays,
    *,
    stop: Array | None = None,
    concentration: bool = False,
) -> Arrays:
    """B times the integral of (4.1) at each of `targets`; for xi_plus, g(x) / S_n of (K.1).

    Its mean over the rows is the coefficient. `design` is in the order of y, so F(Y_i | x) is a
    running sum of the weights w over their total W. With `concentration`, also sum w² / W²,
    which the null law needs.
    """
    F = response.F(be)
    measure = family.measure(be, F, response.dF(be))
    inverse_B = be.total(measure * family.perfect(F))
    measure = (measure / be.xp.where(inverse_B > 0, inverse_B, 1.0))[:, None, :]
    F = F[:, None, :]

    def tile(*x: Array) -> Arrays:
        w = weights(be, design, x)
        if design.sample.nominal:
            mixture = Mixture.of_rows(be, w, response)
            W, profile = mixture.W, be.xp.maximum(mixture.profile(response.S), 0.0)
        else:
            running = be.cumsum(w)
            W = running[..., -1]
            profile = be.dot(family.distance(be, running / W[..., None], F), measure)
        be.loops.advance("rows", samples * profile.shape[-1])
        return (profile, be.dot(w, w) / W**2) if concentration else (profile,)

    samples, n = design.coordinates[0].shape
    length = be.loops.tile_length(targets[0].shape[-1], samples * n)
    return be.loops.map_tiles(tile, targets, length, stop=stop)
