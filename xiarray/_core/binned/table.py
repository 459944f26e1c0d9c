"""Add the rows into one window's table, a group of blocks at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from ..._backend import Array, Backend
from ..ranks.response import Response
from .bases import Powers, Splines, basis_of
from .blocks import Cut, most_rows
from .grid import Window
from .stencils import gaussian, to_nodes

State = TypeVar("State")


class Group(NamedTuple):
    """The rows of some adjacent blocks, and a few after them that are not `counted`."""

    first: Any  # The number of the first block.
    blocks: int
    rows: Array
    counted: Array
    block: Array  # From 0.
    cell: Array
    basis: Powers | Splines
    phi: Array

    def part(self, be: Backend, table: Array) -> Array:
        return be.loops.cut(table, self.first, self.blocks)


class Table(NamedTuple):
    a: Array  # The sums of w, as (samples, blocks, nodes).
    f: Array  # Those of w phi.
    moments: Array  # Summed over the blocks, by each weighting: (samples, -1, cells..., powers).
    phi_moments: Array  # Summed over the blocks.


def fill_table(
    be: Backend, window: Window, response: Response, cut: Cut, weightings: Array
) -> Table:
    """`weightings` is (samples, weightings, blocks)."""
    xp, grain, (samples, count) = be.xp, window.grain, cut.centres.shape
    factors, powers = xp.matrix_transpose(weightings), (grain.degree + 1, grain.degree // 2 + 1)

    def shape(tables: int, powers: int) -> tuple[int, ...]:
        return samples, tables, *window.shape, powers

    def compute(group: Group) -> tuple[Any, Table]:
        index, weight = group.block * window.size + group.cell, be.to_real(group.counted)

        def moments(first: Array, powers: int) -> Array:
            empty = be.full((samples, group.blocks * window.size, powers), 0.0)
            sums = group.basis.added(be, empty, index, first)
            return xp.reshape(sums, shape(group.blocks, powers))

        plain, sloped = moments(weight, powers[0]), moments(weight * group.phi, powers[1])
        # One weighting at a time, since BLAS would start threads of its own for them all.
        rows = xp.matrix_transpose(group.part(be, factors))[:, :, None, :]
        totals = be.numerics.matmul(rows, xp.reshape(plain, (samples, 1, group.blocks, -1)))
        return group.first, Table(
            to_nodes(be, plain, grain, gaussian),
            to_nodes(be, sloped, grain, gaussian),
            xp.reshape(totals, shape(weightings.shape[1], powers[0])),
            xp.sum(sloped, axis=1, keepdims=True),
        )

    def merge(table: Table, result: tuple[Any, Table]) -> Table:
        (a, f, moments, phi_moments), (first, part) = table, result
        moments += part.moments
        phi_moments += part.phi_moments
        paste = be.loops.paste
        return Table(paste(a, first, part.a), paste(f, first, part.f), moments, phi_moments)

    shapes = *[(samples, count, window.size)] * 2, shape(weightings.shape[1], powers[0])
    empty = Table(*(be.full(each, 0.0) for each in (*shapes, shape(1, powers[1]))))
    return over_groups(be, window, response, cut, compute, merge, empty)


def over_groups(
    be: Backend,
    window: Window,
    response: Response,
    cut: Cut,
    compute: Callable[[Group], Any],
    merge: Callable[[State, Any], State],
    state: State,
) -> State:
    xp, start, (samples, count) = be.xp, response.ranking.start, cut.centres.shape
    n = start.shape[-1]
    each = max(window.size * (window.grain.degree + 1), 3 * n // count)
    fitting = max(1, min(count, be.loops.tile // (samples * each)))
    size = next(size for size in range(fitting, 0, -1) if count % size == 0)

    def task(number: Any) -> Any:
        edges = be.loops.cut(cut.edges, number * size, size + 1)
        low, high = edges[:, :1], edges[:, -1:]
        length = be.loops.capacity(high - low, most_rows(n, count, size))
        rows, block = (
            low + be.places(length),
            be.sorting.stretch_numbers(edges[:, :-1] - low, length),
        )
        counted, rows = rows < high, xp.minimum(rows, n - 1)
        below = be.take(start, rows) if response.ranking.tied else rows
        centres = be.take(be.loops.cut(cut.centres, number * size, size), block)
        phi = (centres - be.to_real(below)) / response.n
        cell, u = window.locate(be, rows)
        basis = basis_of(be, u, window.shape)
        return compute(Group(number * size, size, rows, counted, block, cell, basis, phi))

    return be.loops.reduce(count // size, task, merge, state)
