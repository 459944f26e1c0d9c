"""Exact sums at some rows, in a time that grows with their neighbours and not with n for each."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

from ...._backend import Array, Backend
from ..dense import probe_positions
from ..engine import Engine
from ..sums import RowSums

# One call of a compiled loop takes about so many pairs of rows, so that threads can share the work
# and an interrupt is soon heard. It also looks at every row, so a long sample gets longer calls.
_PAIRS_AT_ONCE, _PAIRS_TO_A_ROW = 2**21, 12


class ExactRows(NamedTuple):
    """One sample without its padding. The arrays are 1-d, and in the order of y."""

    be: Backend
    x: Array
    diagonal: Array
    classes: Array  # Of a nominal y; all 0 for an ordered one.
    order: Array  # It sorts the rows by the classes of the predictors, and then by x.
    labels: Array  # Those classes, in that order.

    @classmethod
    def of(cls, engine: Engine, number: int) -> Self:
        """For sample `number`."""
        be, design, response = engine.be, engine.design, engine.response
        diagonal = engine.diagonal
        own = slice(number, number + 1), slice(int(engine.sample.count[number, 0]))
        coordinates = tuple(values[own] for values in design.coordinates)
        (x,), joint = design._replace(coordinates=coordinates).split(be)
        order = be.sorting.argsort(x)
        classes = labels = be.xp.zeros(x.shape, be.index)
        if joint is not None:
            order = be.sorting.argsort_again(order, joint)
            labels = be.cumsum(be.to_index(be.sorting.changes(be.take(joint, order))))
        if response.nominal:
            classes = be.xp.broadcast_to(response.start, diagonal.shape)[own]
        return cls(be, *(array[0, :] for array in (x, diagonal[own], classes, order, labels)))

    def sums(self, flags: Array) -> tuple[Array, RowSums]:
        """The flagged rows, and their sums."""
        be, (positions,) = self.be, self.be.xp.nonzero(flags[self.order])
        loop, rows = be.compiled("neighbours").neighbour_sums, self.order[positions]
        sums = be.xp.concat(
            [*self._in_turns(loop, positions, self.diagonal, self.classes)], axis=-1
        )
        return rows, RowSums(self.diagonal[rows], *sums)

    def conditional_variance(self) -> Array:
        """`RowValues.conditional_variance` after each row, from the dense engine's probes."""
        be, n = self.be, len(self.x)
        positions = probe_positions(be, be.full((1, 1), n, be.index), n)[0, :]
        steps = sum(self._in_turns(be.compiled("neighbours").variance_steps, positions))
        return be.cumsum(steps) / len(positions)

    def _in_turns(
        self, loop: Callable[..., Array], positions: Array, *more: Array
    ) -> Iterator[Array]:
        """Call `loop` for groups of the rows at these ascending `positions` of the order."""
        be, xp, n = self.be, self.be.xp, len(self.x)
        reaches = be.compiled("neighbours").reaches
        low, high, nearest = reaches(self.x[self.order], self.labels, positions)
        turns = be.cumsum(high - low) // max(_PAIRS_AT_ONCE, _PAIRS_TO_A_ROW * n)
        own_positions = be.sorting.unsort(self.order[None, :], be.arange(n))[0, :]

        def turn(number: int) -> Array:
            chosen = turns == number
            # The targets whose neighbours have ended by each row, and those whose have begun.
            counts = (xp.bincount(ends[chosen], minlength=n) for ends in (high, low))
            first, stop = (be.cumsum(each)[own_positions] for each in counts)
            return loop(self.x, first, stop, self.order[positions[chosen]], nearest[chosen], *more)

        return be.loops.each(turn, range(turns[-1] + 1))
