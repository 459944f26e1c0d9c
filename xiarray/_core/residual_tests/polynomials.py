"""The regression's terms over all rows: Chebyshev's polynomials in each numeric column's mid-ranks.

A table of them would take a kilobyte for each row. Where that exceeds the budget, they are made
again for each tile, and only small matrices are kept.
"""

import math
from typing import NamedTuple, Self

from ..._backend import Array, Arrays, Backend
from ..base.sample import Sample
from .features import inner
from .strata import Strata

# More polynomials follow a faster confounder, but with no limit the time would grow as n^(5/3).
_MOST_POLYNOMIALS = 128


class Polynomials(NamedTuple):
    """The terms P, each times the `root` of a row's weight.

    With the strata's own terms L, the rows of `turn` (P - `shares` L) are orthonormal.
    """

    u: Array  # The mid-ranks, as (columns, slots).
    root: Array
    turn: Array
    table: Array | None = None  # P itself, if the budget allows.
    shares: Array = None  # (strata, terms of L, terms of P)

    @classmethod
    def of(
        cls, be: Backend, sample: Sample, u: Array, root: Array, design_effect: Array | float
    ) -> Self:
        """Their degree suits n / `design_effect` rows. So far `turn` only picks those wanted."""
        (d, slots), scale = u.shape, 2 / math.sqrt(u.shape[0]) * (1 - 1e-6)
        most = math.ceil(scale * sample.y.shape[-1] ** (1 / 3))
        terms = be.arange(d * min(most, max(2, _MOST_POLYNOMIALS // d)))
        degree = scale * (be.to_real(sample.count) / design_effect) ** (1 / 3)
        made = cls(u, root, be.to_real((terms == terms.T) & (be.to_real(terms // d) < degree)))
        if 8 * made.size * slots > be.settings.memory // 4:
            return made
        return made._replace(table=made.values(be, u, root))

    @property
    def size(self) -> int:
        """How many terms there are."""
        return int(self.turn.shape[-1])

    @property
    def sources(self) -> Arrays:
        """The arrays whose tiles `values` takes."""
        return (self.u, self.root) if self.table is None else (self.table,)

    def values(self, be: Backend, *tiles: Array) -> Array:
        """P in a tile of the `sources`, as (terms, slots)."""
        if self.table is not None:
            return tiles[0]
        u, root = tiles
        table = be.numerics.chebyshev_table(2 * u - 1, root, self.size // u.shape[0] + 1)
        return be.xp.reshape(table[1:, ...], (self.size, -1))

    def tile_length(self, be: Backend) -> int:
        """For products with P. A table that is kept needs no scratch."""
        slots = int(self.u.shape[-1])
        return slots if self.table is not None else be.loops.tile_length(slots, self.size)

    def beside(self, be: Backend, strata: Strata, local: Array) -> Self:
        """With the `shares` of the strata's orthonormal terms `local`."""

        def part(own: Strata, local: Array, *tiles: Array) -> Array:
            return own.inner(be, local, self.values(be, *tiles))[None, ...]

        shape = 1, local.shape[0], self.size
        return self._replace(shares=strata.summed(be, part, (local, *self.sources), shape)[0, ...])

    def products(self, be: Backend, values: Array, of_local: Array) -> Array:
        """The sums of `values`, (columns, features, slots), times each orthonormal term.

        `of_local` has those times the strata's terms, as (columns, strata, features, terms).
        """
        xp, shape = be.xp, (*values.shape[:-1], self.size)

        def add(total: Array, values: Array, *tiles: Array) -> tuple[Array, Arrays]:
            return total + inner(be, values, self.values(be, *tiles)), ()

        arrays, zeros = (values, *self.sources), be.full(shape, 0.0)
        total = be.loops.scan_tiles(add, zeros, arrays, self.tile_length(be))[0]
        flat = xp.reshape(xp.moveaxis(of_local, 1, 2), (*shape[:2], -1))
        total = total - be.numerics.matmul(flat, xp.reshape(self.shares, (-1, self.size)))
        return inner(be, total, self.turn)

    def combined(self, be: Backend, factors: Array) -> Arrays:
        """The orthonormal terms times `factors`, (columns, features, terms), in two parts.

        The first is that of P. The second, shaped like `of_local`, is what L must take from it.
        """
        xp, (columns, features, _) = be.xp, factors.shape
        factors = be.numerics.matmul(factors, self.turn)

        def tile(*tiles: Array) -> Arrays:
            return (be.numerics.matmul(factors, self.values(be, *tiles)),)

        (plain,) = be.loops.map_tiles(tile, self.sources, self.tile_length(be))
        of_local = inner(be, factors, xp.reshape(self.shares, (-1, self.size)))
        return plain, xp.moveaxis(
            xp.reshape(of_local, (columns, features, *self.shares.shape[:2])), 2, 1
        )

    def remainder(self, be: Backend, strata: Strata, local: Array, *tiles: Array) -> Array:
        """P - `shares` L in a tile, whose strips `strata` describes."""
        shares = be.xp.matrix_transpose(be.xp.take(self.shares, strata.owner, axis=0))
        return self.values(be, *tiles) - strata.each_times(be, shares, local)
