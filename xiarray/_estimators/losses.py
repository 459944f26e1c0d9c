"""Losses, and the delta method that gives their standard errors.

A coefficient is one less a ratio of two losses. Each loss carries the influence of its rows, so a
ratio or a difference of losses carries its own, and its variance is a sum of squares.
"""

from functools import partial
from statistics import NormalDist
from typing import NamedTuple, Self

from .._backend import Array, Arrays, Backend, tree_map
from .._data.flags import Flag
from .._sums.sample import Sample
from .._sums.summaries import ResponseMoments

# The last constant of (I.2). A larger one covers more often with few events, and widens those
# intervals. It was set by simulation; bench/studies/inference.py measures the coverage.
_FEW_EVENTS = 1.5
# In a dozen rows, noise often looks like a perfect relation, whose psi is 0. The least variance
# (I.4) keeps such an interval from excluding 0. bench/studies/copies.py measures how often it does.
_FEW_ROWS = 1800.0

# A gain is a fall in the loss. One under this may be rounding.
LEAST_GAIN = 1e-6
# The ratio of the mean lags of 2 rows and of 4. Ties can bring it near 1, where (A.3) is wild.
CLOSEST_LAGS = 0.6


class Loss(NamedTuple):
    """An estimate of a mean loss. The value and the bias are (samples, 1)."""

    value: Array
    # What each independent row or group adds to its error, along the last axis; `None` if no
    # standard error is wanted.
    influence: Array = None
    bias: Array = 0.0  # How far the value may be above the truth.

    @classmethod
    def of_rows(cls, be: Backend, value: Array, terms: Array, shares: Array) -> Self:
        """A loss whose influence function is `terms`, for rows with weights `shares`."""
        return cls(value, shares * (terms - be.dot(shares, terms)[..., None]))

    def times(self, factor: Array) -> "Loss":
        """The loss times a positive `factor` that has no sampling error."""
        return tree_map(lambda part: factor * part, self)

    def less(self, other: "Loss") -> "Loss":
        """The difference of two losses. It keeps the bias of the first."""
        influence = None if self.influence is None else self.influence - other.influence
        return Loss(self.value - other.value, influence, self.bias)

    def over(self, base: "Loss") -> "Loss":
        """The ratio, by the delta method."""
        value, influence = self.value / base.value, None
        if self.influence is not None:
            influence = (self.influence - value * base.influence) / base.value
        return Loss(value, influence, self.bias / base.value)

    def variance(self, be: Backend, shares: Array) -> Array:
        """The variance to first order, for rows or groups with these `shares` of the sample."""
        # Each share is a leverage, so this is the HC2 correction for small samples.
        return be.sum(self.influence**2 / be.xp.maximum(1 - shares, be.eps))

    def differences(self, be: Backend, shares: Array) -> Arrays:
        """For losses along a first axis: each less each other, and the `variance` of that."""
        xp, influence = be.xp, be.xp.moveaxis(self.influence, 0, 1)
        weighted = influence / xp.maximum(1 - shares, be.eps)[:, None, :]
        covariance = xp.moveaxis(
            be.numerics.matmul(weighted, xp.matrix_transpose(influence)), 0, -1
        )
        own = xp.stack([covariance[i, i, :] for i in range(covariance.shape[0])])
        variances = xp.maximum(own[:, None, :] + own - 2 * covariance, 0.0)
        return self.value[:, None, ...] - self.value, variances[..., None]

    def at(self, be: Backend, number: Array) -> "Loss":
        """For losses along a first axis: the one that each sample's `number` names."""
        return tree_map(partial(picked, be, number), self)

    def explained(self, be: Backend) -> Array:
        """One less this ratio of losses, capped at 1 since an unbiased loss can be negative."""
        return be.xp.minimum(1 - self.value, 1.0)


class Estimate(NamedTuple):
    """A coefficient, with what its interval needs."""

    value: Array
    error: Array  # The standard error.
    bias: Array  # How far the value may be below the truth,
    excess: Array  # and how far above it.
    freedom: Array  # The degrees of freedom of the error; infinite for independent rows.

    @classmethod
    def of_rows(cls, be: Backend, value: Array, variance: Array, squares: Array, n: Array) -> Self:
        """For independent rows, by (I.4), with the `squares` of `ResponseMoments`."""
        xp = be.xp
        error = xp.sqrt(xp.maximum(variance, _FEW_ROWS * squares / n**4))
        none = xp.zeros_like(error)
        return cls(value, error, none, none, xp.full_like(error, xp.inf))

    def ends(self, be: Backend, tail: float) -> Arrays:
        """Those of an interval that leaves this `tail` on each side."""
        margin = student_quantile(be, tail, be.to_real(self.freedom)) * self.error
        ends = self.value - margin - self.excess, self.value + margin + self.bias
        return tuple(be.xp.astype(end, self.value.dtype) for end in ends)


class Score(NamedTuple):
    """An estimate, with what its difference from another needs. Rows are in the order of y."""

    estimate: Estimate
    influence: Array  # Of each row, on one less the estimate.
    count: Array
    # If some rows are not independent: for each row, a label that it shares with those.
    groups: Array | None = None

    def labels(self, be: Backend) -> Array:
        """The `groups`, with a label of its own for each independent row, and for padding."""
        own = be.xp.broadcast_to(be.arange(self.influence.shape[-1]), self.influence.shape)
        return own if self.groups is None else be.xp.where(own < self.count, self.groups, own)


def picked(be: Backend, number: Array, stacked: Array) -> Array:
    """For each sample, its entry along the first axis that the (samples, 1) `number` names."""
    return be.take_rows(be.xp.moveaxis(stacked, 0, 1), number)[:, 0, :]


def share_explained(
    be: Backend, sample: Sample, loss: Loss, given: Loss, negligible: Array | float
) -> Array:
    """Equation (D.3). It is flagged where the loss with what is `given` is `negligible`."""
    sample.status.flag(be, Flag.DETERMINED, given.value <= negligible)
    return loss.over(given).explained(be)


def of_kept_rows(be: Backend, loss: Loss, kept: Loss, whole: Array | float = 1.0) -> Loss:
    """The ratio (A.1), from the `loss` of some rows and their part of the `whole` marginal loss.

    Rows that are alone in their slice are left out, and so is their share of S. Beyond a half it
    counts as unexplained, or a lone event would seem to be predicted by leaving it out.
    """
    counted = be.xp.maximum(kept.value, whole / 2)
    loss = loss._replace(value=loss.value + (counted - kept.value))
    return loss.over(kept._replace(value=counted))


def few_events(moments: ResponseMoments) -> Array:
    """The last term of (I.2), times n²."""
    return _FEW_EVENTS * (moments.rarity - 1) ** 2


def student_quantile(be: Backend, tail: float, freedom: Array) -> Array | float:
    """Student's t with this upper `tail`. With infinite `freedom`, that is the normal's."""
    xp, z, is_finite = be.xp, -NormalDist().inv_cdf(tail), freedom < be.xp.inf
    if be.loops.holds_nowhere(is_finite):
        return z
    freedom = xp.maximum(xp.where(is_finite, freedom, 1.0), 1.0)
    return xp.where(is_finite, -be.numerics.stdtrit(freedom, tail), z)
