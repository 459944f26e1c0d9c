"""A few functions of a column that together stand for it. Arrays are (samples, features, n)."""

import math
from collections.abc import Callable, Sequence

from .._backend import Array, Arrays, Backend
from .._data.columns import Column, Kind, class_count
from .ranks import mid_ranks, rank
from .sample import Sample

# More features follow finer shapes, and lose power against smooth ones. The time of a test grows
# with the fourth power of their number. bench/studies/conditional.py measures the power of these.
COSINES = 4
# The same limit for labels: further classes share an indicator.
_MOST_INDICATORS = 16


def feature_count(classes: int) -> int:
    """How many features a column has.

    Here and below, `classes` bounds the unordered classes of a column; it is 0 for any other.
    """
    return min(classes, _MOST_INDICATORS) or COSINES


def features(be: Backend, sample: Sample, values: Array, classes: int) -> Array:
    """The cosines (F.1), or indicators. Each has mean 0."""
    if classes:
        return indicators(be, sample, values, feature_count(classes))
    return cosines_of(be, *shares(be, sample, values))


def cosines_of(be: Backend, middle: Array, width: Array) -> Array:
    """The cosines (F.1) of rows with these `shares`."""
    xp, j, first = be.xp, be.arange(COSINES, be.real).T + 1, be.xp.cos(math.pi * middle)
    # Each follows from the two before it, in a tenth of the time of a cosine.
    cosines = [1.0, first]
    while len(cosines) <= COSINES:
        cosines.append(2 * first * cosines[-1] - cosines[-2])
    half = math.pi / 2 * j * width[:, None, :]
    return xp.stack(cosines[1:], axis=1) * (xp.sqrt(2 / j) * xp.sin(half) / half)


def shares(be: Backend, sample: Sample, values: Array) -> Arrays:
    """Each row's mid-rank, and the share of the rows that tie with it, in row order."""
    ranking, n = rank(be, sample, values), be.to_real(sample.count)
    order, start, stop, tied = ranking
    width = be.sorting.unsort(order, be.to_real(stop - start) / n) if tied else 1 / n
    return mid_ranks(be, sample, ranking), width


def normal_scores(be: Backend, u: Array) -> Array:
    """The normal quantiles of `u`. Padding may hold 0 or 1."""
    return be.numerics.ndtri(be.clip(u, be.eps, 1 - be.eps))


def normal_scores_of(be: Backend, sample: Sample, values: Array) -> Array:
    """The `normal_scores` of the mid-ranks of `values`."""
    return normal_scores(be, shares(be, sample, values)[0])


def outer(be: Backend, first: Array, second: Array) -> Array:
    """The product of each feature of one with each of the other."""
    products = first[..., :, None, :] * second[..., None, :, :]
    *batch, rows, columns, n = products.shape
    return be.xp.reshape(products, (*batch, rows * columns, n))


def inner(be: Backend, first: Array, second: Array) -> Array:
    """The same, summed along the last axis, as a matrix."""
    return be.numerics.matmul(first, be.xp.matrix_transpose(second))


def summed(
    be: Backend, part: Callable[..., Array], arrays: Arrays, shape: tuple[int, ...]
) -> Array:
    """Add up `part` over tiles of the last axis. It gives `shape`: (samples, products, any)."""
    length = max(256, be.loops.tile_length(arrays[0].shape[-1], shape[0] * shape[1]))
    return be.loops.reduce_tiles(part, be.xp.add, be.full(shape, 0.0), arrays, length)


def whitening(be: Backend, gram: Array, least: Array | float) -> Array:
    """Matrices that make terms orthonormal. A direction whose squares sum to `least` becomes 0."""
    xp, (values, vectors) = be.xp, be.numerics.eigensystem(gram)
    lengths = xp.sqrt(xp.where(values[..., None] > least, values[..., None], xp.inf))
    return xp.matrix_transpose(vectors) / lengths


def indicators(be: Backend, sample: Sample, values: Array, count: int) -> Array:
    """Centred indicators of `count` groups, among which the classes are dealt in turn by size."""
    numbers = sample.masked(be, numbers_by_size(be, sample, values) % count, count)
    found = be.to_real(numbers[:, None, :] == be.arange(count).T)
    return found - be.sum(found) / be.to_real(sample.count)[..., None]


def numbers_by_size(be: Backend, sample: Sample, values: Array) -> Array:
    """Each row's class as a number from 0, with the most common first and any padding last."""
    sorting, (order, start, stop, _) = be.sorting, rank(be, sample, values)
    by_size = sorting.argsort(be.xp.broadcast_to(start - stop, order.shape))
    numbers = be.cumsum(be.to_index(sorting.changes(be.take(start, by_size)))) - 1
    return sorting.unsort(be.take(order, by_size), numbers)


def given_classes(be: Backend, columns: Sequence[Column]) -> tuple[int, ...]:
    return tuple(0 if c.kind is Kind.NUMBER else class_count(be, c) for c in columns)


def unordered_classes(be: Backend, column: Column) -> int:
    """Two classes are as good as ordered, whichever argument holds them."""
    count = class_count(be, column) if column.kind is Kind.UNORDERED else 0
    return count if count > 2 else 0
