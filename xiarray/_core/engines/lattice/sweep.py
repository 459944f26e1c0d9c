"""The sums at the nodes by one compiled pass over the rows. All arrays are NumPy's."""

import itertools
from collections.abc import Callable

from ...._backend import Array, Arrays
from ..engine import Engine
from ..grid.stencils import Weight, gaussian, lagrange, polynomials, squared_gaussian
from ..sums import RowFormulas, RowValues
from .exact_rows import ExactRows
from .nodes import DENSITY, POWERS, RESOLUTION, Lattice, NodeSums
from .row_window import REACH

# Threads take stretches of the rows. The cuts depend on the data alone, so the number of threads
# changes no digit. A stretch has a millisecond of work or more, and enough rows for each cell to
# be worth sums of its own.
_LEAST_ROWS, _LEAST_ROWS_TO_A_CELL, _MOST_STRETCHES = 2**15, 32, 16
# The nodes from which a row reads the running sums, which errs by 1e-11.
_RUNNING_STENCIL = 24
# Unless S is smaller than this, the weights of the last bandwidth in reach add under 4e-9.
_SHORTER_REACH_S = 0.012


class Sweep(Lattice):
    """Only the bins within reach of a row have nodes."""

    def sums(self, squares: bool, own: bool = False) -> NodeSums:
        be, window, self.loops = self.be, self.window, self.be.compiled("sweep")
        reach = REACH - 1 if self.S.min() > _SHORTER_REACH_S else REACH
        occupied = self.loops.occupied_bins(window.x, window.origin, window.count, window.bins)
        slots, used = self.loops.number_bins(occupied, reach)
        self.layout, cells = (window.x, window.origin, slots), used * DENSITY
        labels, factor = self._labels(), window.chosen(be, self.factor)
        stretches = self._cut(max(_LEAST_ROWS, _LEAST_ROWS_TO_A_CELL * cells), labels)
        weights = self._table(gaussian, 2 * reach * DENSITY)

        def linear_sums(ends: Arrays) -> Arrays:
            moments = self.loops.cell_moments(self.layout, *ends, factor, cells)
            return moments, self.loops.to_nodes(moments, weights)

        moments, parts = zip(*be.loops.each(linear_sums, stretches), strict=True)
        self.moments = sum(moments[1:], moments[0])
        # Of w and of w times the factor, (samples, 2, nodes): before each stretch, and in all.
        *before, totals = itertools.accumulate(parts, initial=0 * parts[0])
        own_sums = be.full(window.x.shape if own else (0, 0), 0.0)
        rule, width = self._table(lagrange, _RUNNING_STENCIL), weights.shape[1]
        diagonal = factor if own else window.chosen(be, self.diagonal)

        def pair_sums(number: int) -> Array:
            shared = self.layout, *stretches[number], before[number], rule, own_sums
            if labels is None:
                factored = self.loops.factored_gaussian(width)
                return self.loops.ordered_pairs(*shared, factored, diagonal)
            return self.loops.class_pairs(*shared, weights, labels, totals)

        pairs = sum(be.loops.each(pair_sums, range(len(stretches))))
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
        return engine.be.take(after_each_row, engine.response.stop - 1)

    def _labels(self) -> Array | None:
        """The class of each row, if y is nominal."""
        if not self.response.nominal:
            return None
        labels = self.window.chosen(self.be, self.response.start)
        return self.be.contiguous(self.be.xp.broadcast_to(labels, self.window.x.shape))

    def _cut(self, length: int, labels: Array | None) -> list[Arrays]:
        """The ends of stretches of at least `length` rows. None cuts a class of a nominal y."""
        be, count, n = self.be, self.window.count, self.window.x.shape[-1]
        # An even number keeps two cores busy to the end.
        number = min(max(n // length // 2 * 2, 1), _MOST_STRETCHES)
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
