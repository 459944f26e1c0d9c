"""Losses for rows in groups, which score no row against its own group.

A row's neighbours in its own group would measure the group, not x. Losses here are shares of the
loss with no predictor, so each estimates 1 - xi.
"""

import operator
from functools import partial
from typing import NamedTuple, Self

from .._backend import Array, Arrays, Backend, tree_map
from .._data.flags import Flag
from .._sums.partners import AcrossGroups, PartnerSums, Streaks
from .._sums.ranks import joint_classes
from .._sums.response import kernel_of
from .._sums.sample import Sample
from .._sums.slices import even_width, slice_labels
from .._sums.summaries import ResponseMoments
from .losses import (
    CLOSEST_LAGS,
    LEAST_GAIN,
    Estimate,
    Loss,
    Score,
    few_events,
    of_kept_rows,
    student_quantile,
)

# The widths fall geometrically from the usual one to that of 2 rows a slice, in so many steps.
_NARROWER = 3
# The next two were set on the designs `CHOSEN_ON` of bench/studies/group_designs.py.
# A narrower width must gain more than has this chance, which is three standard errors of a normal.
_CHANCE_OF_GAIN = 0.00135
# The standard error shrinks with the estimate, so one that is low by chance would look sure.
_LOW_BY_CHANCE = 3.0
# If y is constant within each of G groups, their own thresholds lower the estimate by 3 / G of it.
_OWN_THRESHOLDS = 3

# A slice of so many times n^(2/3) rows smooths as much as the kernel of (D.1).
_USUAL_WIDTH = 0.6


class Pairs(NamedTuple):
    """The mean distance (H.2) between partners, and what each row does to it."""

    mean: Array
    weights: Array  # Each row's share of the pairs.
    in_pairs: Array  # Its influence as one of a pair,
    as_threshold: Array  # and as a threshold for the others.

    @classmethod
    def of(cls, rows: AcrossGroups, sums: PartnerSums) -> Self:
        """Each slice counts by its rows. One that holds a single group is left out."""
        be, xp, response = rows.be, rows.be.xp, rows.response
        sizes, pairs, distances = sums.totals
        counted = be.to_real(pairs > 0)
        share = counted / xp.maximum(be.sum(counted * sizes), 1.0)
        in_slice = distances / xp.maximum(pairs, 1.0)
        mean = be.dot(share * sizes, in_slice)[:, None]
        weight = be.take(share * sizes / xp.maximum(pairs, 1.0), sums.slices)
        in_pairs = sums.distance - sums.partners * be.take(in_slice, sums.slices)
        in_pairs *= 2 * weight
        in_pairs += be.take(share * (in_slice - mean), sums.slices)
        if response.nominal:
            return cls(mean, weight * sums.partners, in_pairs, xp.zeros_like(mean))
        # A threshold that passes a row parts it from later rows, and joins it to earlier ones.
        parted = response.at_thresholds(be, be.cumsum(weight * sums.balance))
        return cls(mean, weight * sums.partners, in_pairs, (parted - mean) / response.n)


