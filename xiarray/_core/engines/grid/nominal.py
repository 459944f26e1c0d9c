"""The grid for a nominal y, which has a block for each class."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

from ...._backend import Array, Arrays, Backend, State
from ...base.response_kernel import centred
from ..engine import Engine
from ..sums import KernelSums, RowFormulas, stored
from .fill import BlockRows, RowTile
from .reading import LEAST_WEIGHT, GridSums, RowPass, row_reader
from .stencils import gaussian, squared_gaussian, to_nodes
from .windows import Window

# Where the number of classes cannot be read, so many share a step. More would waste work on a
# response with few classes, and fewer would add steps. A judgement, not a measurement.
_USUAL_CLASSES = 8


class ClassTotals(NamedTuple):
    """The sums that (M.2) needs, over some classes. Each array is (samples, 1, nodes)."""

    w: Array
    means: Array  # Of w_k times the mean of M_kl over l.
    pairs: Array  # Of w_k w_l M_kl.

    @classmethod
    def of(cls, be: Backend, a: Array, sizes: Array, n: Array) -> Self:
        """From each class's sum of weights, (samples, classes, nodes), and its rows."""
        xp, running = be.xp, be.xp.cumulative_sum(a, axis=1)
        means = xp.sum(a * ((sizes - n) / n)[..., None], axis=1, keepdims=True)
        pairs = -2 * xp.sum(a[:, 1:, :] * running[:, :-1, :], axis=1, keepdims=True)
        return cls(running[:, -1:, :], means, pairs)

    def joined(self, other: Self) -> Self:
        """With the sums over some other classes."""
        pairs = self.pairs + other.pairs - 2 * self.w * other.w
        return self._replace(w=self.w + other.w, means=self.means + other.means, pairs=pairs)

    def kernel_sums(self, be: Backend, w2: Array, S: Array) -> KernelSums:
        """Once all classes are in."""
        W = be.xp.maximum(self.w, LEAST_WEIGHT)
        return KernelSums(W, w2, centred(self.pairs, self.means, W, S[..., None]))


class NominalGrid(NamedTuple):
    """It holds only a few classes at a time, since there may be as many as there are rows."""

    engine: Engine
    edges: Array  # The rows before each class, and before the end.
    classes: Any  # In the sample that has most.

    @classmethod
    def of(cls, engine: Engine) -> Self:
        """Find the classes."""
        be, sample = engine.be, engine.sample
        begins = engine.response.start == be.arange(engine.length)
        begins = sample.masked(be, be.xp.broadcast_to(begins, sample.y.shape), False)
        edges, classes = be.sorting.counted_positions(begins, sample.count)
        return cls(engine, edges, be.loops.largest(classes))

    def node_sums(self, window: Window) -> GridSums:
        """The sums at the window's nodes, for a mean."""
        be, (totals, moments, _) = self.engine.be, self._filled(window, lambda *_: None, None)
        squares = to_nodes(be, moments, window.resolution, squared_gaussian)
        return GridSums(totals.kernel_sums(be, squares, self.engine.S), moments)

    def add_rows(self, formulas: RowFormulas, window: Window, so_far: RowPass) -> RowPass:
        """With the values of the rows that the window answers for."""
        be, xp, count, n = self.engine.be, self.engine.be.xp, self.edges[:, -1:], self.engine.length
        samples, powers = count.shape[0], window.resolution.degree + 1

        def read_own_class(rows: BlockRows, a: Array, own: Array) -> Array:
            polynomials = xp.reshape(window.to_cells(be, a, powers), (samples, -1, 1, powers))

            def step(tile: RowTile, own: Array) -> Array:
                found = tile.basis.read(be, polynomials, tile.index)[..., 0]
                return be.sorting.scatter(own, xp.where(tile.counted, tile.rows, n), found)

            return rows.fold(be, step, own)

        (W, _, pairs), moments, own = self._filled(
            window, read_own_class, be.full((samples, n + 1), 0.0)
        )
        squares = to_nodes(be, moments, window.resolution, squared_gaussian)
        read = row_reader(be, formulas, window, (W, None, squares, None, pairs), powers)

        def finish(tile: RowTile, found: Arrays) -> Arrays:
            # `own` is the weight of the row's class, and M is that class's indicator less 1.
            return stored(be, found, read(tile, 0.0, be.take(own, tile.rows), -1.0))

        everyone = BlockRows.in_tiles(
            be, xp.concat([0 * count, count], axis=-1), n, window.size, window.locate
        )
        return so_far._replace(found=everyone.fold(be, finish, so_far.found))

    def _filled(
        self, window: Window, visit: Callable[[BlockRows, Array, State], State], state: State
    ) -> tuple[ClassTotals, Array, State]:
        """The totals at the nodes; the moments of all rows; and `state`, after `visit`.

        That sees each group of classes, with its sums of w as (samples, classes, nodes).
        """
        be, xp, (samples, length) = self.engine.be, self.engine.be.xp, self.edges.shape
        n, powers = be.to_real(self.edges[:, -1:]), window.resolution.degree + 1
        fitting = max(1, be.loops.tile // (samples * window.size * powers))
        width = min(fitting, self.classes if be.can_read else _USUAL_CLASSES)

        def compute(group: Any) -> tuple[Any, ...]:
            edges = be.take(
                self.edges, xp.minimum(group * width + be.arange(width + 1), length - 1)
            )
            rows = BlockRows.in_tiles(be, edges, self.engine.length, window.size, window.locate)
            moments = xp.reshape(*rows.moments(be, [powers]), (samples, width, *window.shape, -1))
            a = to_nodes(be, moments, window.resolution, gaussian)
            totals = ClassTotals.of(be, a, be.to_real(edges[:, 1:] - edges[:, :-1]), n)
            return totals, xp.sum(moments, axis=1, keepdims=True), rows, a

        def merge(old: tuple[ClassTotals, Array, State], new: Any) -> Any:
            return old[0].joined(new[0]), old[1] + new[1], visit(new[2], new[3], old[2])

        nothing = ClassTotals(*[be.full((samples, 1, window.size), 0.0)] * 3)
        start = nothing, be.full((samples, 1, *window.shape, powers), 0.0), state
        return be.loops.reduce((self.classes + width - 1) // width, compute, merge, start)
