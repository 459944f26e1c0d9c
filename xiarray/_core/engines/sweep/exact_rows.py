"""Exact `RowSums` at some rows, in a time that grows with their neighbours and not with n."""

from typing import NamedTuple, Self

from ...._backend import Array, Arrays, Backend
from ..dense import probe_positions
from ..engine import Engine
from ..sums import RowSums

# Python takes an interrupt only between calls of a compiled loop, so one call has no more pairs of
# rows than this, or than a few for each row. That is some tenths of a second.
_PAIRS_AT_ONCE = 2**24


class ExactRows(NamedTuple):
    """One sample without its padding. The arrays are 1-d, and in the order of y."""

    be: Backend
    x: Array
    diagonal: Array
    classes: Array  # Of a nominal y; all 0 for an ordered one.
    order: Array  # It sorts the rows by the classes of the predictors, and then by x.
    labels: Array  # Those classes, in that order.

    @classmethod
    def of(cls, engine: Engine, diagonal: Array, number: int) -> Self:
        """For sample `number`."""
        be, design, response = engine.be, engine.design, engine.response
        own = slice(number, number + 1), slice(int(engine.sample.count[number, 0]))
        (x,), labels = design._replace(coordinates=[c[own] for c in design.coordinates]).split(be)
        order, blank = be.sorting.argsort(x), be.full(x.shape, 0, be.index)
        if labels is not None:
            order = be.take(order, be.sorting.argsort(be.take(labels, order)))
            labels = be.cumsum(be.to_index(be.sorting.changes(be.take(labels, order))))
        classes = be.xp.broadcast_to(response.start, diagonal.shape)[own] if response.nominal else blank
        arrays = x, diagonal[own], classes, order, blank if labels is None else labels
        return cls(be, *(array[0, :] for array in arrays))

    def sums(self, flags: Array) -> tuple[Array, RowSums]:
        """The flagged rows, and their sums."""
        (positions,) = self.be.xp.nonzero(flags[self.order])
        sums, _ = self._at(positions, self.be.full(positions.shape, 1.0))
        rows = self.order[positions]
        return rows, RowSums(self.diagonal[rows], *sums)

    def conditional_variance(self) -> Array:
        """`RowValues.conditional_variance` after each row, from the dense engine's probes."""
        be, n = self.be, self.x.shape[0]
        positions = probe_positions(be, be.full((1, 1), n, be.index), n)[0, :]
        sums, _ = self._at(positions, be.full(positions.shape, 1.0))
        return be.cumsum(self._at(positions, sums[0, :])[1]) / positions.shape[0]

    def _at(self, positions: Array, totals: Array) -> Arrays:
        """`neighbour_sums` for the rows at these ascending `positions` of the order."""
        be, xp, n, loops = self.be, self.be.xp, self.x.shape[0], self.be.compiled("neighbours")
        low, high, nearest = loops.reaches(self.x[self.order], self.labels, positions)
        turn = be.cumsum(high - low) // max(_PAIRS_AT_ONCE, 8 * n)

        def of_turn(number: int) -> Arrays:
            own, first, stop = turn == number, xp.empty_like(self.order), xp.empty_like(self.order)
            first[self.order] = xp.searchsorted(high[own], xp.arange(n), side="right")
            stop[self.order] = xp.searchsorted(low[own], xp.arange(n), side="right")
            targets = self.order[positions[own]], nearest[own], totals[own]
            return loops.neighbour_sums(self.x, self.diagonal, self.classes, first, stop, *targets)

        sums, steps = [], 0.0
        for own_sums, own_steps in be.loops.each(of_turn, range(turn[-1] + 1)):
            sums, steps = [*sums, own_sums], steps + own_steps
        return xp.concat(sums, axis=-1), steps
