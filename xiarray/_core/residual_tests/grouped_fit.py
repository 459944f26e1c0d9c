"""The regression on `given` for rows in groups."""

import functools

from ..._backend import Array, Arrays, Backend
from ..base.groups import Groups
from ..base.sample import Sample
from .conditions import Conditions
from .features import features
from .grouped_test import Retained, group_weights
from .regression import Grouping, Regression, regress

# The design effect's excess over 1 is multiplied by this. Otherwise a fit on two dozen groups would
# use most of their degrees of freedom, and leave the test no power. It was set on the designs
# `CONDITIONAL` of bench/group_designs.py.
_CAUTION = 4


def regress_in_groups(be: Backend, sample: Sample, given: Conditions, signals: Array) -> Regression:
    """`regress`, with the weights of (H.1), and no finer than the groups allow."""
    groups = Groups.of(be, sample, sample.groups)
    weights = groups.at_rows(be, group_weights(be, groups.sizes(be)))
    effects = (_design_effect(be, sample, groups, values) for values in given.numbers)
    largest = functools.reduce(be.xp.maximum, effects, be.full((1, 1), 1.0))
    design_effect = 1 + _CAUTION * (largest - 1)
    fit = regress(be, sample, given, signals, weights / sample.mean(be, weights), design_effect)
    return fit._replace(grouping=Grouping(groups, _retained(be, sample, groups, fit)))


def _design_effect(be: Backend, sample: Sample, groups: Groups, values: Array) -> Array:
    """How many rows are worth one, for a fine fit on `values`: from 1 up to a group's size.

    The fastest cosine agrees within a group only if the column is nearly constant there.
    """
    cosine = sample.masked(be, features(be, sample, be.take(values, groups.order), 0)[:, -1, :])
    return be.sum(groups.sums(be, cosine) ** 2) / be.xp.maximum(be.sum(cosine**2), be.eps)


def _retained(be: Backend, sample: Sample, groups: Groups, fit: Regression) -> Retained:
    """1 - leverage, for the mean of each group and for the rest of it."""
    xp, sorting, strata, sizes = be.xp, be.sorting, fit.strata, groups.sizes(be)
    # Within its group, each row joins the others of its stratum. They form a cell.
    slots = sample.masked(be, be.take(strata.slots[None, :], groups.order), fit.m.shape[-1] - 1)
    order = sorting.argsort(slots)
    slots = be.take(slots, sorting.argsort_again(order, groups.number))[0, :]
    begins = sorting.changes(groups.number) | sorting.changes(strata.of_slots(be, slots)[None, :])
    cells = Groups.of_runs(be, sample, be.arange(slots.shape[0]), begins)

    def squared_sums(parts: Groups, terms: Array) -> Array:
        in_order = xp.take(terms * fit.root, slots, axis=-1)[None, ...]
        return xp.sum(parts.sums(be, in_order) ** 2, axis=1)

    local = squared_sums(cells, fit.local) / xp.maximum(cells.sizes(be), 1.0)
    fitted = groups.sums(be, be.take(local, cells.number))

    def add_terms(total: Array, choice: Array) -> tuple[Array, Arrays]:
        return total + squared_sums(groups, fit.overall_terms(be, choice.T)), ()

    if fit.overall is not None:
        terms = be.arange(fit.overall.size)
        # Each turn is a pass over all the polynomials, so it takes as many as the budget allows.
        at_once = max(2, be.settings.memory // (64 * fit.m.shape[-1]))
        fitted = be.loops.scan_tiles(add_terms, fitted, (be.to_real(terms == terms.T),), at_once)[0]
    of_mean = fitted / xp.maximum(groups.sums(be, xp.take(fit.root**2, slots, axis=-1)), be.tiny)
    of_rows = groups.sums(be, xp.take(1 - fit.m, slots, axis=-1))
    leverages = (of_rows - of_mean) / xp.maximum(sizes - 1, 1.0), of_mean
    return Retained(*(be.clip(1 - each, 0.0, 1.0)[:, None, :] for each in leverages))
