"""The debiased coefficient at a bandwidth that is chosen from the data, by Lepski's method.

Where y changes within a bandwidth, the kernel's loss is too large. Narrow slices of x have less of
that bias and more noise, so they take over only if their loss is smaller beyond chance. Losses here
are shares of the loss with no predictor, so each estimates 1 - xi.
"""

from typing import NamedTuple

from ..._backend import Array, Arrays, Backend
from ..base.ranks import mid_ranks, rank
from ..base.repeats import flag_repeated_rows
from ..base.response import sort_response
from ..base.response_kernel import NominalKernel, kernel_of
from ..base.sample import Sample, complete_sample
from ..base.scales import rank_bandwidth
from ..engines.engine import Engine, Smoother
from ..engines.slices import Slices, SliceSums
from ..engines.sums import RowValues
from ..summaries.of_ranks import ResponseMoments
from .debiased import at_most_one, debiased_coefficient, on_ranks, unbiased_loss

# Two neighbours with different y lie this many ranks further apart than their distribution says:
# one since each has a rank itself, less a third since no row lies between them in x.
_OWN_RANKS = 2 / 3
# A gain is a fall in the loss. One under this may be rounding.
LEAST_GAIN = 1e-6

# The other constants were set on the designs `CHOSEN_ON` of bench/shape_designs.py.

# The margin (A.2) of each width, widest first, in standard deviations. A narrow width needs more,
# since it shares less noise with the kernel, and a false choice of it costs more.
_DEVIATIONS = (2.45, 3.1, 3.8)
WIDTHS = len(_DEVIATIONS)
# The margin also allows for so many pairs of rare rows that share a slice by chance.
_CHANCE_PAIRS = 1.25
# At a jump, the widest slices remove about two thirds of the kernel's bias.
_BIAS_OVER_GAIN = 1.5
# The part of their standard deviation that the kernel's loss does not share.
_UNSHARED_NOISE = 0.7
# The ratio of the mean lags of 2 rows and of 4. Ties can bring it near 1, where (A.3) is wild.
CLOSEST_LAGS = 0.6


class Choice(NamedTuple):
    """The estimate at the chosen bandwidth. Each field is (samples, 1)."""

    is_narrowed: Array
    xi: Array
    bias: Array  # How much too low it still seems to be.
    bias_error: Array  # The standard error of that, where it matters.
    # Twice the chosen width or bandwidth, in rows. The standard error takes slices of this width,
    # since the influence function (I.1) counts the noise of a row's neighbours twice.
    double_width: Array

    def allowance(self, be: Backend, error: Array) -> Array:
        """What (A.4) adds to the upper end of an interval with this standard `error`.

        It is no more than the estimate, since near independence there is no bias to allow for.
        """
        widening = 2 * (be.xp.hypot(error, self.bias_error) - error)
        return be.clip(self.bias + widening, 0.0, be.xp.maximum(self.xi, 0.0))


def adaptive_debiased(be: Backend, sample: Sample, *, smoother: Smoother) -> Arrays:
    """Equation (A.3) for each sample, or (D.2) where no narrower bandwidth is clearly better."""
    engine = on_ranks(be, sample, smoother)
    return (choice_of(engine, slices_of(engine), engine.leave_one_out([unbiased_loss])).xi,)


def choice_of(engine: Engine, slices: Slices, rows: RowValues) -> Choice:
    """`choose_bandwidth`, where the first of the rows' values is the kernel's `unbiased_loss`."""
    choice = choose_bandwidth(slices, debiased_coefficient(engine, rows))
    if engine.response.tied and engine.be.warns and engine.be.loops.maybe(choice.is_narrowed):
        flag_repeated_rows(engine.be, engine.sample)  # In a narrow slice, a row's copy predicts it.
    return choice


def revised_form(be: Backend, xi: Array, x: Array, y: Sample, *, adaptive: bool) -> Array:
    """The estimate from the values (Q.2) of complete columns `x` and `y`, as (of x, of y)."""
    xi = at_most_one(be, xi)
    if not adaptive:
        return xi
    xp, predictors, response = be.xp, complete_sample(be, x), sort_response(be, y)
    ranks = mid_ranks(be, predictors, rank(be, predictors, x))
    moments = ResponseMoments.of(be, response, kernel_of(be, response).variance())

    def of_predictor(i: int) -> Array:
        slices = Slices.of(be, response, moments, be.take(ranks[i : i + 1, :], response.order))
        return choose_bandwidth(slices, xi[i : i + 1, :].T).xi.T

    return xp.concat(list(be.loops.each(of_predictor, range(x.shape[0]))))


def slices_of(engine: Engine) -> Slices:
    """For an engine from `on_ranks`, with one numeric predictor."""
    be, response = engine.be, engine.response
    ranks = engine.design.coordinates[0] * rank_bandwidth(response.n, 1)
    return Slices.of(be, response, ResponseMoments.of(be, response, engine.S), ranks)


