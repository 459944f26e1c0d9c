"""The debiased coefficient and the conditional one: ratios of leave-one-out losses."""

from __future__ import annotations

from .._backend import Array, Arrays, Backend
from .._inputs.samples import Sample
from .classes import class_held_out_loss, sort_classes
from .fast_held_out import fast_losses
from .held_out import Losses, exact_losses, rank_design
from .kernels import Design
from .ranks import Response, centred_tail, read_response

ALL_ALONE = "The result is NaN where every class has one row, since no row then has a neighbour."
DETERMINED = "The result is NaN where `y` is a function of `given`: nothing is left to explain."


def row_losses(be: Backend, design: Design, response: Response) -> Losses:
    tail = centred_tail(be, design.sample, response)
    if design.smoothing.fast:
        return fast_losses(be, design, response, tail)
    return exact_losses(be, design, tail, be.xp.broadcast_to(be.places(tail.shape[-1]), tail.shape))


def counted_mean(be: Backend, values: Array, counted: Array) -> Array:
    return be.total(be.xp.where(counted, values, 0.0)) / be.to_real(be.count(counted))


def marginal_loss(response: Response) -> Array:
    """The leave-one-out loss with no predictor."""
    return response.spread * response.count / (response.count - 1)


def mean_loss(
    be: Backend,
    sample: Sample,
    response: Response,
    classes: tuple[bool, ...],
    *,
    fast: bool = False,
    estimator: str = "brier",
) -> Array:
    """The loss of the first `len(classes)` predictors."""
    if not classes:
        return marginal_loss(response)
    if all(classes) and estimator == "brier":
        chosen = sample._replace(predictors=sample.predictors[: len(classes)])
        loss = class_held_out_loss(be, sample, sort_classes(be, chosen, response))
    else:
        losses = row_losses(be, rank_design(be, sample, response, classes, fast), response)
        loss = counted_mean(be, getattr(losses, estimator), losses.counted)
    sample.warn(be, be.xp.isnan(loss), ALL_ALONE)
    return loss


def debiased(be: Backend, sample: Sample, *, classes: tuple[bool, ...], fast: bool) -> Arrays:
    response = read_response(be, sample)
    return (1 - mean_loss(be, sample, response, classes, fast=fast) / marginal_loss(response),)


def conditional(
    be: Backend,
    sample: Sample,
    *,
    classes: tuple[bool, ...],
    n_given: int,
    estimator: str,
    fast: tuple[bool, bool],
) -> Arrays:
    """The predictors are those of `given`, then those of `x`."""
    response = read_response(be, sample)
    lower, upper = (
        mean_loss(be, sample, response, part, fast=is_fast, estimator=estimator)
        for part, is_fast in zip((classes[:n_given], classes), fast, strict=True)
    )
    return (share_explained(be, sample, upper, lower, 64 * be.eps * response.spread),)


def share_explained(
    be: Backend, sample: Sample, loss: Array, given_loss: Array, negligible: Array | float
) -> Array:
    determined = given_loss <= negligible
    sample.warn(be, determined, DETERMINED)
    return be.xp.where(determined, be.xp.nan, 1 - loss / given_loss)
