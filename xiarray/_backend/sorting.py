"""Orders, runs of equal values, and moves by index."""

from typing import Any

import array_api_extra as xpx

from .arrays import Array, Arrays, Part


class Sorting(Part):
    """No override is needed. `scatter` and `unsort` gain most from one."""

    def argsort(self, values: Array) -> Array:
        """The stable order of `values`, which hold no NaN."""
        return self.be.to_index(self.xp.argsort(values, axis=-1, stable=True))

    def sort(self, values: Array) -> Array:
        return self.xp.sort(values, axis=-1, stable=False)

    def sort_with_order(self, values: Array) -> Arrays:
        """`sort` and `argsort`, for a library that gets both at the price of one."""
        order = self.argsort(values)
        return self.be.take(values, order), order

    def sort_runs(self, values: Array) -> tuple[Array, Array | None]:
        """The stable order, and flags where a run of equal values begins in that order.

        A backend that can tell for free that nothing is tied gives `None` for the flags.
        """
        ascending, order = self.sort_with_order(values)
        return order, self.changes(ascending)

    def sort_within(self, groups: Array, values: Array) -> Array:
        """Sort `values`, in 0..2n, within each segment of ascending `groups`."""
        be = self.be
        if self.xp.iinfo(be.index).bits == 64:
            stride = 2 * values.shape[-1] + 1
            return self.sort(groups * stride + be.to_index(values)) - groups * stride
        order = self.argsort(values)
        return be.take(be.take(values, order), self.argsort(be.take(groups, order)))

    def unsort(self, order: Array, values: Array) -> Array:
        """The array that `order`, a permutation, gathers into `values`."""
        return self.be.take(values, self.argsort(order))

    def scatter(self, target: Array, indices: Array, values: Array) -> Array:
        """Write `values` into `target`, in place if possible. Of repeated indices any one wins."""
        be, xp, order = self.be, self.xp, self.argsort(indices)
        ascending = be.take(indices, order)
        positions = xp.broadcast_to(be.arange(target.shape[-1]), target.shape)
        found = xp.minimum(self.searchsorted(ascending, positions), indices.shape[-1] - 1)
        written = be.take(ascending, found) == positions
        return xp.where(written, be.take(values, be.take(order, found)), target)

    def searchsorted(self, ascending: Array, queries: Array, side: Any = "left") -> Array:
        be = self.be
        if ascending.shape[0] == 1:
            return be.to_index(self.xp.searchsorted(ascending[0, :], queries, side=side))
        if queries.shape[-1] <= 2:
            rows, edges = ascending[:, None, :], queries[:, :, None]
            return be.count(rows < edges if side == "left" else rows <= edges)[..., 0]
        queries = self.xp.broadcast_to(queries, (ascending.shape[0], queries.shape[-1]))
        return be.to_index(xpx.searchsorted(ascending, queries, side=side, xp=self.xp))

    def segment_numbers(self, starts: Array, length: int) -> Array:
        """For each of `length` positions, the segment that it lies in. `starts` ascend from 0."""
        return self.searchsorted(starts, self.be.arange(length) + 0 * starts[:, :1], "right") - 1

    def changes(self, values: Array) -> Array:
        """Flag the first entry, and each that differs from the one before."""
        first = self.be.full((values.shape[0], 1), True, self.xp.bool)
        return self.xp.concat([first, values[:, 1:] != values[:, :-1]], axis=-1)

    def positions(self, flags: Array, fill: Array) -> Array:
        """Where `flags` hold, ascending, then `fill` at least once. No flag is past `fill`."""
        be, (samples, n) = self.be, flags.shape
        # One more slot takes the writes that are not wanted.
        slots = self.xp.where(flags, be.cumsum(be.to_index(flags)) - 1, n + 1)
        found = fill + be.full((samples, n + 2), 0, be.index)
        return self.scatter(found, slots, self.xp.broadcast_to(be.arange(n), flags.shape))[:, :-1]

    def run_bounds(self, begins: Array) -> tuple[Array, Array]:
        """For each entry, where its run starts and where it stops (exclusive)."""
        run = self.be.cumsum(self.be.to_index(begins))
        return self.searchsorted(run, run), self.searchsorted(run, run, "right")
