"""Standard errors from the influence function (I.1) or (U.6), with the terms of second order."""

from __future__ import annotations

from ..._backend import Array, Arrays, Backend
from ..flags import Flag, Outcome
from ..held_out.debiased import class_loss, counted_mean, marginal_loss, row_losses
from ..held_out.losses import held_out_weights, rank_bandwidth, rank_design
from ..held_out.table import tabled_losses
from ..kernel.design import Design, Path
from ..null.rank_summaries import response_summary
from ..ranks.classes import Classes, class_Q, sort_classes
from ..ranks.levels import Levels
from ..ranks.response import Response, marginal_losses, read_response
from ..sample import Sample

# The constants of (I.2), set by simulation. xi_plus needs less, since its bias lifts the upper end.
_FEW_CLASSES, _FEW_CLASSES_IF_BIASED, _FEW_EVENTS = 2.5, 0.5, 1.5


def class_estimate(be: Backend, sample: Sample, *, held_out: bool) -> Outcome:
    """Equation (3.1) with Theorem 3.4's standard error, or with `held_out` (D.2) with its own."""
    response = read_response(be, sample)
    classes = sort_classes(be, sample, response)
    if held_out:
        S = marginal_loss(response)
        xi = 1 - class_loss(be, sample, classes) / S
    else:
        S = response.S
        xi = class_Q(be, sample, response, classes) / S
    on_loss, counted = _class_influences(be, sample, response, classes, held_out=held_out)
    first = _variance_of_mean(be, sample, response, xi, on_loss, counted) / S**2
    cubes = sample.mean(be, (classes.m / response.n) ** 2)
    error = be.xp.sqrt(first + _second_order(be, sample, response, cubes, held_out))
    return Outcome((xi, error), {Flag.ALL_ALONE: be.xp.isnan(xi)} if held_out else {})


def kernel_estimate(be: Backend, sample: Sample, *, path: Path) -> Outcome:
    """Equation (D.2) and its standard error, for a scalar predictor."""
    response = read_response(be, sample)
    design, S = rank_design(be, sample, response, (False,), path), marginal_loss(response)
    tabled = tabled_losses(be, design, response, variance=True)
    losses, refused = row_losses(be, design, response, tabled)
    xi = 1 - counted_mean(be, losses.brier, losses.counted) / S

    def probed() -> Arrays:
        return (_mean_variance(be, design, response),)

    (variance,) = (0.0,) if sample.nominal else probed() if tabled is None else (tabled.variance,)
    # The samples that a table cannot serve are NaN, unless the walk takes them.
    if tabled is not None and path.walk:
        (variance,) = be.loops.when(tabled.too_wide, probed, (variance,))
    on_loss = losses.squared + variance
    first = _variance_of_mean(be, sample, response, xi, on_loss, losses.counted) / S**2
    # Ties take the sum of their cubed shares from twelve times the variance of the ranks.
    ranks = design.coordinates[0] * rank_bandwidth(response.n, 1)
    cubes = 1 - 12 * sample.mean(be, (ranks - sample.mean(be, ranks)) ** 2)
    error = be.xp.sqrt(first + _second_order(be, sample, response, cubes, True))
    return Outcome((xi, error), {Flag.TOO_WIDE: refused})


def _second_order(
    be: Backend, sample: Sample, response: Response, cubes: Array, held_out: bool
) -> Array:
    """(I.2). `cubes` is the sum of the cubed shares of the values of x.

    With few classes or few events, psi shrinks along with the estimate, so that a low estimate
    would look sure. These terms do not depend on it.
    """
    H, n = response_summary(be, Levels.of(be, sample, response.ranking)), response.n
    null_variance = 2 * H.squares / n**2
    factor = _FEW_CLASSES if held_out else _FEW_CLASSES_IF_BIASED
    few_classes = factor * null_variance * be.clip(4 * cubes, 0.0, 1.0) ** 2
    return few_classes + _FEW_EVENTS * (H.diagonal - 1 / n) ** 2


