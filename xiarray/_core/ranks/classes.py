"""Equation (3.1) in O(n log n), however many classes there are."""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, Backend
from ..flags import Outcome
from ..sample import Sample
from .ordering import Ranking, joint_classes, rank
from .response import Response, centred_L, read_response


class Classes(NamedTuple):
    """The rows k, sorted by class and by y within each."""

    ranking: Ranking  # Its order gives each row's place among the thresholds.
    m: Array  # The size of the row's class.
    j: Array  # Its place in the class, from 1.
    L: Array  # Centred. For a nominal y: how many rows of its class have another y.
    nominal: bool

    @property
    def spread(self) -> Array:
        """Over a class, these add up to half the sum of |L_k - L_l|, or to the D of (U.2)."""
        return self.L if self.nominal else self.L * (self.m + 1 - 2 * self.j)


def sort_classes(be: Backend, sample: Sample, response: Response) -> Classes:
    labels = joint_classes(be, sample.predictors)
    ranking = rank(be, sample, be.take(labels, response.ranking.order))
    m = be.to_real(ranking.stop - ranking.start)
    j = be.to_real(be.places(labels.shape[-1]) + 1 - ranking.start)
    if not sample.nominal:
        L = be.take(centred_L(be, sample, response), ranking.order)
        return Classes(ranking, m, j, L, False)
    begins = be.sorting.changes(be.take(response.ranking.start, ranking.order)) | (j == 1)
    start, stop = be.sorting.run_bounds(begins)
    return Classes(ranking, m, j, m - be.to_real(stop - start), True)


def class_Q(be: Backend, sample: Sample, response: Response, classes: Classes) -> Array:
    """Q_n of (3.1), as the single sum (C.1); or that of (U.1)."""
    (ranking, m, j, L, nominal), n = classes, response.n
    if nominal:
        return be.xp.maximum(response.S - sample.mean(be, classes.spread / m), 0.0)
    i = be.to_real(ranking.order) + 1
    return be.xp.maximum(sample.mean(be, ((2 * j - 1) / m - (2 * i - 1) / n) * L), 0.0)


def mean_variance_index(be: Backend, sample: Sample) -> Outcome:
    """Q_n, the numerator of (3.1)."""
    response = read_response(be, sample)
    return Outcome((class_Q(be, sample, response, sort_classes(be, sample, response)),))
