"""How a row is added to a grid of cells, and how it reads a value back.

On one axis a cell keeps a number for each power of u. On two, most cells are empty and that would
be wasteful, so a row is shared among the sixteen nearest nodes, which keep one number each.
Splines also keep small the grids that chunks send to each other.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple, Self, TypeAlias

from ...._backend import Array, Arrays, Backend


class Powers(NamedTuple):
    """A row adds each power of its position in its cell."""

    u: Array  # (samples, rows): the position in the cell, from -1/2 to 1/2.
    inside: Array | None = None  # If given, the other rows add nothing.

    def added(self, be: Backend, grid: Array, index: Array, factor: Array) -> Array:
        """`grid`, (samples, cells, powers), with each row's `factor` added at its `index`.

        The grid is modified in place.
        """
        factor = factor if self.inside is None else be.xp.where(self.inside, factor, 0.0)
        return be.numerics.add_rows(grid, index, self._times(factor, grid.shape[-1]))

    def read(self, be: Backend, grid: Array, index: Array) -> Array:
        """Evaluate polynomials, (samples, cells, grids, powers), as (samples, rows, grids)."""
        terms = list(self._times(be.xp.ones_like(self.u), grid.shape[-1]))
        return be.dot(be.take_rows(grid, index), be.xp.stack(terms, axis=-1)[:, :, None, :])

    def _times(self, factor: Array, powers: int) -> Iterator[Array]:
        """`factor` times each power of u, from 0 up."""
        return itertools.accumulate(range(1, powers), lambda term, _: term * self.u, initial=factor)


class Splines(NamedTuple):
    """A row is shared among the four nearest nodes on each axis, by cubic B-splines."""

    shifts: Array  # From a row's cell to its nodes.
    weights: Array  # (samples, rows, nodes)

    @classmethod
    def of(cls, be: Backend, u: Arrays, cells: tuple[int, ...]) -> Self:
        """From each row's position in its cell on each axis, for a grid of `cells`."""
        positions, weights = be.arange(4 ** len(u)), _cubic_splines(u[0])
        shifts = positions % 4 - 1
        if len(u) == 2:
            weights = tuple(a * b for a, b in itertools.product(weights, _cubic_splines(u[1])))
            shifts = shifts + (positions // 4 - 1) * cells[1]
        return cls(shifts, be.xp.stack(weights, axis=-1))

    def added(self, be: Backend, grid: Array, index: Array, factor: Array) -> Array:
        """As `Powers.added`, with one power."""
        shares = be.xp.reshape(factor[..., None] * self.weights, (index.shape[0], -1))
        return be.numerics.add_rows(grid, self._nodes(be, index), [shares])

    def read(self, be: Backend, grid: Array, index: Array) -> Array:
        """As `Powers.read`, with one power."""
        near = be.take_rows(grid[..., 0], self._nodes(be, index))
        near = be.xp.matrix_transpose(be.xp.reshape(near, (*self.weights.shape, -1)))
        return be.dot(near, self.weights[:, :, None, :])

    def _nodes(self, be: Backend, index: Array) -> Array:
        """The nodes of all rows in turn, as (samples, rows * nodes)."""
        return be.xp.reshape(index[..., None] + self.shifts, (index.shape[0], -1))


Basis: TypeAlias = Powers | Splines


def _cubic_splines(u: Array) -> Arrays:
    """The B-splines of the two nodes below and the two above, each shaped like `u`."""
    below, above = 0.5 + u, 0.5 - u
    lowest, highest = above * above * above / 6, below * below * below / 6
    return lowest, 2 / 3 - below * below + 3 * highest, 2 / 3 - above * above + 3 * lowest, highest
