"""The sweep engine."""

import math
from dataclasses import dataclass, field
from functools import partial

from ...._backend import Array, Arrays, Backend
from ...base.response import Response
from ...base.response_kernel import centred, kernel_of
from ...base.sample import Sample
from ...base.sorted_x import SortedX, sort_x
from ..chebyshev.segments import kernel_reach
from ..engine import Engine, Smoother, sorted_parts
from ..sums import LEAST_PAIRS, KernelSums, RowFormulas, RowSums, RowValues, SmoothFormulas, stored
from .exact_rows import ExactRows
from .lattice import Lattice
from .row_window import RowWindow

# The constants were set on the designs of bench/binned_study.py, and on small random ones like
# those of tests/test_sweep.py.

# The limit on a coefficient's estimated error, which is usually ten times the true one or more.
_TOLERANCE = 6e-9
# A bound on what the weights that are cut off can add. Usually they add under a hundredth of it.
_CUT_OFF = 4e-9
# The nodes to a bandwidth. Sums over more rows are smoother, so from `_MANY_ROWS` on, a mean
# usually passes the check with one node fewer.
_DENSITY, _MANY_ROWS = 4, 50_000
# With so many nodes to a bandwidth, only rounding is left to fail the check.
_DENSEST = 96
# The nodes that a value is interpolated from. A formula is a ratio, which can turn sharply a few
# bandwidths from the rows. The sums themselves never do, so they gain from a longer stencil.
_FORMULA_STENCIL, _SUM_STENCIL = 24, 40
# The rows whose sums are read at once. With their scratch, they about fill a core's own cache.
_ROWS_AT_ONCE = 20_000


