"""Sums over classes in O(n log n), however many classes there are."""

from __future__ import annotations

from typing import NamedTuple

from .._backend import Array, Backend
from .._inputs.samples import Sample
from .ranks import Ranking, Response, centred_tail, joint_classes, rank


class Classes(NamedTuple):
    """The rows sorted by class, and by y within each."""

    ranking: Ranking  # Its order gives each row's place among the thresholds.
    size: Array  # m_k
    place: Array  # j_k, from 1.
    tail: Array  # L_k / n, centred.


def sort_classes(be: Backend, sample: Sample, response: Response) -> Classes:
    labels = joint_classes(be, sample.predictors)
    ranking = rank(be, sample, be.take(labels, response.ranking.order))
    size = be.to_real(ranking.stop - ranking.start)
    place = be.to_real(be.places(labels.shape[-1]) + 1 - ranking.start)
    return Classes(ranking, size, place, be.take(centred_tail(be, sample, response), ranking.order))


def class_numerator(be: Backend, sample: Sample, response: Response, classes: Classes) -> Array:
    """Q_n of (3.1), the mean-variance index."""
    within = (2 * classes.place - 1) / classes.size
    overall = (2 * be.to_real(classes.ranking.order) + 1) / response.count
    return be.xp.maximum(sample.mean(be, (within - overall) * classes.tail), 0.0)


def class_held_out_loss(be: Backend, sample: Sample, classes: Classes) -> Array:
    """The mean leave-one-out Brier loss: half the mean of |L_j - L_k| / n within classes."""
    size = classes.size
    counted = sample.masked(be, size > 1, False)
    terms = classes.tail * (size + 1 - 2 * classes.place) / be.xp.maximum(size - 1, 1.0)
    return be.total(sample.masked(be, terms)) / be.to_real(be.count(counted))


def class_influences(
    be: Backend, sample: Sample, response: Response, classes: Classes, *, held_out: bool
) -> tuple[Array, Array, Array]:
    """In the order of y: mean_i (I_j - C_j)², mean_k C_k (1 - C_k) at Y_j, and who counts."""
    xp, ranking = be.xp, classes.ranking
    size, place, tail = classes.size, classes.place, classes.tail

    def class_sums(terms: Array) -> tuple[Array, Array]:
        """The sum over each row's class, and over the rows after it there."""
        running = be.cumsum(terms, initial=True)
        at_stop = be.take(running, ranking.stop)
        return at_stop - be.take(running, ranking.start), at_stop - running[:, 1:]

    # The mean of I_j I_k over the thresholds is the smaller of L_j and L_k.
    with_own = place * tail + class_sums(tail)[1]
    all_pairs = class_sums((2 * place - 1) * tail)[0]
    others, variance_step = size, (size + 1 - 2 * place) / size
    if held_out:
        others = xp.maximum(size - 1, 1.0)
        all_pairs, with_own = all_pairs - 2 * with_own + tail, with_own - tail
        variance_step = variance_step * size * (size - 2) / others**2
    squared_error = tail - 2 * with_own / others + all_pairs / others**2

    counted = sample.masked(be, xp.broadcast_to(size > int(held_out), tail.shape), False)
    steps = be.sorting.unsort(ranking.order, xp.where(counted, variance_step, 0.0))
    variance = be.take(be.cumsum(steps), response.ranking.stop - 1) / be.to_real(be.count(counted))
    return (
        be.sorting.unsort(ranking.order, squared_error),
        variance,
        be.sorting.unsort(ranking.order, counted),
    )
