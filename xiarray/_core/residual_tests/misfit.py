"""Signs that the regression on `given` is not to be trusted.

If it has missed something that both variables follow, a row's residual of x agrees with those of y
in the rows near it. Dependence between x and y themselves does not reach other rows.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

from ..._backend import Array, Arrays, Backend, tree_neighbors
from ..base.sample import Sample
from ..base.status import Flag, Status
from .conditions import MOST_USED
from .features import inner, normal_scores_of
from .regression import Regression

# Each of these trades false warnings against missed ones. bench/conditional_study.py measures both.
# How many near rows are compared with each, and the most rows that are looked at. That limit falls
# with the root of the number of columns, since the search gets slower.
_NEIGHBOURS, _MOST_ROWS = 2, 2**14
# The neighbours must be this many standard errors from 0, and show this share of the dependence.
_LEAST_SCORE, _LEAST_SHARE = 1.3, 0.1
# A column is a near copy if the fit leaves less than this share, over sqrt(n), of its variance.
_SHARE_LEFT = 0.3
# Trouble is looked for only where it may have misled.
_LOG_LEVEL = math.log(0.05)


class Neighbours(NamedTuple):
    """Some slots, and for each the few nearest as (neighbours, slots)."""

    own: Array
    near: Array
    hat: Array  # The hat matrix between the two.
    are_independent: Array | bool  # Rows of one group agree, however good the fit.

    @classmethod
    def of(cls, be: Backend, fit: Regression) -> Self:
        """Search the points of a fit."""
        xp, (own,) = be.xp, be.xp.nonzero(fit.strata.filled[0, :])
        dimensions = fit.points.shape[0] - 1
        own = own[:: math.ceil(own.shape[0] * math.sqrt(dimensions) / _MOST_ROWS)]
        shape = min(_NEIGHBOURS, own.shape[0] - 1), own.shape[0]
        draws = be.random.draw(0, "uniform", shape)[0]
        found = tree_neighbors(be, fit.points[:, own].T, shape[0], partial(be.take, draws), 1e-9)
        (rows,), others = (xp.concat(each, axis=-1) for each in zip(*found, strict=True))
        others = others[:, xp.argsort(rows)]
        near, stratum = own[others], fit.strata.of_slots(be, own)
        local = xp.sum(fit.local[:, None, own] * fit.local[:, near], axis=0)
        hat = (stratum == stratum[others]) * local + _overall_hat(be, fit, own, others)
        are_independent = True
        if fit.grouping is not None:
            group = fit.grouping.groups.row_numbers(be)[0, fit.strata.rows]
            are_independent = group[own] != group[near]
        return cls(own, near, hat, are_independent)


def _overall_hat(be: Backend, fit: Regression, slots: Array, others: Array) -> Array:
    """The overall terms' part of the hat matrix, between `slots` and the `others` among them."""
    assert fit.overall is not None
    terms, width = fit.overall, fit.overall.size * max(fit.local.shape[0], _NEIGHBOURS)

    def at(own: Array) -> Arrays:  # Each slot is taken as a strip of its own.
        strips = fit.strata._replace(owner=fit.strata.of_slots(be, own))
        rest = terms.remainder(be, strips, *(a[:, own] for a in (fit.local, *terms.sources)))
        return (be.numerics.matmul(terms.turn, rest),)

    def products(own: Array, near: Array) -> Arrays:
        return (be.xp.sum(own[:, None, :] * values[:, near], axis=0),)

    length = be.loops.tile_length(slots.shape[0], width)
    (values,) = be.loops.map_tiles(at, (slots,), length)
    return be.loops.map_tiles(products, (values, others), length)[0]


def is_fixed(be: Backend, r: Array, varies: Array) -> Array:
    """For each column of `r`, whether it `varies` and yet nothing is left of it."""
    return varies & ~be.xp.any(r != 0, axis=(1, 2))[:, None]


def flag_near_copies(
    be: Backend, sample: Sample, fit: Regression, x: Array, y: Array, log_p: Array
) -> None:
    """Flag the significant columns of `x`, (columns, n), if `given` all but fixes them and `y`.

    What is left of both is then mostly the error of ranking, which they share.
    """
    found, most = log_p < _LOG_LEVEL, _SHARE_LEFT / be.xp.sqrt(be.to_real(sample.count))
    for values in (y, x):
        if not (be.warns and be.loops.maybe(found)):
            return
        scores = fit.strata.laid(be, normal_scores_of(be, sample, be.orderable(values)))
        rest = fit.residuals(be, scores[:, None, :])[:, 0, :]
        found = found & (be.sum(rest**2) < most * be.sum(scores**2))
    sample.status.flag(be, Flag.NEAR_COPIES, found)


def flag_misfit(
    be: Backend,
    status: Status,
    fit: Regression,
    r: Array,
    s: Array,
    log_p: Array,
    neighbours: Callable[[], Neighbours],
    looks: int = 1,
) -> None:
    """Flag each column of `r`, (columns, features, slots), which are some of `looks` in all."""
    if not be.warns:
        return
    xp, filled, significant = be.xp, fit.strata.filled, log_p < _LOG_LEVEL
    status.flag(be, Flag.SATURATED, be.sum(filled * (1 - fit.m)) > MOST_USED * be.count(filled))
    if fit.overall is None or not be.loops.maybe(significant):
        return
    own, near, hat, are_independent = neighbours()
    s = be.numerics.matmul(inner(be, r, s), s)  # Only the direction that the test found matters.
    alone = xp.sum(r * s, axis=1) / fit.m
    across = xp.sum(r[..., None, own] * s[..., near] + r[..., near] * s[..., None, own], axis=1)
    # The regression itself makes near residuals disagree.
    across = across + hat * (alone[:, None, own] + alone[:, near])
    shared = xp.mean(across * are_independent, axis=1) / 2
    total, error = be.sum(shared), xp.sqrt(2 * be.sum(shared**2))
    chance = math.sqrt(_LEAST_SCORE**2 + 2 * math.log(looks)) * error
    least = xp.maximum(chance, _LEAST_SHARE * be.sum((alone * fit.m)[:, own]))
    status.flag(be, Flag.MISFIT, significant & (total > least))
