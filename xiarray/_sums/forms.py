"""A statistic as a quadratic form (Q.1), so that x and y are each prepared only once.

Tables use this to share the work on a column, and tests to draw from the permutation distribution.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from .._backend import Array, Arrays, Backend, tree_map
from .grid_blocks import AT_ONCE, running_sum
from .ranks import Segments, counted_positions, lagged
from .response import Response, sort_columns
from .sample import Sample
from .slices import earlier_equals
from .summaries import MatrixSummary, response_summary

# The side of y in (Q.1) if it holds classes: the sum of A within each class.
#
# A has zero row sums, so its sum over the most common class equals that over all the other rows.


@dataclass(frozen=True)
class ClassPartition:
    """One complete column. The classes go by size, so that their names do not change the draws."""

    order: Array  # The rows.
    sizes: Array  # Of each one's class.
    ranges: list[tuple[int, int, int]]  # Where the classes of one size begin and end; the size.
    length: int  # The rows outside the most common class.
    weight: float  # 1 / tr H

    @classmethod
    def of(cls, be: Backend, response: Response) -> Self:
        """For a response of one column."""
        n, sizes = response.order.shape[-1], response.stop - response.start
        by_size = be.sorting.argsort(sizes)
        sizes = be.take(sizes, by_size)
        length = max(n - int(sizes[0, -1]), 1)
        found, count = counted_positions(
            be, be.sorting.changes(sizes[:, :length]), be.full((1, 1), length, be.index)
        )
        edges = [int(found[0, i]) for i in range(int(count[0, 0]) + 1)]
        ranges = [(a, b, min(int(sizes[0, a]), b - a)) for a, b in itertools.pairwise(edges)]
        trace = max(float(be.sum(n - be.to_real(sizes))[0, 0]) / n, 1 / n)
        order = be.take(response.order, by_size)
        return cls(order, sizes, [*ranges, (0, length, length)], length, 1 / trace)


# The side of y in (Q.1): the rows above its most common level, and those below it.
#
# A has zero row sums, so its sum over the rows above a threshold equals its sum over the rows
# below. Each threshold takes the side that lacks the most common level, whose rows are never
# visited.


class Tail(NamedTuple):
    """The rows on one side of the most common level, from the outside in, as (columns, rows)."""

    rows: Array
    weights: Array  # Of the threshold after each row, over tr H. They are 0 past the tail's end.
    length: Array


# The upper tail and the lower one. A nominal y has no tails, and gives its classes instead.
ResponseSide: TypeAlias = tuple[Tail, ...] | ClassPartition


def response_side(be: Backend, response: Response, strictly_below: bool) -> ResponseSide:
    """For complete columns. `strictly_below` is as in `Response.threshold_counts`."""
    if response.nominal:
        return ClassPartition.of(be, response)
    xp, (columns, entries) = be.xp, response.order.shape
    w, n = be.to_real(response.threshold_counts(be, strictly_below)), response.n
    below = be.to_real(response.stop)
    w = w * n / be.sum(w * below * (n - below))
    modal = xp.broadcast_to(xp.argmax(response.sizes(be), axis=-1, keepdims=True), (columns, 1))

    def tail(length: Array, from_top: bool) -> Tail:
        steps = be.arange(be.loops.capacity(length, entries))
        positions = entries - 1 - steps if from_top else steps
        weights = be.take(w, positions - 1 if from_top else positions)
        return Tail(
            be.take(response.order, positions), xp.where(steps < length, weights, 0.0), length
        )

    return tail(entries - 1 - modal, True), tail(be.take(response.start, modal), False)


def chosen_columns(be: Backend, tails: ResponseSide, columns: Array) -> ResponseSide:
    """The `columns` that a 1-d index names, with each tail cut to the longest of theirs."""

    def cut(tail: Tail) -> Tail:
        length = be.xp.take(tail.length, columns, axis=0)
        end = be.loops.capacity(length, tail.rows.shape[-1])
        rows, weights = (be.xp.take(array[:, :end], columns, axis=0) for array in tail[:2])
        return Tail(rows, weights, length)

    return tails if isinstance(tails, ClassPartition) else tuple(map(cut, tails))


# Columns of y, prepared once for any number of predictors.


class PreparedResponses(NamedTuple):
    """What (Q.1) and its null distribution need of some complete columns."""

    side: ResponseSide
    summary: MatrixSummary | None  # For a test.

    @classmethod
    def of(cls, be: Backend, response: Response, strictly_below: bool, test: bool) -> Self:
        """`strictly_below` is as in `Response.threshold_counts`."""
        summary = response_summary(be, response, strictly_below=strictly_below) if test else None
        return cls(response_side(be, response, strictly_below), summary)


def prepare_columns(
    be: Backend, values: Array, rows: Array | None, n: int, strictly_below: bool, test: bool
) -> PreparedResponses:
    """The same for many ordered columns, as `sort_columns` takes them, a few at a time."""
    xp, (width, entries) = be.xp, values.shape
    length = be.loops.tile_length(width, entries)

    def tile(first: int) -> PreparedResponses:
        part = slice(first, min(first + length, width))
        response = sort_columns(be, values[part, :], None if rows is None else rows[part, :], n)
        return PreparedResponses.of(be, response, strictly_below, test)

    def joined(arrays: tuple[Array, ...]) -> Array:
        longest = max(array.shape[-1] for array in arrays)
        zeros = [be.full((a.shape[0], longest - a.shape[-1]), 0, a.dtype) for a in arrays]
        return xp.concat([xp.concat(pair, axis=-1) for pair in zip(arrays, zeros, strict=True)])

    sides, summaries = zip(*be.loops.each(tile, range(0, width, length)), strict=True)
    return PreparedResponses(
        tuple(Tail(*map(joined, zip(*end, strict=True))) for end in zip(*sides, strict=True)),
        MatrixSummary(*map(joined, zip(*summaries, strict=True))) if test else None,
    )


# The side of x in (Q.1): a matrix A that is known by its sums over sets of rows.


# The rows of one call of a compiled loop, which then takes about a millisecond.
_ROWS_AT_ONCE = 2**19


class QuadraticForm(Protocol):
    """A, with its rows in the sorted order of x, so that the order of the data does not matter."""

    @property
    def cost(self) -> float:
        """The time for one row, roughly, over that which a sort takes for one."""

    def prefix_sums(self, be: Backend, positions: Array) -> Array:
        """Each S_j of (Q.1): the sum of A over the first j of `positions`, (sets, rows)."""

    def fused(self, loops: Any, positions: Array, tail: Tail) -> Callable[[Array], Array]:
        """By the compiled `loops`, a function from the numbers of pairs to their `tail_sums`."""


class PredictorForm(NamedTuple):
    """Columns of x whose A is the same but for the order of their rows."""

    form: QuadraticForm
    positions: Array  # The position of each row in the form, as (columns, n).
    modal: range  # The positions of the most common value.

    @classmethod
    def of(cls, be: Backend, form: QuadraticForm, order: Array, starts: Array) -> Self:
        """`order`, (columns, n), sorts each column; `starts` has the edges of their runs."""
        run = int(be.xp.argmax(starts[0, 1:] - starts[0, :-1]))
        modal = range(int(starts[0, run]), int(starts[0, run + 1]))
        return cls(form, be.sorting.unsort(order, be.arange(order.shape[-1])), modal)


def form_values(be: Backend, x: PredictorForm, side: ResponseSide) -> Array:
    """Equation (Q.1) for each predictor with each response, as (predictors, responses)."""
    if isinstance(side, ClassPartition):
        return partition_values(
            be, x.form, side, be.take(x.positions, side.order[:, : side.length])
        )
    return sum(tail_sums(be, x.form, x.positions, tail) for tail in side)


def tail_sums(be: Backend, form: QuadraticForm, positions: Array, tail: Tail) -> Array:
    """One tail's part of (Q.1), for each row of `positions` with each of its columns.

    The columns may share one row of weights, and one length.
    """
    xp, (height, n), (width, length) = be.xp, positions.shape, tail.rows.shape
    if not be.loops.may_hold(tail.length > 0):
        return be.full((height, width), 0.0)

    def by_prefix_sums(pairs: Array, /) -> Array:
        i, j = pairs[0, :] // width, pairs[0, :] % width
        own = be.take(
            xp.reshape(positions, (1, -1)), xp.take(tail.rows, j, axis=0) + i[:, None] * n
        )
        weights = xp.take(tail.weights, j, axis=0) if tail.weights.shape[0] > 1 else tail.weights
        return be.dot(form.prefix_sums(be, own), weights)[None, :]

    pairs = height * width
    if loops := be.compiled(__name__, _SORTS_OVER_KERNEL * form.cost * pairs * length):
        tile = form.fused(loops, be.contiguous(positions), tree_map(be.contiguous, tail))
        at_once = math.ceil(_ROWS_AT_ONCE / (form.cost * length))
    else:
        tile, at_once = by_prefix_sums, be.loops.tile_length(pairs, 2 * length)
    (sums,) = be.loops.map_tiles(lambda own: (tile(own),), (be.arange(pairs),), at_once)
    return xp.reshape(sums, (height, width))


def partition_values(
    be: Backend, form: QuadraticForm, partition: ClassPartition, positions: Array
) -> Array:
    """The statistic, (sets, 1), with the partition's first rows at each row of `positions`."""

    def within(start: int, stop: int, size: int) -> Array:
        sums = form.prefix_sums(be, be.xp.reshape(positions[:, start:stop], (-1, size)))
        return be.sum(be.xp.reshape(sums[:, -1], (positions.shape[0], -1)))

    return partition.weight * sum(within(*own) for own in partition.ranges)


