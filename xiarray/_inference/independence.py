"""The public test of independence."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

from .._backend import Array, Bound
from .._core.null.permutation import permutation_test
from .._inputs.options import check_choice, check_integer, check_known
from .._inputs.pairs import Pair, read_pair_and_options
from .._run.columnwise import takes_frames
from .._run.evaluate import evaluate
from .._run.recipe import Recipe
from .._statistics import find


class IndependenceResult(NamedTuple):
    """The outcome of `independence_test`."""

    statistic: Array
    pvalue: Array


@takes_frames
def independence_test(
    x: Any,
    y: Any,
    *,
    statistic: str = "xi_plus",
    method: str = "asymptotic",
    n_resamples: int = 9999,
    rng: Any = None,
    axis: int | None = 0,
    nan_policy: str = "propagate",
    **options: Any,
) -> IndependenceResult:
    """Test whether `x` and `y` are independent. The rows must be independent draws.

    The analytic p-values hold their level from about 50 rows, with ties in either variable.
    Use `method="permutation"` for fewer rows, and when `y` has a rare value (such as 5%
    positives, even in 1,000 rows): there they can be too small, above all for a skewed `x`. For a
    heavy-tailed `x` they are too large: pass `rank_x=True`, or use the multiscale test.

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
        The null law: `"asymptotic"`, which needs 4 rows, or `"permutation"`.
    n_resamples
        How many permutations. All the samples of a batch get the same ones.
    rng : int | generator | key
        A seed, a NumPy `Generator`, or a key or generator of the data's library. Under `jit`,
        pass a key: anything else is fixed when the function is traced.
    axis
        The axis of the observations, as in `xi_plus`.
    nan_policy
        `"propagate"`, `"omit"` or `"raise"`, as in `xi_plus`.
    **options
        Passed to the estimator, which picks its own `method`.

    Returns
    -------
    IndependenceResult
        `(statistic, pvalue)`. A constant `x` has p-value 1. No p-value is below the smallest
        normal number of its type.

    Examples
    --------
    >>> x, noise = np.random.default_rng(1).normal(size=(2, 300))
    >>> statistic, pvalue = xa.independence_test(x, x * noise)
    >>> print(pvalue < 1e-4, xa.independence_test(x, noise).pvalue < 0.05)
    True False
    """
    chosen, permuted = find(statistic, "permuted")
    check_known(options, (*chosen.test_options, "keepdims"), f"{statistic!r}")
    check_choice("method", method, ("asymptotic", "permutation"))
    pair, options = read_pair_and_options(x, y, options, axis=axis, nan_policy=nan_policy)
    options |= chosen.seeded(rng)
    if method == "permutation":
        pair = replace(pair, repeats=check_integer("n_resamples", n_resamples, least=1))
        recipe = _by_permutation(pair, permuted(pair, **options), rng)
    elif chosen.analytic is None or pair.n < 4:
        reason = f"A sample of {pair.n} rows" if chosen.analytic else f"`statistic={statistic!r}`"
        raise ValueError(f"{reason} has no analytic null law. Use `method='permutation'`.")
    else:
        recipe = chosen.analytic(pair, **options)
    value, pvalue = evaluate(pair, recipe._replace(if_constant=(0.0, 1.0)))
    xp = pair.backend.xp
    return IndependenceResult(
        value, xp.maximum(pvalue, float(xp.finfo(pair.dtype).smallest_normal))
    )


def _by_permutation(pair: Pair, statistic: Recipe, rng: Any) -> Recipe:
    core = Bound.of(
        permutation_test,
        statistic=statistic.core,
        invariants=statistic.invariants,
        resamples=pair.repeats,
        rows=pair.n,
        cost=statistic.cost,
    )
    return Recipe(core, 64 * statistic.cost, statistic.extras, pair.backend.random.seed(rng))
