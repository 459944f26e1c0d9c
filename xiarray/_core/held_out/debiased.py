"""The debiased coefficient and the conditional one: ratios of leave-one-out losses."""

from __future__ import annotations

from ..._backend import Array, Backend
from ..flags import Flag, Flags, Outcome, merged
from ..kernel.design import Design, Path
from ..nominal.losses import nominal_losses
from ..ranks.classes import Classes, sort_classes
from ..ranks.response import Response, read_response
from ..sample import Sample
from .losses import Losses, completed, exact_losses, rank_design
from .table import Tabled, tabled_losses
from .walk import walked_losses

# The standard deviation that the binned path may add by sampling the rows with few neighbours.
_BINNED_NOISE = 4e-5


def debiased(be: Backend, sample: Sample, *, classes: tuple[bool, ...], path: Path) -> Outcome:
    """Equation (D.2)."""
    response = read_response(be, sample)
    loss, flags = _mean_loss(be, sample, response, classes, path, "brier")
    return Outcome((1 - loss / marginal_loss(response),), flags)


def conditional(
    be: Backend,
    sample: Sample,
    *,
    classes: tuple[bool, ...],
    n_given: int,
    estimator: str,
    paths: tuple[Path, Path],
) -> Outcome:
    """Equation (D.3), the repair of (5.1). The predictors are those of `given`, then of `x`."""
    response = read_response(be, sample)
    (given_loss, given_flags), (loss, flags) = (
        _mean_loss(be, sample, response, part, path, estimator)
        for part, path in zip((classes[:n_given], classes), paths, strict=True)
    )
    return share_explained(loss, given_loss, 64 * be.eps * response.S, given_flags, flags)


def share_explained(
    loss: Array, given_loss: Array, negligible: Array | float, *flags: Flags
) -> Outcome:
    """Equation (D.3), from its two losses."""
    determined = {Flag.DETERMINED: given_loss <= negligible}
    return Outcome((1 - loss / given_loss,), merged(*flags, determined))


def marginal_loss(response: Response) -> Array:
    """The loss (D.1) with no predictor: the denominator of (D.2)."""
    return response.S * response.n / (response.n - 1)


def class_loss(be: Backend, sample: Sample, classes: Classes, estimator: str = "brier") -> Array:
    """The loss (D.1) for classes: half the mean of |L_j - L_k| within them."""
    m = classes.m
    counted = sample.masked(be, m > 1, False)
    others = be.xp.maximum(m - 1, 1.0)
    terms = classes.spread / others
    if estimator == "plugin":
        terms = terms * (m - 2) / others
    return be.total(sample.masked(be, terms)) / be.to_real(be.count(counted))


def row_losses(
    be: Backend, design: Design, response: Response, tabled: Tabled | None
) -> tuple[Losses, Array]:
    """By the design's path; and flags on the samples that it cannot serve."""
    sample, path = design.sample, design.smoothing.path
    if path.is_exact:
        rows = be.xp.broadcast_to(be.places(sample.y.shape[-1]), sample.y.shape)
        return exact_losses(be, design, response, rows), sample.count < 0
    if sample.nominal:
        assert path.grain is not None
        found, too_wide = nominal_losses(be, design, response, path.grain)
        noise = 0 if path.walk else _BINNED_NOISE
        losses, refused = completed(be, design, response, found, ~too_wide, noise)
        return losses, refused | too_wide
    if tabled is None:
        found = walked_losses(be, design, response)
    elif path.walk:
        found = be.loops.when(
            tabled.failed, lambda: walked_losses(be, design, response), tabled.losses
        )
    else:
        losses, refused = completed(
            be, design, response, tabled.losses, ~tabled.failed, _BINNED_NOISE
        )
        return losses, refused | tabled.failed
    return completed(be, design, response, found, sample.usable, 0)


def counted_mean(be: Backend, values: Array, counted: Array) -> Array:
    return be.total(be.xp.where(counted, values, 0.0)) / be.to_real(be.count(counted))


def _mean_loss(
    be: Backend,
    sample: Sample,
    response: Response,
    classes: tuple[bool, ...],
    path: Path,
    estimator: str,
) -> tuple[Array, Flags]:
    """The loss (D.1) of the first `len(classes)` predictors."""
    if not classes:
        return marginal_loss(response), {}
    if all(classes):
        chosen = sample._replace(predictors=sample.predictors[: len(classes)])
        loss = class_loss(be, sample, sort_classes(be, chosen, response), estimator)
        return loss, {Flag.ALL_ALONE: be.xp.isnan(loss)}
    design = rank_design(be, sample, response, classes, path)
    losses, refused = row_losses(be, design, response, tabled_losses(be, design, response))
    loss = counted_mean(be, getattr(losses, estimator), losses.counted)
    return loss, {Flag.ALL_ALONE: be.xp.isnan(loss) & ~refused, Flag.TOO_WIDE: refused}