class GroupedLosses(NamedTuple):
    """What the losses at all widths share."""

    rows: AcrossGroups
    marginal: Pairs
    excess: Array  # Twice each row's mean distance from the other groups, less the marginal one.
    moments: ResponseMoments
    labels: Arrays  # The predictors that hold classes,
    numbers: list[Streaks]  # and the others.

    @classmethod
    def of(cls, be: Backend, sample: Sample, classes: tuple[bool, ...]) -> Self:
        """`classes` says which predictors hold them."""
        rows, each = AcrossGroups.of(be, sample), list(zip(sample.predictors, classes, strict=True))

        def of_predictors() -> tuple[Arrays, list[Streaks]]:
            labels = (be.take(x, rows.response.order) for x, is_class in each if is_class)
            numbers = [rows.streaks(x) for x, is_class in each if not is_class]
            return tuple(map(rows.numbered, labels)), numbers

        def of_response() -> tuple[Pairs, Array, ResponseMoments]:
            # These are zeros. A compiler that knew it would work out their sums itself, and slowly.
            sums = rows.partner_sums(be.xp.minimum(rows.group, 0))
            marginal, S = Pairs.of(rows, sums), kernel_of(be, rows.response).variance()
            excess = 2 * (sums.distance / be.xp.maximum(sums.partners, 1.0) - marginal.mean)
            return marginal, excess, ResponseMoments.of(be, rows.response, S)

        of_x, of_y = be.loops.together(sample.y.shape[-1], of_predictors, of_response)
        return cls(rows, *of_y, *of_x)

    def given(self, numbers: Arrays) -> Self:
        """For the same rows, with these numeric predictors in the place of its own."""
        return self._replace(labels=(), numbers=list(map(self.rows.streaks, numbers)))

    def usual_widths(self) -> Array:
        """For each numeric predictor, as (samples, predictors)."""
        be, p = self.rows.be, len(self.numbers)
        if not p:
            return be.full(self.marginal.mean.shape, 2, be.index)
        counts = self._counts()
        share = _USUAL_WIDTH ** (1 / p) * be.extremes(counts)[1] ** (-1 / (p + 2))
        return even_width(be, share * counts)

    def _counts(self) -> Array:
        be = self.rows.be
        return be.to_real(be.xp.concat([each.count for each in self.numbers], axis=-1))

    def at(self, widths: Array) -> Loss:
        """The loss (H.3) over two cuts, half a slice apart, with the influence of each group."""
        rows, be, marginal = self.rows, self.rows.be, self.marginal

        def of_cut(number: int) -> Arrays:
            labels, count = list(self.labels), rows.sample.count
            for i, (ranks, *_) in enumerate(self.numbers):
                width = widths[:, i : i + 1]
                labels.append(slice_labels(be, ranks, count, width, (number + 1) * width))
            pairs = Pairs.of(rows, rows.partner_sums(joint_classes(be, tuple(labels))))
            return pairs.mean, pairs.weights, pairs.in_pairs + pairs.as_threshold

        cuts, shape = 2 if self.numbers else 1, rows.group.shape
        nothing = be.full((shape[0], 1), 0.0), be.full(shape, 0.0), be.full(shape, 0.0)
        sums = be.loops.reduce(cuts, of_cut, partial(tree_map, operator.iadd), nothing, shape[-1])
        mean, weights, influence = (each / cuts for each in sums)
        # The same rows, with the same weights, would have this loss if x were of no use.
        excess, total = weights * self.excess, be.sum(weights)
        kept = Loss(total * marginal.mean + be.sum(excess), excess + marginal.as_threshold)
        loss = of_kept_rows(be, Loss(mean, influence), kept, marginal.mean)
        of_groups = rows.groups.sums(be, be.take(loss.influence, rows.groups.order))
        return Loss(be.xp.where(total > 0, loss.value, be.xp.nan), of_groups)

    def extrapolated(self, usual: Array, narrower: int = 0) -> Loss:
        """(H.4) at the `usual` widths and at so many `narrower` ones, along a new first axis."""
        be, xp = self.rows.be, self.rows.be.xp
        if not self.numbers:
            value, influence = (each[None, ...] for each in self.at(usual)[:2])
            return Loss(value, influence, xp.zeros_like(value))
        halves, finest = be.to_real(usual) / 2, (self._counts() / 2) ** (1 - 1 / len(self.numbers))
        parts = [k / _NARROWER for k in range(narrower + 1)]
        falling = [even_width(be, 2 * halves ** (1 - part) * finest**part) for part in parts]
        widths = xp.stack([2 * usual, *falling], axis=1)

        def of_width(number: int) -> Arrays:
            return self.at(be.loops.cut(widths, number, 1)[:, 0, :])[:2]

        found = be.loops.stacked(narrower + 2, of_width, self.rows.group.shape[-1])
        wide, narrow = Loss(*(a[:-1, ...] for a in found)), Loss(*(a[1:, ...] for a in found))
        each = enumerate(self.numbers)
        lags = xp.stack([x.squared_lags(be, self.rows.sample, widths[..., i]) for i, x in each])
        ratio = xp.min(lags[..., 1:] / xp.maximum(lags[..., :-1], be.eps), axis=0).T[..., None]
        ratio = xp.minimum(xp.sqrt(ratio), CLOSEST_LAGS)
        loss = narrow.less(wide.times(ratio**2)).times(1 / (1 - ratio**2))
        # At a jump, the loss would still be too large by this much.
        return loss._replace(bias=ratio * xp.maximum(wide.value - narrow.value, 0.0))

    def score(self, narrows: bool = False, pattern: Array | float = 0.0) -> Score:
        """The debiased coefficient. A narrower width must gain more than a design's `pattern`."""
        rows, be, xp, n = self.rows, self.rows.be, self.rows.be.xp, self.rows.response.n
        found = self.extrapolated(self.usual_widths(), _NARROWER if narrows else 0)
        shares = rows.groups.sizes / n
        freedom = 1 / be.sum(shares**2) - 1
        gains, variances = found.differences(be, shares)
        chance = student_quantile(be, _CHANCE_OF_GAIN, freedom) * xp.sqrt(variances)
        last_two = _chosen(be, found.value, gains > chance + pattern + LEAST_GAIN)
        loss = found.at(be, last_two[:, 1:])

        xi, moments = loss.explained(be), self.moments
        # Influences understate the variance in slices of very few rows, so the wider width counts.
        first_order = be.extremes(be.take(found.variance(be, shares)[..., 0].T, last_two))[1]
        error = xp.sqrt(first_order + few_events(moments) / n**2)
        # Pairs within groups lower S by their share of all pairs, times the correlation of their y.
        correlation = (1 - moments.S / self.marginal.mean) / be.sum(shares**2)
        inverse_size = xp.maximum(correlation / be.sum(xp.sqrt(shares)) ** 2, 1 / n)
        positive = xp.maximum(xi, 0.0)
        unseen = (_LOW_BY_CHANCE + _OWN_THRESHOLDS * positive) * inverse_size
        bias = xp.minimum(loss.bias, positive) + unseen
        of_rows = be.take(loss.influence * rows.groups.inverse_sizes(be), rows.group)
        estimate = Estimate(xi, error, bias, xp.zeros_like(xi), freedom)
        return Score(estimate, of_rows, rows.sample.count, rows.group)


def grouped_debiased(
    be: Backend,
    sample: Sample,
    pattern: Array | float = 0.0,
    *,
    classes: tuple[bool, ...],
    adaptive: bool,
) -> Score:
    """For the sample's own predictors. It is flagged where no row has a partner."""
    found = GroupedLosses.of(be, sample, classes).score(adaptive and classes == (False,), pattern)
    sample.status.flag(be, Flag.ALL_ALONE, be.xp.isnan(found.estimate.value))
    return found


def _chosen(be: Backend, losses: Array, beats: Array) -> Array:
    """The widest that no narrower one `beats`, and the one to take, as (samples, 2).

    Unless it is the first, that is the next.
    """
    xp, number = be.xp, be.arange(losses.shape[0])
    is_beaten = xp.any(beats & (number > number.T)[..., None, None], axis=1)
    widest = be.to_index(xp.argmin(be.to_index(is_beaten), axis=0))
    following = xp.minimum(widest + be.to_index(widest > 0), losses.shape[0] - 1)
    is_empty = xp.isnan(be.take(losses[..., 0].T, following))
    return xp.concat([widest, xp.where(is_empty, widest, following)], axis=-1)
