"""Every column as a predictor of every column."""

from typing import Any

from .._backend import Array
from .._data.containers import read_annotated
from .._data.options import EstimateName, NanPolicy, TableTestName, check_flag
from .._data.warnings import public
from .._inference.independence import check_own_test
from .._run.whole_call import handed_over
from .blocks import read_job
from .loop import PairwiseResult
from .spread import AllPairs


@public
@handed_over
def pairwise(
    x: Any,
    y: Any = None,
    *,
    statistic: EstimateName = "chatterjee",
    symmetric: bool = False,
    nan_policy: NanPolicy = "omit",
    layer: str | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Any:
    """Compute a coefficient with each column of `x` as predictor of each column of `y`.

    A column that is constant or has under two values gets NaN, as predictor and as response.
    So does one of identifiers, or one that cannot be read. A warning names each.

    Parameters
    ----------
    x : array_like | frame
        The predictors. Rows are observations. An array, a SciPy sparse array, a data frame, an
        AnnData or an h5py data set. The columns of a Dask array or frame are shared among its
        workers.
    y : array_like | frame
        The responses, in any of those forms. By default `x`. If one argument is an AnnData, the
        other may name its variables or columns of its `obs`.
    statistic
        `"chatterjee"`, `"xi_plus"` or `"debiased"`.
    symmetric
        Give the larger of the two directions, or the one that is defined.
    nan_policy
        `"omit"` drops missing rows pair by pair.
    layer
        The layer of an AnnData to read, in the place of its `X`.
    progress
        Whether to show a bar. By default one appears on long work in a terminal or notebook.
    **options
        Passed to the estimator. Here `"xi_plus"` defaults to `rank_x=True`, and `categorical` may
        list the columns that are classes, as predictors and as responses.

    Returns
    -------
    array | frame
        Entry `[i, j]` has column i as predictor and column j as response. A frame with no index
        names its rows in a first column, `predictor`.

    Examples
    --------
    >>> import pandas as pd
    >>> t = np.linspace(0, 20, 500)
    >>> xa.pairwise(pd.DataFrame({"t": t, "wave": np.sin(t)})).round(1)
    response     t  wave
    predictor
    t          1.0   1.0
    wave       0.1   1.0
    """
    x, y = read_annotated(layer, x=x, y=y)
    pairs, job = AllPairs(x, y), read_job(statistic, "estimate", nan_policy, options)
    check_flag("symmetric", symmetric)
    be, values = pairs.score(job, progress)
    if symmetric:
        other = (values if y is None else pairs.score(job, progress, swap=True)[1]).T
        values = be.xp.where(be.xp.isnan(values) | (other > values), other, values)
    return _labelled(values, pairs)


@public
@handed_over
def pairwise_test(
    x: Any,
    y: Any = None,
    *,
    groups: Any = None,
    statistic: TableTestName = "chatterjee",
    nan_policy: NanPolicy = "omit",
    layer: str | None = None,
    progress: bool | None = None,
    log: bool = False,
    **options: Any,
) -> PairwiseResult:
    """Test each column of `x` against each column of `y` for independence.

    `statistic`, `log` and `options` are those of `independence_test`, `groups` is as in `screen`,
    and the rest is as in `pairwise`. For time series, `statistic="serial"` is `serial_test`, and
    takes one lag as `lags`. The p-values are not adjusted for the number of tests.

    Returns
    -------
    PairwiseResult
        `(statistic, pvalue, n)`, each laid out like the result of `pairwise`. It prints as a table
        with a row for each pair, which `to_frame()` gives too.

    Examples
    --------
    >>> a, b = np.random.default_rng(0).normal(size=(2, 200))
    >>> result = xa.pairwise_test(np.column_stack([a, b]), np.cos(3 * a))
    >>> (result.pvalue < 0.001).tolist()
    [[True], [False]]
    """
    if groups is not None and statistic != "serial":
        check_own_test("groups", {"statistic": statistic, **options}, "chatterjee")
    x, y = read_annotated(layer, x=x, y=y)
    pairs, job = AllPairs(x, y, None, groups), read_job(statistic, "test", nan_policy, options, log)
    return PairwiseResult(*(_labelled(result, pairs) for result in pairs.score(job, progress)[1]))


def _labelled(values: Array, pairs: AllPairs) -> Any:
    labels = pairs.x.labels or pairs.y.labels
    return values if labels is None else labels.matrix(values, pairs.x.names, pairs.y.names)
