"""Where to cut one sample into strata: at the steps of a response, and then at medians."""

import math
from typing import Any

from ..._backend import Array, Arrays, Backend
from ..base.sample import Sample
from .conditions import MOST_USED, Conditions, term_count
from .features import COSINES, indicators, inner, normal_scores, shares, whitening
from .strata import Strata

# These three were chosen on the designs `RULES` of bench/conditional_designs.py, and for power.
# A rule may have so many parts, such as "late, and a long flight".
_DEPTH = 4
# In one column, a step must be the root of this many standard errors high. A needless cut costs
# power.
_LEAST_EVIDENCE = 10
# A step leaves at least so many rows on each side.
_LEAST_SIDE = 8


def signals_of(be: Backend, sample: Sample, values: Array, classes: int) -> Array:
    """What shows the steps of a response, as (signals, n): its normal scores, or indicators."""
    if classes:
        return indicators(be, sample, values, min(classes, COSINES))[0, ...]
    return normal_scores(be, shares(be, sample, values)[0])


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
    xp, sorting, n = be.xp, be.sorting, labels.shape[-1]
    flat = xp.reshape(columns, (1, -1))

    def cut(state: Arrays) -> Arrays:
        labels, depth = state
        # The strata lie at the same positions in the order of each column.
        order = sorting.argsort_again(orders, labels)
        begins = sorting.changes(be.take(labels, order[:1, :]))
        start, stop = sorting.run_bounds(begins)
        values = be.take(columns, order)
        changes = begins | sorting.changes(values)
        heights = xp.zeros_like(values)
        for number in range(signals.shape[0]):
            signal = be.take(signals[number : number + 1, :], order)
            own = _steps(be, signal, changes, start, stop, design_effect)
            heights = xp.maximum(heights, own)
        height = xp.max(heights, axis=0, keepdims=True)

        def at_highest() -> Arrays:
            best = be.take(sorting.argsort_again(sorting.argsort(-height), start), start)
            column = be.take(be.to_index(xp.argmax(heights, axis=0, keepdims=True)), best)
            threshold = be.take(xp.reshape(values, (1, -1)), column * n + best)
            is_above = be.take(flat, column * n + order[:1, :]) >= threshold
            parts = xp.where(is_above & (be.take(height, best) > 0), best, start)
            return be.to_index(sorting.unsort(order[:1, :], parts)), depth + 1

        has_step = xp.any(height > 0, axis=-1, keepdims=True)
        return be.loops.when(has_step, at_highest, (labels, depth + _DEPTH))

    state = be.to_index(labels), be.full((1, 1), 0, be.index)
    return be.loops.while_any(lambda state: state[1] < _DEPTH, cut, state)[0]


def _steps(
    be: Backend,
    signal: Array,
    changes: Array,
    start: Array,
    stop: Array,
    design_effect: Array | float,
) -> Array:
    """Equation (G.4) before each position of a sorted `signal`, (columns, n). 0 means no step.

    `changes` says where the column takes a new value; `start` and `stop` bound each stratum.
    """
    xp, (d, n) = be.xp, signal.shape
    positions = be.arange(n)
    room = xp.minimum(positions - start, stop - positions)
    width = xp.minimum(room // 2, (stop - start) // 8)
    # Tied rows have no order, so they share their mean.
    sums, squares = (
        be.cumsum(_run_means(be, values, changes), initial=True) for values in (signal, signal**2)
    )

    def sides(running: Array, rows: Array) -> Arrays:
        """The sums over so many rows before each position, and after it."""
        first, last = be.take(running, positions - rows), be.take(running, positions + rows)
        return running[:, :-1] - first, last - running[:, :-1]

    h = be.to_real(xp.maximum(width, 1))
    before, after = sides(sums, width)
    far_before, far_after = sides(sums, 2 * width)
    rise, far_rise = after - before, far_after - far_before
    # A slope rises four times as much in twice the width, so only a step is left of this.
    step = 4 * rise - far_rise
    # Where the noise is louder than elsewhere, it must not pass for a step.
    of_means = (far_before**2 + far_after**2) / (2 * h)
    variance = (sum(sides(squares, 2 * width)) - of_means) / (4 * h)
    evidence = step**2 / (20 * h * xp.maximum(variance, 1.0) * design_effect)
    is_step = evidence > _LEAST_EVIDENCE + 2 * math.log(d)
    # Each side will have terms of its own.
    can_afford = MOST_USED * be.to_real(stop - start) > 2 * term_count(d, n) + 0.01
    is_allowed = changes & can_afford & (be.to_real(room) >= _LEAST_SIDE * design_effect)
    # On this lattice, columns that cut alike stay tied whatever the rounding.
    return xp.where(is_step & is_allowed, xp.round(64 * rise**2 / (2 * h)), 0.0)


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