def choose_bandwidth(slices: Slices, kernel_xi: Array) -> Choice:
    """Find the widest bandwidth that no other beats. Unless it is the kernel, take the next."""
    be, xp, n = slices.be, slices.be.xp, slices.response.n
    bandwidth = n * rank_bandwidth(n, 1)
    widths = _widths(be, bandwidth)
    sums = slices.sums(widths)
    losses, deviations = _loss(slices, sums), _deviation(slices, sums, kernel_xi)
    one_pair = 2 * slices.moments.rarity / (n * be.to_real(widths))
    margins = be.constant(tuple, _DEVIATIONS) * deviations + _CHANCE_PAIRS * one_pair
    ceilings = xp.where((margins < 1) & xp.isfinite(losses), losses / (1 - margins), xp.inf)
    ceiling = xp.min(ceilings, axis=-1, keepdims=True) + LEAST_GAIN
    is_narrowed = 1 - kernel_xi > ceiling

    def narrowed() -> Arrays:
        unbeaten = xp.argmax(be.to_index(losses <= ceiling), axis=-1, keepdims=True)
        pair = xp.minimum(be.to_index(unbeaten), WIDTHS - 2) + be.arange(2)
        two = be.take(widths, pair)
        xi, bias = _extrapolated(be, be.take(losses, pair), slices.mean_lags(two))
        return xi, bias, xp.zeros_like(bias), 2 * two[:, 1:]

    # A gain that is not clear may still be real, and one that does not show may be hidden by noise.
    gain, noise = 1 - kernel_xi - losses[:, :1], (1 - kernel_xi) * deviations[:, :1]
    bias = xp.where(gain > 0, _BIAS_OVER_GAIN * gain, 0.0)
    bias_error = xp.where(xp.isfinite(gain), _UNSHARED_NOISE * noise, 0.0)
    kept = kernel_xi, bias, bias_error, 2 * even_width(be, bandwidth)
    return Choice(is_narrowed, *be.loops.when(is_narrowed, narrowed, kept))


def _widths(be: Backend, bandwidth: Array) -> Array:
    """Widths that fall geometrically from the kernel's bandwidth in rows to 2, by half or more."""
    ratio = be.xp.maximum((bandwidth / 2) ** (1 / WIDTHS), 2.0)
    return even_width(be, 2 * ratio ** be.constant(range, WIDTHS - 1, -1, -1))


def even_width(be: Backend, rows: Array) -> Array:
    """The nearest width that slices can have."""
    return 2 * be.to_index(be.xp.maximum(be.xp.round(rows / 2), 1.0))


def _loss(slices: Slices, sums: SliceSums) -> Array:
    """Equation (A.1) for each width."""
    be, response, n, S = slices.be, slices.response, slices.response.n, slices.moments.S
    differing = S if response.nominal else NominalKernel(be, response).variance()
    within, overall = sums.differing, differing / 2
    if not response.nominal:
        within, overall = sums.distance - _OWN_RANKS * within, n * S - _OWN_RANKS * overall
    return loss_of_kept_rows(be, within / (2 * n * overall * n / (n - 1)), sums.H / (2 * n * S))[0]


def loss_of_kept_rows(be: Backend, e: Array, q: Array) -> Arrays:
    """Equation (A.1) from its e and q, and its denominator.

    Rows that are alone in their slice are left out, and so is their share of S. Beyond a half it
    counts as unexplained, or a lone event would seem to be predicted by leaving it out.
    """
    counted = be.xp.maximum(q, 0.5)
    return (e + (counted - q)) / counted, counted


def _deviation(slices: Slices, sums: SliceSums, xi: Array) -> Array:
    """The relative standard deviation in (A.2): how far the choice of pairs alone moves a loss."""
    be, (_, _, squares, rarity) = slices.be, slices.moments
    # Where rare events gather in a part of x, so does the loss, and it varies more.
    variance = squares * (1 + be.clip((rarity - 1) * xi, 0.0, 1.0))
    return be.xp.sqrt(4 * variance * sums.slices) / sums.rows


def _extrapolated(be: Backend, losses: Array, lags: Array) -> Arrays:
    """Equation (A.3) and its bias, from two widths, the wider first.

    The bias grows with the square of the lag where the relation is smooth, and the estimate assumes
    that. At a jump it grows with the lag itself, which the second result allows for.
    """
    xp, loss = be.xp, losses[:, 1:]
    gain = xp.maximum(losses[:, :1] - loss, 0.0)
    ratio = xp.minimum(lags[:, 1:] / xp.maximum(lags[:, :1], be.eps), CLOSEST_LAGS)
    return at_most_one(be, 1 - loss + gain * ratio**2 / (1 - ratio**2)), gain * ratio
