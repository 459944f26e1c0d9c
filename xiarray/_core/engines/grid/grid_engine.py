"""The grid engine."""

from dataclasses import replace
from functools import partial

from ...._backend import Array, Arrays
from ...base.status import Flag, Status
from ..dense import DenseEngine
from ..engine import Engine
from ..lattice.lattice_engine import LatticeEngine
from ..sums import RowFormulas, RowValues, SmoothFormulas, empty_rows
from .nominal import NominalGrid
from .ordered import OrderedGrid
from .reading import RowPass
from .resolution import LEAST_S, Resolution
from .windows import Window, lay_grid

# A grid's errors cancel over many rows, but not over a few: on two axes they reached 1e-4 at 5
# rows, and 6e-6 at 100. Up to this many rows, a mean is left to the dense engine.
_FEW_ROWS = 128


class GridEngine(Engine):
    """Linear time after the sort, for the Gaussian kernel on up to two numeric coordinates."""

    resolution: Resolution

    def mean(self, formulas: SmoothFormulas, squares: bool = False) -> Arrays:
        be, xp, sample = self.be, self.be.xp, self.sample
        is_short = sample.count <= _FEW_ROWS
        has_lattice = self.design.smoothing.classes.count(False) == 1
        is_rare = (self.S < (LEAST_S if has_lattice else 0.0)) & ~is_short
        first, skipped = lay_grid(be, self.design, self.resolution, is_short | is_rare)
        nothing = be.full((sample.y.shape[0], len(formulas)), 0.0)
        sums = first.fold(be, partial(self._add_window, self._grid(), formulas), nothing)
        means = xp.where(skipped, xp.nan, sums / self.response.n)
        sample.status.flag(be, Flag.TOO_WIDE, skipped & ~is_short & ~is_rare)
        if sample.valid is not None or self.length <= _FEW_ROWS:
            exact = partial(self._mean_of_first_rows, formulas, squares)
            (means,) = be.loops.when(is_short, exact, (means,))
        if has_lattice:
            finer = partial(self._mean_on_lattice, formulas, squares)
            (means,) = be.loops.when(is_rare, finer, (means,))
        return tuple(means[:, i : i + 1] for i in range(len(formulas)))

    def leave_one_out(self, formulas: RowFormulas, conditional_variance: bool = False) -> RowValues:
        be, (samples, n), grid, between = self.be, self.sample.y.shape, self._grid(), None
        first, too_wide = lay_grid(be, self.design, self.resolution, self.sample.count < 0)
        at_edges = be.full((samples, self.resolution.blocks), 0.0) if conditional_variance else None
        nothing = RowPass(empty_rows(be, formulas, samples, n), at_edges)
        found, at_edges = first.fold(be, partial(grid.add_rows, formulas), nothing)
        if conditional_variance and isinstance(grid, OrderedGrid):
            between = grid.between_edges(at_edges)
        found = tuple(each[:, :n] for each in found)
        rows = self.using(DenseEngine).completed(formulas, found, too_wide, self.resolution.noise)
        return rows._replace(conditional_variance=between)

    def _grid(self) -> OrderedGrid | NominalGrid:
        """The blocks that suit the response."""
        if self.response.nominal:
            return NominalGrid.of(self)
        return OrderedGrid.of(self, self.resolution.blocks)

    def _add_window(
        self,
        grid: OrderedGrid | NominalGrid,
        formulas: SmoothFormulas,
        window: Window,
        total: Array,
    ) -> Array:
        """Add to the sums over the rows, (samples, formulas)."""
        be, xp, (sums, moments) = self.be, self.be.xp, grid.node_sums(window)
        samples, powers = moments.shape[0], moments.shape[-1]
        values = xp.concat([formula(be, sums) for formula in formulas], axis=1)
        moments = xp.reshape(moments, (samples, 1, -1, powers))
        parts = be.dot(window.to_cells(be, values, powers), moments)
        return total + be.sum(xp.where(window.owned[:, None, :], parts, 0.0))[..., 0]

    def _mean_on_lattice(self, formulas: SmoothFormulas, squares: bool) -> Arrays:
        """The means as one array. No flag could leave a compiled branch, and the grid's suffice."""
        design = self.design._replace(sample=replace(self.sample, status=Status()))
        lattice = replace(self, design=design).using(LatticeEngine)
        return (self.be.xp.concat(lattice.mean(formulas, squares), axis=-1),)

    def _mean_of_first_rows(self, formulas: SmoothFormulas, squares: bool) -> Arrays:
        """The means as one array, from exact sums, for samples of up to `_FEW_ROWS` rows."""
        be, length = self.be, min(self.length, _FEW_ROWS)
        values = self.using(DenseEngine).at_first_rows(formulas, length, squares)
        is_row = be.arange(length) < self.sample.count
        sums = [be.sum(be.xp.where(is_row, each, 0.0)) for each in values]
        return (be.xp.concat(sums, axis=-1) / self.response.n,)
