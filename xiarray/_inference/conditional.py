"""The public test of conditional independence."""

from typing import Any

from .._inputs.groups import find_groups, with_groups
from .._inputs.options import check_flag
from .._inputs.pairs import read_conditional
from .._inputs.types import Categorical, Dimensions, NanPolicy
from .._inputs.warnings import public
from .._plans import features
from .._run.evaluate import evaluate
from .._run.row_order import warn_if_autocorrelated
from .independence import IndependenceResult, on_scale


@public
def conditional_test(
    x: Any,
    y: Any,
    *,
    given: Any,
    groups: Any = None,
    categorical: Categorical | None = None,
    nominal: bool | None = None,
    dim: Dimensions | None = None,
    nan_policy: NanPolicy = "propagate",
    log: bool = False,
) -> IndependenceResult:
    """Test whether `x` and `y` are independent once `given` is known.

    It regresses a few features of each on `given`, and tests whether what is left is related. It
    draws nothing, and takes near-linear time. The regression follows any thresholds or rules that
    show in `y`, so the p-value can change if `x` and `y` trade places. The rows must be independent
    draws, or come in `groups`.

    The level fails if both follow a pattern in `given` that the regression cannot, such as a fast
    wave or a wave along the sum of many columns. It warns where it sees that, where `given` all but
    fixes both, and where the regression uses most of the degrees of freedom. Fast oscillation
    between `x` and `y` is missed.

    Parameters
    ----------
    x : array_like | frame
        Shape (n,), of numbers or labels; or (n, p) or a data frame, for one test of all its
        columns. Batch with `jax.vmap`.
    y : array_like | frame
        In the same form.
    given : array_like | frame
        The variables to condition on, in the same form. `None` stands for none.
    groups : array_like
        One label for each row, such as its patient. Only rows with different labels need then be
        independent. It then misses effects that change sign with a class of `given`.
    categorical : bool | list
        True if `x` and all of `given` hold classes; or the columns of `given` that do, by name or
        position. By default booleans, strings and categorical columns are classes.
    nominal
        Whether the values of `y` are classes with no order, as in `xi_plus`.
    dim : str
        For xarray input, the dimension of the observations.
    nan_policy
        As in `xi_plus`. A row is missing if any of its entries is.
    log
        Give the natural logarithm of the p-value, which does not underflow.

    Returns
    -------
    IndependenceResult
        `(statistic, pvalue)`. The statistic counts standard deviations above its null mean; for
        the size of the dependence use `xi_conditional`. The p-value is 1 if nothing is left of `x`
        or of `y`.

    Examples
    --------
    >>> z, a, b = np.random.default_rng(0).normal(size=(3, 500))
    >>> x, y = z**2 + a, np.abs(z) + b
    >>> print(xa.independence_test(x, y).pvalue < 1e-6)
    True
    >>> print([bool(xa.conditional_test(x, w, given=z).pvalue < 0.01) for w in (y, y + a**2)])
    [False, True]
    """
    log = check_flag("log", log)
    groups, (x, y) = find_groups(groups, {"x": x, "y": y})
    pair, n_given, n_x = read_conditional(x, y, given, dim, nominal, nan_policy, categorical)
    pair = with_groups(pair, groups)
    plan = features.conditional(pair, n_given, n_x)
    warn_if_autocorrelated(pair, slice(*plan.tested))
    score, log_p = evaluate(pair, plan)
    return IndependenceResult(score, on_scale(pair.backend, log_p, True, log))
