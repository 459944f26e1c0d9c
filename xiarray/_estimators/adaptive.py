"""The debiased coefficient of one numeric predictor, at a bandwidth that Lepski's method chooses.

Where y changes within a bandwidth, the kernel's loss is too large. Narrow slices of x have less of
that bias and more noise, so they take over only if their loss is smaller beyond chance. Losses here
are shares of the loss with no predictor, so each estimates 1 - xi.

Narrow slices trust a row's nearest neighbours, and so does the kernel where x is coarse. Before
either is believed, the rows are read. Rows that repeat each other become a group, and in a design
the slices must gain more than its pattern could.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

from .._backend import Array, Arrays, Backend, State, tree_map
from .._data.flags import Flag
from .._sums.engine import Engine
from .._sums.response import NominalKernel
from .._sums.sample import Sample
from .._sums.scales import rank_bandwidth
from .._sums.slices import Slices, SliceSums, even_width
from .._sums.summaries import ResponseMoments
from .grouped_losses import grouped_debiased
from .losses import CLOSEST_LAGS, LEAST_GAIN, Estimate, Loss, of_kept_rows
from .repeated_rows import Reading, read_rows, with_repeats_as_groups
from .variogram import Spacing

# Two neighbours with different y lie this many ranks further apart than their distribution says:
# one since each has a rank itself, less a third since no row lies between them in x.
_OWN_RANKS = 2 / 3

# The other constants were set on the designs `CHOSEN_ON` of bench/studies/shape_designs.py.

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


class Choice(NamedTuple):
    """The estimate at the chosen bandwidth. Each field is (samples, 1)."""

    is_narrowed: Array
    xi: Array
    gain: Array  # The g and the c of (A.3), or 0.
    lag_ratio: Array
    # Twice the chosen width or bandwidth, in rows. The standard error takes slices of this width,
    # since the influence function (I.1) counts the noise of a row's neighbours twice.
    double_width: Array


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


def _loss(slices: Slices, sums: SliceSums) -> Array:
    """Equation (A.1) for each width."""
    be, response, n, S = slices.be, slices.response, slices.response.n, slices.moments.S
    differing = S if response.nominal else NominalKernel(be, response).variance()
    within, overall = sums.differing, differing / 2
    if not response.nominal:
        within, overall = sums.distance - _OWN_RANKS * within, n * S - _OWN_RANKS * overall
    e, q = within / (2 * n * overall * n / (n - 1)), sums.H / (2 * n * S)
    return of_kept_rows(be, Loss(e), Loss(q)).value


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
    return Loss(loss - gain * ratio**2 / (1 - ratio**2)).explained(be), gain, ratio


class Adapted(NamedTuple):
    """The choice of bandwidth for some samples, and the reading of their rows."""

    be: Backend
    sample: Sample
    rivals: Rivals
    choice: Choice
    reading: Reading | None  # `None` if no sample needed one.

    @classmethod
    def of(cls, engine: Engine, kernel_xi: Array) -> Self:
        """From (D.2). Where the rows could have been read otherwise, the samples are flagged."""
        be, sample, response = engine.be, engine.sample, engine.response
        moments = ResponseMoments.of(be, response, engine.S)
        rivals = Rivals.of(Slices(be, response, moments, engine.geometry.ranks), kernel_xi)
        is_beaten, may_rest_on_ties = rivals.beat_kernel(), rivals.may_rest_on_ties()
        if be.loops.holds_nowhere(is_beaten | may_rest_on_ties):
            return cls(be, sample, rivals, rivals.kernel(), None)

        def is_unusual(x: Array, count: Array) -> Arrays:
            spacing = Spacing(be, be.sorting.sort(x), count)
            return (spacing.has_ties | spacing.is_spread,)

        def read(x: Array, order: Array, start: Array, count: Array) -> Reading:
            return read_rows(be, x, response._replace(order=order, start=start, count=count))

        # Fine structure along a continuous x needs no reading, and a sort of x alone shows that.
        columns = sample.x, sample.count
        (in_doubt,) = _for_flagged(be, is_beaten, is_unusual, columns, (is_beaten,))
        in_doubt = in_doubt | may_rest_on_ties
        if be.loops.holds_nowhere(in_doubt):
            return cls(be, sample, rivals, rivals.choice(is_beaten), None)

        rows = sample.x, response.order, response.start, sample.count
        plain = Reading.plain(be, kernel_xi.shape[0])
        reading = _for_flagged(be, in_doubt, read, rows, plain)
        rivals = rivals.allowing_for(reading.pattern)
        is_narrowed = rivals.beat_kernel()
        is_periodic = is_beaten & reading.is_periodic & ~reading.repeats
        sample.status.flag(be, Flag.READ_AS_REPEATS, reading.repeats)
        sample.status.flag(be, Flag.READ_AS_CODES, reading.codes)
        sample.status.flag(be, Flag.READ_AS_DESIGN, is_periodic & ~is_narrowed)
        sample.status.flag(be, Flag.READ_AS_CYCLE, is_periodic & is_narrowed)
        return cls(be, sample, rivals, rivals.choice(is_narrowed), reading)

    @property
    def keeps_kernel(self) -> Array:
        """Whether the estimate is (D.2)."""
        is_narrowed = self.choice.is_narrowed
        return ~(is_narrowed if self.reading is None else is_narrowed | self.reading.repeats)

    def value(self) -> Array:
        """Equation (A.3), (D.2) or (H.4)."""
        return self.where_repeated(lambda *given: of_repeats(*given).value, self.choice.xi)

    def allowing_for_codes(self, of_rows: Estimate, found: Estimate) -> Estimate:
        """Where only a convention stands against codes, the upper end reaches that `of_rows`."""
        if self.reading is None:
            return found
        xp, high = self.be.xp, of_rows.value + of_rows.bias + 2 * of_rows.error
        reaching = xp.maximum(high - found.value - 2 * found.error, found.bias)
        return found._replace(bias=xp.where(self.reading.may_be_codes, reaching, found.bias))

    def where_repeated(self, function: Callable[..., State], otherwise: State) -> State:
        """Where rows repeat, `function(be, sample, pattern)` with those as the sample's groups."""
        be, sample, reading = self.be, self.sample, self.reading
        if reading is None:
            return otherwise

        def in_groups(x: Array, y: Array, count: Array, copies: Array, pattern: Array) -> State:
            valid = None if sample.valid is None else be.arange(y.shape[-1]) < count
            own = Sample((x,), y, count, valid, count > 0, sample.nominal)
            return function(be, with_repeats_as_groups(be, own, copies), pattern)

        rows = be.xp.broadcast_arrays(sample.x, sample.y)
        arrays = *rows, sample.count, reading.copies, reading.pattern
        return _for_flagged(be, reading.repeats, in_groups, arrays, otherwise)


def of_repeats(be: Backend, sample: Sample, pattern: Array) -> Estimate:
    """The estimate of a sample whose repeated rows are its groups."""
    return grouped_debiased(be, sample, pattern, classes=(False,), adaptive=True).estimate


def _for_flagged(
    be: Backend, flags: Array, function: Callable[..., State], arrays: Arrays, otherwise: State
) -> State:
    """`Loops.when`, for work so long that only the flagged samples of `arrays` should reach it."""
    if not be.is_eager or flags.shape[0] == 1:
        return be.loops.when(flags, lambda: function(*arrays), otherwise)
    xp, count = be.xp, be.count(flags.T)
    if not (flagged := be.loops.largest(count)):
        return otherwise
    chosen = be.sorting.positions(flags.T, count)[0, :flagged]
    found = function(*(a if a.shape[0] == 1 else xp.take(a, chosen, axis=0) for a in arrays))
    slots = xp.maximum(be.cumsum(be.to_index(flags.T)) - 1, 0)[0, :]
    return tree_map(
        lambda old, new: xp.where(flags, xp.take(new, slots, axis=0), old), otherwise, found
    )
