"""The low-bias estimator: its loss (D.1), the coefficient (D.2), and its influence (I.1).

`adaptive.py` may narrow its bandwidth, and `grouped_losses.py` has its loss for rows in groups.
"""

from collections.abc import Callable
from typing import Any

from .._backend import Array, Arrays, Backend, HashablePartial, Tree
from .._data.flags import READINGS, Flag
from .._data.groups import with_groups
from .._data.options import Dimensions, Method, NanPolicy, check_choice, check_flag
from .._data.pairs import Pair, read_pair
from .._run.engines import choose_engine, plan_for, with_subsample
from .._run.evaluate import Plan, evaluate
from .._run.labelled import takes_frames
from .._sums.by_class import ClassEngine
from .._sums.chunked import ChunkedEngine
from .._sums.engine import Engine, Route, RowSums, RowValues
from .._sums.margins import as_sample
from .._sums.sample import Sample
from .._sums.summaries import ResponseMoments
from .._sums.weights import Smoothing
from .adaptive import Adapted, of_repeats
from .grouped_losses import grouped_debiased
from .losses import Estimate, Loss, few_events
from .repeated_rows import flag_repeated_rows

# If two draws by the weights differ with a smaller chance than this, a row has in effect one
# neighbour. The limit is part of the estimator's definition.
_ONE_NEIGHBOUR = 1e-6
# The first constant of (I.2). A larger one covers more often with few classes, and widens those
# intervals. It was set by simulation; bench/studies/inference.py measures the coverage.
_FEW_CLASSES = 2.5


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
    return evaluate(pair, debiased_plan(pair, method=method, adaptive=adaptive), progress)


# The formula.


def unbiased_loss(be: Backend, sums: RowSums) -> Array:
    """The loss (D.1) of each row, in the form (D.4)."""
    several = sums.ww >= _ONE_NEIGHBOUR * sums.w**2
    cross = sums.own - 2 * sums.wM / sums.w
    square = sums.wwM / be.xp.where(several, sums.ww, 1.0)
    # With one neighbour k, the loss is half the mean of (I_j - I_k)².
    return be.xp.where(several, cross + square, (cross + sums.w_diagonal / sums.w) / 2)


def mean_loss(engine: Engine, rows: RowValues) -> Loss:
    """The mean of the rows' first values. It is flagged where no row has a neighbour."""
    engine.sample.status.flag(engine.be, Flag.ALL_ALONE, engine.be.count(rows.counted) == 0)
    return Loss(rows.mean(engine.be, rows.values[0]))


def marginal_loss(S: Array, n: Array) -> Loss:
    """The loss (D.1) with no predictor: the denominator of (D.2)."""
    return Loss(S * n / (n - 1))


def _coefficient(engine: Engine, rows: RowValues | None = None) -> Array:
    """Equation (D.2). The first values of any `rows` are their `unbiased_loss`."""
    loss = mean_loss(engine, rows or engine.leave_one_out([unbiased_loss]))
    return loss.over(marginal_loss(engine.S, engine.response.n)).explained(engine.be)


def _by_kernel(be: Backend, sample: Sample, *, route: Route) -> Array:
    engine = route.prepare(be, sample)
    if len(route.smoothing.classes) > 1 and engine.response.tied:
        flag_repeated_rows(be, sample)
    return _coefficient(engine)


def _adaptive(be: Backend, sample: Sample, *, route: Route) -> Array:
    """Equation (A.3), or (D.2) where no narrower bandwidth is clearly better."""
    engine = route.prepare(be, sample)
    return Adapted.of(engine, _coefficient(engine)).value()


def _adaptive_in_chunks(be: Backend, sample: Sample, *, route: Route) -> Array:
    """The same by a subsample. If that keeps the kernel, the kernel takes all the rows."""
    engine = route.prepare(be, sample)
    assert isinstance(engine, ChunkedEngine)
    assert route.subsample is not None
    of_some = route.subsample.prepare(be, as_sample(be, engine.margins.subsample, sample))
    adapted = Adapted.of(of_some, _coefficient(of_some))

    def of_all_rows() -> Arrays:
        own = engine.narrowed(1)  # The same, with a status of its own.
        return _coefficient(own), own.sample.status.code(be)

    needs_all_rows = adapted.keeps_kernel & (of_some.sample.count < sample.count)
    of_subsample = adapted.value(), be.xp.zeros_like(sample.count)
    xi, code = be.loops.when(needs_all_rows, of_all_rows, of_subsample)
    sample.status.add(code)
    return xi


def _in_groups(be: Backend, sample: Sample, **options: Any) -> Array:
    return grouped_debiased(be, sample, **options).value


# The influence.


def squared_error(be: Backend, sums: RowSums) -> Array:
    """The mean of (I_j - C_j)² over the thresholds, for each row."""
    return sums.own - 2 * sums.wM / sums.w + (sums.wwM + sums.w2_diagonal) / sums.w**2


