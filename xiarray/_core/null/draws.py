"""Draws from the permutation law, for the p-values that the far tail leaves in doubt.

A draw places only the rows outside the commonest value, of y or of x, whichever is cheaper. The
seed is fixed, and the draws see only the sorted columns, so neither the order of the rows nor the
other columns of a table change a result.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

from ..._backend import Array, Arrays, Backend
from ..forms.arms import Arms, chosen_columns
from ..forms.carriers import Carriers
from ..forms.form import Predictor, form_values
from ..forms.pieces import Pieces
from .far_tail import Tail

# A column stops once this many draws are as large as its own value.
_ENOUGH = 256
_FEWEST_DRAWS, _MOST_DRAWS = 2**10, 2**18
# One stream of the seed shuffles about this many rows, whatever the memory.
_SEED, _STREAM_ROWS = 0, 2**15

# From drawn places (draws, rows) and some columns, the values as (columns, draws).
Null = Callable[[Array, Array], Array]
# From n and a stream, its shuffles of n rows.
Shuffler = Callable[[int, int], Array]


def shuffler(be: Backend, longest: int) -> Shuffler:
    """All columns use the same shuffles, so as many are kept as the memory allows."""

    @functools.lru_cache(be.settings.memory // (128 * max(longest, _STREAM_ROWS)))
    def shuffled(n: int, stream: int) -> Array:
        return be.sorting.argsort(be.random.integers(_SEED, stream, (_stream_shuffles(n), n)))

    return shuffled


def _stream_shuffles(n: int) -> int:
    return max(1, _STREAM_ROWS // n)


def settled(
    be: Backend,
    tail: Tail,
    predictor: Callable[[int, Array], Predictor | None],
    responses: Callable[[int, Array], Arms],
    shuffled: Shuffler,
) -> Array:
    """`tail.log_p`, as (predictors, responses), moved within the limits (R.3) where in doubt.

    For a nominal y, a row of it may instead hold predictors with one form, which share draws.
    """
    if not be.can_read:
        return tail.log_p
    xp, log_p = be.xp, tail.log_p
    doubtful = tail.doubtful & (log_p > -math.log(_MOST_DRAWS))
    if not bool(xp.any(doubtful)):
        return log_p

    def settle(i: int) -> list[Arrays]:
        (columns,) = xp.nonzero(doubtful[i, :])
        if (x := predictor(i, columns)) is None:
            return []
        found = _redrawn(be, x, responses(i, columns), xp.take(log_p[i, :], columns), shuffled)
        return [(xp.take(columns, some) + i * log_p.shape[-1], new) for some, new in found]

    flagged = _listed(xp.nonzero(xp.any(doubtful, axis=-1))[0])
    changes = [change for found in be.loops.each(settle, flagged) for change in found]
    if not changes:
        return log_p
    cells, values = (xp.concat(parts)[None, :] for parts in zip(*changes, strict=True))
    flat = xp.reshape(log_p, (1, -1), copy=True)
    return xp.reshape(be.sorting.scatter(flat, cells, values), log_p.shape)


def _redrawn(
    be: Backend, x: Predictor, arms: Arms, log_p: Array, shuffled: Shuffler
) -> list[Arrays]:
    """Groups of columns, each with its new log p. Columns of like length share their draws."""
    xp, n = be.xp, x.places.shape[-1]
    if isinstance(arms, Pieces):
        lengths = be.full(log_p.shape, arms.length)
    else:
        lengths = be.to_real(sum(arm.length for arm in arms))[:, 0]
    sizes = xp.minimum(be.to_index(2 ** xp.ceil(xp.log2(xp.maximum(lengths, 2.0) - 0.5))), n)
    found = []
    for size in _listed(xp.unique_values(sizes)):
        cost, carrier_cost = size * x.form.cost, Carriers.cost(x)
        most = min(2**20 / min(cost, carrier_cost) ** (2 / 3), _MOST_DRAWS)
        (columns,) = xp.nonzero((sizes == size) & (log_p > -math.log(most)))
        if most < _FEWEST_DRAWS or not columns.shape[0]:
            continue
        chosen = chosen_columns(be, arms, columns)
        if carrier_cost < cost:
            carriers = Carriers.of(be, x, chosen)
            size, observed, null = carriers.size, carriers.observed(be), _carriers(be, carriers)
        elif isinstance(chosen, Pieces):
            own = x._replace(places=xp.take(x.places, columns, axis=0))
            observed, null = form_values(be, own, chosen), _pieces(be, x, chosen)
        else:
            observed, null = form_values(be, x, chosen).T, _arms(be, x, chosen)
        as_large, draws = _count(be, null, observed, shuffled, n, size, most)
        margin = xp.minimum(xp.sqrt(as_large + 1), 4.0)
        low, high = (as_large - 1) / draws, (as_large + 1 + margin) / draws
        pvalues = be.clip(xp.exp(xp.take(log_p, columns)), low, high)
        found.append((columns, xp.log(pvalues)))
    return found


def _arms(be: Backend, x: Predictor, arms: Arms) -> Null:
    def null(places: Array, columns: Array) -> Array:
        chosen = chosen_columns(be, arms, columns)
        assert not isinstance(chosen, Pieces)
        # The two arms take the two ends of a draw, so they never meet.
        ends = places, be.xp.flip(places, axis=-1)
        return sum(
            be.numerics.matmul(weights, x.form.prefix_sums(be, end[:, : weights.shape[-1]]).T)
            for (_, weights, length), end in zip(chosen, ends, strict=True)
            if be.loops.maybe(length > 0)
        )

    return null


def _pieces(be: Backend, x: Predictor, pieces: Pieces) -> Null:
    return lambda places, _: pieces.values(be, x.form, places).T


def _carriers(be: Backend, carriers: Carriers) -> Null:
    return lambda places, columns: carriers.values(be, places, columns)


def _count(
    be: Backend, null: Null, observed: Array, shuffled: Shuffler, n: int, size: int, most: float
) -> tuple[Array, Array]:
    """For each column, the draws as large as its own value, and the draws made."""
    xp, shuffles = be.xp, _stream_shuffles(n)
    # A shuffle of all the rows is cut into as many draws as fit.
    each, together = n // size, max(1, min(be.loops.tile, 4 * _STREAM_ROWS) // (shuffles * n))
    streams = math.ceil(most / (shuffles * each))
    # Draws that give the same value must count, however each was rounded.
    least = observed - (1e6 if be.has_float64 else 256) * be.eps * (1 / n + xp.abs(observed))
    as_large, draws, done = xp.zeros_like(observed.T), xp.zeros_like(observed.T), 0
    while done < streams and bool(xp.any(as_large < _ENOUGH)):
        is_open = as_large < _ENOUGH
        (columns,), more = xp.nonzero(is_open[0, :]), min(max(done, 1), streams - done)

        streams_now = range(done, done + more)

        def count(task: int, columns: Array = columns, now: range = streams_now) -> Array:
            order = xp.concat([shuffled(n, stream) for stream in now[task * together :][:together]])
            places = xp.reshape(order[:, : each * size], (-1, size))
            return be.to_real(be.count(null(places, columns) >= xp.take(least, columns, axis=0))).T

        found = be.loops.reduce(
            -(-more // together), count, xp.add, be.full((1, columns.shape[0]), 0.0)
        )
        as_large = as_large + be.sorting.scatter(xp.zeros_like(draws), columns[None, :], found)
        done += more
        draws = xp.where(is_open, float(done * shuffles * each), draws)
    return as_large[0, :], draws[0, :]


def _listed(integers: Array) -> list[int]:
    return [int(integers[i]) for i in range(integers.shape[0])]
