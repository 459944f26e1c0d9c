"""Descriptions of work: which core function to call, with which options, at what cost."""

from typing import Any, NamedTuple

from .._backend import Arrays, HashablePartial
from .._core.base.status import Flag


class Work(NamedTuple):
    """What the core's long loops will report for one sample."""

    unit: str
    amount: int


class Plan(NamedTuple):
    """A core function `core(be, sample, *extras)`, with what it needs to run on a batch."""

    core: HashablePartial
    cost: int  # Elements of one scratch array for one sample. Tiles are never cut smaller.
    extras: Arrays = ()  # Arrays that broadcast with the batch and have one more axis.
    seed: Any = None  # If set, passed to `core` by name.
    # What the first results are when `x` is constant; the others are then 0. `None`: the core
    # handles all degenerate data.
    if_constant: tuple[float, ...] | None = ()
    tested: tuple[int, int | None] = (0, None)  # Which predictors are `x`.
    # For permutation tests: `invariants(be, sample)` gives, once, extras that all of them share.
    invariants: HashablePartial | None = None
    # `prepare(be, sample, *extras)` prepares one complete x for many responses or permutations.
    prepare: HashablePartial | None = None
    # `revise(be, values, x, y)` turns the values of those forms into the statistic, if they differ.
    revise: HashablePartial | None = None
    interpolates: bool = False  # Whether it takes the lattice.
    is_dense: bool = False  # Whether it takes the dense engine, whose sums do not cancel.
    work: Work | None = None
    in_chunks: bool = False  # Whether the rows of its one sample stay on their workers.
    smooth: bool = False  # Whether it has a derivative in numeric predictors.
    in_float64: bool = False  # Whether to leave JAX's 32-bit mode for it.
    watched: tuple[Flag, ...] = ()  # Flags that are worth a wait for a device.


class RankedPairs(NamedTuple):
    """Core functions for a table's complete columns, which prepare each one only once."""

    predictors: HashablePartial  # Both take a block of columns.
    responses: HashablePartial
    all_pairs: HashablePartial  # From their two results, the statistic (and p-value) of every pair.
