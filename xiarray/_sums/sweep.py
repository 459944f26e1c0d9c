"""The sums at the nodes by one compiled pass over the rows. All arrays are NumPy's."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

from .._backend import Array, Arrays, Backend
from .dense import probe_positions
from .engine import Engine, RowFormulas, RowSums, RowValues
from .nodes import DENSITY, POWERS, REACH, RESOLUTION, Lattice, NodeSums
from .ranks import argsort_again
from .stencils import Weight, gaussian, lagrange, polynomials, squared_gaussian

# Threads take tiles of the rows. The cuts depend on the data alone, so the number of threads
# changes no digit. A tile has a millisecond of work or more, and enough rows for each cell to
# be worth sums of its own.
_LEAST_ROWS, _LEAST_ROWS_TO_A_CELL, _MOST_TILES = 2**15, 32, 16
# The nodes from which a row reads the running sums, which errs by 1e-11.
_RUNNING_STENCIL = 24
# Unless S is smaller than this, the weights of the last bandwidth in reach add under 4e-9.
_SHORTER_REACH_S = 0.012


@dataclass
class Sweep(Lattice):
    """Only the bins within reach of a row have nodes."""

    @staticmethod
    def serves(be: Backend, work: float = math.inf) -> bool:
        """Whether Numba takes these arrays, and so much `work`."""
        return be.compiled(__name__, work) is not None

    def __post_init__(self) -> None:
        be, window, self.loops = self.be, self.window, self.be.compiled(__name__)
        reach = REACH - 1 if self.S.min() > _SHORTER_REACH_S else REACH
        occupied = self.loops.occupied_bins(window.x, window.origin, window.count, window.bins)
        slots, used = self.loops.number_bins(occupied, reach)
        self.layout, cells = (window.x, window.origin, slots), used * DENSITY
        self.labels, factor = self._labels(), window.chosen(be, self.factor)
        self.tiles = self._cut(max(_LEAST_ROWS, _LEAST_ROWS_TO_A_CELL * cells))
        self.weights = self._table(gaussian, 2 * reach * DENSITY)

        def linear_sums(ends: Arrays) -> Arrays:
            moments = self.loops.cell_moments(self.layout, *ends, factor, cells)
            return moments, self.loops.to_nodes(moments, self.weights)

        moments, parts = zip(*be.loops.each(linear_sums, self.tiles), strict=True)
        self.moments = sum(moments[1:], moments[0])
        # Of w and of w times the factor, (samples, 2, nodes): before each tile, and in all.
        *self.before, self.totals = itertools.accumulate(parts, initial=0 * parts[0])

    def sums(self, squares: bool, own: bool = False) -> NodeSums:
        be, window, labels, totals = self.be, self.window, self.labels, self.totals
        own_sums = be.full(window.x.shape if own else (0, 0), 0.0)
        rule, width = self._table(lagrange, _RUNNING_STENCIL), self.weights.shape[1]
        diagonal = window.chosen(be, self.diagonal)

        def pair_sums(number: int) -> Array:
            shared = self.layout, *self.tiles[number], self.before[number], rule, own_sums
            if labels is None:
                factored = self.loops.factored_gaussian(width)
                return self.loops.ordered_pairs(*shared, factored, diagonal)
            return self.loops.class_pairs(*shared, self.weights, labels, totals)

        pairs = sum(be.loops.each(pair_sums, range(len(self.tiles))))
        found = NodeSums(pairs, *totals.swapaxes(0, 1))
        if not squares:
            return found
        table = self._table(squared_gaussian, width)
        w2, w2f = self.loops.to_nodes(self.moments, table).swapaxes(0, 1)
        return found._replace(w2=w2, w2f=w2f, own=own_sums)

    def interpolant(self, values: Array) -> Callable[[Array], Arrays]:
        rule = self.loops.aligned_table(_by_node, lagrange, RESOLUTION.stencil)
        cells = self.loops.to_cells(values, self.moments, rule)
        return lambda x: tuple(self.loops.to_rows((x, *self.layout[1:]), cells))

    def quadrature(self) -> tuple[Array, Array | None]:
        """Where the cells are crowded, a few points in each stand for its rows."""
        is_crowded = self.window.x.shape[-1] > 2 * POWERS * self.moments.shape[1]
        if self.window.rows is not None or not is_crowded:
            return super().quadrature()
        return self.loops.cell_quadrature(self.layout, self.moments)

    @staticmethod
    def completed(engine: Engine, formulas: RowFormulas, found: Arrays) -> RowValues:
        be, sample, (*values, counted) = engine.be, engine.sample, found
        untrusted = sample.masked(be, ~counted, False) & sample.usable
        for i in be.xp.flatnonzero(untrusted.any(axis=-1)):
            rows, sums = ExactRows.of(engine, i).sums(untrusted[i, :])
            counted[i, rows] = sums.w > 0
            for own, formula in zip(values, formulas, strict=True):
                own[i, rows] = formula(be, sums)
        return RowValues(tuple(values), counted)

    @staticmethod
    def conditional_variance(engine: Engine) -> Array:
        after_each_row = engine.be.full(engine.sample.y.shape, 0.0)
        for i, target in enumerate(after_each_row):
            found = ExactRows.of(engine, i).conditional_variance()
            target[: len(found)] = found
        return engine.response.at_thresholds(engine.be, after_each_row)

    def _labels(self) -> Array | None:
        """The class of each row, if y is nominal."""
        if not self.response.nominal:
            return None
        labels = self.window.chosen(self.be, self.response.start)
        return self.be.contiguous(self.be.xp.broadcast_to(labels, self.window.x.shape))

    def _cut(self, length: int) -> list[Arrays]:
        """The ends of tiles of at least `length` rows. None cuts a class of a nominal y."""
        be, labels, count, n = self.be, self.labels, self.window.count, self.window.x.shape[-1]
        # An even number keeps two cores busy to the end.
        number = min(max(n // length // 2 * 2, 1), _MOST_TILES)
        edges = count * be.arange(number + 1) // number
        if labels is not None and number > 1:
            inner = be.sorting.searchsorted(labels, be.take(labels, edges[:, :-1]))
            edges = be.xp.concat([inner, count], axis=-1)
        return list(itertools.pairwise(edges.T))

    def _table(self, weight: Weight, width: int) -> Array:
        return self.loops.aligned_table(_by_power, weight, width)


def _by_node(weight: Weight, width: int) -> list[list[float]]:
    """`weight` at the `width` nodes around a row, as polynomials in u: (width, powers)."""
    resolution = RESOLUTION._replace(support=width // 2, stencil=width)
    return list(polynomials(weight, resolution, POWERS).values())


def _by_power(weight: Weight, width: int) -> list[tuple[float, ...]]:
    """The same as (powers, width)."""
    return list(zip(*_by_node(weight, width), strict=True))


# Exact sums at some rows, in a time that grows with their neighbours and not with n for each.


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
        be, geometry, response = engine.be, engine.geometry, engine.response
        diagonal = engine.diagonal
        own = slice(number, number + 1), slice(int(engine.sample.count[number, 0]))
        coordinates = tuple(values[own] for values in geometry.coordinates)
        (x,), joint = geometry._replace(coordinates=coordinates).split(be)
        order = be.sorting.argsort(x)
        classes = labels = be.xp.zeros(x.shape, be.index)
        if joint is not None:
            order = argsort_again(be, order, joint)
            labels = be.cumsum(be.to_index(be.sorting.changes(be.take(joint, order))))
        if response.nominal:
            classes = be.xp.broadcast_to(response.start, diagonal.shape)[own]
        return cls(be, *(array[0, :] for array in (x, diagonal[own], classes, order, labels)))

    def sums(self, flags: Array) -> tuple[Array, RowSums]:
        """The flagged rows, and their sums."""
        be, (positions,) = self.be, self.be.xp.nonzero(flags[self.order])
        loop, rows = be.compiled(__name__).neighbour_sums, self.order[positions]
        sums = be.xp.concat(
            [*self._in_turns(loop, positions, self.diagonal, self.classes)], axis=-1
        )
        return rows, RowSums(self.diagonal[rows], *sums)

    def conditional_variance(self) -> Array:
        """`RowValues.conditional_variance` after each row, from the dense engine's probes."""
        be, n = self.be, len(self.x)
        positions = probe_positions(be, be.full((1, 1), n, be.index), n)[0, :]
        steps = sum(self._in_turns(be.compiled(__name__).variance_steps, positions))
        return be.cumsum(steps) / len(positions)

    def _in_turns(
        self, loop: Callable[..., Array], positions: Array, *more: Array
    ) -> Iterator[Array]:
        """Call `loop` for groups of the rows at these ascending `positions` of the order."""
        be, xp, n = self.be, self.be.xp, len(self.x)
        reaches = be.compiled(__name__).reaches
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
