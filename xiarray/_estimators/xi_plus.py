"""The paper's estimator."""

from typing import Any

from .._backend import Array
from .._inputs.pairs import read_pair
from .._inputs.types import Bandwidth, Dimensions, Kernel, Method, NanPolicy
from .._plans import smoothed
from .._run.columnwise import takes_frames
from .._run.evaluate import evaluate


@takes_frames
def xi_plus(
    x: Any,
    y: Any,
    *,
    axis: int | None = 0,
    dim: Dimensions | None = None,
    categorical: bool | None = None,
    nominal: bool | None = None,
    kernel: Kernel = "gaussian",
    bandwidth: Bandwidth = "silverman",
    rank_x: bool = False,
    feature_axis: int | None = None,
    method: Method = "auto",
    nan_policy: NanPolicy = "propagate",
    keepdims: bool = False,
    progress: bool | None = None,
) -> Array:
    """Measure how far `y` is a function of `x`, from 0 (independent) to 1, by Yin's estimator.

    It compares the distribution of `y` near each `x` with that of all `y`: equation (3.1) for
    classes and (3.2) for numbers. It varies little, which suits tests and rankings, but
    smoothing pulls strong dependence down. For the size of the dependence use `xi_debiased`.

    Parameters
    ----------
    x : array_like | frame
        The predictor. Each column of a data frame is a sample.
    y : array_like | frame
        The response. The two broadcast, and a 1-d one pairs with every slice of the other.
    axis
        The axis of the observations, counted without `feature_axis`. `None` flattens.
    dim : str | list
        For xarray input, the dimension of the observations, or several. The arguments broadcast
        by name, and the result is labelled.
    categorical
        Whether each distinct value of `x` is a class. By default booleans, strings and
        categorical columns are classes, and everything else is numbers.
    nominal
        Whether each distinct value of `y` is a class with no order. By default three or more
        unordered labels are, and `False` refuses those. The result is then the share of the
        variance of the class indicators that `x` explains.
    kernel : str | function
        `"gaussian"`, `"epanechnikov"`, `"triangular"`, `"biweight"`, or a function that maps an
        array of distances, in bandwidths, to weights.
    bandwidth : str | float | array
        `"silverman"` for 1.06 sd(x) n^(-1/5); or a positive number in the units of `x`; or an
        array with one for each sample, or with a last axis of one for each coordinate.
    rank_x
        Smooth over the mid-ranks of `x` divided by n. Outliers and monotone transforms then
        have no effect.
    feature_axis
        The axis of `x` that holds the coordinates of a vector predictor. `y` lacks it.
    method
        `"exact"` visits all n² pairs, and has derivatives in `x` and `bandwidth`. `"fast"` takes
        near-linear time and is within 1e-8 of it in float64; it needs the Gaussian kernel and
        one numeric coordinate, with any classes beside it. `"auto"` takes the cheaper. `"binned"`
        is within 1e-5, and takes up to two numeric coordinates, with any classes beside them; on a
        CPU without Numba it is also the quickest in a large sample. Classes alone always take
        O(n log n). Under `"binned"`, two Dask columns, or JAX arrays sharded along the rows, are
        read where they lie.
    nan_policy
        For a sample with missing values: `"propagate"` gives NaN, `"omit"` drops those pairs,
        and `"raise"` refuses them.
    keepdims
        Keep `axis`, with length 1.
    progress
        Whether to show a bar on O(n²) work. By default one appears on long work in a terminal
        or notebook. JAX shows none.

    Returns
    -------
    array
        One value for each sample, in the library and on the device of the input. It is 0 for a
        constant `x` and NaN for a constant `y`.

    Examples
    --------
    >>> x = np.linspace(-1, 1, 200)
    >>> print(f"{xa.xi_plus(x, x**2):.2f} {xa.xi_plus(x**2, x):.2f}")
    0.39 0.15
    >>> print(f"{xa.xi_plus(['a', 'a', 'b', 'b'], [1, 2, 3, 4]):.2f}")
    0.60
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
        in_chunks=method == "binned",
    )
    plan = smoothed.estimate(pair, kernel=kernel, bandwidth=bandwidth, rank_x=rank_x, method=method)
    return evaluate(pair, plan, progress)[0]