# The form of classes, and of Chatterjee's coefficient, from counts of rows in each run of x.


# Which runs are neighbours: none (classes), those side by side, or any two with the same chance.
Adjacency = Literal["none", "next", "any"]


class RunForm(NamedTuple):
    """Within a run of m rows A is 1 / m; neighbours add (T.1); and 1 / n comes off everywhere."""

    number: Array  # The run of each position.
    # What a row adds by its run, and a pair of rows by theirs, as `running_pair_sums` takes them.
    alone: Array
    within: Array | None
    across: Array | None = None
    shared: Array | None = None  # If any runs are neighbours, A also has the products of these.

    @classmethod
    def of(cls, be: Backend, sample: Sample, begins: Array, adjacency: Adjacency) -> Self:
        """For one complete sample, from flags where its runs begin."""
        segments = Segments.of(be, sample, begins)
        number, inverse = segments.number, segments.inverse_sizes(be)
        runs = int(number[0, -1]) + 1
        inverse = inverse[:, :runs]
        if adjacency == "none":
            return cls(number, inverse, 2 * inverse)
        if adjacency == "any":
            alone, within = (1 - inverse) * inverse / runs, 2 * (1 - inverse / runs) * inverse
            return cls(number, alone, within, shared=inverse / math.sqrt(runs))
        ends = be.to_real(be.arange(runs) == 0) + be.to_real(be.arange(runs) == runs - 1)
        across = be.xp.concat([lagged(be, inverse) * inverse, 0 * inverse[:, :1]], axis=-1)
        within = 2 * inverse if runs < number.shape[-1] else None
        return cls(number, ends * inverse / 2, within, across)

    @property
    def cost(self) -> float:
        """As in `QuadraticForm`: the sorts that NumPy needs, but for the one that ties need."""
        return 1 if self.across is None else 2

    def prefix_sums(self, be: Backend, positions: Array) -> Array:
        """As in `QuadraticForm`."""
        number, alone, within, across, shared = self
        sums = running_pair_sums(be, positions, number, alone, within, across)
        sums -= (be.arange(positions.shape[-1], be.real) + 1) ** 2 / number.shape[-1]
        if shared is None:
            return sums
        return sums + be.cumsum(be.take(shared, be.take(number, positions))) ** 2

    def fused(self, loops: Any, positions: Array, tail: Tail) -> Callable[[Array], Array]:
        """As in `QuadraticForm`."""
        number, terms = self.number[0], loops.stacked_terms(self.alone, self.within, self.across)
        everywhere = tail.weights @ np.arange(1.0, tail.weights.shape[-1] + 1) ** 2 / number.size
        shared = None if self.shared is None else loops.in_whole_lanes(self.shared.T)

        def of_pairs(pairs: Array) -> Array:
            rows = number, positions, tail, pairs
            sums = loops.tail_pair_sums(terms, *rows) - everywhere[pairs % len(everywhere)]
            return sums if shared is None else sums + loops.tail_norms(shared, *rows)

        return of_pairs


