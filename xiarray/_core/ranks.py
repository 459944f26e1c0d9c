"""Orders, ranks and the empirical distribution of the response."""

from __future__ import annotations

from typing import NamedTuple

from .._backend import Array, Arrays, Backend
from .._inputs.samples import Sample


class Ranking(NamedTuple):
    """A stable order, and the run of equal values around each place in it."""

    order: Array
    start: Array  # How many values are smaller.
    stop: Array  # How many are no larger.
    tied: bool  # False only if nothing is tied, so that `start` is 0, 1, 2, ...


def sort_runs(be: Backend, sample: Sample, values: Array) -> tuple[Array, Array | None]:
    """`Backend.sort_runs`, with each row of padding in a run of its own."""
    order, begins = be.sorting.sort_runs(values)
    return order, None if begins is None else sample.masked(be, begins, True)


def rank(be: Backend, sample: Sample, values: Array) -> Ranking:
    order, begins = sort_runs(be, sample, values)
    if begins is None:
        places = be.places(values.shape[-1] + 1)
        return Ranking(order, places[:, :-1], places[:, 1:], False)
    return Ranking(order, *be.sorting.run_bounds(begins), True)


def mid_ranks(be: Backend, sample: Sample, values: Array) -> Array:
    """Mid-ranks over n, in row order."""
    ranking = rank(be, sample, values)
    middle = (be.to_real(ranking.start + ranking.stop) + 1) / (2 * be.to_real(sample.count))
    return be.sorting.unsort(ranking.order, middle)


def joint_classes(be: Backend, columns: Arrays) -> Array:
    """One label for each combination of labels."""
    labels = columns[0]
    for column in columns[1:]:
        order = be.sorting.argsort(column)
        order = be.take(order, be.sorting.argsort(be.take(labels, order)))
        begins = be.sorting.changes(be.take(labels, order)) | be.sorting.changes(
            be.take(column, order)
        )
        labels = be.sorting.unsort(order, be.cumsum(be.to_index(begins)))
    return labels


class Response(NamedTuple):
    """The thresholds Y_i in ascending order. Padding has no mass, and F = 1."""

    ranking: Ranking
    count: Array  # As a float.
    cdf: Array  # F_i
    spread: Array  # mean F_i (1 - F_i), the denominator of (3.1) and (3.2).

    def tail(self, be: Backend) -> Array:
        """L_i / n: the share of thresholds at or above each."""
        return be.xp.maximum(self.count - be.to_real(self.ranking.start), 0.0) / self.count

    def mass(self, be: Backend) -> Array:
        """The share of each distinct threshold, put at the end of its run; 0 where F = 1."""
        start, stop = self.ranking.start, self.ranking.stop
        is_last = (stop == be.places(stop.shape[-1]) + 1) & (self.cdf < 1)
        return be.xp.where(is_last, be.to_real(stop - start) / self.count, 0.0)


def read_response(be: Backend, sample: Sample) -> Response:
    ranking, count = rank(be, sample, sample.y), be.to_real(sample.count)
    below = be.to_real(ranking.stop)
    # A compiler may turn n / n into n * (1 / n), which need not be 1.
    cdf = be.xp.where(below < count, below / count, 1.0)
    return Response(ranking, count, cdf, sample.mean(be, cdf * (count - below)) / count)


def centred_tail(be: Backend, sample: Sample, response: Response) -> Array:
    """L_i / n less its mean. Sums that ignore such a shift then keep their digits."""
    tail = response.tail(be)
    return sample.masked(be, tail - sample.mean(be, tail))


def marginal_losses(be: Backend, sample: Sample, cdf: Array, split: Array) -> Array:
    """mean_i (I_k - F_i)² for each row k, whose indicator is 1 from threshold `split` on."""
    below = be.cumsum(sample.masked(be, cdf**2), initial=True)
    above = be.cumsum(sample.masked(be, (1 - cdf) ** 2), initial=True)
    return (be.take(below - above, split) + above[:, -1:]) / be.to_real(sample.count)
