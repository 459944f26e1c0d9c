"""The test of independence, and the choice of its statistic and null distribution."""

from dataclasses import replace
from typing import Any

from .._data.groups import with_groups
from .._data.options import (
    Dimensions,
    NanPolicy,
    NullDistribution,
    Seed,
    TestName,
    check_choice,
    check_flag,
    check_integer,
    check_known,
)
from .._data.pairs import Pair, read_pair_and_options
from .._run.evaluate import Plan, evaluate
from .._run.labelled import takes_frames
from .grouped_test import grouped_test_plan
from .permutation import permutation_plan
from .pvalues import IndependenceResult, Tested, needs_float64
from .row_order import warn_if_autocorrelated
from .statistics import find_statistic


@takes_frames
def independence_test(
    x: Any,
    y: Any,
    *,
    statistic: TestName = "xi_plus",
    method: NullDistribution = "asymptotic",
    n_resamples: int = 9999,
    rng: Seed | None = None,
    groups: Any = None,
    axis: int | None = 0,
    dim: Dimensions | None = None,
    nan_policy: NanPolicy = "propagate",
    log: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> IndependenceResult:
    """Test whether `x` and `y` are independent.

    The rows must be independent draws, or come in `groups`. It warns if their order says otherwise.
    A time series needs `serial_test`.

    The default p-value holds its level on tied, sparse and rare data too, and repeats exactly.
    Where the statistic rests on few rows, it is a cautious bound, which draws from the permutation
    distribution then sharpen; JAX's array code keeps the bound. For a heavy-tailed `x` the test is
    weak: pass `rank_x=True`, or use the multiscale test.

    Parameters
    ----------
    x : array_like | frame
        The predictor, as in `xi_plus`.
    y : array_like | frame
        The response.
    statistic
        `"xi_plus"` is strongest against smooth dependence, and `"chatterjee"` against fast
        oscillation. `"multiscale"` combines `"xi_plus"` on ranks at six bandwidths, and is the
        safe choice when the shape is unknown; it reports the largest standardised value, or for
        classes `"xi_plus"` itself. `"general"` is `xi_general`, by permutation only.
    method
        The null distribution: `"asymptotic"`, which needs 4 rows, or `"permutation"`.
    n_resamples
        How many permutations. All the samples of a batch get the same ones.
    rng : int | generator | key
        For permutations and random ties: a seed, a NumPy `Generator`, or a key or generator of the
        data's library. Under `jit`, pass a key: anything else is fixed when the function is traced.
    groups : array_like
        One label for each row, such as its patient. Only rows with different labels need then be
        independent. The test is then that of `conditional_test` with nothing given, so `statistic`
        and `method` stay as they are. It misses fast oscillation, and needs 6 groups to reject.
    axis
        The axis of the observations, as in `xi_plus`.
    dim : str
        For xarray input, the dimension of the observations.
    nan_policy
        `"propagate"`, `"omit"` or `"raise"`, as in `xi_plus`.
    log
        Give the natural logarithm of the p-value, which does not underflow.
    progress
        Whether to show a bar on permutations and on O(n²) work, as in `xi_plus`.
    **options
        Passed to the estimator, such as `categorical` or `nominal`. It picks its own `method`.

    Returns
    -------
    IndependenceResult
        `(statistic, pvalue)`. A constant `x` has p-value 1. Without `log`, no p-value is below
        the smallest normal number of its type.

    Examples
    --------
    >>> x, noise = np.random.default_rng(1).normal(size=(2, 300))
    >>> statistic, pvalue = xa.independence_test(x, x * noise)
    >>> print(pvalue < 1e-4, xa.independence_test(x, noise).pvalue < 0.05)
    True False
    """
    chosen, _ = find_statistic(statistic, "permuted")
    check_known(options, (*chosen.test_options, "keepdims"), f"{statistic!r}")
    log = check_flag("log", log)
    if groups is not None:
        chosen_test = {"statistic": statistic, "method": method, **options}
        check_own_test("groups", chosen_test, "xi_plus", ("feature_axis", "keepdims"))
    choices = statistic, method, options.get("kernel", "gaussian")
    in_chunks = choices == ("xi_plus", "asymptotic", "gaussian") and groups is None
    pair, options = read_pair_and_options(
        x,
        y,
        {"nominal": chosen.nominal, **options},
        axis=axis,
        nan_policy=nan_policy,
        in_chunks=in_chunks,
    )
    pair = with_groups(pair, groups)
    plan = plan_of_test(pair, statistic, method=method, n_resamples=n_resamples, rng=rng, **options)
    warn_if_autocorrelated(pair)
    return evaluate(pair, plan, progress).result(pair.backend, log)


def check_own_test(
    argument: str, options: dict[str, Any], statistic: str, allowed: tuple[str, ...] = ()
) -> None:
    """An `argument` with a test of its own leaves no choice of one. `statistic` is the default."""
    defaults = {"statistic": statistic, "method": "asymptotic"}
    for name, default in defaults.items():
        if options.get(name, default) != default:
            raise ValueError(
                f"`{argument}` has a test of its own, so leave `{name}` out; got {options[name]!r}."
            )
    others = {name: value for name, value in options.items() if name not in defaults}
    check_known(others, ("categorical", "nominal", *allowed), f"the test with `{argument}`")


def plan_of_test(
    pair: Pair,
    statistic: str,
    *,
    method: NullDistribution = "asymptotic",
    n_resamples: int = 9999,
    rng: Seed | None = None,
    **options: Any,
) -> Plan:
    """For a formula that gives `Tested`, or `Permuted`."""
    if pair.groups is not None:
        return grouped_test_plan(pair)
    chosen, permuted = find_statistic(statistic, "permuted")
    options |= chosen.seeded(rng)
    if check_choice("method", method, NullDistribution) == "permutation":
        pair = replace(pair, repeats=check_integer("n_resamples", n_resamples, least=1))
        plan = permutation_plan(pair, permuted(pair, **options), rng)
    elif chosen.analytic is None or pair.n < 4:
        reason = f"A sample of {pair.n} rows" if chosen.analytic else f"`statistic={statistic!r}`"
        raise ValueError(f"{reason} has no analytic null distribution. Use `method='permutation'`.")
    else:
        plan = chosen.analytic(pair, **options)._replace(fields=Tested)
    may_cancel = not plan.engine.visits_all_pairs
    return plan._replace(in_float64=may_cancel and needs_float64(pair.backend, pair.n))
