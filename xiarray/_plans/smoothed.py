"""Plans for xi_plus, for its family, and for the multiscale test."""

from collections.abc import Callable
from functools import partial
from typing import Any

from .._backend import Arrays, HashablePartial
from .._core.base.design import OF_CLASSES
from .._core.base.scales import silverman_factor
from .._core.base.status import Flag
from .._core.null import kernel_test
from .._core.quadratic.predictors import SCALES, kernel_predictors, narrowing
from .._core.statistics.family import Family, xi_general
from .._core.statistics.standard_errors import xi_plus_with_error
from .._core.statistics.xi_plus import may_lack_neighbours, mean_variance_index, xi_plus
from .._core.summaries.of_kernels import summary_size
from .._core.summaries.of_ranks import RESPONSE_SUMMARY_SIZE
from .._inputs.columns import Kind
from .._inputs.pairs import Pair
from .._inputs.smoothing import read_family, read_smoothing
from .._inputs.types import Kernel
from .._run.messages import warn_of
from .._run.plan import Plan
from .engines import check_class_work, choose_engine, dense_work, plan_for


def estimate(pair: Pair, **options: Any) -> Plan:
    return _plan(pair, xi_plus, **options)


def general(
    pair: Pair, *, k: float = 1, l: float = 2, r: float = 0, s: float = 0, **options: Any
) -> Plan:
    family = read_family(k, l, r, s)
    if family == Family():
        return estimate(pair, **options)
    if all(pair.classes) and options.get("method", "auto") == "auto":
        check_class_work(pair)
    core = partial(xi_general, family=family)
    plan = _plan(pair, core, obstacle="k = 1, l = 2 and r = s = 0", **options)
    return plan._replace(cost=8 * pair.n, prepare=None)


def numerator(pair: Pair) -> Plan:
    return plan_for(pair, mean_variance_index, choose_engine(pair, OF_CLASSES, "auto"))


def analytic(pair: Pair, multiscale: bool = False, **options: Any) -> Plan:
    core = partial(kernel_test.xi_plus_test, multiscale=multiscale)
    plan = _plan(pair, core, multiscale, _needs_all_pairs(pair), **options)
    summary = 0 if all(pair.classes) else summary_size(pair.n, len(pair.classes)) // 4
    return plan._replace(cost=max(plan.cost, summary, RESPONSE_SUMMARY_SIZE))


def interval(pair: Pair, *, method: str = "auto") -> Plan:
    smoother = choose_engine(pair, OF_CLASSES, method, "standard error")
    if not all(pair.classes):
        raise ValueError(
            "`statistic='xi_plus'` has an interval only for classes, since the kernel estimator "
            "is biased. Use 'debiased', or pass `categorical=True` if `x` holds classes."
        )
    return plan_for(pair, xi_plus_with_error, smoother)


def on_tables(**options: Any) -> dict[str, Any]:
    """Columns come on unknown scales."""
    return {"rank_x": True, **options}


def multiscale_analytic(pair: Pair, **options: Any) -> Plan:
    return analytic(pair, multiscale=not all(pair.classes), rank_x=True, **options)


def multiscale_permuted(pair: Pair, **options: Any) -> Plan:
    if all(pair.classes):
        return estimate(pair, **options)
    core, obstacle = kernel_test.multiscale_statistic, _needs_all_pairs(pair)
    plan = _plan(pair, core, True, obstacle, rank_x=True, **options)
    moments = HashablePartial.of(kernel_test.multiscale_moments, **dict(plan.core.options))
    return plan._replace(invariants=moments)


def _needs_all_pairs(pair: Pair) -> str | None:
    """The null moments of a vector predictor take O(n²) time, so no fast engine would help."""
    return "a scalar `x`" if len(pair.classes) > 1 and not all(pair.classes) else None


def _plan(
    pair: Pair,
    core: Callable[..., Arrays],
    multiscale: bool = False,
    obstacle: str | None = None,
    *,
    kernel: Kernel = "gaussian",
    bandwidth: Any = "silverman",
    rank_x: bool = False,
    method: str = "auto",
) -> Plan:
    smoothing, bandwidths = read_smoothing(pair, kernel, bandwidth, rank_x)
    if obstacle is None and kernel != "gaussian" and not all(pair.classes):
        obstacle = "the Gaussian kernel"
    numeric = [c.values for c in pair.predictors if c.kind is Kind.NUMBER and not smoothing.rank_x]
    differentiated = [*numeric, *bandwidths]
    smoother = choose_engine(
        pair,
        smoothing,
        method,
        narrowing=narrowing(SCALES - 1) if multiscale else 1,
        obstacle=obstacle,
        differentiated=differentiated,
    )
    # A compiled program cannot warn by the values, so the shape must tell.
    is_usual = kernel == "gaussian" and not (bandwidths or multiscale)
    if not pair.backend.can_read and is_usual and _would_lack_neighbours(pair):
        warn_of(Flag.OWN_WEIGHT)
    needs_pairs = method == "exact" or any(map(pair.backend.tracks_gradient, differentiated))
    prepare = HashablePartial.of(kernel_predictors, smoothing=smoothing, multiscale=multiscale)
    return plan_for(pair, core, smoother)._replace(
        extras=bandwidths,
        prepare=None if needs_pairs else prepare,
        work=dense_work(pair, *[smoother] * (SCALES if multiscale else 1)),
        smooth=not smoothing.rank_x,
        watched=(Flag.OWN_WEIGHT,) if may_lack_neighbours(smoothing, bandwidths) else (),
    )


def _would_lack_neighbours(pair: Pair) -> bool:
    """Whether the other rows weigh less than the own one, for independent normal coordinates."""
    p = pair.classes.count(False)
    h2 = silverman_factor(pair.n, p) ** 2
    return p > 1 and (pair.n - 1) * (h2 / (h2 + 2)) ** (p / 2) < 1
