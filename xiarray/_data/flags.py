"""What can go wrong with a sample. Array code records it as a flag, which becomes a warning."""

import enum
import functools
import operator
from collections.abc import Sequence

from .._backend import Array, Backend
from .warnings import AssumptionWarning, ConstantInputWarning, UndefinedResultWarning, warn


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


# The rows could have been read in two ways, and the estimate took this one.
READINGS = Flag.READ_AS_REPEATS, Flag.READ_AS_CODES, Flag.READ_AS_DESIGN, Flag.READ_AS_CYCLE

# These are about a predictor, so a table can name its column.
ABOUT_X = Flag.INFINITE_X, Flag.NARROW_BANDWIDTH, Flag.HEAVY_TAILS, Flag.ALL_ALONE, *READINGS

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


MESSAGES = {
    Flag.CONSTANT_Y: (
        "The result is NaN where `y` is constant or fewer than 2 complete pairs are left."
    ),
    Flag.INFINITE_X: (
        "The result is NaN where `x` is infinite, since a kernel needs distances. "
        "Use `rank_x=True` to smooth over ranks."
    ),
    Flag.NARROW_BANDWIDTH: (
        "The result is NaN where `x` over `bandwidth` overflows. Use a wider bandwidth."
    ),
    Flag.HEAVY_TAILS: (
        "`x` is so heavy-tailed that Silverman's bandwidth is over twice its interquartile range, "
        "which hides most dependence. Use `rank_x=True` to smooth over ranks."
    ),
    Flag.TOO_WIDE: (
        "The result is NaN where the sums would exceed the limit on work, since the "
        "bandwidth is very narrow or the classes are very many. Use another `method`, or lift the "
        "limit with `xiarray.config(max_pairs=None)`."
    ),
    Flag.TOO_WIDE_FOR_CHUNKS: (
        "The result is NaN, since the rows lie in chunks, and `x` spans many thousands of "
        "bandwidths or has over 32,768 classes, or `y` has over 4,096. Use `rank_x=True` or a "
        "wider bandwidth, or gather the rows."
    ),
    Flag.NO_NORMALIZER: (
        "The result is NaN where only 2 pairs are left, or each row has its own class of `y`, "
        "since a perfect relation then gives 0."
    ),
    Flag.ALL_ALONE: (
        "The result is NaN where every class has one row, or rows of only one of the `groups`, "
        "since no row then has a neighbour."
    ),
    Flag.DETERMINED: (
        "The result is NaN where `y` is a function of `given`: nothing is left to explain."
    ),
    Flag.INFINITE_POINT: (
        "The result is NaN where a predictor is infinite, since neighbours need distances. "
        "Replace the predictors by their ranks."
    ),
    Flag.FEW_NEIGHBOURS: (
        "The result is NaN where no more than `n_neighbors` complete rows are left."
    ),
    Flag.NO_PVALUE: "The p-value is NaN where under 4 complete rows are left.",
    Flag.NO_SUBSAMPLES: (
        "The interval is NaN where `y` is constant in nearly all subsamples of sqrt(n) rows."
    ),
    Flag.REPEATED_ROWS: (
        "There are far more repeated rows than chance allows, as after a bootstrap or a join, or "
        "rows that share `x` and are alike in `y`. They look like dependence, even in noise. "
        "Unless each is a new observation, drop the duplicates first, or give them one label in "
        "`groups`."
    ),
    Flag.SATURATED: (
        "The regression on `given` uses most of the degrees of freedom, so the test has little "
        "power, and its level is less sure. Give fewer columns or classes, or more rows."
    ),
    Flag.MISFIT: (
        "The regression has missed a pattern in `given` that both `x` and `y` follow, so a small "
        "p-value may be false. Add a column to `given` that captures it, such as a sum of its "
        "columns or the phase of a cycle, or give fewer columns. This check errs on the side of "
        "warning."
    ),
    Flag.FIXED_BY_GIVEN: (
        "`given` fixes a column of `x` or `y`, so nothing is left of it to test. If `given` names "
        "the subject that each row comes from, pass it as `groups` instead."
    ),
    Flag.ONE_GROUP: "The result is NaN where all complete rows have the same label in `groups`.",
    Flag.FEW_GROUPS: (
        "With under 6 `groups`, no p-value can be under 0.05, however strong the dependence. More "
        "rows do not help; it takes more groups."
    ),
    Flag.FLAT_SERIES: (
        "`x` or `y` is constant within each series, or the same in all, so nothing is left to "
        "test. To compare the series with each other, use `independence_test` with `groups`."
    ),
    Flag.OWN_WEIGHT: (
        "Each row's own weight swamps that of its neighbours, as with many coordinates or a narrow "
        "bandwidth. Even noise then has a high xi_plus, and its test has little power. Use "
        "`xi_debiased` or `codec`, which leave the own row out, or a wider `bandwidth`."
    ),
    Flag.NEAR_COPIES: (
        "`given` all but fixes both `x` and `y`, so their ranks say little else, and a small "
        "p-value may be false. Subtract from each what `given` predicts, and test what is left."
    ),
    Flag.READ_AS_REPEATS: (
        "Rows that share a value of `x` are far more alike than those at the next values. They "
        "were read as repeated rows, as after a bootstrap or a join, so none was predicted from "
        "another. If each value has an effect of its own, pass `categorical=True`, or make that "
        "column one of classes. If you know which rows belong together, pass `groups=`."
    ),
    Flag.READ_AS_CODES: (
        "Rows that share a value of `x` are far more alike than those at the next values. Its "
        "values were read as codes, each with an effect of its own; `categorical=True` says "
        "so. If they are repeated rows, as after a join, pass `x` as `groups=` too."
    ),
    Flag.READ_AS_DESIGN: (
        "`x` is evenly spaced, and `y` comes back to the same values every few rows. That was read "
        "as the pattern of a design, such as a lattice, and not as dependence. If `x` is a clock "
        "and `y` has a fast cycle, pass `x` as whole numbers, such as its ranks."
    ),
    Flag.READ_AS_CYCLE: (
        "`x` is evenly spaced, and `y` comes back to the same values every few rows. That was read "
        "as a fast cycle in `x`; whole numbers, such as its ranks, would say so. If the rows are a "
        "design, such as a lattice, pass `adaptive=False`."
    ),
    Flag.NEARLY_CONSTANT: (
        "A column is nearly constant: its values differ only in their last digits, so the result "
        "may describe rounding errors. If the differences are real, subtract the common part."
    ),
}


def raised(be: Backend, flags: Array | None) -> list[Flag]:
    """The flags that any sample has, as far as they can be read."""
    if flags is None or not be.is_eager or be.loops.holds_nowhere(flags != 0):
        return []
    return [flag for flag in Flag if not be.loops.holds_nowhere(flags & flag.value != 0)]


def report(be: Backend, flags: Array | None) -> None:
    """Warn of each."""
    for flag in raised(be, flags):
        warn_of(flag)


def warn_of(flag: Flag, columns: Sequence[str] = ()) -> None:
    """In a table, `columns` has the titles of those that it concerns."""
    gives_nan = flag & FATAL or flag in (Flag.NO_PVALUE, Flag.NO_SUBSAMPLES)
    category = UndefinedResultWarning if gives_nan else AssumptionWarning
    is_constant = flag is Flag.CONSTANT_Y
    warn(MESSAGES[flag], ConstantInputWarning if is_constant else category, flag, columns)