# The form of a kernel, as A = F F' with few columns, so that S_j is the norm of a running sum.


class LowRankForm(NamedTuple):
    """A = F F', where F has a row for each point of x."""

    point: Array | None  # The point of each position; `None` if each has its own.
    F: Array

    @classmethod
    def of(cls, be: Backend, basis: Array, core: Array, least: float) -> Self:
        """For A = basis core basis', less the eigenvalues of `core` under `least`."""
        xp, (values, vectors) = be.xp, be.numerics.eigensystem(core)
        kept = max(int(xp.count_nonzero(values > least)), 1)
        return cls(None, be.numerics.matmul(basis, (vectors * xp.sqrt(xp.abs(values)))[:, -kept:]))

    @property
    def cost(self) -> float:
        """As in `QuadraticForm`. It grows with the rank."""
        return 0.3 + self.F.shape[-1] / 24

    def trace(self, be: Backend) -> Array:
        """The trace of A."""
        diagonal = be.dot(self.F, self.F)[None, :]
        return be.sum(diagonal if self.point is None else be.take(diagonal, self.point))

    def prefix_sums(self, be: Backend, positions: Array) -> Array:
        """As in `QuadraticForm`."""
        points = positions if self.point is None else be.take(self.point, positions)
        return running_norms(be, self.F, points)

    def fused(self, loops: Any, positions: Array, tail: Tail) -> Callable[[Array], Array]:
        """As in `QuadraticForm`."""
        point = np.arange(len(self.F)) if self.point is None else self.point[0]
        return partial(loops.tail_norms, loops.in_whole_lanes(self.F), point, positions, tail)