def _variance_of_mean(
    be: Backend, sample: Sample, response: Response, xi: Array, on_loss: Array, counted: Array
) -> Array:
    """var(psi) / n, for the psi of (I.1). `on_loss` is the sum of its first two terms."""
    if sample.nominal:
        on_S = 2 * response.unlike(be) - response.S
    else:
        F = response.F(be)
        on_S = marginal_losses(be, sample, F, response.ranking.start) + F * (1 - F)
    psi = on_loss - (1 - xi) * on_S
    variance = counted_mean(be, (psi - counted_mean(be, psi, counted)) ** 2, counted)
    return variance / (be.to_real(be.count(counted)) - 1)


def _class_influences(
    be: Backend, sample: Sample, response: Response, classes: Classes, *, held_out: bool
) -> tuple[Array, Array]:
    """In the order of y: the first two terms of (I.1), and which rows count."""
    xp, unsort, (ranking, m, j, L, nominal) = be.xp, be.sorting.unsort, classes

    def class_sums(terms: Array) -> tuple[Array, Array]:
        """The sum over each row's class, and over the rows after it there."""
        running = be.cumsum(terms, initial=True)
        at_stop = be.take(running, ranking.stop)
        return at_stop - be.take(running, ranking.start), at_stop - running[:, 1:]

    if nominal:
        L, with_own, all_pairs = 0 * L, -L, -class_sums(L / m)[0] * m
    else:  # The mean of I_j I_k over the thresholds is the smaller of L_j and L_k.
        with_own, all_pairs = j * L + class_sums(L)[1], class_sums((2 * j - 1) * L)[0]
    others, variance_step = m, (m + 1 - 2 * j) / m
    if held_out:
        others = xp.maximum(m - 1, 1.0)
        all_pairs, with_own = all_pairs - 2 * with_own + L, with_own - L
        variance_step = variance_step * m * (m - 2) / others**2
    squared_error = L - 2 * with_own / others + all_pairs / others**2

    counted = sample.masked(be, xp.broadcast_to(m > int(held_out), L.shape), False)
    if nominal:  # Its thresholds are not drawn from the data, so there is no second term.
        return unsort(ranking.order, squared_error), unsort(ranking.order, counted)
    steps = unsort(ranking.order, xp.where(counted, variance_step, 0.0))
    variance = be.take(be.cumsum(steps), response.ranking.stop - 1) / be.to_real(be.count(counted))
    return unsort(ranking.order, squared_error) + variance, unsort(ranking.order, counted)


def _mean_variance(be: Backend, design: Design, response: Response) -> Array:
    """mean_k C_k (1 - C_k) at each threshold, the second term of (I.1).

    It changes slowly with k, so in a large sample 512 rows spread evenly along x stand for all.
    """
    xp, sample = be.xp, design.sample
    samples, n = design.coordinates[0].shape
    probes = min(n, 512)
    places = be.to_index((be.places(probes, be.real) + 0.5) * xp.maximum(response.n / probes, 1.0))
    used = places < sample.count
    rows = be.take(be.sorting.argsort(design.coordinates[0]), xp.where(used, places, 0))
    length = be.loops.tile_length(probes, 2 * samples * n)

    def tile(number: int) -> Array:
        slots = number * length + be.places(length)
        within = xp.minimum(slots, probes - 1)
        running = be.cumsum(held_out_weights(be, design, be.take(rows, within))[0])
        C = running / running[..., -1:]
        counted = be.take(used, within) & (slots < probes)
        return xp.sum(xp.where(counted[..., None], C * (1 - C), 0.0), axis=1)

    total = be.loops.reduce(-(-probes // length), tile, xp.add, be.full((samples, n), 0.0))
    return be.take(total, response.ranking.stop - 1) / be.to_real(be.count(used))
