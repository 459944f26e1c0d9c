"""CuPy: the portable bodies, but for the calls that would leave most of a GPU idle."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

import array_api_compat.cupy as standard
import cupy
import cupyx.scipy.special

from .namespace import amended
from .portable.backend import Backend
from .portable.numerics import Numerics
from .portable.part import Array, Arrays
from .portable.random import RANDOM_LIMIT, Random, stream_seed
from .portable.sorting import Sorting

# A row of a stack gets one block of threads. Alone it gets the whole device, at the cost of a call
# of its own, which pays if it is this many times as long as the stack is high. An estimate.
_LONG_ROW = 2**15
# Jacobi's method, which a stack of matrices gets, suits only many small ones.
_SMALL_MATRIX = 32


def _has_few_rows(values: Array, axis: Any = -1) -> bool:
    rows = math.prod(values.shape[:-1])
    is_few = rows == 1 or 0 < rows * _LONG_ROW <= values.shape[-1]
    return is_few and axis in (-1, values.ndim - 1)


def _row_by_row(function: Callable[[Array], Array], values: Array) -> Array:
    """The 1-d routines of CUB and Thrust, for each row. Their results go along the last axis."""
    results = [function(row) for row in values.reshape(-1, values.shape[-1])]
    joined = results[0] if len(results) == 1 else cupy.stack(results)
    return joined.reshape(*values.shape[:-1], -1)


def _reduce(
    function: Callable[..., Array], values: Array, axis: Any = None, **options: Any
) -> Array:
    """CUB uses the whole device only for a contiguous array that keeps its type and no axis."""
    if axis is not None and not _has_few_rows(values, axis):
        return function(values, axis=axis, **options)
    rows = cupy.ascontiguousarray(values, dtype=options.get("dtype"))
    if axis is None:
        return function(rows.ravel()).reshape((1,) * values.ndim * options.get("keepdims", False))
    results = _row_by_row(function, rows)
    return results if options.get("keepdims") else results[..., 0]


def _of_flags(function: Callable[..., Array], flags: Array, **options: Any) -> Array:
    """CUB has no `all` and no `any`."""
    return _reduce(function, flags.view(cupy.uint8), **options).view(cupy.bool_)


def _cumulative_sum(values: Array, *, axis: int, **options: Any) -> Array:
    if options or not _has_few_rows(values, axis):
        return standard.cumulative_sum(values, axis=axis, **options)
    return _row_by_row(cupy.cumsum, values)


NAMESPACE = amended(
    standard,
    **{name: partial(_reduce, getattr(cupy, name)) for name in ("sum", "min", "max", "argmax")},
    all=partial(_of_flags, cupy.min),
    any=partial(_of_flags, cupy.max),
    cumulative_sum=_cumulative_sum,
)


class CupySorting(Sorting):
    def argsort(self, values: Array) -> Array:
        # The 1-d sort is a faster algorithm than the N-d one, and both are stable.
        return _row_by_row(cupy.argsort, values) if _has_few_rows(values) else cupy.argsort(values)

    def sort(self, values: Array) -> Array:
        return _row_by_row(cupy.sort, values) if _has_few_rows(values) else cupy.sort(values)

    def unsort(self, order: Array, values: Array) -> Array:
        return self.scatter(cupy.empty(order.shape, dtype=values.dtype), order, values)

    def scatter(self, target: Array, indices: Array, values: Array) -> Array:
        target[cupy.arange(target.shape[0])[:, None], indices] = values
        return target


def _has_few_matrices(stack: Array) -> bool:
    count, size = stack.shape[0], stack.shape[-1]
    return stack.ndim == 3 and (count == 1 or size > max(_SMALL_MATRIX, count))


class CupyNumerics(Numerics):
    def add_rows(self, table: Array, index: Array, columns: Iterable[Array]) -> Array:
        samples = cupy.arange(table.shape[0])[:, None]
        cupy.add.at(table, (samples, index), cupy.stack(list(columns), axis=-1))
        return table

    def eigenvalues(self, symmetric: Array) -> Array:
        if _has_few_matrices(symmetric):
            return cupy.stack([cupy.linalg.eigvalsh(matrix) for matrix in symmetric])
        return cupy.linalg.eigvalsh(symmetric)

    def eigensystem(self, symmetric: Array) -> Arrays:
        if _has_few_matrices(symmetric):
            return tuple(map(cupy.stack, zip(*map(cupy.linalg.eigh, symmetric), strict=True)))
        return super().eigensystem(symmetric)

    def log_ndtr(self, values: Array) -> Array:
        return cupyx.scipy.special.log_ndtr(values)

    def ndtri(self, probabilities: Array) -> Array:
        return cupyx.scipy.special.ndtri(probabilities)


class CupyRandom(Random):
    """A generator sets up thousands of states, so streams are long, and integers need none."""

    stream_length = 2**22

    def seed(self, rng: Any) -> Any:
        if isinstance(rng, cupy.random.Generator):
            return int(rng.integers(0, 2**62, size=1)[0])
        return super().seed(rng)

    def generator(self, seed: Any, stream: Any) -> Any:
        return cupy.random.default_rng(stream_seed(seed, stream))

    def integers(self, seed: Any, stream: Any, shape: tuple[int, ...]) -> Array:
        return self.stacked_integers(seed, stream, 1, shape)[0]

    def stacked_integers(self, seed: Any, first: Any, count: int, shape: tuple[int, ...]) -> Array:
        starts = _split_mix(cupy.uint64(seed), cupy.arange(first, first + count, dtype=cupy.uint64))
        bits = _split_mix(starts[:, None], cupy.arange(math.prod(shape), dtype=cupy.uint64))
        return (bits % cupy.uint64(RANDOM_LIMIT)).astype(cupy.int64).reshape(count, *shape)


def _split_mix(start: Array, steps: Array) -> Array:
    """The outputs of Steele, Lea and Flood's SplitMix64."""
    word = cupy.uint64
    bits = (steps + word(1)) * word(0x9E3779B97F4A7C15) + start
    bits = (bits ^ (bits >> word(30))) * word(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> word(27))) * word(0x94D049BB133111EB)
    return bits ^ (bits >> word(31))


class CupyBackend(Backend):
    sorting = cached_property(CupySorting)
    numerics = cached_property(CupyNumerics)
    random = cached_property(CupyRandom)

    def to_host(self, array: Array) -> Array:
        return cupy.asnumpy(array)