# (Q.1) for a rare x, as a sum over its non-modal rows: those that lack its most common value.
#
# H has zero row sums, so the most common value's row and column can be taken off A. That leaves a
# small matrix R, and H_kl is e_k + e_l - |L_k - L_l| / 2, with L the weight of the thresholds
# below.


# A draw costs the square of the non-modal rows, so with more of them the tails of y are cheaper.
# This and the figures in `cost` are rough estimates; bench/timings/screening.py times the result.
_MOST_NON_MODAL = 128

# In array code, `running_pair_sums` takes about as long for an entry as ten kernel evaluations, and
# draws call it at least twice.
_SORTS_OVER_KERNEL = 20


class NonModalRows(NamedTuple):
    """One predictor against some responses. `L` and `e` are (responses, n)."""

    R: Array  # (non-modal rows, non-modal rows)
    L: Array  # For each response, ascending.
    e: Array
    own: Array  # The positions of the non-modal rows in those.
    farthest: float | None  # For a partition, the distance between any two classes.

    @staticmethod
    def cost(x: PredictorForm) -> float:
        """The time of one draw, as in `QuadraticForm.cost`; infinite if it cannot serve."""
        size = x.positions.shape[-1] - len(x.modal)
        return (
            size * (0.3 + size / 12)
            if 0 < size <= _MOST_NON_MODAL and len(x.modal) > 1
            else math.inf
        )

    @classmethod
    def of(cls, be: Backend, x: PredictorForm, side: ResponseSide) -> Self:
        """For the first column of `x`."""
        xp, n, (first, last) = be.xp, x.positions.shape[-1], (x.modal[0], x.modal[-1])
        positions = [*range(first), *range(last + 1, n)]
        A = _entries(be, x, be.asarray([*positions, first, last], be.index))
        # What the most common value has on the diagonal alone adds a constant.
        extra = (A[-1, -1] - A[-1, -2]) * xp.eye(len(positions), dtype=be.real, device=be.device)
        R = A[:-2, :-2] - A[:-2, -1:] - A[-1:, :-2] + A[-1, -2] - extra

        order, L, e = (
            _of_classes(be, side) if isinstance(side, ClassPartition) else _of_tails(be, side, n)
        )
        rows = be.take(be.sorting.argsort(x.positions), be.asarray([positions], be.index))
        own = be.take(be.sorting.unsort(order, be.arange(n)), rows)
        return cls(R, L, e, own, 2 * side.weight if isinstance(side, ClassPartition) else None)

    @property
    def size(self) -> int:
        """How many rows are non-modal."""
        return int(self.R.shape[0])

    def observed(self, be: Backend) -> Array:
        """The statistic of the data themselves, as (responses, 1)."""
        return self._sum(be, be.take(self.L, self.own), be.take(self.e, self.own))[:, None]

    def values(self, be: Backend, positions: Array, columns: Array) -> Array:
        """The statistic with the non-modal rows at each row of `positions`, as (columns, draws)."""
        xp, (L, e) = be.xp, (be.xp.take(a, columns, axis=0) for a in (self.L, self.e))
        if self.farthest is not None:  # A partition is one response.
            return self._sum(be, be.take(L, positions), be.take(e, positions))[None, :]
        # L ascends, so the order of a draw's positions gives the sign of each L_k - L_l. A draw is
        # then a linear function of L and e, which all the responses share.
        slopes = signed_sums(be, be.to_real(positions), self.R)
        levels = xp.broadcast_to(2 * be.sum(self.R).T, positions.shape)
        combined = partial(combined_rows, be)
        return (combined(L.T, positions, slopes) + combined(e.T, positions, levels)).T

    def _sum(self, be: Backend, L: Array, e: Array) -> Array:
        """The sum of R_kl H_kl for each row of `L` and `e`, which are (sets, non-modal rows)."""
        xp, L = be.xp, be.contiguous(L.T)
        total = 2 * be.dot(e, be.sum(self.R).T)
        for k in range(1, self.size):
            gaps = xp.abs(L[:k, :] - L[k, :])
            gaps = gaps if self.farthest is None else xp.minimum(gaps, 1.0) * self.farthest
            total -= xp.sum(gaps * self.R[:k, k : k + 1], axis=0)
        return total


