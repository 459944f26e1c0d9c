"""Orders and ranks, with padding kept last."""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, Arrays, Backend
from ..sample import Sample


class Ranking(NamedTuple):
    """A stable order, and the run of equal values around each place in it."""

    order: Array
    start: Array  # How many values are smaller.
    stop: Array  # How many are no larger.
    tied: bool  # False only if nothing is tied, so that `start` is 0, 1, 2, ...


def sort_runs(be: Backend, sample: Sample, values: Array) -> tuple[Array, Array | None]:
    """`Sorting.sort_runs`, with each row of padding in a run of its own."""
    order, begins = be.sorting.sort_runs(values)
    return order, None if begins is None else sample.masked(be, begins, True)


def rank(be: Backend, sample: Sample, values: Array) -> Ranking:
    order, begins = sort_runs(be, sample, values)
    # In a long sample, what follows from knowing of no ties is worth a wait for the device.
    worth_a_look = be.can_read and not be.on_host and values.shape[-1] > 2**16
    if begins is None or (worth_a_look and sample.valid is None and bool(be.xp.all(begins))):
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
    sorting, labels = be.sorting, columns[0]
    for column in columns[1:]:
        order = sorting.argsort(column)
        order = be.take(order, sorting.argsort(be.take(labels, order)))
        begins = sorting.changes(be.take(labels, order)) | sorting.changes(be.take(column, order))
        labels = sorting.unsort(order, be.cumsum(be.to_index(begins)))
    return labels
