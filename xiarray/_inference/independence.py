"""The public test of independence."""

from dataclasses import replace
from typing import Any, NamedTuple

from .._backend import Array, Backend, HashablePartial
from .._core.null.permutation import permutation_test
from .._inputs.groups import with_groups
from .._inputs.options import check_choice, check_flag, check_integer, check_known
from .._inputs.pairs import Pair, read_pair_and_options
from .._inputs.types import Dimensions, NanPolicy, NullDistribution, Seed, TestName
from .._plans import features, find
from .._run.columnwise import takes_frames
from .._run.evaluate import evaluate
from .._run.plan import Plan, Work
from .._run.row_order import warn_if_autocorrelated
from .._run.tidy import Tidy, prints_as_table


@prints_as_table
class IndependenceResult(NamedTuple):
    """The outcome of a test."""

    statistic: Array
    pvalue: Array

    def to_frame(self) -> Any:
        """If the input was a data frame, a frame with a row for each of its columns, and lag."""
        return self._tidy().frame()

    def _tidy(self) -> Tidy:
        return Tidy.of_columns(self._asdict())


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
    distribution then sharpen; JAX keeps the bound. For a heavy-tailed `x` the test is weak: pass
    `rank_x=True`, or use the multiscale test.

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
    chosen, _ = find(statistic, "permuted")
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
    value, pvalue = evaluate(pair, plan, progress)
    return IndependenceResult(value, on_scale(pair.backend, pvalue, method != "permutation", log))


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
    """For the statistic and its p-value: by permutation a plain one, else its logarithm."""
    if pair.groups is not None:
        return features.grouped(pair)
    chosen, permuted = find(statistic, "permuted")
    options |= chosen.seeded(rng)
    if check_choice("method", method, NullDistribution) == "permutation":
        pair = replace(pair, repeats=check_integer("n_resamples", n_resamples, least=1))
        plan = _by_permutation(pair, permuted(pair, **options), rng)
    elif chosen.analytic is None or pair.n < 4:
        reason = f"A sample of {pair.n} rows" if chosen.analytic else f"`statistic={statistic!r}`"
        raise ValueError(f"{reason} has no analytic null distribution. Use `method='permutation'`.")
    else:
        plan = chosen.analytic(pair, **options)
    return plan._replace(in_float64=needs_float64(pair.backend, pair.n) and not plan.is_dense)


def needs_float64(be: Backend, n: int) -> bool:
    """If x has few values, chance moves a statistic by about 1 / n, and float32 by 1e-7."""
    return n > 20_000 and not be.has_float64


def on_scale(be: Backend, pvalue: Array, is_log: bool, log: bool) -> Array:
    """A p-value, or if `is_log` its logarithm, as the user asked for it."""
    if log:
        return pvalue if is_log else be.xp.log(pvalue)
    with be.quiet():
        return be.loops.call(HashablePartial.of(_plain, is_log=is_log), pvalue)


def _plain(be: Backend, pvalue: Array, *, is_log: bool) -> Array:
    plain = be.xp.exp(pvalue) if is_log else pvalue
    return be.xp.maximum(plain, float(be.xp.finfo(plain.dtype).smallest_normal))


def _by_permutation(pair: Pair, statistic: Plan, rng: Any) -> Plan:
    core = HashablePartial.of(
        permutation_test,
        statistic=statistic.core,
        invariants=statistic.invariants,
        prepare=statistic.prepare,
        resamples=pair.repeats,
        rows=pair.n,
        cost=statistic.cost,
        error=2e-8 if statistic.interpolates else 0.0,
    )
    return statistic._replace(
        core=core,
        cost=64 * statistic.cost,
        seed=pair.backend.random.seed(rng),
        if_constant=(0.0, 1.0),
        work=Work("permutations", pair.repeats),
    )
