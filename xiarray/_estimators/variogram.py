"""The variogram of y along x: how far the y of two rows differ, by the lag between their x.

Where y depends on x and the rows are independent, it is least at the shortest lag, and rises from
there without a jump. Repeated rows make it jump after lag 0, which geostatistics calls a nugget
effect. A design makes it fall again.
"""

from typing import NamedTuple, Self

from .._backend import Array, Arrays, Backend
from .._sums.response import Response

# The constants were set on the designs `CHOSEN_ON` of bench/studies/copy_designs.py.

# Two values of x count as tied if their gap is this many times under the mean of the gaps on each
# side, over so many rows. That finds copies with a jitter. It joins a few other values too.
_CLOSER, _SIDE = 16, 32
# A value with a larger share of the rows is a level in its own right, as zero often is. So is each
# of fewer values than this, since so few cannot show whether y jumps from one to the next.
MOST_SHARE, _FEWEST_VALUES = 1 / 8, 12
# The jump is measured at so many rows, or at one in 64 if that is more. Each meets a few partners.
_PROBES, _PARTNERS = 2048, 4
# A jump must be so many standard errors, so many times the next rise, and so large a part of xi.
_JUMP_DEVIATIONS, _RISES, _LEAST_JUMP = 2.7, 2.0, 0.01
# The spread of a few probes understates their error. So the error also gets a floor: this many
# times the distance at lag 1, over the number of probes.
_FEW_PROBES = 2.5
# The rise is that to lag 2, or if it is larger, its mean up to this lag.
_FAR = 4
# The standard deviation of that rise at one value of x, over the jump.
_RISE_NOISE = 0.5
# A jump is total if it is this share of the distance to the next values.
_NEARLY_ALL = 0.95
# A fall is sought over so many lags. Chance accounts for so many standard errors of it.
_LAGS, _FALL_DEVIATIONS = 12, 2.0
# The variogram of a strong wave on a grid falls too. It starts under this share of the mean
# distance and rises over that one, which the mixed patterns of a design seldom do.
_TROUGH, _CREST = 0.65, 1.25


class Jump(NamedTuple):
    """What happens between tied rows and the next values of x. Each field is (samples, 1)."""

    is_clear: Array  # Whether y differs far less within ties than its course along x explains.
    is_copied: Array  # Whether the rows that are equal in y would account for that.
    is_total: Array  # Whether y hardly differs within ties at all.
    outweighs_course: Array  # Whether it is over half of what the course along x explains.
    equal_within: Array  # The share of the pairs within a value that are equal in y,
    equal_across: Array  # and the share of those across two values.


