"""The public test of independence."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

from .._backend import Array, Bound
from .._core.profile import Family
from .._estimators.smoothing import coefficient_recipe
from .._estimators.xi_chatterjee import chatterjee_recipe
from .._estimators.xi_general import general_recipe
from .._inputs.columnwise import takes_frames
from .._inputs.options import check_choice, check_integer, check_known
from .._inputs.pairs import Pair, read_pair
from .._inputs.samples import Recipe, evaluate
from . import asymptotic
from .kernel_summaries import summary_size
from .permutation import permutation_test
from .rank_summaries import THRESHOLD_BINS

_LAYOUT = ("categorical", "feature_axis", "keepdims")
_SMOOTHING = ("kernel", "bandwidth", "rank_x")
OPTIONS = {
    "xi_plus": (*_LAYOUT, *_SMOOTHING),
    "chatterjee": ("ties", "normalize", "keepdims"),
    "multiscale": (*_LAYOUT, "kernel"),
    "general": (*_LAYOUT, *_SMOOTHING, "k", "l", "r", "s"),
}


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
    statistic
        `"xi_plus"` is strongest against smooth dependence, and `"chatterjee"` against fast
        oscillation. `"multiscale"` combines `"xi_plus"` on ranks at six bandwidths, and is the
        safe choice when the shape is unknown; it reports the largest standardised value, or for
        classes `"xi_plus"` itself. `"general"` is `xi_general`, by permutation only.
    method
        The null law: `"asymptotic"`, which needs 4 rows, or `"permutation"`.
    n_resamples
        How many permutations. All the samples of a batch get the same ones.
    rng
        A seed, a NumPy `Generator`, or a key or generator of the data's library. Under `jit`,
        pass a key: anything else is fixed when the function is traced.
    axis, nan_policy
        As in `xi_plus`.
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
    check_known(options, OPTIONS[check_choice("statistic", statistic, OPTIONS)], f"{statistic!r}")
    by_permutation = check_choice("method", method, ("asymptotic", "permutation")) == "permutation"
    layout = {name: options.pop(name) for name in _LAYOUT if name in options}
    pair = read_pair(x, y, axis=axis, nan_policy=nan_policy, **layout)
    if not by_permutation and (statistic == "general" or pair.n < 4):
        reason = "`statistic='general'`" if statistic == "general" else f"A sample of {pair.n} rows"
        raise ValueError(f"{reason} has no analytic null law. Use `method='permutation'`.")
    if statistic == "multiscale" and all(pair.classes):
        statistic = "xi_plus"

    if by_permutation:
        pair = replace(pair, repeats=check_integer("n_resamples", n_resamples, least=1))
        recipe = _permuted(pair, _estimator(pair, statistic, rng, options), statistic, rng)
    else:
        recipe = _analytic(pair, _estimator(pair, statistic, rng, options), statistic)
    value, pvalue = evaluate(pair, recipe._replace(if_constant=(0.0, 1.0)))
    xp = pair.backend.xp
    return IndependenceResult(
        value, xp.maximum(pvalue, float(xp.finfo(pair.dtype).smallest_normal))
    )


def _estimator(pair: Pair, statistic: str, rng: Any, options: dict[str, Any]) -> Recipe:
    if statistic == "chatterjee":
        return chatterjee_recipe(pair, rng=rng, **options)
    if statistic == "general":
        return general_recipe(pair, **options)
    if statistic == "multiscale":
        options = {**options, "rank_x": True}
    return coefficient_recipe(pair, Family(), **options)


def _analytic(pair: Pair, estimator: Recipe, statistic: str) -> Recipe:
    settings, cost = dict(estimator.core.options), max(estimator.cost, THRESHOLD_BINS**2 // 2)
    if statistic == "chatterjee":
        return estimator._replace(core=Bound.of(asymptotic.chatterjee_test, **settings), cost=cost)
    if not all(pair.classes):
        cost = max(cost, summary_size(pair.n, len(pair.classes)) // 4)
    test = asymptotic.multiscale_test if statistic == "multiscale" else asymptotic.xi_plus_test
    return estimator._replace(core=Bound.of(test, smoothing=settings["smoothing"]), cost=cost)


def _permuted(pair: Pair, estimator: Recipe, statistic: str, rng: Any) -> Recipe:
    function, invariants = estimator.core, None
    if statistic == "multiscale":
        smoothing = dict(estimator.core.options)["smoothing"]
        function = Bound.of(asymptotic.multiscale_statistic, smoothing=smoothing)
        invariants = Bound.of(asymptotic.multiscale_moments, smoothing=smoothing)
    core = Bound.of(
        permutation_test,
        statistic=function,
        invariants=invariants,
        resamples=pair.repeats,
        rows=pair.n,
        cost=estimator.cost,
    )
    return Recipe(core, 64 * estimator.cost, estimator.extras, pair.backend.random.seed(rng))
