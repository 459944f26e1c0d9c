"""Monte Carlo refinement: draws from the permutation distribution, where (R.2) is only a bound.

A draw places only the non-modal rows, of y or of x, whichever is cheaper. The seed is fixed, and
the draws see only the sorted columns, so neither the order of the rows nor the other columns of a
table change a result.
"""

import functools
import math
from collections.abc import Callable

from .._backend import Array, Arrays, Backend
from .._sums.forms import (
    ClassPartition,
    NonModalRows,
    PredictorForm,
    ResponseSide,
    Tail,
    chosen_columns,
    form_values,
    partition_values,
    tail_sums,
)
from .tails import TailProbability

# A column stops once this many draws are as large as its own value. Its p-value is then known to
# one part in sqrt(256), and four times the draws would only halve that.
_ENOUGH = 256
# Fewer draws would not sharpen a p-value that matters. The most bounds the time, and so the least
# p-value that draws can confirm.
_FEWEST_DRAWS, _MOST_DRAWS = 2**10, 2**18
# One stream of the seed shuffles about this many rows, whatever the memory. To change either
# changes the draws.
_SEED, _STREAM_ROWS = 0, 2**15

# Given shuffles of all positions, (shuffles, n), sets of places in each, (sets, rows), and some
# columns: the values of the draws, as (columns, shuffles * sets).
Drawn = Callable[[Array, Array, Array], Array]
# From n and a stream, its shuffles of n rows.
Shuffler = Callable[[int, int], Array]


