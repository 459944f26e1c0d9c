"""What a core function returns: values, and flags on the samples that are in trouble."""

from __future__ import annotations

import enum
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple, TypeAlias

from .._backend import Array, Arrays


class Flag(enum.Enum):
    CONSTANT_Y = enum.auto()
    INFINITE_X = enum.auto()
    NARROW_BANDWIDTH = enum.auto()
    HEAVY_TAILS = enum.auto()
    TOO_WIDE = enum.auto()
    TOO_WIDE_FOR_CHUNKS = enum.auto()
    NO_NORMALIZER = enum.auto()
    ALL_ALONE = enum.auto()
    DETERMINED = enum.auto()
    INFINITE_POINT = enum.auto()
    FEW_NEIGHBOURS = enum.auto()
    NO_PVALUE = enum.auto()
    NO_SUBSAMPLES = enum.auto()
    REPEATED_ROWS = enum.auto()
    SATURATED = enum.auto()
    MISFIT = enum.auto()


# These leave the values as they are. Under any other flag a sample's values mean nothing.
ADVISORY = frozenset(
    {
        Flag.HEAVY_TAILS,
        Flag.NO_PVALUE,
        Flag.NO_SUBSAMPLES,
        Flag.REPEATED_ROWS,
        Flag.SATURATED,
        Flag.MISFIT,
    }
)

# For each flag, a (samples, 1) mask of where it holds.
Flags: TypeAlias = Mapping[Flag, Array]


class Outcome(NamedTuple):
    values: Arrays
    flags: Flags = MappingProxyType({})


def merged(*groups: Flags) -> Flags:
    flags: dict[Flag, Array] = {}
    for group in groups:
        for flag, mask in group.items():
            flags[flag] = flags[flag] | mask if flag in flags else mask
    return flags
