"""The lattice: sums at equally spaced nodes, for one numeric x and any classes beside it.

`nodes.py` states the one operation that differs between machines. Its bodies are `strips.py`, in
array code and for a GPU, and `sweep.py` for Numba.
"""

from functools import partial
from typing import Any

from .._backend import Array, Arrays, Backend, tree_map
from .._data.flags import Flag
from .dense import DenseEngine
from .engine import (
    Engine,
    KernelSums,
    Route,
    RowFormulas,
    RowSums,
    RowValues,
    SmoothFormulas,
    empty_rows,
    stored,
)
from .nodes import Lattice, RowWindow, row_windows
from .response import centred
from .sample import Sample
from .strips import CudaStrips, Strips
from .sweep import Sweep
from .weights import Smoothing

# Interpolated sums include a row's own weight of 1, which is then subtracted. With less weight than
# this on pairs of other rows, too few digits are left, and the row gets exact sums.
_LEAST_PAIRS = 1.0
# The arrays that are alive for each row while the formulas are applied, over the usual number.
_SCRATCH = 6

# The sums at the nodes take as much scratch as this many rows, however short a sample is.
_LEAST_SCRATCH = 256


class LatticeEngine(Engine):
    """Linear time after the sort, and errors under 1e-8, for the Gaussian kernel.

    The sums are interpolated, and only then put into a formula. A formula is a ratio, which can
    turn sharply between two lumps of x; the sums never do, so no error has to be checked.
    """

    error = 2e-8

    @staticmethod
    def scratch(n: int, route: Route) -> int:
        return max(2 * n, _LEAST_SCRATCH)

    @staticmethod
    def watched(smoothing: Smoothing) -> tuple[Flag, ...]:
        # Many small classes can take it over the limit on work.
        return (Flag.TOO_WIDE,) if any(smoothing.classes) else ()

    @staticmethod
    def is_compiled(be: Backend) -> bool:
        return CudaStrips.serves(be) or Sweep.serves(be)

    @classmethod
    def of(cls, be: Backend, sample: Sample, *arguments: Any) -> Engine:
        # A derivative can show only after the engine was chosen, and the lattice has none.
        if be.tracks_gradient(sample.x):
            return DenseEngine.of(be, sample, *arguments)
        return super().of(be, sample, *arguments)

    @property
    def body(self) -> type[Lattice]:
        """The quickest way to the sums at the nodes."""
        if CudaStrips.serves(self.be):
            return CudaStrips
        return Sweep if Sweep.serves(self.be) else Strips

    def mean(self, formulas: SmoothFormulas, squares: bool = False) -> Arrays:
        be, xp, row_means = self.be, self.be.xp, self.kernel.row_means(self.diagonal)
        windows, window_at = row_windows(be, self.geometry)

        def of_window(number: Any) -> Arrays:
            lattice = self._lattice(window_at(number), row_means)
            found = lattice.sums(squares)
            at_nodes = [found.w, centred(found.pairs, found.wf, found.w, self.S)]
            if squares:
                at_nodes.append(found.w2)
            interpolant = lattice.interpolant(xp.stack(at_nodes, axis=1))

            def tile(x: Array) -> Arrays:
                W, wwH, *w2 = interpolant(x)
                sums = KernelSums(W, w2[0] if squares else None, wwH)
                return tuple(formula(be, sums) for formula in formulas)

            points, weights = lattice.quadrature()
            values = be.loops.map_tiles(tile, (points,), self._tile_length(points))
            if weights is not None:
                weights = be.to_real(weights)
                values = tuple(xp.where(weights != 0, weights * each, 0.0) for each in values)
            return tuple(map(be.sum, values))

        nothing = (be.full(self.S.shape, 0.0),) * len(formulas)
        totals = be.loops.reduce(windows, of_window, partial(tree_map, xp.add), nothing)
        return tuple(total / self.response.n for total in totals)

    def leave_one_out(self, formulas: RowFormulas, conditional_variance: bool = False) -> RowValues:
        be, (samples, n) = self.be, self.sample.y.shape
        windows, window_at = row_windows(be, self.geometry)

        def of_window(number: Any) -> Arrays:
            window = window_at(number)
            rows = be.xp.where(window.answers, window.chosen(be, be.arange(n)), n)
            return rows, *self._at_rows(formulas, window)

        if isinstance(windows, int) and windows == 1:
            found = self._at_rows(formulas, window_at(0))
        else:
            room = empty_rows(be, formulas, samples, n)
            found = be.loops.reduce(windows, of_window, partial(stored, be), room)
        rows = self.body.completed(self, formulas, tuple(each[:, :n] for each in found))
        between = self.body.conditional_variance(self) if conditional_variance else None
        return rows._replace(conditional_variance=between)

    def _at_rows(self, formulas: RowFormulas, window: RowWindow) -> Arrays:
        """Each formula at the rows of one window; and last, flags on those that are trusted."""
        be, lattice = self.be, self._lattice(window, self.diagonal)
        pairs, w, wf, w2, w2f, own = lattice.sums(squares=True, own=True)
        interpolant = lattice.interpolant(be.xp.stack([w, wf, w2, w2f, pairs], axis=1))

        def tile(x: Array, diagonal: Array, own: Array) -> Arrays:
            totals = interpolant(x)
            sums = RowSums.without_own(diagonal, own + totals[1], totals)
            return *(formula(be, sums) for formula in formulas), sums.ww > _LEAST_PAIRS

        rows = window.x, window.chosen(be, self.diagonal), own
        *values, trusted = be.loops.map_tiles(tile, rows, self._tile_length(window.x))
        return *values, trusted if window.answers is None else trusted & window.answers

    def _lattice(self, window: RowWindow, factor: Array) -> Lattice:
        return self.body(self.be, window, self.response, self.S, self.diagonal, factor)

    def _tile_length(self, points: Array) -> int:
        return self.be.loops.tile_length(points.shape[-1], _SCRATCH * points.shape[0])
