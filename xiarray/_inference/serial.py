"""The public test for time series."""

import math
from collections.abc import Iterable
from typing import Any

from .._inputs.columns import missing_mask
from .._inputs.groups import find_groups, with_groups
from .._inputs.options import as_entries, check_flag, check_integer
from .._inputs.pairs import Pair, read_pair
from .._inputs.spacing import check_spacing
from .._inputs.types import Dimensions
from .._inputs.warnings import UndefinedResultWarning, leaving_out, public
from .._plans import features
from .._run.columnwise import takes_frames
from .._run.evaluate import evaluate
from .independence import IndependenceResult, on_scale


@public
def serial_test(
    x: Any,
    y: Any = None,
    *,
    lags: int | Iterable[int] | None = None,
    groups: Any = None,
    axis: int = 0,
    dim: Dimensions | None = None,
    categorical: bool | None = None,
    nominal: bool | None = None,
    log: bool = False,
) -> IndependenceResult:
    """Test whether two time series are independent, or whether one depends on its own past.

    Each series may be autocorrelated, or a random walk, and may hold ties or labels. A trend or a
    calendar cycle that both share counts as dependence, so remove those first.

    The rows must be evenly spaced. A missing value is an error, or under `jit` gives NaN. A long
    jump in an index of times is an error too; weekends and months of unequal length pass. In a
    batch, a series with no value at all gets NaN.

    Parameters
    ----------
    x : array_like | frame
        The series that comes first. Each column of a data frame is one.
    y : array_like | frame
        The series that follows; the two broadcast. Without it, `x` is tested against its own past,
        and the null hypothesis is that its rows are independent draws.
    lags : int | sequence of int
        `y[t]` is paired with `x[t - lag]`. By default 0, or with no `y`, 1. A sequence gives the
        results a last axis; multiply the least p-value by its length to judge them together.
    groups : array_like | str
        For stacked series: a label for each row, or the name of a column or an index level. Each
        group is one series, with its rows in time order. The test then looks for a dependence
        within series that they have in common, and needs 6 of them to reject.
    axis
        The axis of time.
    dim : str
        For xarray input, the dimension of time.
    categorical
        Whether each distinct value of `x` is a class, as in `xi_plus`.
    nominal
        Whether the values of `y` are classes with no order, as in `xi_plus`.
    log
        Give the natural logarithm of the p-value, which does not underflow.

    Returns
    -------
    IndependenceResult
        `(statistic, pvalue)`. The statistic counts standard deviations above its null mean.

    Examples
    --------
    >>> x, y = np.random.default_rng(1).normal(size=(2, 500)).cumsum(axis=1)
    >>> print(xa.serial_test(x, y).pvalue < 0.05)
    False
    >>> print(xa.serial_test(x, y + np.roll(x, 2), lags=range(4)).pvalue < 0.001)
    [False False  True False]
    """
    alone, log = y is None, check_flag("log", log)
    entries = read_lags(int(alone) if lags is None else lags, alone)
    many = isinstance(lags, Iterable) and getattr(lags, "ndim", 1) > 0
    # The default axis gives way to the dimension of a single named series.
    where: dict[str, Any] = {"dim": dim} | ({"axis": axis} if check_integer("axis", axis) else {})
    groups, (x, y) = find_groups(groups, {"x": x, "y": y})
    check_spacing({"x": x, "y": y}, groups, **where)

    def test(x: Any, y: Any, *, axis: int = 0) -> IndependenceResult:
        roles = {"categorical": categorical, "nominal": categorical if alone else nominal}
        with leaving_out(UndefinedResultWarning):  # Its advice is to drop rows.
            pair = with_groups(read_pair(x, y, axis=axis, **roles), groups)  # type: ignore[arg-type]
        _refuse_gaps(pair)
        plan = features.serial(pair, lags=entries if many else entries[0], alone=alone)
        score, log_p = evaluate(pair, plan)
        return IndependenceResult(score, on_scale(pair.backend, log_p, True, log))

    labelled: Any = takes_frames(test, **({"lag": entries} if many else {}))
    return labelled(x, x if alone else y, **where)


def _refuse_gaps(pair: Pair) -> None:
    """A series with no value at all, such as land on a map of the sea, has no gap."""
    be, xp = pair.backend, pair.backend.xp
    columns = {"x": pair.predictors[0], "y": pair.response, "groups": pair.groups}
    for name, column in columns.items():
        absent = column and missing_mask(be, column.values, column.missing)
        if column is None or absent is None or not be.is_concrete(absent):
            continue
        is_empty = xp.all(absent, axis=-1, keepdims=True) & (math.prod(pair.batch) > 1)
        if bool(xp.any(absent & ~is_empty)):
            title = column.title or f"`{name}`"
            raise ValueError(f"{title} has missing values. {features.MISSING_IN_SERIES}")


def read_lags(lags: Any, alone: bool) -> list[int]:
    entries = [check_integer("lags", lag) for lag in as_entries(lags, ())]
    if not entries or len(set(entries)) < len(entries):
        raise ValueError(f"`lags` must hold at least one lag, and each once; got {lags!r}.")
    if alone and min(entries) < 1:
        raise ValueError(f"With no `y`, `lags` must be positive; got {min(entries)}.")
    return entries