def shuffler(be: Backend, longest: int) -> Shuffler:
    """Shuffles of up to `longest` rows. All columns use the same, so some are kept in memory."""

    # An eighth of the budget.
    @functools.lru_cache(be.settings.memory // (64 * max(longest, _STREAM_ROWS)))
    def shuffled(n: int, stream: int) -> Array:
        return be.sorting.argsort(be.random.integers(_SEED, stream, (_stream_shuffles(n), n)))

    return shuffled


def _stream_shuffles(n: int) -> int:
    """How many shuffles of `n` rows one stream gives."""
    return max(1, _STREAM_ROWS // n)


def refined(
    be: Backend,
    tail: TailProbability,
    predictor: Callable[[int, Array], PredictorForm | None],
    responses: Callable[[int, Array], ResponseSide],
    shuffled: Shuffler,
) -> Array:
    """`tail.log_p`, as (predictors, responses), moved within the limits (R.3) where it needs draws.

    `predictor(i, columns)` and `responses(i, columns)` prepare some pairs of row i. For a
    partition, a row may instead hold predictors with one form, which share draws.
    """
    if not be.is_eager:
        return tail.log_p
    xp, log_p = be.xp, tail.log_p
    needs_draws = tail.needs_draws & (log_p > -math.log(_MOST_DRAWS))
    if not bool(xp.any(needs_draws)):
        return log_p
    be = be.for_work(math.inf)

    def refine(i: int) -> list[Arrays]:
        (columns,) = xp.nonzero(needs_draws[i, :])
        if (x := predictor(i, columns)) is None:
            return []
        found = _redrawn(be, x, responses(i, columns), xp.take(log_p[i, :], columns), shuffled)
        return [(xp.take(columns, some) + i * log_p.shape[-1], new) for some, new in found]

    flagged = _listed(xp.nonzero(xp.any(needs_draws, axis=-1))[0])
    changes = [change for found in be.loops.each(refine, flagged) for change in found]
    if not changes:
        return log_p
    pairs, values = (xp.concat(parts)[None, :] for parts in zip(*changes, strict=True))
    flat = xp.reshape(log_p, (1, -1), copy=True)
    return xp.reshape(be.sorting.scatter(flat, pairs, values), log_p.shape)


def _redrawn(
    be: Backend, x: PredictorForm, side: ResponseSide, log_p: Array, shuffled: Shuffler
) -> list[Arrays]:
    """Groups of columns, each with its new log p. Columns of similar length share their draws."""
    xp, n = be.xp, x.positions.shape[-1]
    if isinstance(side, ClassPartition):
        lengths = be.full(log_p.shape, side.length)
    else:
        lengths = be.to_real(sum(tail.length for tail in side))[:, 0]
    sizes = xp.minimum(be.to_index(2 ** xp.ceil(xp.log2(xp.maximum(lengths, 2.0) - 0.5))), n)
    found = []
    for size in _listed(xp.unique_values(sizes)):
        cost, non_modal_cost = size * x.form.cost, NonModalRows.cost(x)
        most = min(2**20 / min(cost, non_modal_cost) ** (2 / 3), _MOST_DRAWS)
        (columns,) = xp.nonzero((sizes == size) & (log_p > -math.log(most)))
        if most < _FEWEST_DRAWS or not columns.shape[0]:
            continue
        chosen = chosen_columns(be, side, columns)
        if 4 * non_modal_cost < cost:
            rows = NonModalRows.of(be, x, chosen)
            size, observed = rows.size, rows.observed(be)
            drawn = _placed(be, functools.partial(rows.values, be))
        elif isinstance(chosen, ClassPartition):
            own = x._replace(positions=xp.take(x.positions, columns, axis=0))
            observed, drawn = form_values(be, own, chosen), _of_partition(be, x, chosen)
        else:
            observed, drawn = form_values(be, x, chosen).T, _of_tails(be, x, chosen)
        bounds = xp.take(log_p, columns)
        as_large, draws = _count(be, drawn, observed, bounds, shuffled, n, size, most)
        margin = xp.minimum(xp.sqrt(as_large + 1), 4.0)
        low, high = (as_large - 1) / draws, (as_large + 1 + margin) / draws
        pvalues = be.clip(xp.exp(bounds), low, high)
        found.append((columns, xp.log(pvalues)))
    return found


def _placed(be: Backend, values: Callable[[Array, Array], Array]) -> Drawn:
    """For `values` of the drawn positions, (draws, rows), and of the columns."""

    def drawn(shuffles: Array, sets: Array, columns: Array) -> Array:
        def tile(own: Array) -> Arrays:
            positions = be.take(own.T, be.xp.reshape(sets, (1, -1)))
            return (values(be.xp.reshape(positions, (-1, sets.shape[-1])), columns),)

        length = be.loops.tile_length(shuffles.shape[0], math.prod(sets.shape))
        return be.loops.map_tiles(tile, (shuffles.T,), length)[0]

    return drawn


def _of_tails(be: Backend, x: PredictorForm, side: ResponseSide) -> Drawn:
    """Draws that place the tails of an ordered y."""

    def drawn(shuffles: Array, sets: Array, columns: Array) -> Array:
        chosen = chosen_columns(be, side, columns)
        assert not isinstance(chosen, ClassPartition)
        # The two tails take the two ends of a set, so they never meet.
        ends = zip(chosen, (sets, be.xp.flip(sets, axis=-1)), strict=True)
        return sum(
            of_tail(shuffles, tail._replace(rows=end[:, : tail.rows.shape[-1]]))
            for tail, end in ends
            if be.loops.may_hold(tail.length > 0)
        )

    def of_tail(shuffles: Array, tail: Tail) -> Array:
        if tail.weights.shape[0] == 1:
            return be.xp.reshape(tail_sums(be, x.form, shuffles, tail), (1, -1))

        def shared(positions: Array, weights: Array) -> Array:
            return be.numerics.matmul(weights, x.form.prefix_sums(be, positions).T)

        return _placed(be, shared)(shuffles, tail.rows, tail.weights)

    return drawn


def _of_partition(be: Backend, x: PredictorForm, partition: ClassPartition) -> Drawn:
    """Draws that place the classes of y."""
    return _placed(be, lambda positions, _: partition_values(be, x.form, partition, positions).T)


def _count(
    be: Backend,
    drawn: Drawn,
    observed: Array,
    log_p: Array,
    shuffled: Shuffler,
    n: int,
    size: int,
    most: float,
) -> tuple[Array, Array]:
    """For each column, how many draws are as large as its `observed` value, and how many were made.

    A draw places `size` of the `n` rows, and there are at `most` so many. The first stream is cut
    into sets of places, and each later shuffle fills them all. Every draw is then uniform, and any
    two from different shuffles are independent, at a small part of the cost of a shuffle for each.
    """
    xp, each = be.xp, _stream_shuffles(n)
    sets = xp.reshape(shuffled(n, 0)[:, : n // size * size], (-1, size))
    width, done = sets.shape[0], 0
    limit = math.ceil(most / width)
    # Draws that give the same value must count, however each was rounded.
    least = observed - (1e6 if be.has_float64 else 256) * be.eps * (1 / n + xp.abs(observed))
    as_large, used = xp.zeros_like(observed.T), xp.zeros_like(observed.T)
    rates = xp.exp(log_p)[None, :]
    while done < limit and bool(xp.any(is_open := as_large < _ENOUGH)):
        # How many to make at once is only a guess, and changes no result.
        (columns,) = xp.nonzero(is_open[0, :])
        needed = float(xp.min(xp.take(((_ENOUGH - as_large) / rates)[0, :], columns))) / width
        fitting = 8 * be.loops.tile // max(n, width * columns.shape[0])
        more = max(1, min(max(math.ceil(1.1 * needed), done // 4), fitting, limit - done))
        streams = range(1 + done // each, 1 + math.ceil((done + more) / each))
        shuffles = xp.concat([shuffled(n, stream) for stream in streams])
        values = drawn(shuffles[done % each : done % each + more, :], sets, columns)
        is_as_large = xp.reshape(values >= xp.take(least, columns, axis=0), (-1, more, width))
        running = xp.take(as_large.T, columns, axis=0) + be.cumsum(
            be.to_real(be.count(is_as_large)[..., 0])
        )
        last = xp.minimum(be.count(running < _ENOUGH), more - 1)
        as_large = be.sorting.scatter(as_large, columns[None, :], be.take(running, last).T)
        used = be.sorting.scatter(used, columns[None, :], be.to_real(done + 1 + last).T)
        done, rates = done + more, (as_large + 1) / (used * width)
    return as_large[0, :], used[0, :] * width


def _listed(integers: Array) -> list[int]:
    """A 1-d array as Python's integers."""
    return [int(integers[i]) for i in range(integers.shape[0])]
