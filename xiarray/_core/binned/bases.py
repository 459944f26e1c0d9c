"""How a row is added to a table of cells, and how it reads a value back.

On one axis a cell keeps a number for each power of u. On two, most cells are empty and that would
be wasteful, so a row is shared among the sixteen nearest nodes, which keep one number each.
Splines also keep small the tables that chunks send to each other.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from ..._backend import Array, Arrays, Backend


class Powers(NamedTuple):
    u: Array

    def added(self, be: Backend, table: Array, index: Array, factor: Array) -> Array:
        """`table` is (samples, cells, powers), and is used up."""
        return be.numerics.add_rows(table, index, self._times(factor, table.shape[-1]))

    def read(self, be: Backend, table: Array, index: Array) -> Array:
        """From (samples, cells, tables, powers) to (samples, rows, tables)."""
        terms = list(self._times(be.xp.ones_like(self.u), table.shape[-1]))
        return be.dot(_rows_of(be, table, index), be.xp.stack(terms, axis=-1)[:, :, None, :])

    def _times(self, factor: Array, powers: int) -> Iterator[Array]:
        return itertools.accumulate(range(1, powers), lambda term, _: term * self.u, initial=factor)


class Splines(NamedTuple):
    shifts: Array  # From a row's cell to its nodes.
    weights: Array  # (samples, rows, nodes)

    @classmethod
    def of(cls, be: Backend, u: Arrays, cells: tuple[int, ...]) -> Splines:
        places, weights = be.places(4 ** len(u)), _cubic_splines(u[0])
        shifts = places % 4 - 1
        if len(u) == 2:
            weights = tuple(a * b for a, b in itertools.product(weights, _cubic_splines(u[1])))
            shifts = shifts + (places // 4 - 1) * cells[1]
        return cls(shifts, be.xp.stack(weights, axis=-1))

    def added(self, be: Backend, table: Array, index: Array, factor: Array) -> Array:
        shares = be.xp.reshape(factor[..., None] * self.weights, (index.shape[0], -1))
        return be.numerics.add_rows(table, self._nodes(be, index), [shares])

    def read(self, be: Backend, table: Array, index: Array) -> Array:
        near = _rows_of(be, table[..., 0], self._nodes(be, index))
        near = be.xp.matrix_transpose(be.xp.reshape(near, (*self.weights.shape, -1)))
        return be.dot(near, self.weights[:, :, None, :])

    def _nodes(self, be: Backend, index: Array) -> Array:
        return be.xp.reshape(index[..., None] + self.shifts, (index.shape[0], -1))


def basis_of(be: Backend, u: Arrays, cells: tuple[int, ...]) -> Powers | Splines:
    return Powers(*u) if len(u) == 1 else Splines.of(be, u, cells)


def _cubic_splines(u: Array) -> Arrays:
    """The B-splines of the two nodes below and the two above."""
    below, above = 0.5 + u, 0.5 - u
    lowest, highest = above * above * above / 6, below * below * below / 6
    return lowest, 2 / 3 - below * below + 3 * highest, 2 / 3 - above * above + 3 * lowest, highest


def _rows_of(be: Backend, table: Array, index: Array) -> Array:
    """Gather along the second axis."""
    xp, (samples, length, *rest) = be.xp, table.shape
    flat = xp.reshape(index + length * be.places(samples).T if samples > 1 else index, (-1,))
    return xp.reshape(xp.take(xp.reshape(table, (-1, *rest)), flat, axis=0), (*index.shape, *rest))