def with_influence(
    engine: Engine,
    moments: ResponseMoments,
    xi: Array,
    rows: RowValues,
    base: Array,
    few_classes: float = _FEW_CLASSES,
) -> Estimate:
    """`xi`, which is one less a loss over `base`, and its standard error by (I.1) or (U.3).

    The last values of the `rows` are their `squared_error`.
    """
    be, n, rows = engine.be, engine.response.n, rows.in_order_of_y(engine.be)
    of_loss, of_base = be.xp.where(rows.counted, rows.values[-1], 0.0), moments.H
    if rows.conditional_variance is not None:  # The row is also a threshold for the others.
        F = engine.response.F(be)
        of_loss, of_base = of_loss + rows.conditional_variance, of_base + F * (1 - F)
    share = 1 / be.to_real(be.count(rows.counted))
    shares = share * be.to_real(rows.counted)
    loss = Loss.of_rows(be, (1 - xi) * base, of_loss, shares)
    variance = loss.over(Loss.of_rows(be, base, of_base, shares)).variance(be, share)

    # With few classes or few events, the influence shrinks along with the estimate, so that a low
    # one would look sure. The terms (I.2) do not depend on it.
    of_classes = 2 * moments.squares * be.clip(4 * _cubed_shares(engine), 0.0, 1.0) ** 2
    variance = variance + (few_classes * of_classes + few_events(moments)) / n**2
    return Estimate.of_rows(be, xi, variance, moments.squares, n)


def _cubed_shares(engine: Engine) -> Array:
    """The sum of those of the classes, or of the ties of one numeric predictor."""
    be, n, ranks = engine.be, engine.response.n, engine.geometry.ranks
    if ranks is None:
        return be.sum((engine.class_sizes() / n) ** 3)
    # Ties take that sum from twelve times the variance of the mid-ranks over n.
    return 1 - 3 * engine.sample.mean(be, (be.to_real(ranks) / n) ** 2)


def kernel_estimate(engine: Engine) -> Estimate:
    """Equation (D.2) and its standard error, for one predictor."""
    rows = engine.leave_one_out([unbiased_loss, squared_error], engine.kernel.has_thresholds)
    moments = ResponseMoments.of(engine.be, engine.response, engine.S)
    base = marginal_loss(engine.S, engine.response.n).value
    return with_influence(engine, moments, _coefficient(engine, rows), rows, base)


def adapted_estimate(engine: Engine) -> tuple[Adapted, Estimate]:
    """The choice of bandwidth, and the estimate there if the rows are independent."""
    be, rows = engine.be, engine.leave_one_out([unbiased_loss, squared_error])
    adapted = Adapted.of(engine, _coefficient(engine, rows))
    slices, choice = adapted.rivals.slices, adapted.choice

    def by_slices() -> RowValues:
        of_slices = ClassEngine.of_slices(engine, slices.labels(choice.double_width))
        return of_slices.leave_one_out([unbiased_loss]).in_order_of_y(be)

    rows = be.loops.when(choice.is_narrowed, by_slices, rows._replace(values=rows.values[-1:]))
    if engine.kernel.has_thresholds:
        rows = rows._replace(conditional_variance=slices.conditional_variance(choice.double_width))
    base = marginal_loss(engine.S, engine.response.n).value
    found = with_influence(engine, slices.moments, choice.xi, rows, base)
    return adapted, found._replace(bias=adapted.rivals.allowance(choice, found.error))


def _kernel_with_error(be: Backend, sample: Sample, *, route: Route) -> Estimate:
    return kernel_estimate(route.prepare(be, sample))


def _adaptive_with_error(be: Backend, sample: Sample, *, route: Route) -> Estimate:
    adapted, of_rows = adapted_estimate(route.prepare(be, sample))
    return adapted.allowing_for_codes(of_rows, adapted.where_repeated(of_repeats, of_rows))


# The plans.


def debiased_plan(pair: Pair, *, method: str = "auto", adaptive: bool = True) -> Plan:
    if pair.groups is not None:
        return _grouped_plan(pair, _in_groups, method, adaptive)
    route = choose_engine(pair, Smoothing.leaving_out(pair.classes), method)
    if not _adapts(pair, adaptive):
        return plan_for(pair, _by_kernel, route)
    if route.engine.in_chunks:
        return reading_plan(pair, _adaptive_in_chunks, with_subsample(pair, route))
    return reading_plan(pair, _adaptive, route)


def debiased_interval_plan(pair: Pair, *, method: str = "auto", adaptive: bool = True) -> Plan:
    if pair.groups is not None:
        return _grouped_plan(pair, grouped_debiased, method, adaptive)
    route = choose_engine(pair, Smoothing.leaving_out(pair.classes), method, needs_rows=True)
    if _adapts(pair, adaptive):
        return reading_plan(pair, _adaptive_with_error, route)
    return plan_for(pair, _kernel_with_error, route)


def reading_plan(pair: Pair, formula: Callable[..., Tree], route: Route) -> Plan:
    """For a formula that reads the rows. How it did so is worth a wait for a device."""
    return plan_for(pair, formula, route)._replace(watched=READINGS)


def _grouped_plan(pair: Pair, formula: Callable[..., Tree], method: str, adaptive: bool) -> Plan:
    """Its sums are exact and quick, which is all that any `method` asks for."""
    check_choice("method", method, Method)
    adaptive = check_flag("adaptive", adaptive)
    return Plan(HashablePartial.of(formula, classes=pair.classes, adaptive=adaptive), 4 * pair.n)


def _adapts(pair: Pair, adaptive: bool) -> bool:
    """Slices need one numeric predictor."""
    return check_flag("adaptive", adaptive) and pair.classes == (False,)
