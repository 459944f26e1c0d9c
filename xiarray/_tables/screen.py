"""Many columns against one, with control of the false discovery rate."""

import math
from typing import Any, NamedTuple

from .._backend import Array, Backend, HashablePartial
from .._data.columns import class_count
from .._data.containers import read_annotated
from .._data.groups import find_groups
from .._data.labels import Labels, Tidy, prints_as_table
from .._data.options import NanPolicy, TableTestName, check_number
from .._data.warnings import AssumptionWarning, public, warn
from .._inference.independence import check_own_test
from .._inference.pvalues import benjamini_hochberg
from .._run.whole_call import handed_over
from .blocks import Job, read_job
from .spread import AllPairs


@prints_as_table
class ScreenResult(NamedTuple):
    """The outcome of `screen`, with one entry for each column of the table."""

    statistic: Any
    pvalue: Any
    qvalue: Any
    selected: Any

    def to_frame(self) -> Any:
        """A row for each column, in a frame of the input's library, or else of pandas."""
        return self._tidy().frame()

    def _tidy(self) -> Tidy:
        return Tidy.of(self._asdict(), "column")


@public
@handed_over
def screen(
    x: Any,
    y: Any,
    *,
    given: Any = None,
    groups: Any = None,
    statistic: TableTestName = "xi_plus",
    fdr: float = 0.05,
    nan_policy: NanPolicy = "omit",
    layer: str | None = None,
    progress: bool | None = None,
    log: bool = False,
    **options: Any,
) -> ScreenResult:
    """Test each column of a table against one column, and select by Benjamini and Hochberg.

    Either argument may be the table: `x` is always the predictor. A column whose result is NaN,
    such as a constant one, is not selected and does not count among the tests. If the table is an
    AnnData, the other argument and `given` may name its variables or columns of its `obs`.

    Parameters
    ----------
    x : array_like | frame
        The predictors, as in `pairwise`, or one predictor.
    y : array_like | frame
        One response, or a table of them.
    given : array_like | frame
        Variables to condition on, such as a batch or an age. The test is then `conditional_test`,
        with the single column as its `y`. Its regression is done once for all the columns that have
        no missing values.
    groups : array_like | str
        One label for each row, such as its donor, as in `independence_test` or `serial_test`. It
        may name an index level, a column of an AnnData's `obs`, or a column of a frame, which is
        then taken out of it. A warning says if the groups are too few to select anything.
    statistic
        As in `independence_test`. Here `"xi_plus"` defaults to `rank_x=True`. For time series,
        `"serial"` is `serial_test`, and takes one lag as `lags`.
    fdr
        The false discovery rate to control.
    nan_policy
        `"omit"` drops missing rows column by column.
    layer
        The layer of an AnnData to read, as in `pairwise`.
    progress
        Whether to show a bar, as in `pairwise`.
    log
        Give the natural logarithms of the p-values and q-values, which do not underflow.
    **options
        Passed to `independence_test`. `categorical` may list columns, as in `pairwise`.

    Returns
    -------
    ScreenResult
        `(statistic, pvalue, qvalue, selected)` in column order; `selected` is a boolean mask.
        For a pandas table each is a `Series`; for Polars, a frame of the names and the values.
        It prints as one table, which `to_frame()` gives too.

    Examples
    --------
    >>> table = np.random.default_rng(0).normal(size=(300, 50))
    >>> result = xa.screen(table, table[:, 3] ** 2 + table[:, 7], fdr=0.001)
    >>> np.flatnonzero(result.selected).tolist()
    [3, 7]
    """
    fdr = check_number("fdr", fdr, 0, 1, closed=True)
    if given is not None or (groups is not None and statistic != "serial"):
        argument = "groups" if given is None else "given"
        check_own_test(argument, {"statistic": statistic, **options}, "xi_plus")
    x, y, given = read_annotated(layer, x=x, y=y, given=given)
    groups, (x, y) = find_groups(groups, {"x": x, "y": y})
    job = read_job(statistic, "test", nan_policy, options, log)
    be, values, pvalues, labels = screened(x, y, job, progress, given, groups)
    with be.quiet():
        qvalues = be.loops.call(HashablePartial.of(benjamini_hochberg, log=job.log), pvalues)
    qvalues = be.xp.astype(qvalues, pvalues.dtype)
    level = (math.log(fdr) if fdr else -math.inf) if job.log else fdr
    result = ScreenResult(values, pvalues, qvalues, qvalues <= level)
    if groups is not None and be.inspects_data and not be.loops.may_hold(result.selected):
        _warn_if_too_few(class_count(be, groups), int(be.count(~be.xp.isnan(pvalues))[0]), fdr)
    return result if labels is None else ScreenResult(*map(labels.vector, result, result._fields))


def _warn_if_too_few(groups: int, tests: int, fdr: float) -> None:
    """The least p-value is about the tail of chi²(1) at `groups` - 1, which a perfect fit gives."""
    least = max(math.erfc(math.sqrt((groups - 1) / 2)), 2.0 ** (1 - groups))
    if least * tests > fdr:
        warn(
            f"Nothing was selected, and the `groups` are too few to expect otherwise: {groups} of "
            f"them allow no p-value under about {least:.1g}, and one column of {tests:,} needs "
            f"{fdr / tests:.1g}. More rows do not help. Test fewer columns, or add groups.",
            AssumptionWarning,
        )


def screened(
    x: Any,
    y: Any,
    job: Job,
    progress: bool | None,
    given: Any = None,
    groups: Any = None,
    swap: bool = False,
) -> tuple[Backend, Array, Array, Labels | None]:
    """The backend, the statistics, the p-values, and the table's labels. `swap` predicts `x`."""
    if y is None:
        raise TypeError(
            "`y` must be a column or a table; got None. Use `pairwise_test` for all pairs."
        )
    pairs = AllPairs(x, y, given, groups)
    rows, columns = pairs.x, pairs.y
    if rows.width > 1 and columns.width > 1:
        raise ValueError(
            f"One of `x` and `y` must be a single column; they have {rows.width} and "
            f"{columns.width}. Use `pairwise_test` for all pairs."
        )
    be, results = pairs.score(job, progress, swap)
    values, pvalues = (be.xp.reshape(a, (-1,)) for a in (results.statistic, results.pvalue))
    return be, values, pvalues, (columns if columns.width > 1 or rows.is_column else rows).labels
