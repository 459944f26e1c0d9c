"""The debiased coefficient at a bandwidth that is chosen from the data, by Lepski's method.

Where y changes within a bandwidth, the kernel's loss is too large. Narrow slices of x have less of
that bias and more noise, so they take over only if their loss is smaller beyond chance. Losses here
are shares of the loss with no predictor, so each estimates 1 - xi.
"""

from typing import NamedTuple, Self

from ..._backend import Array, Arrays, Backend
from ..base.response_kernel import NominalKernel
from ..base.scales import rank_bandwidth
from ..engines.engine import Engine
from ..engines.slices import Slices, SliceSums
from ..summaries.of_ranks import ResponseMoments
from .debiased import at_most_one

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
# A gain of so many is a hint, which only leads to a closer look.
_HINT_DEVIATIONS = 1.5
# The margin also allows for so many pairs of rare rows that share a slice by chance.
_CHANCE_PAIRS = 1.25
# At a jump, the widest slices remove about two thirds of the kernel's bias.
_BIAS_OVER_GAIN = 1.5
# The part of their standard deviation that the kernel's loss does not share.
_UNSHARED_NOISE = 0.7
# Up to the first number of rows, the margins are so wide that real structure often stays under
# them. The interval allows for that, less and less up to the second number.
_SMALL, _LARGE = 100, 500
# It takes so many times the gain of the narrowest slices, less so many of its standard deviations;
_HIDDEN_OVER_GAIN, _HIDDEN_DEVIATIONS = 2.5, 0.3
# or after narrowing, this much more of the last gain.
_FURTHER_GAIN = 0.5
# The ratio of the mean lags of 2 rows and of 4. Ties can bring it near 1, where (A.3) is wild.
CLOSEST_LAGS = 0.6


class Choice(NamedTuple):
    """The estimate at the chosen bandwidth. Each field is (samples, 1)."""

    is_narrowed: Array
    xi: Array
    gain: Array  # The g and the c of (A.3), or 0.
    lag_ratio: Array
    # Twice the chosen width or bandwidth, in rows. The standard error takes slices of this width,
    # since the influence function (I.1) counts the noise of a row's neighbours twice.
    double_width: Array


def slices_of(engine: Engine) -> Slices:
    """For an engine from `on_ranks`, with one numeric predictor."""
    be, response = engine.be, engine.response
    ranks = engine.design.coordinates[0] * rank_bandwidth(response.n, 1)
    return Slices.of(be, response, ResponseMoments.of(be, response, engine.S), ranks)


