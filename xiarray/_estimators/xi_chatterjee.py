"""Chatterjee's coefficient."""

from typing import Any

from .._backend import Array
from .._inputs.pairs import read_pair
from .._inputs.types import Dimensions, NanPolicy, Seed, Ties
from .._plans import chatterjee
from .._run.columnwise import takes_frames
from .._run.evaluate import evaluate


@takes_frames
def xi_chatterjee(
    x: Any,
    y: Any,
    *,
    axis: int | None = 0,
    dim: Dimensions | None = None,
    categorical: bool | None = None,
    nominal: bool | None = None,
    ties: Ties = "average",
    rng: Seed | None = None,
    normalize: bool = False,
    nan_policy: NanPolicy = "propagate",
    keepdims: bool = False,
) -> Array:
    """Measure how far `y` is a function of `x` by Chatterjee's rank correlation, (1.1).

    It sorts the rows by `x` and sums how far the rank of `y` jumps from each to the next. It is
    the cheapest estimator and needs no bandwidth, but it is noisy, and can be negative.
    For a nominal `y` it counts the changes of class. The other options are those of `xi_plus`.

    Parameters
    ----------
    ties
        How to order tied `x`. `"average"` gives the exact mean over all orders, and for labels
        with no order also over the orders of the labels. `"random"` draws one order of the
        rows. `"stable"` keeps the row order, as SciPy does, which misleads on sorted data.
    rng : int | generator | key
        For `ties="random"`: a seed, a NumPy `Generator`, or a key or generator of the data's
        library.
    normalize
        Divide by the value at `x = y`, so that a perfect relation gives 1 in small samples too.

    Examples
    --------
    >>> x = np.linspace(0, 20, 200)
    >>> print(f"{xa.xi_chatterjee(x, np.sin(x)):.2f} {xa.xi_chatterjee(np.sin(x), x):.2f}")
    0.91 -0.03
    """
    pair = read_pair(
        x,
        y,
        axis=axis,
        categorical=categorical,
        nominal=nominal,
        nan_policy=nan_policy,
        keepdims=keepdims,
    )
    plan = chatterjee.estimate(pair, ties=ties, rng=rng, normalize=normalize)
    if not normalize:
        chatterjee.warn_if_small_classes(pair)
    return evaluate(pair, plan)[0]
