"""Linear algebra, special functions, and the inner loops that repay tuning."""

import math
from collections.abc import Iterable

from .part import Array, Arrays, Part


class Numerics(Part):
    """No override is needed. `add_rows` gains most from one."""

    def matmul(self, first: Array, second: Array) -> Array:
        """At the full precision of the type."""
        return self.xp.matmul(first, second)

    def tall_matmul(self, tall: Array, small: Array) -> Array:
        """`matmul` of two matrices, in a task that may run beside others."""
        return self.matmul(tall, small)

    def add_rows(self, table: Array, index: Array, columns: Iterable[Array]) -> Array:
        """Add `columns` to the rows of `table` (samples, rows, columns) that `index` names.

        `table` is modified in place.
        """
        xp, (samples, rows, width) = self.xp, table.shape
        flat = index + rows * self.be.arange(samples).T if samples > 1 else index
        flat = xp.reshape(flat, (-1,))
        order = xp.argsort(flat)
        edges = xp.searchsorted(xp.take(flat, order), self.be.arange(samples * rows + 1)[0, :])
        added = xp.take(xp.reshape(xp.stack(list(columns), axis=-1), (-1, width)), order, axis=0)
        running = xp.take(xp.cumulative_sum(added, axis=0, include_initial=True), edges, axis=0)
        return table + xp.reshape(running[1:, :] - running[:-1, :], table.shape)

    def segment_sums(self, values: Array, edges: Array) -> Array:
        """The sum of `values` between each two `edges`, which cut them into parts of like length.

        Each part is summed alone, so it keeps its digits, and no two writes meet at one address.
        """
        be, xp, n, parts = self.be, self.xp, values.shape[-1], edges.shape[-1] - 1
        start, stop = edges[:, :-1, None], edges[:, 1:, None]
        width = be.loops.tile_length(-(-n // parts), values.shape[0] * parts)

        def add(turn: int, sums: Array) -> Array:
            positions = start + (turn * width + be.arange(width))
            flat = xp.reshape(xp.minimum(positions, n - 1), (edges.shape[0], -1))
            found = xp.reshape(be.take(values, flat), positions.shape)
            return sums + be.sum(xp.where(positions < stop, found, 0.0))[..., 0]

        turns = (be.loops.largest(stop - start, n) + width - 1) // width
        return be.loops.fold(turns, add, be.full((values.shape[0], parts), 0.0))

    def eigenvalues(self, symmetric: Array) -> Array:
        """Ascending eigenvalues of a stack of small symmetric matrices."""
        return self.xp.linalg.eigvalsh(symmetric)

    def eigensystem(self, symmetric: Array) -> Arrays:
        """The same for a stack or for one matrix, and the eigenvectors as columns."""
        return tuple(self.xp.linalg.eigh(symmetric))

    def log_ndtr(self, values: Array) -> Array:
        """The logarithm of the standard normal distribution function."""
        xp, far = self.xp, -30.0 if self.be.has_float64 else -10.0
        near = xp.log(self._erfc(-xp.maximum(values, far) / math.sqrt(2)) / 2)
        # Further out `erfc` underflows, and the asymptotic series takes over.
        t = xp.minimum(values, far) ** -2
        series = t * (-1 + t * (3 + t * (-15 + t * 105)))
        distant = xp.log1p(series) + (xp.log(t / (2 * math.pi)) - 1 / t) / 2
        return xp.where(values < far, distant, near)

    def ndtri(self, probabilities: Array) -> Array:
        """The standard normal quantile function, strictly between 0 and 1."""
        xp = self.xp
        target = xp.log(xp.minimum(probabilities, 1 - probabilities))
        # `log_ndtr` is concave, so Newton's steps from this bound rise to the root.
        z = -xp.sqrt(-2 * target)
        for _ in range(8):
            found = self.log_ndtr(z)
            z = z + (target - found) * xp.exp(found + z * z / 2) * math.sqrt(2 * math.pi)
        return xp.where(probabilities > 0.5, -z, z)

    def _erfc(self, values: Array) -> Array:
        # A midpoint rule on erfc's integral over a Gaussian, plus the residue of its pole.
        xp, step = self.xp, 0.5
        size = xp.minimum(xp.abs(values), 30.0)
        nodes = ((self.be.arange(14, self.be.real)[0, :] + 0.5) * step) ** 2
        rule = xp.sum(xp.exp(-nodes) / (nodes + size[..., None] ** 2), axis=-1)
        decay = xp.exp(-2 * math.pi / step * size)
        residue = xp.where(size < math.pi / step, 2 * decay / (1 + decay), 0.0)
        upper = 2 * step / math.pi * size * xp.exp(-(size**2)) * rule + residue
        return xp.where(values < 0, 2 - upper, upper)

    def gaussian(self, sources: Array, targets: Array) -> Array:
        """exp(-d² / 2) between every target and source: (samples, targets, sources)."""
        distance = sources[:, None, :] - targets[:, :, None]
        return self.xp.exp(distance * distance * -0.5)

    def running_norms(self, table: Array, indices: Array) -> Array:
        """The squared norms of the running sums of the rows of `table` that `indices` names."""
        xp, samples, width = self.xp, indices.shape[0], table.shape[-1]

        def step(start: Array, part: Array) -> tuple[Array, Arrays]:
            rows = xp.reshape(xp.take(table, xp.reshape(part, (-1,)), axis=0), (samples, -1, width))
            sums = xp.cumulative_sum(rows, axis=1) + start
            return sums[:, -1:, :], (self.be.dot(sums, sums),)

        length = self.be.loops.tile_length(indices.shape[-1], samples * width)
        start = self.be.full((samples, 1, width), 0.0)
        return self.be.loops.scan_tiles(step, start, (indices,), length)[1][0]

    def running_pair_sums(
        self,
        items: Array,
        group_of: Array,
        alone: Array,
        within: Array | None,
        across: Array | None,
    ) -> Array:
        """Running sums along each row of `items`, of terms for the items and for their pairs.

        `group_of` has each item's group g. An item adds `alone[g]`, and `within[g]` for each
        earlier one of its group. Two items of groups g - 1 and g add `across[g]`, which has a zero
        at each end. Each of these four is one row, and `None` stands for zeros.
        """
        be, earlier = self.be, self.be.sorting.earlier_equals
        groups = be.take(group_of, items)
        steps, mates = be.take(alone, groups), 0.0
        if within is not None:
            mates = earlier(groups)
            steps = steps + mates * be.take(within, groups)
        # Each two groups side by side are joined under one parity or the other.
        for parity in () if across is None else (0, 1):
            joined = (groups + parity) >> 1
            steps = steps + (earlier(joined) - mates) * be.take(across, 2 * joined + (1 - parity))
        return be.cumsum(steps)

    def slice_labels(self, ranks: Array, count: Array, width: Array, offset: Array) -> Array:
        """Number from 0 the slices of `width` rows, where two rows are 2 apart in `ranks`.

        The ranks lie evenly about 0, and so do the cuts. An `offset` of `width` puts the middle of
        a slice there, and twice that a cut. The rows from `count` on get a last slice of their own.
        """
        xp, middle = self.xp, count // (2 * width) + 1
        labels = xp.sign(ranks) * ((xp.abs(ranks) + (offset - 1)) // (2 * width)) + middle
        return xp.where(self.be.arange(ranks.shape[-1]) < count, labels, 2 * middle + 1)

    def slice_sums(
        self, rows: Arrays, count: Array, widths: Array, offsets: Array, tied: bool
    ) -> Arrays:
        """Five sums over the rows that share their slice, each as (samples, cuts).

        `rows` holds ranks as for `slice_labels`, ascending levels in 0..2n, and a weight for each
        level, which is 0 for padding. In a slice of m rows, each row adds 1, 1 / m and its weight.
        Each pair adds the distance of its levels, and 1 if they differ, both over m - 1. That last
        sum may be wrong if equal levels are not announced by `tied`.
        """
        be, xp, sorting, (samples, n) = self.be, self.xp, self.be.sorting, rows[0].shape
        is_row = be.arange(n) < count
        order = sorting.argsort(xp.where(is_row, rows[0], count))
        ranks, levels, weights = (be.take(each, order)[:, None, :] for each in rows)

        def tile(width: Array, offset: Array) -> Arrays:
            labels = self.slice_labels(ranks, count[..., None], width[..., None], offset[..., None])
            shape, labels = labels.shape, xp.reshape(labels, (-1, n))
            each_cut = xp.reshape(xp.broadcast_to(levels, shape), (-1, n))
            ascending, begins = sorting.sort_within(labels, each_cut), sorting.changes(labels)
            start, stop = (xp.reshape(end, shape) for end in sorting.run_bounds(begins))
            others, earlier = be.to_real(stop - start - 1), be.to_real(be.arange(n) - start)
            counted = be.to_real((others > 0) & is_row[:, None, :])
            share, lower = counted / xp.maximum(others, 1.0), earlier
            if tied:
                first = sorting.run_bounds(begins | sorting.changes(ascending))[0]
                lower = be.to_real(xp.reshape(first, shape) - start)
            steps = be.to_real(xp.reshape(ascending, shape)) * (2 * earlier - others)
            each_row = be.sum(counted)[..., 0], be.sum(counted / (others + 1))[..., 0]
            return *each_row, be.dot(counted, weights), be.dot(share, steps), be.dot(share, lower)

        length = be.loops.tile_length(widths.shape[-1], samples * n)
        return be.loops.map_tiles(tile, (widths, offsets), length)

    def signed_sums(self, values: Array, matrix: Array) -> Array:
        """For entry k of each row v of `values`, the sum over l of sign(v_l - v_k) matrix_lk."""
        xp, columns = self.xp, self.be.contiguous(values.T)
        signs = (xp.sign(columns - columns[k, :]).T for k in range(matrix.shape[0]))
        sums = [self.tall_matmul(own, matrix[:, k : k + 1]) for k, own in enumerate(signs)]
        return xp.concat(sums, axis=-1)

    def combined_rows(self, table: Array, indices: Array, factors: Array) -> Array:
        """For each row of `indices`, the sum of those rows of `table` times their `factors`."""
        xp, (sets, size), width = self.xp, indices.shape, table.shape[-1]

        def tile(part: Array) -> Arrays:
            rows = xp.take(part, xp.reshape(indices, (-1,)), axis=0)
            return (self.matmul(factors[:, None, :], xp.reshape(rows, (sets, size, -1)))[:, 0, :],)

        length = self.be.loops.tile_length(width, sets * size)
        return self.be.loops.map_tiles(tile, (table,), length)[0]

    def chebyshev_table(self, positions: Array, factor: Array, count: int) -> Array:
        """`factor` times T_0 ... T_(count - 1) at `positions`, along a new first axis."""
        xp, doubled = self.xp, 2 * positions
        table = xp.stack(xp.broadcast_arrays(factor, factor * positions))
        # T_(m+j) = 2 T_m T_j - T_(m-j) doubles the degree m at each step.
        while (m := table.shape[0] - 1) < count - 1:
            more = min(m, count - 1 - m)
            higher = doubled * table[1 : more + 1, ...] - xp.flip(table[m - more : m, ...], axis=0)
            table, doubled = xp.concat([table, higher]), doubled * doubled - 2
        return table
