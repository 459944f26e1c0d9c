"""Sums within all the strata of one sample at once.

So that one matrix product serves all strata, each fills a few strips of one length, and the strips
lie end to end. Arrays that are so laid out have the shape (..., features, slots), with 0 in the
slots that hold no row.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from ..._backend import Array, Arrays, Backend, State
from ..base.sample import Sample
from .features import inner

# A tile holds whole strips, so none may be long.
_LONGEST_STRIP = 128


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
    def of(cls, be: Backend, sample: Sample, labels: Array, most: int) -> Self:
        """From each row's stratum, (1, n), of which there are at `most` so many."""
        xp, sorting, n = be.xp, be.sorting, labels.shape[-1]
        order = sorting.argsort(labels)
        begins = sample.masked(be, sorting.changes(be.take(labels, order)), False)
        strata = be.loops.capacity(be.count(begins), most)
        edges = sorting.positions(begins, sample.count)[:, : strata + 1]

        length = min(math.ceil(n / (2 * strata)), _LONGEST_STRIP)
        sizes = edges[:, 1:] - edges[:, :-1]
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
        return be.xp.take(self.owner, slots // self.length)

    @property
    def length(self) -> int:
        """The slots of a strip."""
        return int(self.rows.shape[0] // self.owner.shape[0])

    def scan(
        self,
        be: Backend,
        step: Callable[..., tuple[State, Arrays]],
        state: State,
        arrays: Arrays,
        across: int,
    ) -> tuple[State, Arrays]:
        """`Loops.scan_tiles` over whole strips. `step(state, strata, *tiles)` gets those strips."""
        strips, last = self.owner.shape[0], self.sizes.shape[0] - 1
        count = be.loops.tile_length(strips, self.length * across)

        def of_strips(state: State, owners: Array, *tiles: Array) -> tuple[State, Arrays]:
            return step(state, self._replace(owner=owners[:: self.length]), *tiles)

        owners = self.of_slots(be, be.arange(self.rows.shape[0])[0, :])
        fills = last, *[0] * len(arrays)
        return be.loops.scan_tiles(
            of_strips, state, (owners, *arrays), count * self.length, fills=fills
        )

    def summed(
        self, be: Backend, part: Callable[..., Array], arrays: Arrays, shape: tuple[int, int, int]
    ) -> Array:
        """`part(self, *arrays)`, by tiles. It gives sums from `inner`, of `shape` a stratum."""
        xp, (columns, *matrix), strata = be.xp, shape, self.sizes.shape[0]
        across = columns * max(*matrix, math.prod(matrix) // self.length)
        count = be.loops.tile_length(self.owner.shape[0], self.length * across)
        if count == self.owner.shape[0]:
            return part(self, *arrays)

        def add(total: Array, strips: Self, *tiles: Array) -> tuple[Array, Arrays]:
            # The tile's strata are numbered from 0, and there are no more of them than strips.
            offset = int(strips.owner[0]) if be.can_read else strips.owner[0]
            owner = xp.minimum(strips.owner - offset, count - 1)
            first = be.sorting.searchsorted(owner[None, :], be.arange(count + 1))[0, :]
            own = self._replace(
                owner=owner, first=first, sizes=(first[1:] - first[:-1])[:, None, None]
            )
            sums = be.loops.cut(total, offset, count) + part(own, *tiles)
            return be.loops.paste(total, offset, sums), ()

        total = be.full((columns, strata + count, *matrix), 0.0)
        return self.scan(be, add, total, arrays, across)[0][:, :strata, ...]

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
        return self.each_times(be, be.xp.take(matrices, self.owner, axis=-3), values)

    def each_times(self, be: Backend, matrices: Array, values: Array) -> Array:
        """The same with a matrix for each strip."""
        xp = be.xp
        product = xp.moveaxis(be.numerics.matmul(matrices, self._in_strips(be, values)), -3, -2)
        return xp.reshape(product, (*product.shape[:-2], -1))

    def means(self, be: Backend, values: Array) -> Array:
        """In each slot, the mean over its stratum."""
        ones = be.to_real(self.filled)
        return self.times(be, self.inner(be, values, ones) / be.xp.maximum(self.sizes, 1.0), ones)

    def _in_strips(self, be: Backend, values: Array) -> Array:
        """From (..., features, slots) to (..., strips, features, length)."""
        strips = be.xp.reshape(values, (*values.shape[:-1], self.owner.shape[0], -1))
        return be.xp.moveaxis(strips, -2, -3)
