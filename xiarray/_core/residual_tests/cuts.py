"""Where to cut one sample into strata: at the steps of a response, and then at medians."""

import math
from functools import reduce
from typing import Any, NamedTuple, Self

from ..._backend import Array, Arrays, Backend
from ..base.sample import Sample
from .conditions import MOST_USED, Conditions, term_count
from .features import COSINES, indicators, inner, normal_scores, normal_scores_of, whitening
from .strata import Strata

# These three were chosen on the R designs of bench/conditional_designs.py, and for power.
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

        def keep_highest(highest: Arrays, numbers: Array) -> tuple[Arrays, Arrays]:
            """For each position: the height of its step, the column, and the value above it."""
            order, values = (xp.take(a, numbers[0, :], axis=0) for a in (orders, columns))
            order = sorting.argsort_again(order, labels)
            values = be.take(values, order)
            changes = begins | sorting.changes(values)
            each = (be.take(signals[i : i + 1, :], order) for i in range(signals.shape[0]))
            heights = reduce(xp.maximum, (places.steps(be, signal, changes) for signal in each))
            best = be.to_index(xp.argmax(heights, axis=0, keepdims=True))
            is_best = be.arange(heights.shape[0]).T == best
            height = xp.max(heights, axis=0, keepdims=True)
            value = xp.max(xp.where(is_best, values, 0.0), axis=0, keepdims=True)
            both = zip((height, be.take(numbers, best), value), highest, strict=True)
            return tuple(xp.where(height > highest[0], new, old) for new, old in both), ()

        nothing, at_once = (zeros, be.to_index(zeros), zeros), be.loops.tile_length(d, n)
        highest, _ = be.loops.scan_tiles(keep_highest, nothing, (be.arange(d),), at_once)

        def at_highest() -> Arrays:
            best = be.take(sorting.argsort_again(sorting.argsort(-highest[0]), start), start)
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
        # On this lattice, columns that cut alike stay tied whatever the rounding.
        return xp.where(is_step, xp.round(64 * rise**2 / (2 * h)), 0.0)


def _run_means(be: Backend, values: Array, begins: Array) -> Array:
    """At each position, the mean of `values` over its run."""
    if not be.loops.maybe(~begins):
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
        order = sorting.argsort_again(order, labels)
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
