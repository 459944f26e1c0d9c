"""The strata of the regression on `given`: where a sample is cut, and sums within the parts."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, Self

from .._backend import Array, Arrays, Backend, State, tree_map
from .._sums.features import COSINES, indicators, inner, normal_scores, normal_scores_of, whitening
from .._sums.ranks import argsort_again, joint_classes
from .._sums.sample import Sample

# Sums within all the strata of one sample at once.
#
# So that one matrix product serves all strata, each fills a few strips of one length, and the
# strips lie end to end. Arrays that are so laid out have the shape (..., features, slots), with 0
# in the slots that hold no row.


# A tile holds whole strips, so none may be long.
_LONGEST_STRIP = 128


class Strata(NamedTuple):
    """Where each row lies in the strips."""

    rows: Array  # The row in each slot,
    filled: Array  # if there is one.
    slots: Array  # The slot of each row.
    owner: Array  # The stratum of each strip.
    first: Array  # The first strip of each stratum, and the end.
    sizes: Array  # The rows of each stratum, as (strata, 1, 1). Some may be empty.
    doublings: Any  # How many it takes to span the strips of a stratum.

    @classmethod
    def of(cls, be: Backend, sample: Sample, labels: Array, most: int) -> Self:
        """From each row's stratum, (1, n), of which there are at `most` so many."""
        xp, sorting, n = be.xp, be.sorting, labels.shape[-1]
        order = sorting.argsort(labels)
        begins = sample.masked(be, sorting.changes(be.take(labels, order)), False)
        strata = be.loops.capacity(be.count(begins), most)
        edges = sorting.positions(begins, sample.count)[:, : strata + 1]

        length = min(math.ceil(n / (2 * strata)), _LONGEST_STRIP)
        sizes = edges[:, 1:] - edges[:, :-1]
        spans = (sizes + length - 1) // length
        first = be.cumsum(spans, initial=True)
        strips = be.arange(be.loops.capacity(first[:, -1:], n // length + strata))
        owner = xp.minimum(sorting.searchsorted(first[:, 1:], strips, "right"), strata - 1)
        shift = first[:, :-1] * length - edges[:, :-1]
        positions = (strips * length - be.take(shift, owner)).T + be.arange(length)
        own = be.cumsum(be.to_index(begins)) - 1
        longest = xp.max(spans, axis=-1, keepdims=True)
        return cls(
            be.take(order, xp.reshape(xp.minimum(positions, n - 1), (1, -1)))[0, :],
            xp.reshape(positions < be.take(edges, owner + 1).T, (1, -1)),
            sorting.unsort(order, sample.masked(be, be.arange(n) + be.take(shift, own)))[0, :],
            owner[0, :],
            first[0, :],
            be.to_real(sizes).T[..., None],
            be.loops.largest(be.count(2 ** be.arange(n.bit_length()) < longest)),
        )

    def laid(self, be: Backend, values: Array) -> Array:
        """From (..., n) to (..., slots)."""
        return be.xp.where(self.filled, be.xp.take(values, self.rows, axis=-1), 0.0)

    def in_rows(self, be: Backend, values: Array) -> Array:
        """From (..., slots) back to (..., n)."""
        return be.xp.take(values, self.slots, axis=-1)

    def of_slots(self, be: Backend, slots: Array) -> Array:
        """The stratum of each of the 1-d `slots`."""
        return be.xp.take(self.owner, slots // self.length)

    @property
    def length(self) -> int:
        """The slots of a strip."""
        return int(self.rows.shape[0] // self.owner.shape[0])

    def reduce(
        self,
        be: Backend,
        compute: Callable[..., Any],
        merge: Callable[[State, Any], State],
        state: State,
        arrays: Arrays,
        across: int,
    ) -> State:
        """`Loops.reduce_tiles` over whole strips. `compute(strata, *tiles)` gets those strips."""
        (owners, length), of_strips = self._tiling(be, across), partial(self._of_strips, compute)
        fills = self.sizes.shape[0] - 1, *[0] * len(arrays)
        return be.loops.reduce_tiles(
            of_strips, merge, state, (owners, *arrays), length, fills=fills
        )

    def map(self, be: Backend, part: Callable[..., Arrays], arrays: Arrays, across: int) -> Arrays:
        """The same for `Loops.map_tiles`."""
        owners, length = self._tiling(be, across)
        return be.loops.map_tiles(partial(self._of_strips, part), (owners, *arrays), length)

    def summed(
        self, be: Backend, part: Callable[..., Array], arrays: Arrays, shape: tuple[int, int, int]
    ) -> Array:
        """`part(self, *arrays)`, by tiles. It gives sums from `inner`, of `shape` a stratum."""
        xp, (columns, *matrix), strata = be.xp, shape, self.sizes.shape[0]
        across = columns * max(*matrix, math.prod(matrix) // self.length)
        count = be.loops.tile_length(self.owner.shape[0], self.length * across)
        if count == self.owner.shape[0]:
            return part(self, *arrays)

        def of_tile(strips: Self, *tiles: Array) -> tuple[Any, Array]:
            # The tile's strata are numbered from 0, and there are no more of them than strips.
            offset = int(strips.owner[0]) if be.is_eager else strips.owner[0]
            owner = xp.minimum(strips.owner - offset, count - 1)
            first = be.sorting.searchsorted(owner[None, :], be.arange(count + 1))[0, :]
            own = self._replace(
                owner=owner, first=first, sizes=(first[1:] - first[:-1])[:, None, None]
            )
            return offset, part(own, *tiles)

        def add(total: Array, found: tuple[Any, Array]) -> Array:
            offset, sums = found
            return be.loops.paste(total, offset, be.loops.cut(total, offset, count) + sums)

        total = be.full((columns, strata + count, *matrix), 0.0)
        return self.reduce(be, of_tile, add, total, arrays, across)[:, :strata, ...]

    def inner(self, be: Backend, first: Array, second: Array) -> Array:
        """`inner` within each stratum, as (..., strata, features, features)."""
        xp, strips = be.xp, self.owner.shape[0]
        stop, positions = xp.take(self.first, self.owner + 1), be.arange(strips)[0, :]

        def double(power: Any, sums: Array) -> Array:
            later = xp.take(sums, xp.minimum(positions + 2**power, strips - 1), axis=-3)
            return sums + xp.where((positions + 2**power < stop)[:, None, None], later, 0.0)

        sums = inner(be, self._in_strips(be, first), self._in_strips(be, second))
        sums = be.loops.fold(self.doublings, double, sums)
        sums = xp.take(sums, xp.minimum(self.first[:-1], strips - 1), axis=-3)
        return xp.where(self.sizes > 0, sums, 0.0)

    def times(self, be: Backend, matrices: Array, values: Array) -> Array:
        """The product of each stratum's matrix with its part of `values`."""
        return self.each_times(be, be.xp.take(matrices, self.owner, axis=-3), values)

    def each_times(self, be: Backend, matrices: Array, values: Array) -> Array:
        """The same with a matrix for each strip."""
        xp = be.xp
        product = xp.moveaxis(be.numerics.matmul(matrices, self._in_strips(be, values)), -3, -2)
        return xp.reshape(product, (*product.shape[:-2], -1))

    def means(self, be: Backend, values: Array) -> Array:
        """In each slot, the mean over its stratum."""
        ones = be.to_real(self.filled)
        return self.times(be, self.inner(be, values, ones) / be.xp.maximum(self.sizes, 1.0), ones)

    def _of_strips(self, part: Callable[..., Any], owners: Array, *tiles: Array) -> Any:
        return part(self._replace(owner=owners[:: self.length]), *tiles)

    def _tiling(self, be: Backend, across: int) -> tuple[Array, int]:
        """The stratum of each slot, and the slots in a tile of whole strips."""
        strips = be.loops.tile_length(self.owner.shape[0], self.length * across)
        return self.of_slots(be, be.arange(self.rows.shape[0])[0, :]), strips * self.length

    def _in_strips(self, be: Backend, values: Array) -> Array:
        """From (..., features, slots) to (..., strips, features, length)."""
        strips = be.xp.reshape(values, (*values.shape[:-1], self.owner.shape[0], -1))
        return be.xp.moveaxis(strips, -2, -3)


# The columns of `given`, as the regression takes them: joint classes, and numbers.


# The share of the degrees of freedom that the regression may use and still be trusted.
MOST_USED = 0.6
# A column of up to so many classes may enter as indicators.
_FEW_CLASSES = 8


class Conditions(NamedTuple):
    """Each array is (1, n)."""

    labels: Array  # The rows' joint classes. Padding has the last.
    most_classes: int
    numbers: Arrays

    @classmethod
    def of(cls, be: Backend, sample: Sample, classes: tuple[int, ...]) -> Self:
        """`classes` bounds those of each column, and is 0 for numbers."""
        n, numbers = sample.y.shape[-1], []
        labelled, most_classes = [be.full((1, n), 0, be.index)], 1
        for values, count in zip(sample.given, classes, strict=True):
            if not count:
                numbers.append(values)
            elif count <= _largest_as_indicators(classes, n):
                each = indicators(be, sample, values, count)
                numbers += [each[:, number, :] for number in range(1, count)]
            else:
                labelled.append(values)
                most_classes *= count
        labels = sample.masked(be, joint_classes(be, tuple(labelled)), n + 1)
        return cls(labels, most_classes, tuple(numbers))


def number_count(classes: tuple[int, ...], n: int) -> int:
    """How many `numbers` the `Conditions` of n rows have."""
    largest = _largest_as_indicators(classes, n)
    return classes.count(0) + sum(count - 1 for count in classes if 0 < count <= largest)


def has_classes(classes: tuple[int, ...], n: int) -> bool:
    """Whether any column is crossed into the `labels` of the `Conditions`."""
    return max(classes, default=0) > _largest_as_indicators(classes, n)


def term_count(dimensions: int, n: int) -> int:
    """How many terms each stratum has, with so many numbers."""
    return _quadratic_terms(dimensions) if has_products(dimensions, n) else 1 + 2 * dimensions


def has_products(dimensions: int, n: int | Array) -> bool | Array:
    """Whether n rows can afford the product of each two numbers."""
    return _quadratic_terms(dimensions) <= MOST_USED * (1 + 1e-6) * n


def _quadratic_terms(dimensions: int) -> int:
    return (dimensions + 1) * (dimensions + 2) // 2 + dimensions


def _largest_as_indicators(classes: tuple[int, ...], n: int) -> int:
    """Columns with up to so many classes enter as indicators; 0 if all can be crossed.

    Crossing many columns would leave each row alone in its stratum.
    """
    counts = [count for count in classes if count > 1]
    crossed = math.prod(counts) * _quadratic_terms(classes.count(0))
    return _FEW_CLASSES if len(counts) > 1 and crossed > int(MOST_USED * n) else 0


# Where to cut one sample into strata: at the steps of a response, and then at medians.


# These three were chosen on the R designs of bench/studies/conditional_designs.py, and for power.
# A rule may have so many parts, such as "late, and a long flight".
_DEPTH = 4
# The squared z-score that a step needs if one column is given. A needless cut costs power.
_LEAST_EVIDENCE = 10
# A step leaves at least so many rows on each side.
_LEAST_SIDE = 8


def signals_of(be: Backend, sample: Sample, values: Array, classes: int) -> Array:
    """What shows the steps of a response, as (signals, n): its normal scores, or indicators."""
    if classes:
        return indicators(be, sample, values, min(classes, COSINES))[0, ...]
    return normal_scores_of(be, sample, values)


def stratify(
    be: Backend,
    sample: Sample,
    given: Conditions,
    u: Arrays,
    signals: Array,
    design_effect: Array | float,
) -> Strata:
    """The strata of (G.1). `u` has the mid-ranks of the numbers that are `given`."""
    labels, most, n = given.labels, given.most_classes, sample.y.shape[-1]
    if u:
        columns = sample.masked(be, be.xp.concat(u), 1.0)
        orders = be.sorting.argsort(columns)
        signals = _without_trend(be, sample, labels, columns, signals)
        labels = _cut_at_steps(be, labels, columns, orders, signals, design_effect)
        least = design_effect * _least_rows(be.to_real(sample.count) / design_effect, len(u))
        labels = _halved(be, labels, columns, orders, least)
        # Fixed shapes need a bound on the strata: those that steps make, and then the halves.
        most = min(most * 2**_DEPTH, most + n // _LEAST_SIDE) + int(n / _least_rows(n, len(u)))
    return Strata.of(be, sample, labels, min(most, n))


def _without_trend(
    be: Backend, sample: Sample, labels: Array, columns: Array, signals: Array
) -> Array:
    """`signals` less their class means and a cubic in each column, at a variance of 1."""
    xp, sorting, n = be.xp, be.sorting, be.to_real(sample.count)
    order = sorting.argsort(labels)
    means = _run_means(be, be.take(signals, order), sorting.changes(be.take(labels, order)))
    signals = signals - be.take(means, sorting.unsort(order, be.arange(labels.shape[-1])))

    scores = normal_scores(be, columns)
    terms = xp.concat([xp.ones_like(scores[:1, :]), scores, scores**2, scores**2 * scores])
    terms = sample.masked(be, terms)
    turn = whitening(be, inner(be, terms, terms)[None, ...], 1e-4 * n)[0, ...]
    factors = be.numerics.matmul(inner(be, inner(be, signals, terms), turn), turn)
    rest = sample.masked(be, signals - be.numerics.matmul(factors, terms))
    # If the cubic is exact, rounding must not pass for steps.
    return rest / xp.sqrt(xp.maximum(be.sum(rest * rest) / n, 1e-6))


def _cut_at_steps(
    be: Backend,
    labels: Array,
    columns: Array,
    orders: Array,
    signals: Array,
    design_effect: Array | float,
) -> Array:
    """New labels, (1, n): cut each stratum at its clearest step, and then each part."""
    xp, sorting, (d, n) = be.xp, be.sorting, columns.shape
    zeros = be.full((1, n), 0.0)

    def cut(state: Arrays) -> Arrays:
        labels, depth = state
        rows = sorting.argsort(labels)
        # The strata lie at these positions in the order of every column.
        begins = sorting.changes(be.take(labels, rows))
        start, stop = sorting.run_bounds(begins)
        places = _Places.of(be, start, stop, d, design_effect)

        def highest_of(numbers: Array) -> Arrays:
            """For each position: the height of its step, the column, and the value above it."""
            order, values = (xp.take(a, numbers[0, :], axis=0) for a in (orders, columns))
            order = argsort_again(be, order, labels)
            values = be.take(values, order)
            changes = begins | sorting.changes(values)
            each = (be.take(signals[i : i + 1, :], order) for i in range(signals.shape[0]))
            heights = reduce(xp.maximum, (places.steps(be, signal, changes) for signal in each))
            best = be.to_index(xp.argmax(heights, axis=0, keepdims=True))
            is_best = be.arange(heights.shape[0]).T == best
            height = xp.max(heights, axis=0, keepdims=True)
            value = xp.max(xp.where(is_best, values, 0.0), axis=0, keepdims=True)
            return height, be.take(numbers, best), value

        def higher(old: Arrays, new: Arrays) -> Arrays:
            return tree_map(partial(xp.where, new[0] > old[0]), new, old)

        nothing, at_once = (zeros, be.to_index(zeros), zeros), be.loops.tile_length(d, 4 * n)
        highest = be.loops.reduce_tiles(highest_of, higher, nothing, (be.arange(d),), at_once)

        def at_highest() -> Arrays:
            best = be.take(argsort_again(be, sorting.argsort(-highest[0]), start), start)
            height, column, threshold = (be.take(each, best) for each in highest)
            is_above = be.take(xp.reshape(columns, (1, -1)), column * n + rows) >= threshold
            parts = xp.where(is_above & (height > 0), best, start)
            return be.to_index(sorting.unsort(rows, parts)), depth + 1

        has_step = xp.any(highest[0] > 0, axis=-1, keepdims=True)
        return be.loops.when(has_step, at_highest, (labels, depth + _DEPTH))

    state = be.to_index(labels), be.full((1, 1), 0, be.index)
    return be.loops.while_any(lambda state: state[1] < _DEPTH, cut, state)[0]


class _Places(NamedTuple):
    """The places for a cut, one before each position of the sorted strata. Arrays are (1, n)."""

    width: Array  # The h of (G.4).
    # What a squared step must exceed, in noise of variance 1. Infinite where no cut is allowed.
    critical_value: Array

    @classmethod
    def of(
        cls, be: Backend, start: Array, stop: Array, d: int, design_effect: Array | float
    ) -> Self:
        """`start` and `stop` bound each position's stratum, and there are d columns."""
        xp, n = be.xp, start.shape[-1]
        room = xp.minimum(be.arange(n) - start, stop - be.arange(n))
        width = xp.minimum(room // 2, (stop - start) // 8)
        # Each side will have terms of its own. The 0.01 keeps rounding from deciding.
        can_afford = MOST_USED * be.to_real(stop - start) > 2 * term_count(d, n) + 0.01
        is_allowed = can_afford & (be.to_real(room) >= _LEAST_SIDE * design_effect)
        evidence = (_LEAST_EVIDENCE + 2 * math.log(d)) * design_effect
        return cls(width, xp.where(is_allowed, 20 * be.to_real(width) * evidence, xp.inf))

    def steps(self, be: Backend, signal: Array, changes: Array) -> Array:
        """The heights (G.4) of a sorted `signal`, (columns, n), and 0 where it has no step.

        `changes` says where each column takes a new value.
        """
        xp, positions = be.xp, be.arange(signal.shape[-1])
        h = be.to_real(xp.maximum(self.width, 1))
        # Tied rows have no order, so they share their mean.
        sums, squares = (
            be.cumsum(_run_means(be, each, changes), initial=True) for each in (signal, signal**2)
        )

        def sides(running: Array, rows: Array) -> Arrays:
            """The sums over so many rows before each position, and after it."""
            first, last = be.take(running, positions - rows), be.take(running, positions + rows)
            return running[:, :-1] - first, last - running[:, :-1]

        before, after = sides(sums, self.width)
        far_before, far_after = sides(sums, 2 * self.width)
        rise, far_rise = after - before, far_after - far_before
        # A slope rises four times as much in twice the width, so only a step is left of this.
        step = 4 * rise - far_rise
        # Where the noise is louder than elsewhere, it must not pass for a step.
        of_means = (far_before**2 + far_after**2) / (2 * h)
        variance = (sum(sides(squares, 2 * self.width)) - of_means) / (4 * h)
        is_step = changes & (step**2 > self.critical_value * xp.maximum(variance, 1.0))
        # So rounded, columns that cut alike stay tied whatever the rounding.
        return xp.where(is_step, xp.round(64 * rise**2 / (2 * h)), 0.0)


def _run_means(be: Backend, values: Array, begins: Array) -> Array:
    """At each position, the mean of `values` over its run."""
    if not be.loops.may_hold(~begins):
        return values
    (start, stop), running = be.sorting.run_bounds(begins), be.cumsum(values, initial=True)
    return (be.take(running, stop) - be.take(running, start)) / be.to_real(stop - start)


def _least_rows(n: Any, dimensions: int) -> Any:
    """The fewest rows of a half. It is a shade low, so that rounding does not decide."""
    return n**0.25 * (dimensions + 1) * (dimensions + 2) / 2 * (1 - 1e-6)


def _halved(be: Backend, labels: Array, columns: Array, orders: Array, least: Array) -> Array:
    """New labels, (1, n): halve along each column in turn, while `least` rows remain."""
    xp, sorting, (d, n) = be.xp, be.sorting, columns.shape
    positions = be.arange(n)

    def halve(state: Arrays) -> Arrays:
        labels, turn, idle = state
        order, values = (xp.take(array, turn[0, :] % d, axis=0) for array in (orders, columns))
        order = argsort_again(be, order, labels)
        begins = sorting.changes(be.take(labels, order))
        start, stop = sorting.run_bounds(begins)
        # Ties stay together, so the cut is at one end of the run that lies in the middle.
        run = sorting.run_bounds(begins | sorting.changes(be.take(values, order)))
        low, high = (be.take(end, (start + stop) // 2) for end in run)
        cut = xp.where(low + high > start + stop, low, high)
        splits = be.to_real(xp.minimum(cut - start, stop - cut)) >= least
        start = xp.where(splits & (positions >= cut), cut, start)
        stop = xp.where(splits & (positions < cut), cut, stop)
        idle = xp.where(xp.any(splits, axis=-1, keepdims=True), 0, idle + 1)
        has_room = xp.any(be.to_real(stop - start) >= 2 * least, axis=-1, keepdims=True)
        return sorting.unsort(order, start), turn + 1, xp.where(has_room, idle, d)

    zero = be.full((1, 1), 0, be.index)
    return be.loops.while_any(lambda state: state[2] < d, halve, (labels, zero, zero))[0]
