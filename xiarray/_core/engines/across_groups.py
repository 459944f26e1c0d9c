"""Sums over the pairs of rows that share a slice of x, but not a group. A few sorts give them."""

from typing import NamedTuple, Self

from ..._backend import Array, Arrays, Backend
from ..base.groups import Groups
from ..base.ranks import Runs, joint_classes
from ..base.response import Response, sort_response
from ..base.response_kernel import kernel_of
from ..base.sample import Sample


class PartnerSums(NamedTuple):
    """For each row, sums over its partners: the rows of its slice that are in other groups."""

    partners: Array
    distance: Array  # Of half the mean of (I_j - I_k)² over the thresholds.
    balance: Array  # How many come later in the order of y, less how many come earlier.


class Stretches(NamedTuple):
    """Ranks of a numeric column, in which a stretch of rows from one group counts once.

    A slice of these holds several groups even if the column is constant within each.
    """

    ranks: Array  # Twice the mid-rank, less that of the median. Tied rows stay together.
    count: Array


class AcrossGroups(NamedTuple):
    """The samples, with all rows in the order of y."""

    be: Backend
    sample: Sample
    response: Response
    groups: Groups
    group: Array  # The number of each row's group.

    @classmethod
    def of(cls, be: Backend, sample: Sample) -> Self:
        """Sort by y, and find the groups."""
        response = sort_response(be, sample)
        groups = Groups.of(be, sample, be.take(sample.groups, response.order))
        return cls(be, sample, response, groups, groups.row_numbers(be))

    def stretches(self, values: Array) -> Stretches:
        """For one of the sample's predictors."""
        be, sample, sorting = self.be, self.sample, self.be.sorting
        values = be.take(values, self.response.order)
        order = sorting.argsort_again(self.groups.order, values)
        is_new, group = sorting.changes(be.take(values, order)), be.take(self.group, order)
        start, stop = sorting.run_bounds(sample.masked(be, is_new, True))
        # Ties between groups have no order, so no stretch runs on into them or out of them.
        is_mixed = be.take(group, start) != be.take(group, stop - 1)
        begins = sorting.changes(group) | (is_new & (is_mixed | be.lagged(is_mixed)))
        number = be.cumsum(be.to_index(sample.masked(be, begins, False)))
        ranks = be.take(number, start) + be.take(number, stop - 1) - number[:, -1:] - 1
        return Stretches(sorting.unsort(order, ranks), number[:, -1:])

    def slices(self, columns: Arrays) -> Groups:
        """The rows that agree in all these `columns` of labels."""
        be, labels = self.be, joint_classes(self.be, columns)
        return Groups.of(be, self.sample, self.sample.masked(be, labels, be.extremes(labels)[1]))

    def partner_sums(self, slices: Groups) -> PartnerSums:
        """The sums over each row's slice, less those over the part that is in its own group."""
        be, sorting = self.be, self.be.sorting
        order = sorting.argsort_again(self.groups.order, slices.row_numbers(be))
        is_new = sorting.changes(slices.number)
        own = self._within(order, is_new | sorting.changes(be.take(self.group, order)))
        whole = self._within(slices.order, is_new)
        return PartnerSums(
            *(self.sample.masked(be, a - b) for a, b in zip(whole, own, strict=True))
        )

    def _within(self, order: Array, begins: Array) -> Arrays:
        """The sums over all rows of a run."""
        be = self.be
        runs = Runs.of(be, self.sample, self.sample.masked(be, begins, True))
        own, products = kernel_of(be, self.response).sums_in_classes(order, runs)
        rows, diagonal = (be.take(a, runs.number) for a in (runs.sizes, runs.sums(be, own)))
        sums = rows, (rows * own + diagonal) / 2 - products, rows - 1 - 2 * runs.earlier(be)
        return tuple(be.sorting.unsort(order, each) for each in sums)
