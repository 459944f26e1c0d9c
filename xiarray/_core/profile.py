"""The exact path: the profile g(x) at every row, from all n² weights, in tiles."""

from __future__ import annotations

from typing import NamedTuple

from .._backend import Array, Arrays, Backend
from .kernels import Design, weights
from .ranks import Response


class Family(NamedTuple):
    """The exponents of (4.1). The defaults give xi_plus."""

    k: float = 1
    l: float = 2
    r: float = 0
    s: float = 0

    def threshold_weights(self, be: Backend, cdf: Array, mass: Array) -> Array:
        """dF / (F^r (1 - F)^s). Thresholds with F = 1 must come with no mass."""
        if self.r == self.s == 0:
            return mass
        inner = be.xp.where(mass > 0, cdf, 0.5)
        return mass / (inner**self.r * (1 - inner) ** self.s)

    def distance(self, be: Backend, conditional: Array, cdf: Array) -> Array:
        """|F(t | x)^k - F(t)^k|^l."""
        gap = conditional - cdf if self.k == 1 else conditional**self.k - cdf**self.k
        return gap * gap if self.l == 2 else be.xp.abs(gap) ** self.l

    def perfect(self, cdf: Array) -> Array:
        """The mean of `distance` when y is a function of x."""
        return cdf * (1 - cdf**self.k) ** self.l + (1 - cdf) * cdf ** (self.k * self.l)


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
    """g at `targets`, scaled so that its mean over the rows is the coefficient.

    `design` is in the order of y. With `concentration`, also the sum of each target's squared
    weights once they sum to 1, which the null law needs.
    """
    mass = family.threshold_weights(be, response.cdf, response.mass(be))
    scale = be.total(mass * family.perfect(response.cdf))
    mass = (mass / be.xp.where(scale > 0, scale, 1.0))[:, None, :]
    cdf = response.cdf[:, None, :]

    def tile(*at: Array) -> Arrays:
        weight = weights(be, design, at)
        running = be.cumsum(weight)
        total = running[..., -1:]
        profile = be.dot(family.distance(be, running / total, cdf), mass)
        if concentration:
            return profile, be.dot(weight, weight) / total[..., 0] ** 2
        return (profile,)

    samples, n = design.coordinates[0].shape
    return be.loops.map_tiles(
        tile, targets, be.loops.tile_length(targets[0].shape[-1], samples * n), stop=stop
    )
