"""The debiased coefficient and the conditional one, for rows in groups."""

from typing import NamedTuple

from ..._backend import Array, Arrays, Backend
from ..base.response_kernel import kernel_of
from ..base.sample import Sample
from ..base.status import Flag
from ..summaries.of_ranks import ResponseMoments
from .bandwidth_choice import CLOSEST_LAGS, LEAST_GAIN, even_width
from .debiased import at_most_one, share_explained
from .grouped_losses import Losses
from .standard_errors import few_events, student_quantile

# The widths fall geometrically from the usual one to 2, in so many steps.
_NARROWER = 3
# The next two were set on the designs `CHOSEN_ON` of bench/group_designs.py.
# A narrower width must gain this many standard errors.
_DEVIATIONS = 3.0
# The standard error shrinks with the estimate, so one that is low by chance would look sure.
_LOW_BY_CHANCE = 3.0
# If y is constant within each of G groups, their own thresholds lower the estimate by 3 / G of it.
_OWN_THRESHOLDS = 3


class Candidates(NamedTuple):
    """The losses (H.4) at falling widths, as (widths, samples, ...)."""

    loss: Array
    influence: Array  # Of each group.
    bias: Array  # How much too large the loss would still be at a jump.


def grouped_debiased(
    be: Backend,
    sample: Sample,
    pattern: Array | float = 0.0,
    *,
    classes: tuple[bool, ...],
    adaptive: bool,
) -> Arrays:
    """The estimate, its standard error, how much too low it may be, and its degrees of freedom.

    A narrower width must gain more than a design's `pattern` could.
    """
    xp, losses, n = be.xp, Losses.of(be, sample, classes), be.to_real(sample.count)
    narrower = _NARROWER if adaptive and classes == (False,) else 0
    found = _candidates(losses, losses.usual_widths(), narrower)
    shares = losses.rows.groups.sizes(be) / n
    freedom = 1 / be.sum(shares**2) - 1

    def variance(influence: Array) -> Array:
        # A large group pulls the estimate towards itself, which hides some of its influence.
        return be.sum(influence**2 / xp.maximum(1 - shares, be.eps))

    errors = xp.sqrt(variance(found.influence[:, None, ...] - found.influence))
    margins = student_quantile(be, _DEVIATIONS, freedom) * errors + pattern
    last_two = _chosen(be, found.loss, margins)
    loss, bias = (be.take(each[..., 0].T, last_two[:, 1:]) for each in (found.loss, found.bias))
    sample.status.flag(be, Flag.ALL_ALONE, xp.isnan(loss))
    xi, response = at_most_one(be, 1 - loss), losses.rows.response
    moments = ResponseMoments.of(be, response, kernel_of(be, response).variance())
    # Influences understate the variance in slices of very few rows, so the wider width counts too.
    first_order = be.extremes(be.take(variance(found.influence)[..., 0].T, last_two))[1]
    error = xp.sqrt(first_order + few_events(moments) / n**2)

    # Pairs within groups lower S by their share of all pairs, times the correlation of y in them.
    correlation = (1 - moments.S / losses.marginal.mean) / be.sum(shares**2)
    inverse_size = xp.maximum(correlation / be.sum(xp.sqrt(shares)) ** 2, 1 / n)
    positive = xp.maximum(xi, 0.0)
    unseen = (_LOW_BY_CHANCE + _OWN_THRESHOLDS * positive) * inverse_size
    return xi, error, xp.minimum(bias, positive) + unseen, freedom


def grouped_conditional(
    be: Backend, sample: Sample, *, classes: tuple[bool, ...], n_given: int
) -> Arrays:
    """Equation (D.3). Both losses cut `given` alike, so that they share its smoothing bias."""
    both = Losses.of(be, sample, classes)
    widths, labels = both.usual_widths(), sum(classes[:n_given])
    given = both._replace(labels=both.labels[:labels], numbers=both.numbers[: n_given - labels])
    loss, given_loss = (_candidates(each, widths, 0).loss[0, ...] for each in (both, given))
    sample.status.flag(be, Flag.ALL_ALONE, be.xp.isnan(loss))
    return share_explained(be, sample, loss, given_loss, 64 * be.eps)


def _candidates(losses: Losses, usual: Array, narrower: int) -> Candidates:
    """At the `usual` widths, and so many `narrower` ones. Each is extrapolated from the last."""
    be, xp = losses.rows.be, losses.rows.be.xp
    if not losses.numbers:
        loss, influence = (each[None, ...] for each in losses.at(usual))
        return Candidates(loss, influence, xp.zeros_like(loss))
    halves = be.to_real(usual) / 2
    falling = [even_width(be, 2 * halves ** (1 - k / _NARROWER)) for k in range(narrower + 1)]
    widths = xp.stack([2 * usual, *falling], axis=1)

    def of_width(number: int) -> Arrays:
        return losses.at(be.loops.cut(widths, number, 1)[:, 0, :])

    loss, influence = be.loops.stacked(narrower + 2, of_width, losses.rows.group.shape[-1])
    lags = be.to_real(widths[..., 0].T[..., None]) + 1
    ratio = xp.minimum(lags[1:, ...] / lags[:-1, ...], CLOSEST_LAGS)

    def extrapolated(values: Array) -> Array:
        return (values[1:, ...] - ratio**2 * values[:-1, ...]) / (1 - ratio**2)

    gain = xp.maximum(loss[:-1, ...] - loss[1:, ...], 0.0)
    return Candidates(extrapolated(loss), extrapolated(influence), ratio * gain)


def _chosen(be: Backend, losses: Array, margins: Array) -> Array:
    """The widest that no narrower one beats by its margin, and the one to take, as (samples, 2).

    Unless it is the first, that is the next.
    """
    xp, number = be.xp, be.arange(losses.shape[0])
    beats = losses[:, None, ...] - losses > margins + LEAST_GAIN
    is_beaten = xp.any(beats & (number > number.T)[..., None, None], axis=1)
    widest = be.to_index(xp.argmin(be.to_index(is_beaten), axis=0))
    following = xp.minimum(widest + be.to_index(widest > 0), losses.shape[0] - 1)
    is_empty = xp.isnan(be.take(losses[..., 0].T, following))
    return xp.concat([widest, xp.where(is_empty, widest, following)], axis=-1)
