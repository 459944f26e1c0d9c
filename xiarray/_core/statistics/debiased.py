"""The debiased coefficient and the conditional one: ratios of leave-one-out losses."""

from ..._backend import Array, Arrays, Backend
from ..base.response import Response, sort_response
from ..base.response_kernel import kernel_of
from ..base.sample import Sample
from ..base.scales import rank_bandwidth
from ..base.status import Flag
from ..engines.engine import Engine, Smoother
from ..engines.sums import RowSums, RowValues
from .repeats import flag_repeated_rows

# If two draws by the weights differ with a smaller chance than this, a row has in effect one
# neighbour. The limit is part of the estimator's definition.
_ONE_NEIGHBOUR = 1e-6
# In a short sample, the kernel leaves up to about so many rows' loss at an exact step.
_FEW_ROWS = 4


def unbiased_loss(be: Backend, sums: RowSums) -> Array:
    """The loss (D.1) of each row, in the form (D.4)."""
    several = sums.ww >= _ONE_NEIGHBOUR * sums.w**2
    cross = sums.own - 2 * sums.wM / sums.w
    square = sums.wwM / be.xp.where(several, sums.ww, 1.0)
    # With one neighbour k, the loss is half the mean of (I_j - I_k)².
    return be.xp.where(several, cross + square, (cross + sums.w_diagonal / sums.w) / 2)


def plugin_loss(be: Backend, sums: RowSums) -> Array:
    """The mean of C_j (1 - C_j) over the thresholds, for each row."""
    return sums.w_diagonal / sums.w - (sums.wwM + sums.w2_diagonal) / sums.w**2


def squared_error(be: Backend, sums: RowSums) -> Array:
    """The mean of (I_j - C_j)² over the thresholds, for each row."""
    return sums.own - 2 * sums.wM / sums.w + (sums.wwM + sums.w2_diagonal) / sums.w**2


def marginal_loss(be: Backend, sample: Sample, S: Array) -> Array:
    """The loss (D.1) with no predictor: the denominator of (D.2)."""
    n = be.to_real(sample.count)
    return S * n / (n - 1)


def xi_debiased(be: Backend, sample: Sample, *, smoother: Smoother) -> Arrays:
    """Equation (D.2) for each sample."""
    engine = on_ranks(be, sample, smoother)
    if len(smoother.smoothing.classes) > 1 and engine.response.tied:
        flag_repeated_rows(be, sample)
    return (debiased_coefficient(engine, engine.leave_one_out([unbiased_loss])),)


def debiased_coefficient(engine: Engine, rows: RowValues) -> Array:
    """Equation (D.2), where the first of the rows' values is `unbiased_loss`."""
    marginal = marginal_loss(engine.be, engine.sample, engine.S)
    return at_most_one(engine.be, 1 - _mean_loss(engine, rows) / marginal)


def at_most_one(be: Backend, xi: Array) -> Array:
    """An unbiased loss can be negative by chance where the true one is near 0."""
    return be.xp.minimum(xi, 1.0)


def xi_conditional(
    be: Backend, sample: Sample, *, given: Smoother | None, both: Smoother, estimator: str
) -> Arrays:
    """Equation (D.3), the repair of (5.1). The predictors are those of `given`, then of `x`."""
    response = sort_response(be, sample)
    formula = unbiased_loss if estimator == "brier" else plugin_loss
    S = kernel_of(be, response).variance()

    def loss(smoother: Smoother) -> Array:
        engine = on_ranks(be, sample, smoother, response)
        return _mean_loss(engine, engine.leave_one_out([formula]))

    given_loss = marginal_loss(be, sample, S) if given is None else loss(given)
    both_loss, few_rows = loss(both), be.xp.minimum(_FEW_ROWS / response.n, 0.5)
    # A negative loss is noise. If `given` left only a few rows' loss, that noise is all there is.
    negligible = S * be.xp.maximum(be.xp.where(both_loss < 0, few_rows, 0.0), 64 * be.eps)
    return share_explained(be, sample, both_loss, given_loss, negligible)


def share_explained(
    be: Backend, sample: Sample, loss: Array, given_loss: Array, negligible: Array | float
) -> Arrays:
    """Equation (D.3), from its two losses. It is flagged where `given_loss` is `negligible`."""
    sample.status.flag(be, Flag.DETERMINED, given_loss <= negligible)
    return (at_most_one(be, 1 - loss / given_loss),)


def on_ranks(
    be: Backend, sample: Sample, smoother: Smoother, response: Response | None = None
) -> Engine:
    """The engine for the weights of (D.1)."""
    classes = smoother.smoothing.classes
    h = rank_bandwidth(be.to_real(sample.count), classes.count(False))
    return smoother.prepare(be, sample, (h,) * len(classes), response)


def _mean_loss(engine: Engine, rows: RowValues) -> Array:
    """The mean of the rows' first values. It is flagged where no row has a neighbour."""
    engine.sample.status.flag(engine.be, Flag.ALL_ALONE, engine.be.count(rows.counted) == 0)
    return rows.mean(engine.be, rows.values[0])