class Variogram(NamedTuple):
    """Samples with their rows in the order of x, and tied rows in the order of y."""

    be: Backend
    rows: Array  # Where each stands in the sample.
    x: Array
    ranks: Array  # The dense ranks of y, which copies do not change.
    count: Array
    nominal: bool

    @classmethod
    def of(cls, be: Backend, x: Array, response: Response) -> Self:
        """Padding must hold the largest x."""
        ascending, order = be.sorting.sort_with_order(be.take(x, response.order))
        ranks = be.cumsum(be.to_index(be.sorting.changes(response.start))) - 1
        rows, ranks = be.take(response.order, order), be.take(ranks, order)
        return cls(be, rows, ascending, ranks, response.count, response.nominal)

    def _probes(self, most: int) -> tuple[Array, Array]:
        """Positions that are spread over all rows; and 1 for each that counts, else 0."""
        be, number = self.be, self.be.arange(min(most, self.x.shape[-1]))
        step = be.xp.maximum(be.to_real(self.count) / number.shape[-1], 1.0)
        positions = be.to_index((be.to_real(number) + _scattered(be, number)) * step)
        return be.xp.minimum(positions, self.count - 1), be.to_real(number < self.count)

    def ties(self, may_be_near: Array) -> "TiedRuns":
        """The runs of tied values; and in the samples that `may_be_near`, of nearly tied ones."""
        be, begins = self.be, self.be.sorting.changes(self.x)
        (begins,) = be.loops.when(may_be_near, lambda: (begins & ~self._is_near(),), (begins,))
        begins = begins & (be.arange(begins.shape[-1]) < self.count)
        number = be.cumsum(be.to_index(begins)) - 1
        return TiedRuns(be, number, be.sorting.positions(begins, self.count), self.count)

    def jump(self, ties: "TiedRuns") -> Jump:
        """Equation (V.1)."""
        be, xp = self.be, self.be.xp
        positions, counted = self._probes(max(_PROBES, self.x.shape[-1] // 64))
        size = ties.sizes(positions)
        weights = counted * be.to_real(ties.may_repeat(size))
        probes = xp.maximum(be.sum(weights), 1.0)

        def mean(values: Array) -> Array:
            return be.sum(weights * values) / probes

        def by_lag(values: Array) -> Arrays:
            each = xp.reshape(be.to_real(values), (values.shape[0], 4, -1, values.shape[-1]))
            return tuple(xp.unstack(xp.mean(each, axis=2), axis=1))

        partners = ties.partners(positions)
        distances = self._distances(positions, partners)
        within, adjacent, second, far = by_lag(distances)
        equal_within, equal_across = map(mean, by_lag(distances == 0)[:2])

        jump, at_lag_1, size = mean(adjacent - within), mean(adjacent), mean(size)
        share = probes / be.sum(counted)
        # Rows that are each other's partners share their noise.
        shared = 1 + be.sum(counted) / be.to_real(self.count)
        error = xp.sqrt(shared * mean((adjacent - within - jump) ** 2) / probes)
        # The rise has as much noise, or more from the effects of the values of x.
        values = share * be.to_real(self.count) / size
        chance = at_lag_1 + xp.maximum(error, _RISE_NOISE * jump / xp.sqrt(values))
        rise = xp.maximum(mean(second) - chance, (mean(far) - chance) / (_FAR - 1))
        is_sure = jump > _JUMP_DEVIATIONS * xp.hypot(error, _FEW_PROBES * at_lag_1 / probes)
        anywhere = self._mean_distance()
        is_large = share * jump > _LEAST_JUMP * anywhere
        is_clear = is_sure & is_large & (jump > _RISES * rise)
        is_copied = 2 * at_lag_1 * (equal_within - equal_across) / (1 - equal_across) > jump
        is_total, outweighs = jump > _NEARLY_ALL * at_lag_1, 2 * jump > anywhere - at_lag_1
        return Jump(is_clear, is_copied, is_total, outweighs, equal_within, equal_across)

    def fall(self) -> Arrays:
        """Equation (V.2), or 0 if it is negative; and whether the fall is that of a strong wave."""
        be, xp, lags = self.be, self.be.xp, self.be.arange(_LAGS)
        starts, counted = self._replace(count=xp.maximum(self.count - _LAGS, 1))._probes(_PROBES)
        later = xp.minimum(starts[:, None, :] + (lags.T + 1), self.count[..., None] - 1)
        distances, shares = self._distances(starts, later), (counted / be.sum(counted))[:, None, :]
        means = be.dot(distances, shares)
        variance = xp.mean(be.dot(distances**2, shares) - means**2, axis=-1, keepdims=True)
        falls = xp.where(lags.T < lags, means[:, :, None] - means[:, None, :], 0.0)
        chance = _FALL_DEVIATIONS * xp.sqrt(2 * xp.maximum(variance, 0.0) / be.sum(counted))
        scale, fall = self._mean_distance(), xp.max(falls, axis=(1, 2))[:, None] - chance
        is_wave = (means[:, :1] < _TROUGH * scale) & (be.extremes(means)[1] > _CREST * scale)
        return xp.maximum(fall, 0.0) / scale, is_wave

    def of_rows(self, positions: Array, count: Array) -> Self:
        """Of only the first `count` of the rows at these ascending `positions`."""
        rows, x, ranks = (self.be.take(a, positions) for a in (self.rows, self.x, self.ranks))
        return self._replace(rows=rows, x=x, ranks=ranks, count=count)

    def _is_near(self) -> Array:
        """Whether each row's gap to the one before is tiny beside the gaps on both sides."""
        be, xp = self.be, self.be.xp
        x, own = be.to_real(self.x), be.arange(self.x.shape[-1])
        before, first = xp.maximum(own - 1, 0), xp.maximum(own - _SIDE - 1, 0)

        def mean_gap(start: Array, stop: Array) -> Array:
            gap = (be.take(x, stop) - be.take(x, start)) / be.to_real(stop - start)
            return xp.where(stop > start, gap, xp.inf)

        last = xp.minimum(own + _SIDE, self.count - 1)
        around = xp.minimum(mean_gap(first, before), mean_gap(own, last))
        return _CLOSER * mean_gap(before, own) < around

    def _distances(self, positions: Array, partners: Array) -> Array:
        """Between the rows at `positions` and their `partners`, (samples, partners, positions)."""
        be = self.be
        steps = _gathered(be, self.ranks, partners) - be.take(self.ranks, positions)[:, None, :]
        return be.to_real(steps != 0 if self.nominal else be.xp.abs(steps))

    def _mean_distance(self) -> Array:
        """Between rows that lie anywhere."""
        be, (positions, counted) = self.be, self._probes(_PROBES)
        anywhere = _scattered(be, be.arange(counted.shape[-1])) * be.to_real(self.count)
        distances = self._distances(positions, be.to_index(anywhere)[:, None, :])[:, 0, :]
        return be.sum(distances * counted) / be.sum(counted)


class TiedRuns(NamedTuple):
    """The runs of tied x, among the rows of a `Variogram`."""

    be: Backend
    number: Array  # The run at each position.
    edges: Array  # Where each run starts, and then the count.
    count: Array

    @property
    def runs(self) -> Array:
        return self.number[:, -1:] + 1

    def sizes(self, positions: Array) -> Array:
        """The rows of the run at each position, as floats."""
        start, stop = self._bounds(self.be.take(self.number, positions))
        return self.be.to_real(stop - start)

    def may_repeat(self, sizes: Array) -> Array:
        """Whether runs of these sizes could be one observation that is repeated."""
        is_short = sizes <= MOST_SHARE * self.be.to_real(self.count)
        return (sizes > 1) & is_short & (self.runs >= _FEWEST_VALUES)

    @property
    def longest(self) -> Array:
        """The rows of the longest run, as a float."""
        return self.be.to_real(self.be.extremes(self.edges[:, 1:] - self.edges[:, :-1])[1])

    def labels(self) -> Array:
        """For each position, a label that only the rows of a run that `may_repeat` share."""
        be, positions = self.be, self.be.arange(self.number.shape[-1])
        repeats = self.may_repeat(self.sizes(positions)) & (positions < self.count)
        return be.xp.where(repeats, be.take(self.edges, self.number), positions)

    def representatives(self) -> Array:
        """The position of one row of each run."""
        be = self.be
        start, stop = self._bounds(be.xp.minimum(be.arange(self.edges.shape[-1]), self.runs - 1))
        drawn = _scattered(be, be.xp.abs(start + stop - self.count))
        return start + be.to_index(drawn * be.to_real(stop - start))

    def partners(self, positions: Array) -> Array:
        """For each position, other rows of its run; then of the runs at lags 1, 2 and `_FAR`.

        The result is (samples, partners, positions). Partners lie evenly through the y of their
        run, so a few stand for all.
        """
        be, xp, run = self.be, self.be.xp, self.be.take(self.number, positions)
        start, stop = self._bounds(run)
        drawn = _scattered(be, xp.abs(start + stop - self.count) + positions - start)[:, None, :]

        def spread(start: Array, size: Array, partners: int) -> Array:
            shares = (be.arange(partners, be.real).T + drawn) / partners
            return start[:, None, :] + be.to_index(shares * be.to_real(size)[:, None, :])

        own = spread(start, stop - start - 1, 2 * _PARTNERS)
        found = [xp.minimum(own + be.to_index(own >= positions[:, None, :]), stop[:, None, :] - 1)]
        for lag in (-1, 1, -2, 2, -_FAR, _FAR):
            # At the ends, the other side serves twice.
            other = xp.where((run + lag < 0) | (run + lag >= self.runs), run - lag, run + lag)
            start, stop = self._bounds(be.clip(other, 0, self.runs - 1))
            found.append(spread(start, stop - start, _PARTNERS))
        return xp.concat(found, axis=1)

    def _bounds(self, run: Array) -> Arrays:
        return self.be.take(self.edges, run), self.be.take(self.edges, run + 1)


def _scattered(be: Backend, numbers: Array) -> Array:
    """Shares in (0, 1) that stand in for random ones: multiples of about the golden ratio."""
    return (be.to_real(((numbers & 1023) * 633) & 1023) + 0.5) / 1024


def _gathered(be: Backend, values: Array, positions: Array) -> Array:
    """`Backend.take`, for `positions` with an axis more."""
    found = be.take(values, be.xp.reshape(positions, (positions.shape[0], -1)))
    return be.xp.reshape(found, (-1, *positions.shape[1:]))


# How the values of x are spaced: as independent draws are, or with ties, or by a design.


# On the host, a long x is looked at only once in so many places. The step is a prime, so that it
# does not keep pace with the copies of each row.
_LONG, _STEP = 2**13, 23
# At each, the gaps on both sides are compared, and so are the spans of so many gaps.
_GAPS = 4
# Each line has a limit, and the share of the places that it takes to decide.
# The shorter gap over both spans. Of independent draws, 1 in 600 is under it.
_NEAR_TIE, _SOME = 1 / 8192, 1 / 100
# The shorter gap over both gaps. Calendar months are above it.
_EVEN, _MOST = 0.46, 0.75
# The shorter span over both spans.
_UNEVEN, _FEW = 0.36, 0.25
# Independent draws have the first share under that last limit, give or take the second over the
# root of the places. That is about 3.5 standard errors.
_BY_CHANCE, _MARGIN = 0.43, 3.0


class Spacing:
    """Of the first `count` values of each sample. Each property is a (samples, 1) mask."""

    def __init__(self, be: Backend, ascending: Array, count: Array) -> None:
        n = ascending.shape[-1]
        step, places = _STEP if be.on_host and n > _LONG else 1, max(n - 2 * _GAPS, 0)

        def at(offset: int) -> Array:
            start = min(_GAPS + offset, n - places)
            return be.to_real(ascending[:, start : start + places : step])

        def shorter_and_both(gaps: int) -> Arrays:
            before, after = self.values - at(-gaps), at(gaps) - self.values
            return be.xp.minimum(before, after), before + after

        self.be, self.values = be, at(0)
        self.gap, self.gaps = shorter_and_both(1)
        self.span, self.spans = shorter_and_both(_GAPS)
        self.places = be.xp.ceil(be.to_real(count - 2 * _GAPS) / step)
        self.is_place = be.arange(self.values.shape[-1], be.real) < self.places

    @property
    def has_ties(self) -> Array:
        """Exact or near ones, and enough to matter."""
        return self._share(~(self.gap > _NEAR_TIE * self.spans)) > _SOME

    @property
    def has_near_ties(self) -> Array:
        return self._share((self.gap > 0) & (self.gap < _NEAR_TIE * self.spans)) > _SOME

    @property
    def is_spread(self) -> Array:
        """More evenly than independent draws are."""
        most = self.be.xp.minimum(_BY_CHANCE - _MARGIN * self.places**-0.5, _FEW)
        return self._share(~(self.span > _UNEVEN * self.spans)) < most

    @property
    def is_even(self) -> Array:
        """Whether x rises in equal steps."""
        return self._share(self.gap > _EVEN * self.gaps) > _MOST

    @property
    def may_be_design(self) -> Array:
        """Whole numbers in even steps are a clock instead."""
        return self.is_spread & ~(self.is_whole & self.is_even)

    @property
    def is_whole(self) -> Array:
        return self._share(self.values != self.be.xp.round(self.values)) == 0

    def _share(self, flags: Array) -> Array:
        return self.be.to_real(self.be.count(flags & self.is_place)) / self.places