class Rivals(NamedTuple):
    """The kernel, and slices of a few widths. Arrays are (samples, 1) or (samples, widths)."""

    slices: Slices
    kernel_xi: Array
    bandwidth: Array  # Of the kernel, in rows.
    widths: Array
    sums: SliceSums
    losses: Array
    deviations: Array
    ceilings: Array  # Each width beats any loss above this.
    pattern: Array | None = None

    @classmethod
    def of(cls, slices: Slices, kernel_xi: Array) -> Self:
        """Equations (A.1) and (A.2)."""
        be, xp, n = slices.be, slices.be.xp, slices.response.n
        bandwidth = n * rank_bandwidth(n, 1)
        widths = _widths(be, bandwidth)
        sums = slices.sums(widths)
        losses, deviations = _loss(slices, sums), _deviation(slices, sums, kernel_xi)
        one_pair = 2 * slices.moments.rarity / (n * be.to_real(widths))
        margins = be.constant(tuple, _DEVIATIONS) * deviations + _CHANCE_PAIRS * one_pair
        ceilings = xp.where((margins < 1) & xp.isfinite(losses), losses / (1 - margins), xp.inf)
        ceilings = ceilings + LEAST_GAIN
        return cls(slices, kernel_xi, bandwidth, widths, sums, losses, deviations, ceilings)

    def beat_kernel(self) -> Array:
        """Whether any width does."""
        return self.slices.be.xp.any(1 - self.kernel_xi > self.ceilings, axis=-1, keepdims=True)

    def allowing_for(self, pattern: Array) -> Self:
        """If a design's `pattern` could lower the loss of two rows so far. Wide slices blur it."""
        ceilings = self.ceilings + pattern * (2 / self.slices.be.to_real(self.widths)) ** 0.5
        return self._replace(ceilings=ceilings, pattern=pattern)

    def may_rest_on_ties(self) -> Array:
        """False only if leaving out a row's ties in x would hardly change the kernel's loss.

        Where ties matter, the narrowest slices gain from them, or else are as wide as the kernel.
        """
        rows, slices = self.sums.rows[:, -1:], self.sums.slices[:, -1:]
        margin = _HINT_DEVIATIONS * self.deviations[:, -1:]
        gains = self.losses[:, -1:] < (1 - self.kernel_xi) * (1 - margin)
        # With no ties, all those slices have two rows, but for one at the median.
        return (rows > 2 * slices + 1) & (gains | (rows > self.bandwidth * slices))

    def choice(self, is_narrowed: Array) -> Choice:
        """The kernel; or where `is_narrowed`, the width after the widest that no other beats."""
        slices, losses, be, xp = self.slices, self.losses, self.slices.be, self.slices.be.xp

        def narrowed() -> Arrays:
            is_unbeaten = losses <= xp.min(self.ceilings, axis=-1, keepdims=True)
            unbeaten = be.to_index(xp.argmax(be.to_index(is_unbeaten), axis=-1, keepdims=True))
            pair = xp.minimum(unbeaten, WIDTHS - 2) + be.arange(2)
            two = be.take(self.widths, pair)
            xi, gain, ratio = _extrapolated(be, be.take(losses, pair), slices.mean_lags(two))
            if self.pattern is not None:
                # In a design, the next width is likelier to follow the pattern than the relation.
                xi = xp.where(self.pattern > 0, 1 - be.take(losses, unbeaten), xi)
            return xi, gain, ratio, 2 * two[:, 1:]

        return Choice(is_narrowed, *be.loops.when(is_narrowed, narrowed, self.kernel()[1:]))

    def kernel(self) -> Choice:
        """The choice if no width beats it."""
        be, none = self.slices.be, self.slices.be.xp.zeros_like(self.kernel_xi)
        return Choice(none > 0, self.kernel_xi, none, none, 2 * even_width(be, self.bandwidth))

    def allowance(self, choice: Choice, error: Array) -> Array:
        """What (A.4) adds to the upper end of an interval with this standard `error`."""
        be, xp, n = self.slices.be, self.slices.be.xp, self.slices.response.n
        smallness = be.clip((_LARGE / n - 1) / (_LARGE / _SMALL - 1), 0.0, 1.0)
        gains, noises = 1 - self.kernel_xi - self.losses, (1 - self.kernel_xi) * self.deviations
        # A gain that is not clear may still be real, and one that does not show may be hidden.
        bias = _BIAS_OVER_GAIN * xp.maximum(gains[:, :1], 0.0)
        bias = bias + 2 * (xp.hypot(error, _UNSHARED_NOISE * noises[:, :1]) - error)
        further = choice.gain * (choice.lag_ratio + smallness * _FURTHER_GAIN)
        bias = xp.where(choice.is_narrowed, further, xp.where(xp.isfinite(bias), bias, 0.0))
        # Near independence there is no bias to allow for, unless a small sample hides its cause.
        finest = gains[:, -1:] - _HIDDEN_DEVIATIONS * noises[:, -1:]
        hidden = xp.where(~choice.is_narrowed & (finest > 0), _HIDDEN_OVER_GAIN * finest, 0.0)
        return xp.maximum(xp.minimum(bias, choice.xi), smallness * hidden)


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
    """Equation (A.3) with its g and c, from two widths, the wider first.

    The bias grows with the square of the lag where the relation is smooth, and the estimate assumes
    that. At a jump it grows with the lag itself, and is about g c more.
    """
    xp, loss = be.xp, losses[:, 1:]
    gain = xp.maximum(losses[:, :1] - loss, 0.0)
    ratio = xp.minimum(lags[:, 1:] / xp.maximum(lags[:, :1], be.eps), CLOSEST_LAGS)
    return at_most_one(be, 1 - loss + gain * ratio**2 / (1 - ratio**2)), gain, ratio
