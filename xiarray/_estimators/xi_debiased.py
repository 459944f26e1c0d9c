"""The low-bias estimator."""

from typing import Any

from .._backend import Array
from .._inputs.groups import with_groups
from .._inputs.pairs import read_pair
from .._inputs.types import Dimensions, Method, NanPolicy
from .._plans import debiased
from .._run.columnwise import takes_frames
from .._run.evaluate import evaluate


@takes_frames
def xi_debiased(
    x: Any,
    y: Any,
    *,
    axis: int | None = 0,
    dim: Dimensions | None = None,
    categorical: bool | None = None,
    nominal: bool | None = None,
    feature_axis: int | None = None,
    method: Method = "auto",
    adaptive: bool = True,
    groups: Any = None,
    nan_policy: NanPolicy = "propagate",
    keepdims: bool = False,
    progress: bool | None = None,
) -> Array:
    """Estimate the population value of xi_plus with little bias.

    Each row's response is predicted from its neighbours in the ranks of `x`, without the row
    itself, and the loss is compared with that of ignoring `x`. This is the estimator to report.
    Monotone transforms of either variable do not change it, and it can be slightly negative.

    Classes of one row are left out; if all are, the result is NaN. The other options are those of
    `xi_plus`; here `method="binned"` is within 2e-4. Dask columns and shards adapt on a subsample
    of two million rows.

    Parameters
    ----------
    adaptive
        With one numeric predictor, fit the estimate to the rows. It narrows the bandwidth if they
        clearly show finer structure than a design would make. Rows that repeat each other, as
        after a bootstrap or a join, do not predict each other; but whole numbers with 8 or more
        rows to a value are codes. A warning says which reading was taken. `False` is the plain
        formula, which vector predictors always take. It is too low wherever `y` changes quickly,
        and too high on repeated rows.
    groups : array_like
        One label for each row, such as its patient. Only rows with different labels need then be
        independent. No row is predicted from its own group, which would pass for dependence. The
        sums are then exact and take near-linear time, whatever the `method`.

    Examples
    --------
    >>> x, y = xa.simulate.bivariate_normal(0.8)(np.random.default_rng(0), (5000,))
    >>> print(f"{xa.xi_debiased(x, y):.2f} against {xa.theory.gaussian_xi(0.8):.2f}")
    0.42 against 0.42
    >>> wave = np.sin(40 * x)
    >>> print(f"{xa.xi_debiased(x, wave):.1f}, not {xa.xi_debiased(x, wave, adaptive=False):.1f}")
    1.0, not 0.2
    """
    pair = read_pair(
        x,
        y,
        axis=axis,
        feature_axis=feature_axis,
        categorical=categorical,
        nominal=nominal,
        nan_policy=nan_policy,
        keepdims=keepdims,
        in_chunks=method == "binned" and groups is None,
    )
    pair = with_groups(pair, groups)
    return evaluate(pair, debiased.estimate(pair, method=method, adaptive=adaptive), progress)[0]
