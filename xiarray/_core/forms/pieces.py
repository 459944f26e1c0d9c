"""The side of a nominal y in (Q.1): the sum of A within each class.

A has zero row sums, so its sum over the commonest class equals that over all the other rows.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..._backend import Array, Backend
from ..ranks.levels import Levels

if TYPE_CHECKING:
    from .form import Form


@dataclass(frozen=True)
class Pieces:
    """One complete column. The classes go by size, so that their names do not change the draws."""

    order: Array  # The rows.
    sizes: Array  # Of each one's class.
    stretches: list[tuple[int, int, int]]  # Where classes of one size begin and end; that size.
    length: int  # The rows outside the commonest class.
    weight: float  # 1 / tr H

    @classmethod
    def of(cls, be: Backend, levels: Levels) -> Pieces:
        n, sizes = levels.rows.shape[-1], levels.stop - levels.start
        by_size = be.sorting.argsort(sizes)
        sizes = be.take(sizes, by_size)
        length = max(n - int(sizes[0, -1]), 1)
        found, count = be.sorting.counted_positions(
            be.sorting.changes(sizes[:, :length]), be.full((1, 1), length, be.index)
        )
        edges = [int(found[0, i]) for i in range(int(count[0, 0]) + 1)]
        stretches = [(a, b, min(int(sizes[0, a]), b - a)) for a, b in itertools.pairwise(edges)]
        trace = max(float(be.total(n - be.to_real(sizes))[0, 0]) / n, 1 / n)
        order = be.take(levels.rows, by_size)
        return cls(order, sizes, [*stretches, (0, length, length)], length, 1 / trace)

    def values(self, be: Backend, form: Form, places: Array) -> Array:
        """The statistic, as one column, with the first rows of `order` at each row of `places`."""

        def within(start: int, stop: int, size: int) -> Array:
            sums = form.prefix_sums(be, be.xp.reshape(places[:, start:stop], (-1, size)))
            return be.total(be.xp.reshape(sums[:, -1], (places.shape[0], -1)))

        return self.weight * sum(within(*stretch) for stretch in self.stretches)
