"""The sums (W.1) and (W.2) of a window's rows, at equally spaced nodes."""

import itertools
import math

from ...._backend import Array, Arrays, Backend
from ..grid.stencils import Weight, gaussian, lagrange, squared_gaussian
from .row_window import RowWindow
from .tables import interpolation_rules, weight_table

# Threads take stretches of the rows. The cuts depend on the data alone, so the number of threads
# changes no digit. A stretch has a millisecond of work or more, and enough rows for each cell to
# be worth sums of its own.
_LEAST_ROWS, _LEAST_ROWS_TO_A_CELL, _MOST_STRETCHES = 2**15, 32, 16
# The nodes from which a row reads the running sums. With four to a bandwidth, that errs by 1e-11.
_RUNNING_STENCIL = 24


class Lattice:
    """`density` nodes to a bandwidth, of which a row weighs on those within `reach`.

    `factor` has an entry for each row of the window, and so has `labels` if y is nominal.
    """

    def __init__(
        self,
        be: Backend,
        window: RowWindow,
        density: int,
        reach: float,
        factor: Array,
        labels: Array | None,
    ) -> None:
        self.be, self.window, self.density, self.labels = be, window, density, labels
        self.loops = be.compiled("sweep")
        slots, used = self.loops.number_bins(window.wanted, math.ceil(reach))
        lanes = self.loops.LANES  # The loops take so many nodes at a time.
        self.width = lanes * math.ceil(2 * reach * density / lanes)
        self.layout = window.x, window.origin, slots, density
        cells = used * density
        self.stretches = self._cut(max(_LEAST_ROWS, _LEAST_ROWS_TO_A_CELL * cells))

        def of_stretch(ends: Arrays) -> Arrays:
            moments = self.loops.cell_moments(self.layout, *ends, factor, cells)
            return moments, self.loops.to_nodes(moments, self._table(gaussian))

        moments, sums = zip(*be.loops.each(of_stretch, self.stretches), strict=True)
        self.moments = sum(moments[1:], moments[0])
        # The sums of w and of w times the factor, (samples, 2, nodes): before each stretch, and
        # after the last.
        *self.before, self.sums = itertools.accumulate(sums, initial=0 * sums[0])

    def squares(self) -> Array:
        """`sums` with w² in place of w."""
        return self.loops.to_nodes(self.moments, self._table(squared_gaussian))

    def pairs(self, diagonal: Array, own: Array | None = None) -> Array:
        """The sum of w_k w_l M_kl over all k and l, as (samples, nodes).

        With `own`, each row gets there its sum (W.2). The factor must then be the `diagonal` of M.
        """
        own = self.be.full((0, 0), 0.0) if own is None else own
        tables = self._table(gaussian), self._table(lagrange, _RUNNING_STENCIL)

        def of_stretch(number: int) -> Array:
            shared = self.layout, *self.stretches[number], self.before[number], *tables, own
            if self.labels is None:
                return self.loops.ordered_pairs(*shared, diagonal)
            return self.loops.class_pairs(*shared, self.labels, self.sums)

        return sum(self.be.loops.each(of_stretch, range(len(self.stretches))))

    def interpolants(self, values: Array, stencil: int) -> Array:
        """A polynomial in each cell for each of `values`, which are (samples, sums, nodes).

        The result is (samples, cells, sums + 2, powers). The last two are the checks (W.3) on the
        first.
        """
        rules = self.loops.aligned_table(interpolation_rules, stencil)
        return self.loops.to_cells(values, self.moments, rules)

    def bin_sums(self, polynomials: Array) -> Arrays:
        """The sums of the `interpolants` over each wanted bin's rows, as (sums, samples, bins).

        Also the error in the first, as (samples, bins).
        """
        sums = self.loops.to_bins(self.layout, self.window.wanted, self.moments, polynomials)
        return sums[:-2], (sums[-2] + sums[-1]) / 2

    def at_rows(self, polynomials: Array, x: Array) -> Arrays:
        """The `interpolants` at some of the window's `x`, and last the error in the first."""
        *values, one, other = self.loops.to_rows((x, *self.layout[1:]), polynomials)
        return *values, (abs(one) + abs(other)) / 2

    def _cut(self, length: int) -> list[Arrays]:
        """The ends of stretches of at least `length` rows. None cuts a class of a nominal y."""
        be, count, n = self.be, self.window.count, self.window.x.shape[-1]
        # An even number keeps two cores busy to the end.
        number = min(max(n // length // 2 * 2, 1), _MOST_STRETCHES)
        edges = count * be.arange(number + 1) // number
        if self.labels is not None and number > 1:
            inner = be.sorting.searchsorted(self.labels, be.take(self.labels, edges[:, :-1]))
            edges = be.xp.concat([inner, count], axis=-1)
        return list(itertools.pairwise(edges.T))

    def _table(self, weight: Weight, width: int | None = None) -> Array:
        return self.loops.aligned_table(weight_table, weight, self.density, width or self.width)