def _of_tails(be: Backend, tails: tuple[Tail, ...], n: int) -> Arrays:
    """The order of the `n` rows by L, and L and e in that order, each as (responses, n)."""
    L = be.full((tails[0].rows.shape[0], n + 1), 0.0)
    for sign, (rows, weights, length) in zip((1, -1), tails, strict=True):
        beyond = be.sum(weights) - be.cumsum(weights) + weights
        rows = be.xp.where(be.arange(rows.shape[-1]) < length, rows, n)
        L = be.sorting.scatter(L, rows, sign * beyond)
    order = be.sorting.argsort(L[:, :n])
    L = be.take(L, order)
    e = (L * (2 * be.arange(n, be.real) + 2 - n) + be.sum(L) - 2 * be.cumsum(L)) / (2 * n)
    return order, L, e


def _of_classes(be: Backend, partition: ClassPartition) -> Arrays:
    """The same, with a whole number for each class in place of L."""
    sizes, n = partition.sizes, partition.sizes.shape[-1]
    within = be.arange(n) - be.sorting.run_bounds(be.sorting.changes(sizes))[0]
    L = be.cumsum(be.to_real(within % sizes == 0))
    return partition.order, L, (1 - be.to_real(sizes) / n) * partition.weight


def _entries(be: Backend, x: PredictorForm, positions: Array) -> Array:
    """A among `positions`, from its sums over single rows and over pairs."""
    xp, size = be.xp, positions.shape[0]
    pairs = xp.stack(xp.meshgrid(positions, positions, indexing="ij"), axis=-1)
    sums = xp.reshape(x.form.prefix_sums(be, xp.reshape(pairs, (-1, 2))), (size, size, 2))
    alone = sums[..., 0]
    return xp.where(pairs[..., 0] == pairs[..., 1], alone, (sums[..., 1] - alone - alone.T) / 2)


