"""Signs that the regression on `given` is not to be trusted.

If it has missed something that both variables follow, a row's residual of x agrees with those of y
in the rows near it. Dependence between x and y themselves does not reach other rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..._backend import Array, Backend
from ..flags import Flag, Flags
from .columns import inner
from .regression import Regression

_MOST_USED = 0.6
_NEIGHBOURS, _MOST_ROWS = 3, 2**13
# The neighbours must be this many standard errors from 0, and show this share of the dependence.
_LEAST_SCORE, _LEAST_SHARE = 2.3, 0.15


class Neighbours(NamedTuple):
    """Some slots, and for each the few nearest as (neighbours, slots)."""

    own: Array
    near: Array
    hat: Array  # The hat matrix between the two.

    @classmethod
    def of(cls, be: Backend, fit: Regression) -> Neighbours:
        assert fit.overall is not None
        xp, (own,) = be.xp, be.xp.nonzero(fit.patches.filled[0, :])
        own = own[:: math.ceil(own.shape[0] / _MOST_ROWS)]
        shape = min(_NEIGHBOURS, own.shape[0] - 1), own.shape[0]
        draws = be.random.draw(0, "uniform", shape)[0]
        near = own[be.numerics.tree_neighbors(fit.points[:, own].T, draws, 1e-9)]
        patch = xp.repeat(fit.patches.owner, fit.m.shape[-1] // fit.patches.owner.shape[0])
        local, overall = (
            xp.sum(b[:, None, own] * b[:, near], axis=0) for b in (fit.local, fit.overall)
        )
        return cls(own, near, (patch[own] == patch[near]) * local + overall)


def doubts(
    be: Backend,
    fit: Regression,
    r: Array,
    s: Array,
    log_p: Array,
    neighbours: Callable[[], Neighbours],
    looks: int = 1,
) -> Flags:
    """Flags for each column of `r`, which are some of `looks` in all.

    A misfit is looked for only where it may have misled.
    """
    if not be.warns:
        return {}
    xp, filled, significant = be.xp, fit.patches.filled, log_p < math.log(0.05)
    flags = {Flag.SATURATED: be.total(filled * (1 - fit.m)) > _MOST_USED * be.count(filled)}
    if fit.overall is None or not be.loops.maybe(significant):
        return flags
    own, near, hat = neighbours()
    s = be.numerics.matmul(inner(be, r, s), s)  # Only the direction that the test found matters.
    alone = xp.sum(r * s, axis=1) / fit.m
    across = xp.sum(r[..., None, own] * s[..., near] + r[..., near] * s[..., None, own], axis=1)
    # The regression itself makes near residuals disagree.
    shared = xp.mean(across + hat * (alone[:, None, own] + alone[:, near]), axis=1) / 2
    total, error = be.total(shared), xp.sqrt(2 * be.total(shared**2))
    chance = math.sqrt(_LEAST_SCORE**2 + 2 * math.log(looks)) * error
    least = xp.maximum(chance, _LEAST_SHARE * be.total((alone * fit.m)[:, own]))
    return {**flags, Flag.MISFIT: significant & (total > least)}