@dataclass(frozen=True)
class SweepEngine(Engine):
    """Linear time after the sort, and errors under 1e-8, for the Gaussian kernel. It never fails.

    It needs the compiled loops, so all its arrays are NumPy's.
    """

    diagonal: Array = field(kw_only=True)  # Of the response kernel.
    reach: float = field(kw_only=True)  # The kernel is cut off beyond so many bandwidths.

    @classmethod
    def of(
        cls,
        be: Backend,
        sample: Sample,
        smoother: Smoother,
        bandwidths: Arrays,
        response: Response | None,
    ) -> Engine:
        be.loops.expect(math.prod(sample.y.shape))
        design, response, S = sorted_parts(be, sample, smoother.smoothing, bandwidths, response)
        diagonal = kernel_of(be, response).diagonal()
        reach = float(kernel_reach(be, S.min(where=sample.usable, initial=1.0), _CUT_OFF))
        return cls(be, design, response, S, diagonal=diagonal, reach=reach)

    def points(self) -> SortedX:
        """Only the summaries of a test ask for these, and they need no order."""
        return self.sorted_x or sort_x(self.be, self.design, with_order=False)

    def mean(self, formulas: SmoothFormulas, squares: bool = False) -> Arrays:
        be, xp, row_means = self.be, self.be.xp, self.kernel.row_means(self.diagonal)
        windows, window_at = RowWindow.cover(be, self.design, math.ceil(self.reach))

        def total(window: RowWindow, density: int, allowed: Array) -> Array:
            """The sums over the rows of the wanted bins. Those that fail get twice the nodes."""
            lattice = self._lattice(window, density, row_means)
            W, pairs = lattice.sums[:, 0, :], lattice.pairs(window.chosen(be, self.diagonal))
            w2 = lattice.squares()[:, 0, :] if squares else None
            sums = KernelSums(W, w2, centred(pairs, lattice.sums[:, 1, :], W, self.S))
            values = xp.stack([formula(be, sums) for formula in formulas], axis=1)
            parts, errors = lattice.bin_sums(lattice.interpolants(values, _FORMULA_STENCIL))
            failed = self._over_budget(errors, allowed)
            if failed is None or density >= _DENSEST:
                return be.sum(parts)
            left = allowed - be.sum(xp.where(failed, 0.0, errors))
            rest = total(window._replace(wanted=failed), 2 * density, left)
            return be.sum(xp.where(failed, 0.0, parts)) + rest

        def of_window(number: int) -> Array:
            density = _DENSITY - 1 if self.length >= _MANY_ROWS else _DENSITY
            return total(window_at(number), density, self._allowance() / windows)

        return tuple(sum(be.loops.each(of_window, range(windows))) / self.response.n)

    def leave_one_out(self, formulas: RowFormulas, conditional_variance: bool = False) -> RowValues:
        be, xp, sample = self.be, self.be.xp, self.sample
        *values, errors = self._interpolated_rows(formulas)
        untrusted = self._over_budget(sample.masked(be, errors), self._allowance())
        counted = sample.masked(be, be.full(sample.y.shape, True, xp.bool), False)
        if untrusted is not None:
            for i in xp.flatnonzero(untrusted.any(axis=-1)):
                rows, sums = ExactRows.of(self, self.diagonal, i).sums(untrusted[i, :])
                counted[i, rows] = sums.w > 0
                for own, formula in zip(values, formulas, strict=True):
                    own[i, rows] = formula(be, sums)
        between = self._conditional_variance() if conditional_variance else None
        return RowValues(tuple(values), counted, between)

    def _interpolated_rows(self, formulas: RowFormulas) -> Arrays:
        """Each formula at every row; and last, the estimated error of the row's loss."""
        be, (samples, n) = self.be, self.sample.y.shape
        windows, window_at = RowWindow.cover(be, self.design, math.ceil(self.reach))
        if windows == 1:
            return self._rows_of(formulas, window_at(0))

        def of_window(number: int) -> Arrays:
            # A spare column takes the rows that the window does not answer for.
            window = window_at(number)
            rows = be.xp.where(window.answers_for(be), window.rows, n)
            return rows, *self._rows_of(formulas, window)

        room = tuple(be.full((samples, n + 1), 0.0) for _ in range(len(formulas) + 1))
        found = be.loops.reduce(windows, of_window, partial(stored, be), room)
        return tuple(array[:, :n] for array in found)

    def _rows_of(self, formulas: RowFormulas, window: RowWindow) -> Arrays:
        """The same for the rows of one window."""
        be, xp, diagonal = self.be, self.be.xp, window.chosen(self.be, self.diagonal)
        lattice, own = self._lattice(window, _DENSITY, self.diagonal), xp.zeros(window.x.shape)
        # The sum over pairs is the hardest to interpolate, so it comes first and is checked.
        totals = lattice.pairs(diagonal, own)[:, None, :], lattice.sums, lattice.squares()
        polynomials = lattice.interpolants(xp.concat(totals, axis=1), _SUM_STENCIL)

        def tile(x: Array, diagonal: Array, own: Array) -> Arrays:
            pairs, w, w_diagonal, w2, w2_diagonal, error = lattice.at_rows(polynomials, x)
            totals = w, w_diagonal, w2, w2_diagonal, pairs
            sums = RowSums.without_own(diagonal, own + w_diagonal, totals)
            error = xp.where(sums.ww > LEAST_PAIRS, error / sums.ww, xp.inf)
            return *(formula(be, sums) for formula in formulas), error

        length = max(_ROWS_AT_ONCE // len(own), 1)
        return be.loops.map_tiles(tile, (window.x, diagonal, own), length)

    def _conditional_variance(self) -> Array:
        """`RowValues.conditional_variance`."""
        after_each_row = self.be.full(self.sample.y.shape, 0.0)
        for i, target in enumerate(after_each_row):
            found = ExactRows.of(self, self.diagonal, i).conditional_variance()
            target[: len(found)] = found
        return self.be.take(after_each_row, self.response.stop - 1)

    def _lattice(self, window: RowWindow, density: int, factor: Array) -> Lattice:
        """The window's sums of w, and of w times `factor`, which has an entry for every row."""
        be, labels = self.be, None
        if self.response.nominal:
            labels = window.chosen(be, self.response.start)
            if len(labels) < len(factor):  # One row may serve all samples, but not in the loops.
                labels = labels.repeat(len(factor), axis=0)
        return Lattice(be, window, density, self.reach, window.chosen(be, factor), labels)

    def _allowance(self) -> Array:
        """For the sum of the errors over each sample's rows."""
        return _TOLERANCE * self.S * self.response.n

    def _over_budget(self, errors: Array, allowed: Array) -> Array | None:
        """Flags on the largest `errors` of the samples whose sum is not `allowed`; `None` if none.

        An estimate that is picked for being small is often so by chance. So those that stay take
        only a small part of the allowance.
        """
        be = self.be
        exceeds = ~(be.sum(errors) <= allowed) & self.sample.usable
        if not be.loops.maybe(exceeds):
            return None
        ascending = be.sorting.sort(errors)
        least_flagged = be.take(ascending, be.count(be.cumsum(ascending) <= allowed / 16))
        return exceeds & ~(errors < least_flagged)
