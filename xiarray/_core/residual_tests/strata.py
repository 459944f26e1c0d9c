"""Cut one sample into strata of rows that are alike in `given`, and sum within all at once.

So that one matrix product serves all strata, each fills a few strips of one length, and the strips
lie end to end. Arrays that are so laid out have the shape (..., features, slots), with 0 in the
slots that hold no row.
"""

import math
from typing import Any, NamedTuple, Self

from ..._backend import Array, Arrays, Backend
from ..base.sample import Sample
from .features import inner


class Strata(NamedTuple):
    """Where each row lies in the strips."""

    rows: Array  # The row in each slot,
    filled: Array  # if there is one.
    slots: Array  # The slot of each row.
    owner: Array  # The stratum of each strip.
    first: Array  # The first strip of each stratum, and the end.
    sizes: Array  # The rows of each stratum, as (strata, 1, 1). Some may be empty.
    doublings: Any  # How many it takes to span the strips of a stratum.

    @classmethod
    def of(
        cls,
        be: Backend,
        sample: Sample,
        classes: Array,
        u: Arrays,
        most_classes: int,
        design_effect: Array | float,
    ) -> Self:
        """From the rows' joint `classes`, and the mid-ranks `u` of the numeric columns.

        `design_effect` is as in `regress`.
        """
        xp, sorting, n = be.xp, be.sorting, classes.shape[-1]
        least = design_effect * _least_rows(be.to_real(sample.count) / design_effect, len(u))
        labels = _halved(be, sample, classes, u, least) if u else classes
        order = sorting.argsort(labels)
        begins = sample.masked(be, sorting.changes(be.take(labels, order)), False)
        most = min(n, most_classes + (int(n / _least_rows(n, len(u))) if u else 0))
        strata = be.loops.capacity(be.count(begins), most)
        edges = sorting.positions(begins, sample.count)[:, : strata + 1]

        length, sizes = math.ceil(n / (2 * strata)), edges[:, 1:] - edges[:, :-1]
        spans = (sizes + length - 1) // length
        first = be.cumsum(spans, initial=True)
        strips = be.arange(be.loops.capacity(first[:, -1:], n // length + strata))
        owner = xp.minimum(sorting.searchsorted(first[:, 1:], strips, "right"), strata - 1)
        shift = first[:, :-1] * length - edges[:, :-1]
        positions = (strips * length - be.take(shift, owner)).T + be.arange(length)
        own = be.cumsum(be.to_index(begins)) - 1
        longest = xp.max(spans, axis=-1, keepdims=True)
        return cls(
            be.take(order, xp.reshape(xp.minimum(positions, n - 1), (1, -1)))[0, :],
            xp.reshape(positions < be.take(edges, owner + 1).T, (1, -1)),
            sorting.unsort(order, sample.masked(be, be.arange(n) + be.take(shift, own)))[0, :],
            owner[0, :],
            first[0, :],
            be.to_real(sizes).T[..., None],
            be.loops.largest(be.count(2 ** be.arange(n.bit_length()) < longest)),
        )

    def laid(self, be: Backend, values: Array) -> Array:
        """From (..., n) to (..., slots)."""
        return be.xp.where(self.filled, be.xp.take(values, self.rows, axis=-1), 0.0)

    def in_rows(self, be: Backend, values: Array) -> Array:
        """From (..., slots) back to (..., n)."""
        return be.xp.take(values, self.slots, axis=-1)

    def of_slots(self, be: Backend, slots: Array) -> Array:
        """The stratum of each of the 1-d `slots`."""
        return be.xp.take(self.owner, slots // (self.rows.shape[0] // self.owner.shape[0]))

    def inner(self, be: Backend, first: Array, second: Array) -> Array:
        """`inner` within each stratum, as (..., strata, features, features)."""
        xp, strips = be.xp, self.owner.shape[0]
        stop, positions = xp.take(self.first, self.owner + 1), be.arange(strips)[0, :]

        def double(power: Any, sums: Array) -> Array:
            later = xp.take(sums, xp.minimum(positions + 2**power, strips - 1), axis=-3)
            return sums + xp.where((positions + 2**power < stop)[:, None, None], later, 0.0)

        sums = inner(be, self._in_strips(be, first), self._in_strips(be, second))
        sums = be.loops.fold(self.doublings, double, sums)
        sums = xp.take(sums, xp.minimum(self.first[:-1], strips - 1), axis=-3)
        return xp.where(self.sizes > 0, sums, 0.0)

    def times(self, be: Backend, matrices: Array, values: Array) -> Array:
        """The product of each stratum's matrix with its part of `values`."""
        xp = be.xp
        own = xp.take(matrices, self.owner, axis=-3)
        product = xp.moveaxis(be.numerics.matmul(own, self._in_strips(be, values)), -3, -2)
        return xp.reshape(product, (*product.shape[:-2], -1))

    def means(self, be: Backend, values: Array) -> Array:
        """In each slot, the mean over its stratum."""
        ones = be.to_real(self.filled)
        return self.times(be, self.inner(be, values, ones) / be.xp.maximum(self.sizes, 1.0), ones)

    def _in_strips(self, be: Backend, values: Array) -> Array:
        """From (..., features, slots) to (..., strips, features, length)."""
        strips = be.xp.reshape(values, (*values.shape[:-1], self.owner.shape[0], -1))
        return be.xp.moveaxis(strips, -2, -3)


def _least_rows(n: Any, dimensions: int) -> Any:
    """The fewest rows of a stratum. It is a shade low, so that rounding does not decide."""
    return n**0.25 * (dimensions + 1) * (dimensions + 2) / 2 * (1 - 1e-6)


def _halved(be: Backend, sample: Sample, classes: Array, u: Arrays, least: Array) -> Array:
    """Each row's stratum, (1, n): halve along each column in turn, while `least` rows remain."""
    xp, sorting, positions = be.xp, be.sorting, be.arange(classes.shape[-1])
    columns = sample.masked(be, xp.concat(u), 1.0)
    orders = sorting.argsort(columns)

    def halve(state: Arrays) -> Arrays:
        labels, turn, idle = state
        order, values = (xp.take(array, turn[0, :] % len(u), axis=0) for array in (orders, columns))
        order = sorting.argsort_again(order, labels)
        begins = sorting.changes(be.take(labels, order))
        start, stop = sorting.run_bounds(begins)
        # Ties stay together, so the cut is at one end of the run that lies in the middle.
        run = sorting.run_bounds(begins | sorting.changes(be.take(values, order)))
        low, high = (be.take(end, (start + stop) // 2) for end in run)
        cut = xp.where(low + high > start + stop, low, high)
        splits = be.to_real(xp.minimum(cut - start, stop - cut)) >= least
        start = xp.where(splits & (positions >= cut), cut, start)
        stop = xp.where(splits & (positions < cut), cut, stop)
        idle = xp.where(xp.any(splits, axis=-1, keepdims=True), 0, idle + 1)
        has_room = xp.any(be.to_real(stop - start) >= 2 * least, axis=-1, keepdims=True)
        return sorting.unsort(order, start), turn + 1, xp.where(has_room, idle, len(u))

    zero = xp.zeros_like(sample.count)
    return be.loops.while_any(lambda state: state[2] < len(u), halve, (classes, zero, zero))[0]
