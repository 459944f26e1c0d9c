"""NumPy: threads, cache-sized tiles, and primitives tuned for the host."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np

from .base import Backend
from .lane_scan import ONE_THREAD_DOT, lane_scan
from .loops import Arrays, Result
from .packed_sort import packed_sort
from .primitives import Array, DType
from .threads import ordered_map

# Until it has freed one large block, glibc hands each tile back to the kernel and faults it in
# again, which costs more than the arithmetic. This block is never touched, so it is free.
np.empty(30 * 2**20, dtype=np.uint8)

_blas_lock = threading.Lock()
# A gather or scatter this long mostly waits for memory, and threads can wait side by side.
_SHARED_MOVE = 2**19
# Below this `exp` underflows, and takes ten times as long.
_LEAST_EXPONENT = -707.0


class NumpyBackend(Backend):
    on_host = True
    warns = True
    preferred_tile = 2**17
    eps = 2.0**-52

    @property
    def threads(self) -> int:
        return self.settings.threads

    @property
    def rank_dtype(self) -> DType:
        return np.int32

    def each(self, function: Callable[[Any], Result], items: Sequence[Any]) -> Iterator[Result]:
        return ordered_map(function, items, self.threads)

    def finish(self, result: Array) -> Array:
        return result[()]

    def to_host(self, array: Array) -> Array:
        return array

    def contiguous(self, values: Array) -> Array:
        return np.ascontiguousarray(values)

    def draw(self, generator: Any, law: str, shape: tuple[int, ...]) -> tuple[Array, Any]:
        return super().draw(np.random.default_rng(generator), law, shape)

    # NumPy's functions check their arguments in Python; at n = 100 that is most of a call.
    def to_real(self, values: Array) -> Array:
        return values.astype(np.float64, copy=False)

    def to_index(self, values: Array) -> Array:
        return values.astype(np.int64, copy=False)

    def is_float(self, values: Array) -> bool:
        return values.dtype.kind == "f"

    def maybe(self, flags: Array) -> bool:
        return bool(np.count_nonzero(flags))

    def eigenvalues(self, symmetric: Array) -> Array:
        with _blas_turn(symmetric):
            return np.linalg.eigvalsh(symmetric)

    def matmul(self, first: Array, second: Array) -> Array:
        with _blas_turn(first):
            return first @ second

    def total(self, values: Array) -> Array:
        return np.add.reduce(values, axis=-1, keepdims=True, dtype=np.float64)

    def count(self, flags: Array) -> Array:
        if flags.shape[:-1] == (1,):
            return np.array([[np.count_nonzero(flags)]])
        return np.add.reduce(flags, axis=-1, keepdims=True, dtype=np.int64)

    def dot(self, first: Array, second: Array) -> Array:
        step = ONE_THREAD_DOT
        sums = np.vecdot(first[..., :step], second[..., :step])
        for start in range(step, first.shape[-1], step):
            sums += np.vecdot(first[..., start : start + step], second[..., start : start + step])
        return sums

    def cumsum(self, values: Array, *, initial: bool = False) -> Array:
        sums = np.empty((*values.shape[:-1], values.shape[-1] + initial), dtype=values.dtype)
        sums[..., :initial] = 0
        if values.shape[-1] < 2048:
            np.add.accumulate(values, axis=-1, out=sums[..., initial:])
            return sums
        # NumPy holds the GIL while it accumulates a few long rows at once, but not for one.
        for row in np.ndindex(values.shape[:-1]):
            np.add.accumulate(values[row], out=sums[row][initial:])
        return sums

    def gaussian(self, sources: Array, targets: Array) -> Array:
        weights = sources[:, None, :] - targets[:, :, None]
        np.square(weights, out=weights)
        weights *= -0.5
        if not weights.min(initial=0) < _LEAST_EXPONENT:
            return np.exp(weights, out=weights)
        representable = weights > _LEAST_EXPONENT
        np.exp(np.maximum(weights, _LEAST_EXPONENT, out=weights), out=weights)
        return np.multiply(weights, representable, out=weights)

    def gaussian_scan(
        self, rows: Arrays, lengths: Array, nodes: Array, start: Array, *, squares: bool
    ) -> Arrays:
        return lane_scan(rows, lengths[:, 0], nodes, start, squares, 3 * self.tile // 2)

    def _chebyshev_table(self, positions: Array, factor: Array, count: int) -> Array:
        table, doubled = np.empty((count, *positions.shape)), 2 * positions
        table[0], table[1] = factor, factor * positions
        for k in range(2, count):
            np.multiply(doubled, table[k - 1], out=table[k])
            table[k] -= table[k - 2]
        return table

    def take(self, values: Array, indices: Array) -> Array:
        if values.shape[0] == 1:
            return self._gather(values[0], indices)
        if indices.shape[0] == 1:
            return values.take(indices[0], axis=1, mode="clip")
        if not values.flags.c_contiguous and indices.size < values.size // 8:
            return np.take_along_axis(values, indices, axis=-1)
        return values.take(_flat(indices, values.shape[-1]), mode="clip")

    def _gather(self, values: Array, indices: Array) -> Array:
        if indices.size < _SHARED_MOVE or not values.flags.c_contiguous:
            return values.take(indices, mode="clip")
        result = np.empty(indices.shape, dtype=values.dtype)
        self._in_parts(lambda at, out: values.take(at, out=out, mode="clip"), indices, result)
        return result

    def unsort(self, order: Array, values: Array) -> Array:
        result = np.empty(order.shape, dtype=values.dtype)
        if order.size < _SHARED_MOVE or order.shape[0] > 1:
            return self.scatter(result, order, values)
        self._in_parts(result[0].__setitem__, order[0], values[0])
        return result

    def _in_parts(self, move: Callable[..., Any], *arrays: Array) -> None:
        """Call `move` on one stretch of the arrays' last axis in each thread."""
        parts = zip(
            *(np.array_split(array, self.threads, axis=-1) for array in arrays), strict=True
        )
        self.together(arrays[0].size, *(partial(move, *part) for part in parts))

    def scatter(self, target: Array, indices: Array, values: Array) -> Array:
        target.reshape(-1)[_flat(indices, target.shape[-1])] = values
        return target

    def argsort(self, values: Array) -> Array:
        return self.sort_runs(values)[0]

    def sort(self, values: Array) -> Array:
        return np.sort(values, axis=-1)

    def sort_runs(self, values: Array) -> tuple[Array, Array | None]:
        if values.size >= 1024 and values.dtype.itemsize <= 8:
            return packed_sort(values)
        order = values.argsort(axis=-1, kind="stable")
        begins = self.changes(self.take(values, order))
        return order, None if begins.all() else begins

    def sort_within(self, groups: Array, values: Array) -> Array:
        value_bits = values.shape[-1].bit_length()
        narrow = int(groups[:, -1].max()).bit_length() + value_bits < 32
        keys = groups.astype(np.int32 if narrow else np.int64)
        keys <<= value_bits
        keys |= values
        keys.sort(axis=-1)
        keys &= (1 << value_bits) - 1
        return keys

    def positions(self, flags: Array, fill: Array) -> Array:
        if flags.shape[0] == 1:
            return np.append(np.flatnonzero(flags), fill)[None, :]
        counts = self.count(flags)
        slots = np.arange(counts.max() + 1)
        found = np.repeat(fill, slots.size, axis=-1)
        found[slots < counts] = np.flatnonzero(flags) % flags.shape[-1]
        return found

    def run_bounds(self, begins: Array) -> tuple[Array, Array]:
        starts = np.flatnonzero(begins)
        sizes = np.diff(starts, append=begins.size)
        starts %= begins.shape[-1]
        start, stop = np.repeat(starts, sizes), np.repeat(starts + sizes, sizes)
        return start.reshape(begins.shape), stop.reshape(begins.shape)

    def erfc(self, values: Array) -> Array:
        from scipy.special import erfc

        return erfc(values)


def _blas_turn(matrices: Array) -> AbstractContextManager[Any]:
    """BLAS threads large matrices itself, and crawls if two of our threads ask at once."""
    return _blas_lock if min(matrices.shape[-2:]) > 64 else nullcontext()


def _flat(indices: Array, n: int) -> Array:
    if indices.shape[0] == 1:
        return indices
    return indices + np.arange(0, indices.shape[0] * n, n)[:, None]
