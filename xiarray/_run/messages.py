"""The warning that each of the core's flags becomes."""

from collections.abc import Sequence

from .._backend import Array, Backend
from .._core.base.status import FATAL, Flag
from .._inputs.warnings import (
    AssumptionWarning,
    ConstantInputWarning,
    UndefinedResultWarning,
    XiarrayWarning,
    listed,
    warn,
)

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
        "another. If each value has an effect of its own, pass `categorical=True`. If you know "
        "which rows belong together, pass `groups=`."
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


def report(be: Backend, code: Array, watched: Sequence[Flag] = ()) -> None:
    """Warn of each flag in the samples' status codes. Those `watched` are read on any library."""
    if be.warns and be.loops.maybe(code):
        watched = list(Flag)
    elif (
        be.warns
        or not (be.can_read and watched)
        or be.loops.holds_nowhere(code & sum(watched) != 0)
    ):
        return
    for flag in watched:
        if bool(be.xp.any(code & flag.value != 0)):
            warn_of(flag)


def warn_of(flag: Flag) -> None:
    warn(MESSAGES[flag], _category(flag))


def report_columns(flag: Flag, titles: Sequence[str]) -> None:
    """Warn of a flag that these columns of a table have, if any."""
    if titles:
        warn(f"{MESSAGES[flag]} This concerns {listed(titles)}.", _category(flag))


def _category(flag: Flag) -> type[XiarrayWarning]:
    if flag is Flag.CONSTANT_Y:
        return ConstantInputWarning
    gives_nan = flag & FATAL or flag in (Flag.NO_PVALUE, Flag.NO_SUBSAMPLES)
    return UndefinedResultWarning if gives_nan else AssumptionWarning
