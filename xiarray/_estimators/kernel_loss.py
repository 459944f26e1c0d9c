"""The kernel's loss (D.1), the coefficient (D.2), and its influence (I.1)."""

from .._backend import Array, Backend
from .._data.flags import Flag
from .._sums.by_class import ClassEngine
from .._sums.engine import Engine, RowSums, RowValues
from .._sums.summaries import ResponseMoments
from .adaptive import Adapted
from .losses import Estimate, Loss, Score, few_events

# If two draws by the weights differ with a smaller chance than this, a row has in effect one
# neighbour. The limit is part of the estimator's definition.
_ONE_NEIGHBOUR = 1e-6
# The first constant of (I.2). A larger one covers more often with few classes, and widens those
# intervals. It was set by simulation; bench/studies/inference.py measures the coverage.
_FEW_CLASSES = 2.5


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


def coefficient(engine: Engine, rows: RowValues | None = None) -> Array:
    """Equation (D.2). The first values of any `rows` are their `unbiased_loss`."""
    loss = mean_loss(engine, rows or engine.leave_one_out([unbiased_loss]))
    return loss.over(marginal_loss(engine.S, engine.response.n)).explained(engine.be)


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
) -> Score:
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
    loss = loss.over(Loss.of_rows(be, base, of_base, shares))

    # With few classes or few events, the influence shrinks along with the estimate, so that a low
    # one would look sure. The terms (I.2) do not depend on it.
    of_classes = 2 * moments.squares * be.clip(4 * _cubed_shares(engine), 0.0, 1.0) ** 2
    variance = loss.variance(be, share) + (few_classes * of_classes + few_events(moments)) / n**2
    estimate = Estimate.of_rows(be, xi, variance, moments.squares, n)
    return Score(estimate, loss.influence, engine.sample.count)


def _cubed_shares(engine: Engine) -> Array:
    """The sum of those of the classes, or of the ties of one numeric predictor; else 0."""
    be, n, ranks = engine.be, engine.response.n, engine.geometry.ranks
    if all(engine.geometry.smoothing.classes):
        return be.sum((engine.class_sizes() / n) ** 3)
    if ranks is None:
        return be.xp.zeros_like(n)
    # Ties take that sum from twelve times the variance of the mid-ranks over n.
    return 1 - 3 * engine.sample.mean(be, (be.to_real(ranks) / n) ** 2)


def kernel_score(engine: Engine) -> Score:
    """Equation (D.2) and its standard error."""
    if len(engine.geometry.smoothing.classes) > 1:
        return joint_kernel_score(engine)[0]
    rows = engine.leave_one_out([unbiased_loss, squared_error], engine.kernel.has_thresholds)
    return _with_error(engine, coefficient(engine, rows), rows)


def joint_kernel_score(engine: Engine) -> tuple[Score, Array, Array]:
    """The same for several predictors. It also gives the share of the rows that have a neighbour,
    and the mean chance that two draws by their weights differ.
    """
    be, response = engine.be, engine.response
    rows = engine.leave_one_out([unbiased_loss, _two_draws_differ, squared_error])
    xi, differing = coefficient(engine, rows), rows.mean(be, rows.values[1])
    if engine.kernel.has_thresholds:
        # A row has too few neighbours here to show which thresholds lose most.
        F = response.F(be)
        rows = rows._replace(conditional_variance=(1 - xi) * F * (1 - F))
    found = _with_error(engine, xi, rows)
    # With one neighbour the variance is about twice that, since some rows serve many others.
    estimate = found.estimate._replace(error=found.estimate.error * be.xp.sqrt(2 - differing))
    counted = be.to_real(be.count(rows.counted)) / response.n
    return found._replace(estimate=estimate), counted, differing


def _two_draws_differ(be: Backend, sums: RowSums) -> Array:
    return sums.ww / sums.w**2


def _with_error(engine: Engine, xi: Array, rows: RowValues) -> Score:
    moments = ResponseMoments.of(engine.be, engine.response, engine.S)
    return with_influence(
        engine, moments, xi, rows, marginal_loss(engine.S, engine.response.n).value
    )


def adapted_score(engine: Engine) -> tuple[Adapted, Score]:
    """The choice of bandwidth, and the estimate there if the rows are independent."""
    be, rows = engine.be, engine.leave_one_out([unbiased_loss, squared_error])
    adapted = Adapted.of(engine, coefficient(engine, rows))
    slices, choice = adapted.rivals.slices, adapted.choice

    def by_slices() -> RowValues:
        of_slices = ClassEngine.of_slices(engine, slices.labels(choice.double_width))
        return of_slices.leave_one_out([unbiased_loss]).in_order_of_y(be)

    rows = be.loops.when(choice.is_narrowed, by_slices, rows._replace(values=rows.values[-1:]))
    if engine.kernel.has_thresholds:
        rows = rows._replace(conditional_variance=slices.conditional_variance(choice.double_width))
    base = marginal_loss(engine.S, engine.response.n).value
    found = with_influence(engine, slices.moments, choice.xi, rows, base)
    bias = adapted.rivals.allowance(choice, found.estimate.error)
    return adapted, found._replace(estimate=found.estimate._replace(bias=bias))
