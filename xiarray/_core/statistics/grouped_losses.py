"""Losses for rows in groups, which score no row against its own group.

A row's neighbours in its own group would measure the group, not x. Losses here are shares of the
loss with no predictor, so each estimates 1 - xi.
"""

from typing import NamedTuple, Self

from ..._backend import Array, Arrays, Backend
from ..base.groups import Groups
from ..base.sample import Sample
from ..engines.across_groups import AcrossGroups, Stretches
from .bandwidth_choice import even_width, loss_of_kept_rows

# A slice of so many times n^(2/3) rows smooths as much as the kernel of (D.1).
_USUAL_WIDTH = 0.6


class Pairs(NamedTuple):
    """The mean distance (H.2) between partners, and what each row does to it."""

    mean: Array
    weights: Array  # Each row's share of the pairs.
    distances: Array  # Each row's mean distance from its partners.
    in_pairs: Array  # Its influence as one of a pair,
    as_threshold: Array  # and as a threshold for the others.

    @classmethod
    def of(cls, rows: AcrossGroups, slices: Groups) -> Self:
        """Each slice counts by its rows. One that holds a single group is left out."""
        be, xp, response = rows.be, rows.be.xp, rows.response
        partners, distance, balance = rows.partner_sums(slices)
        counted = be.to_real(partners > 0)
        shares = counted / xp.maximum(be.sum(counted), 1.0)
        pairs = xp.maximum(slices.totals(be, partners), 1.0)
        weight, in_slice = slices.totals(be, shares) / pairs, slices.totals(be, distance) / pairs
        mean = be.sum(weight * distance)
        in_pairs = 2 * weight * (distance - partners * in_slice) + shares * (in_slice - mean)
        as_threshold = xp.zeros_like(distance)
        if not response.nominal:
            # A threshold that passes a row parts it from later rows, and joins it to earlier ones.
            parted = be.take(be.cumsum(weight * balance), response.stop - 1)
            as_threshold = (parted - mean) / response.n
        distances = distance / xp.maximum(partners, 1.0)
        return cls(mean, weight * partners, distances, in_pairs, as_threshold)


class Losses(NamedTuple):
    """What the losses at all widths share."""

    rows: AcrossGroups
    marginal: Pairs
    labels: Arrays  # The predictors that hold classes,
    numbers: list[Stretches]  # and the others.

    @classmethod
    def of(cls, be: Backend, sample: Sample, classes: tuple[bool, ...]) -> Self:
        """`classes` says which predictors hold them."""
        rows, each = AcrossGroups.of(be, sample), list(zip(sample.predictors, classes, strict=True))
        labels = tuple(be.take(x, rows.response.order) for x, is_class in each if is_class)
        numbers = [rows.stretches(x) for x, is_class in each if not is_class]
        # These are zeros. If a compiler knew that, it would work out their sums itself, and slowly.
        whole = rows.slices((be.xp.minimum(rows.group, 0),))
        return cls(rows, Pairs.of(rows, whole), labels, numbers)

    def usual_widths(self) -> Array:
        """For each numeric predictor, as (samples, predictors)."""
        be, p = self.rows.be, len(self.numbers)
        if not p:
            return be.full(self.marginal.mean.shape, 2, be.index)
        counts = be.to_real(be.xp.concat([each.count for each in self.numbers], axis=-1))
        share = _USUAL_WIDTH ** (1 / p) * be.extremes(counts)[1] ** (-1 / (p + 2))
        return even_width(be, share * counts)

    def at(self, widths: Array) -> Arrays:
        """The loss (H.3) over two cuts, half a slice apart; and each group's influence on it."""
        rows, be, marginal = self.rows, self.rows.be, self.marginal

        def of_cut(number: int) -> Arrays:
            labels, count = list(self.labels), rows.sample.count
            for i, (ranks, _) in enumerate(self.numbers):
                width = widths[:, i : i + 1]
                labels.append(be.numerics.slice_labels(ranks, count, width, (number + 1) * width))
            pairs = Pairs.of(rows, rows.slices(tuple(labels)))
            return pairs.mean, pairs.weights, pairs.in_pairs + pairs.as_threshold

        cuts = be.loops.stacked(2 if self.numbers else 1, of_cut, rows.group.shape[-1])
        mean, weights, influence = (be.xp.mean(each, axis=0) for each in cuts)
        # The same rows, with the same weights, would have this loss if x were of no use.
        excess = 2 * weights * (marginal.distances - marginal.mean)
        unexplained = be.sum(weights) * marginal.mean + be.sum(excess)
        loss, kept = loss_of_kept_rows(be, mean / marginal.mean, unexplained / marginal.mean)
        influence = (influence - loss * (excess + marginal.as_threshold)) / (kept * marginal.mean)
        influence = rows.groups.sums(be, be.take(influence, rows.groups.order))
        return be.xp.where(be.sum(weights) > 0, loss, be.xp.nan), influence
