"""The form of classes, and of Chatterjee's coefficient, from counts of rows in each run of x."""

import math
from typing import Literal, NamedTuple, Self

from ..._backend import Array, Backend
from ..base.ranks import Runs
from ..base.sample import Sample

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
        number, _, _, inverse = Runs.of(be, sample, begins)
        runs = int(number[0, -1]) + 1
        inverse = inverse[:, :runs]
        if adjacency == "none":
            return cls(number, inverse, 2 * inverse)
        if adjacency == "any":
            alone, within = (1 - inverse) * inverse / runs, 2 * (1 - inverse / runs) * inverse
            return cls(number, alone, within, shared=inverse / math.sqrt(runs))
        ends = be.to_real(be.arange(runs) == 0) + be.to_real(be.arange(runs) == runs - 1)
        across = be.xp.concat([be.lagged(inverse) * inverse, 0 * inverse[:, :1]], axis=-1)
        within = 2 * inverse if runs < number.shape[-1] else None
        return cls(number, ends * inverse / 2, within, across)

    @property
    def cost(self) -> float:
        """As in `QuadraticForm`: the sorts that NumPy needs, but for the one that ties need."""
        return 1 if self.across is None else 2

    def prefix_sums(self, be: Backend, positions: Array) -> Array:
        """As in `QuadraticForm`."""
        number, alone, within, across, shared = self
        sums = be.numerics.running_pair_sums(positions, number, alone, within, across)
        sums -= (be.arange(positions.shape[-1], be.real) + 1) ** 2 / number.shape[-1]
        if shared is None:
            return sums
        return sums + be.cumsum(be.take(shared, be.take(number, positions))) ** 2
