"""Rows that come in groups, such as patients. Only rows of different groups are independent."""

from typing import NamedTuple, Self

from ..._backend import Array, Backend
from .ranks import run_flags, sort_runs
from .sample import Sample


class Groups(NamedTuple):
    """An order that puts each group's rows together. Groups past the last are empty."""

    order: Array
    number: Array  # The group at each position of that order. Padding counts to the last.
    edges: Array  # (samples, groups + 1): where each group starts, and the end.

    @classmethod
    def of(cls, be: Backend, sample: Sample, labels: Array) -> Self:
        """The order is stable. Padding must hold the largest label."""
        order, begins = sort_runs(be, sample, labels)
        return cls.of_runs(be, sample, order, run_flags(be, order, begins))

    @classmethod
    def of_runs(cls, be: Backend, sample: Sample, order: Array, begins: Array) -> Self:
        """From flags on the positions of `order` at which a group begins."""
        begins = sample.masked(be, begins, False)
        edges = be.sorting.counted_positions(begins, sample.count)[0]
        return cls(order, be.cumsum(be.to_index(begins)) - 1, edges)

    def sizes(self, be: Backend) -> Array:
        """The rows of each group, as floats."""
        return be.to_real(self.edges[:, 1:] - self.edges[:, :-1])

    def count(self, be: Backend) -> Array:
        """How many groups each sample has, as a float."""
        return be.to_real(self.number[:, -1:] + 1)

    def row_numbers(self, be: Backend) -> Array:
        """The group of each row, with the rows as they came."""
        return be.sorting.unsort(self.order, self.number)

    def sums(self, be: Backend, values: Array) -> Array:
        """From `values` in this order, (samples, n) or (samples, features, n), to each group's."""
        running = take_rows(be, be.cumsum(values, initial=True), self.edges)
        return running[..., 1:] - running[..., :-1]

    def centred(self, be: Backend, features: Array) -> Array:
        """`features` in this order, less their means in each group."""
        means = self.sums(be, features) / be.xp.maximum(self.sizes(be), 1.0)[:, None, :]
        return features - take_rows(be, means, self.number)

    def at_rows(self, be: Backend, values: Array) -> Array:
        """From one of `values` for each group, (samples, groups), to one for each row."""
        return be.sorting.unsort(self.order, be.take(values, self.number))

    def totals(self, be: Backend, values: Array) -> Array:
        """For each row, the sum of `values` over its group. The rows need not be in this order."""
        return self.at_rows(be, self.sums(be, be.take(values, self.order)))


def take_rows(be: Backend, values: Array, indices: Array) -> Array:
    """`Backend.take` for `values` that may have an axis of features in the middle."""
    if values.ndim == 2:
        return be.take(values, indices)
    if indices.shape[0] == 1:
        return be.xp.take(values, indices[0, :], axis=-1)
    if values.shape[0] == 1:
        found = be.xp.take(values[0, ...], be.xp.reshape(indices, (-1,)), axis=-1)
        return be.xp.moveaxis(be.xp.reshape(found, (-1, *indices.shape)), 0, 1)
    shape = *values.shape[:-1], indices.shape[-1]
    return be.xp.take_along_axis(values, be.xp.broadcast_to(indices[:, None, :], shape), axis=-1)
