"""The engine for one sample whose rows lie in chunks."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ...._backend import Array, Arrays, Backend, Rows
from ...base.design import Design
from ...base.response import Response
from ...base.response_kernel import kernel_of
from ...base.sample import Sample
from ...base.scales import usual_span
from ...base.sorted_x import SortedX
from ...base.status import FATAL, Flag
from ..engine import Engine, Smoother
from ..grid.blocks import Blocks, PairCoefficients, node_totals, pair_sums
from ..grid.nominal import ClassTotals
from ..grid.reading import LEAST_WEIGHT
from ..grid.resolution import LEAST_S, chunked_resolution
from ..grid.windows import cover
from ..sums import KernelSums, RowFormulas, RowSums, RowValues, SmoothFormulas
from .margins import Margins, block_ends, blocks_of, read_margins
from .passes import NodeGrid, Passes, Summand
from .points import REACH, ChunkPoints
from .sketch import BLOCKS, Sketches


class ChunkedRows(NamedTuple):
    """What `Sample.chunks` holds: the rows, and the result of the first pass over them."""

    rows: Rows
    sketches: Sketches


@dataclass(frozen=True)
class ChunkedEngine(Engine):
    """For one predictor. Each entry of its response is a block, and its design has no rows."""

    margins: Margins = field(kw_only=True)
    blocks: Blocks = field(kw_only=True)
    coefficients: PairCoefficients = field(kw_only=True)

    @classmethod
    def of(
        cls,
        be: Backend,
        sample: Sample,
        smoother: Smoother,
        bandwidths: Arrays,
        response: Response | None,
    ) -> Engine:
        h = be.to_real(bandwidths[0]) if bandwidths else None
        margins = read_margins(be, sample, smoother.smoothing, h, smoother.subsample is not None)
        stop = block_ends(be, margins.y)
        start = be.lagged(stop)
        response = Response(
            None, start, stop, True, sample.count, be.to_real(sample.count), sample.nominal
        )
        blocks, S = blocks_of(be, margins.y)
        S = kernel_of(be, response).variance() if sample.nominal else S
        design = Design(smoother.smoothing, (), sample)
        return cls(
            be,
            design,
            response,
            S,
            margins=margins,
            blocks=blocks,
            coefficients=blocks.coefficients(be, fitted=1),
        )

    @property
    def length(self) -> int:
        return max(2, self.be.loops.capacity(self.sample.count, self.sample.chunks.rows.most))

    def points(self) -> SortedX:
        values, rows, _ = self.sample.chunks.sketches.x
        return SortedX.of_points(self.be, self.margins.scale.applied(self.be, values), rows)

    def class_sizes(self) -> Array:
        return self.be.to_real(self.sample.chunks.sketches.x.rows)

    def mean(self, formulas: SmoothFormulas, squares: bool = False) -> Arrays:
        be, xp, blocks, n = self.be, self.be.xp, self.blocks, self.response.n
        factors, shares = self.coefficients.factors(), (blocks.m / n)[..., None]

        def summand(grid: NodeGrid) -> Array:
            a, W, w2 = grid.a, xp.sum(grid.a, axis=1, keepdims=True), grid.squares[:, :1, :]
            if self.response.nominal:
                sums = ClassTotals.of(be, a, blocks.m, n).kernel_sums(be, w2, self.S)
            else:
                wwH = pair_sums(be, factors, a, _no_phi(be, a), a - shares * W)
                sums = KernelSums(xp.maximum(W, LEAST_WEIGHT), w2, wwH + grid.squares[:, 2:, :])
            values = xp.concat([formula(be, sums) for formula in formulas], axis=1)
            return values * xp.sum(grid.rows, axis=1, keepdims=True)

        means = self._summed(summand, len(formulas), leaves_out=False) / n
        return tuple(means[:, i : i + 1] for i in range(len(formulas)))

    def leave_one_out(self, formulas: RowFormulas, conditional_variance: bool = False) -> RowValues:
        """No row is at hand, so the result has one entry for each formula: its mean."""
        be, xp, blocks = self.be, self.be.xp, self.blocks

        def summand(grid: NodeGrid) -> Array:
            """The formulas at each block and node, as if a row lay there."""
            a, (w2, w2L, rest) = grid.a, (grid.squares[:, i : i + 1, :] for i in range(3))
            if self.response.nominal:
                W, _, pairs = ClassTotals.of(be, a, blocks.m, self.response.n)
                sums = RowSums.without_own(0.0, a - W, (W, 0.0, w2, 0.0, pairs))
            else:
                W, wL, pairs, level, _ = node_totals(
                    be, blocks, self.coefficients, a, _no_phi(be, a)
                )
                sums = RowSums.without_own(
                    blocks.L[..., None], level, (W, wL, w2, w2L, pairs + rest)
                )
            # This leaves out a class of one row, and nodes that no row is interpolated from.
            counted = W > 1.5
            values = *(xp.where(counted, f(be, sums), 0.0) for f in formulas), be.to_real(counted)
            return xp.stack([xp.sum(grid.rows * each, axis=1) for each in values], axis=1)

        totals = self._summed(summand, len(formulas) + 1, leaves_out=True)
        means = (totals[:, i : i + 1] / totals[:, -1:] for i in range(len(formulas)))
        return RowValues(tuple(means), totals[:, -1:] != 0)

    def _summed(self, summand: Summand, sums: int, leaves_out: bool) -> Array:
        """The sum of `summand` over all rows, as (1, sums)."""
        be, xp, sample, (x, y, _) = self.be, self.be.xp, self.sample, self.sample.chunks.sketches
        (is_class,), scale = self.design.smoothing.classes, self.margins.scale
        # Each class, of x or of y, needs a column or a block of its own.
        too_wide = (x.lossy & is_class) | (y.lossy & sample.nominal)
        wanted = sample.usable & ~too_wide & (sample.status.code(be) & FATAL == 0)

        L, rest = self.blocks.L, self.coefficients.rest
        weightings, nothing = xp.stack([xp.ones_like(L), L, rest], axis=1), be.full((1, sums), 0.0)
        passes = Passes(be, sample.chunks.rows, self.margins, weightings, summand, nothing)
        points = ChunkPoints.of(be, self.margins.x, None if is_class else scale)
        all_exact = (points.count <= REACH) | is_class
        exact = all_exact & (points.sizes > 0)
        if leaves_out and not is_class:
            exact = exact | points.with_few_neighbours(be)
        total = passes.over_points(points, exact & wanted, leaves_out)
        if not is_class:
            ends = scale.applied(be, xp.stack([x.values[:, 0], x.values[:, -1]]).T)
            span = usual_span(self.length, 1, self.design.smoothing.rank_x, leaves_out)
            resolution = chunked_resolution(span, BLOCKS, be.settings.memory)
            ranges, unwanted = [(None, ends[:, :1], ends[:, 1:] - ends[:, :1])], all_exact | ~wanted
            # Each grid comes with the samples that it leaves out.
            if leaves_out:
                grids = [(resolution, unwanted)]
            else:
                is_rare, finer = self.S < LEAST_S, resolution.finer()
                grids = [(resolution, unwanted | is_rare), (finer, unwanted | ~is_rare)]
            for own, left_out in grids:
                first, skipped = cover(be, ranges, own, left_out)
                total = total + passes.over_cells(first, points, exact)
                too_wide = too_wide | (skipped & ~left_out)
        sample.status.flag(be, Flag.TOO_WIDE_FOR_CHUNKS, too_wide)
        return xp.where(wanted & ~too_wide, total, xp.nan)


def _no_phi(be: Backend, a: Array) -> Array:
    """Zeros for f. No row's position within its block is known, so the grid has no sums of phi."""
    return be.xp.broadcast_to(be.full((1, 1, 1), 0.0), a.shape)
