"""What went wrong with each sample. The core records it, and the runner turns it into warnings."""

import enum
import functools
import operator

from ..._backend import Array, Backend


class Flag(enum.IntEnum):
    """One kind of trouble. Each is a bit of a sample's status code."""

    CONSTANT_Y = 1 << 0
    INFINITE_X = 1 << 1
    NARROW_BANDWIDTH = 1 << 2
    HEAVY_TAILS = 1 << 3
    TOO_WIDE = 1 << 4
    TOO_WIDE_FOR_CHUNKS = 1 << 5
    NO_NORMALIZER = 1 << 6
    ALL_ALONE = 1 << 7
    DETERMINED = 1 << 8
    INFINITE_POINT = 1 << 9
    FEW_NEIGHBOURS = 1 << 10
    NO_PVALUE = 1 << 11
    NO_SUBSAMPLES = 1 << 12
    REPEATED_ROWS = 1 << 13
    SATURATED = 1 << 14
    MISFIT = 1 << 15
    FIXED_BY_GIVEN = 1 << 16
    ONE_GROUP = 1 << 17
    FEW_GROUPS = 1 << 18
    FLAT_SERIES = 1 << 19
    OWN_WEIGHT = 1 << 20
    NEAR_COPIES = 1 << 21
    READ_AS_REPEATS = 1 << 22
    READ_AS_CODES = 1 << 23
    READ_AS_DESIGN = 1 << 24
    READ_AS_CYCLE = 1 << 25
    NEARLY_CONSTANT = 1 << 26


# The rows could have been read in two ways, and the estimate took this one. The bits are adjacent.
READINGS = Flag.READ_AS_REPEATS, Flag.READ_AS_CODES, Flag.READ_AS_DESIGN, Flag.READ_AS_CYCLE
# These leave the values as they are. Under any other flag a sample's results become NaN.
_ADVISORY = (
    Flag.HEAVY_TAILS
    | Flag.NO_PVALUE
    | Flag.NO_SUBSAMPLES
    | Flag.REPEATED_ROWS
    | Flag.SATURATED
    | Flag.MISFIT
    | Flag.FIXED_BY_GIVEN
    | Flag.FEW_GROUPS
    | Flag.FLAT_SERIES
    | Flag.OWN_WEIGHT
    | Flag.NEAR_COPIES
    | Flag.NEARLY_CONSTANT
    | sum(READINGS)
)
FATAL = sum(Flag) - _ADVISORY


class Status:
    """The flags of a chunk of samples.

    It travels with the `Sample` and is not returned, so no caller can drop it. A step of a compiled
    loop needs a status of its own, and must pass out its `code`; JAX raises an error otherwise.
    """

    def __init__(self) -> None:
        self._codes: list[Array] = []

    def flag(self, be: Backend, flag: Flag, where: Array) -> None:
        """Record `flag` for the samples of the (samples, 1) mask `where`."""
        self.add(be.to_index(where) * flag.value)

    def add(self, code: Array) -> None:
        """Record all the flags of another status's `code`."""
        self._codes.append(code)

    def code(self, be: Backend) -> Array:
        """Each sample's flags as the bits of one integer."""
        return functools.reduce(operator.or_, self._codes or [be.full((1, 1), 0, be.index)])


class CoordinateStatus(Status):
    """For the coordinates of a vector, each as a sample. A flag on one goes to the `whole`."""

    def __init__(self, whole: Status, width: int) -> None:
        self.whole, self.width = whole, width

    def flag(self, be: Backend, flag: Flag, where: Array) -> None:
        self.whole.flag(be, flag, be.xp.any(be.xp.reshape(where, (self.width, -1, 1)), axis=0))