# The inner loops. Each has a compiled body.


def running_norms(be: Backend, table: Array, indices: Array) -> Array:
    """The squared norms of the running sums of the rows of `table` that `indices` names."""
    loops = be.compiled(__name__, _SORTS_OVER_KERNEL * math.prod(indices.shape))
    # The compiled loop needs a padded copy of the table, which few indices would not repay.
    if loops is not None and indices.size >= len(table):
        return loops.running_norms(loops.in_whole_lanes(table), indices)
    xp, length, width = be.xp, indices.shape[-1], table.shape[-1]
    spare = be.full((indices.shape[0], -length % AT_ONCE), 0, indices.dtype)

    def side_by_side(own: Array) -> Arrays:
        """For `own` indices as (length, samples), so that one running sum serves all samples."""
        across = own.shape[-1] * width

        def step(before: Array, part: Array) -> tuple[Array, Arrays]:
            rows = xp.reshape(xp.take(table, xp.reshape(part.T, (-1,)), axis=0), (1, -1, across))
            sums = running_sum(be, rows)
            sums += before
            each = xp.reshape(sums, (-1, own.shape[-1], width))
            return sums[:, -1:, :], (be.dot(each, each).T,)

        rows = AT_ONCE * be.loops.tile_length(own.shape[0] // AT_ONCE, AT_ONCE * across)
        return (be.loops.scan_tiles(step, be.full((1, 1, across), 0.0), (own.T,), rows)[1][0].T,)

    padded = xp.concat([indices, spare], axis=-1).T
    samples = be.loops.tile_length(indices.shape[0], AT_ONCE * width)
    return be.loops.map_tiles(side_by_side, (padded,), samples)[0][:length, :].T


def running_pair_sums(
    be: Backend,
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
    loops = be.compiled(__name__, _SORTS_OVER_KERNEL * math.prod(items.shape))
    if loops is not None:
        return loops.running_pair_sums(
            loops.stacked_terms(alone, within, across), group_of[0], items
        )
    groups = be.take(group_of, items)
    steps, mates = be.take(alone, groups), 0.0
    if within is not None:
        mates = earlier_equals(be, groups)
        steps = steps + mates * be.take(within, groups)
    # Each two groups side by side are joined under one parity or the other.
    for parity in () if across is None else (0, 1):
        joined = (groups + parity) >> 1
        steps = steps + (earlier_equals(be, joined) - mates) * be.take(
            across, 2 * joined + (1 - parity)
        )
    return be.cumsum(steps)


def signed_sums(be: Backend, values: Array, matrix: Array) -> Array:
    """For entry k of each row v of `values`, the sum over l of sign(v_l - v_k) matrix_lk."""
    loops = be.compiled(__name__, math.prod(values.shape) * matrix.shape[0])
    if loops is not None:
        return loops.signed_sums(values, matrix)
    xp, columns = be.xp, be.contiguous(values.T)
    signs = (xp.sign(columns - columns[k, :]).T for k in range(matrix.shape[0]))
    sums = [be.numerics.matmul(own, matrix[:, k : k + 1]) for k, own in enumerate(signs)]
    return xp.concat(sums, axis=-1)


def combined_rows(be: Backend, table: Array, indices: Array, factors: Array) -> Array:
    """For each row of `indices`, the sum of those rows of `table` times their `factors`."""
    loops = be.compiled(__name__, math.prod(indices.shape) * table.shape[-1])
    if loops is not None:
        return loops.combined_rows(table, indices, factors)
    xp, (sets, size), width = be.xp, indices.shape, table.shape[-1]

    def tile(part: Array) -> Arrays:
        rows = xp.take(part, xp.reshape(indices, (-1,)), axis=0)
        rows = xp.reshape(rows, (sets, size, -1))
        return (be.numerics.matmul(factors[:, None, :], rows)[:, 0, :],)

    length = be.loops.tile_length(width, sets * size)
    return be.loops.map_tiles(tile, (table,), length)[0]
