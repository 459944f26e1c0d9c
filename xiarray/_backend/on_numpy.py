"""NumPy: threads, tiles that fit the cache, and calls that skip its checks in Python."""

import importlib
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cache, cached_property, lru_cache, partial
from types import ModuleType
from typing import Any

import numpy as np

from .arrays import Array, Arrays, DType
from .backend import Backend
from .loops import LIVE_TILES, Loops, Result
from .numerics import Numerics
from .packed_sort import packed_sort
from .random import Random
from .settings import Settings, numba_error
from .sorting import Sorting
from .threads import one_blas_thread, ordered_map

# A gather or scatter this long mostly waits for memory, and threads can wait side by side.
_SHARED_MOVE = 2**19
# Arrays of fewer elements come from the free space of the C heap, with no page faults.
_PAGED = 2**14
# Below this `exp` underflows, and takes ten times as long.
_LEAST_EXPONENT = -707.0
# So many evaluations of a kernel take about two milliseconds: one sample of some 750 rows. A
# program whose calls are all smaller never waits for Numba to load.
_WORTH_COMPILING = 2**19
# On a longer dot product BLAS starts threads of its own, whose number would change the digits.
_ONE_THREAD_DOT = 8192
# BLAS starts no thread for so few entries, and its threads repay only matrices with such sides.
_SMALL_MATRIX, _LARGE_SIDE = 32 * 32, 512
# On fewer values, packing keys and positions takes more calls than its quicker sort saves. An
# estimate, from timing small calls.
_WORTH_PACKING = 3000
# NumPy's search for one value in a long array, in evaluations of a kernel.
_SEARCH_OVER_KERNEL = 10
# NumPy's running sum of so many values takes no longer than the call of a compiled loop.
_SHORT_SUM = 1500


class NumpySorting(Sorting):
    def argsort(self, values: Array) -> Array:
        if values.dtype.itemsize <= 2 and values.dtype.kind in "iu":  # NumPy's radix sort.
            return values.argsort(axis=-1, kind="stable")
        return self.sort_runs(values)[0]

    def sort(self, values: Array) -> Array:
        return np.sort(values, axis=-1)

    def sort_runs(self, values: Array) -> tuple[Array, Array | None]:
        if values.shape[0] == 1 and values.size < _WORTH_PACKING and values.dtype.kind == "f":
            # With no ties, the quick order is the stable one.
            order = values.argsort()
            ascending = values.take(order)
            if not np.count_nonzero(ascending[:, 1:] == ascending[:, :-1]):
                return order, None
        if values.size >= 1024 and values.dtype.itemsize <= 8:
            return packed_sort(values)
        order = values.argsort(axis=-1, kind="stable")
        begins = self.changes(self.be.take(values, order))
        return order, None if begins.all() else begins

    def sort_within(self, groups: Array, values: Array) -> Array:
        value_bits = values.shape[-1].bit_length() + 1
        narrow = int(groups[:, -1].max()).bit_length() + value_bits < 32
        keys = groups.astype(np.int32 if narrow else np.int64)
        keys <<= value_bits
        keys |= values
        keys.sort(axis=-1)
        keys &= (1 << value_bits) - 1
        return keys

    def unsort(self, order: Array, values: Array) -> Array:
        result = np.empty(order.shape, dtype=values.dtype)
        if order.size < _SHARED_MOVE or order.shape[0] > 1:
            return self.scatter(result, order, values)
        _in_parts(self.be.loops, result[0].__setitem__, order[0], values[0])
        return result

    def scatter(self, target: Array, indices: Array, values: Array) -> Array:
        target.reshape(-1)[_flat_indices(indices, target.shape[-1])] = values
        return target

    def searchsorted(self, ascending: Array, queries: Array, side: Any = "left") -> Array:
        is_plain = len(ascending) == 1 and ascending.dtype == queries.dtype
        loops = (
            self.be.compiled(__name__, _SEARCH_OVER_KERNEL * queries.size)
            if is_plain and queries.dtype in (np.float64, np.float32, np.int64)
            else None
        )
        if loops is None:
            return super().searchsorted(ascending, queries, side)
        found = np.empty(queries.shape, np.int64)
        loops.search(ascending[0], queries.reshape(-1), side == "right", found.reshape(-1))
        return found

    def segment_numbers(self, starts: Array, length: int) -> Array:
        samples, count = starts.shape
        sizes = np.concatenate([starts[:, 1:], np.full((samples, 1), length)], axis=-1) - starts
        return (np.arange(starts.size) % count).repeat(sizes.reshape(-1)).reshape(samples, length)

    def positions(self, flags: Array, fill: Array) -> Array:
        if flags.shape[0] == 1:
            return np.append(np.flatnonzero(flags), fill)[None, :]
        counts = self.be.count(flags)
        slots = np.arange(counts.max() + 1)
        found = np.repeat(fill, slots.size, axis=-1)
        found[slots < counts] = np.flatnonzero(flags) % flags.shape[-1]
        return found

    def run_bounds(self, begins: Array) -> tuple[Array, Array]:
        starts = np.flatnonzero(begins)
        sizes = np.concatenate([starts[1:], [begins.size]]) - starts
        starts %= begins.shape[-1]
        start, stop = starts.repeat(sizes), (starts + sizes).repeat(sizes)
        return start.reshape(begins.shape), stop.reshape(begins.shape)


def _flat_indices(indices: Array, n: int) -> Array:
    """Indices into rows of length `n`, as indices into all the rows end to end."""
    if indices.shape[0] == 1:
        return indices
    return indices + np.arange(0, indices.shape[0] * n, n)[:, None]


class NumpyLoops(Loops):
    preferred_tile = 2**17

    @property
    def threads(self) -> int:
        return self.be.settings.threads

    def expect(self, size: int) -> None:
        if size >= _PAGED:
            _announce_scratch(8 * LIVE_TILES * self.tile)

    def each(self, function: Callable[[Any], Result], items: Sequence[Any]) -> Iterator[Result]:
        return (
            ordered_map(function, items, self.threads) if len(items) > 1 else map(function, items)
        )

    def may_hold(self, flags: Array) -> bool:
        return bool(np.count_nonzero(flags))

    def holds_nowhere(self, flags: Array) -> bool:
        return not np.count_nonzero(flags)


@cache
def _announce_scratch(size: int) -> None:
    """Ask for the tiles' memory in one block, untouched, and give it back.

    glibc keeps freed memory in proportion to the largest block it has seen. If that is one tile,
    it returns the tiles to the kernel at every step, and the page faults double the time.
    """
    np.empty(size, dtype=np.uint8)


def _in_parts(loops: Loops, move: Callable[..., Any], *arrays: Array) -> None:
    """Call `move` on one range of the arrays' last axis in each thread."""
    parts = zip(*(np.array_split(array, loops.threads, axis=-1) for array in arrays), strict=True)
    loops.together(arrays[0].size, *(partial(move, *part) for part in parts))


def _by_blas(function: Callable[..., Array], *matrices: Array) -> Any:
    is_small = max(matrix.size for matrix in matrices) <= _SMALL_MATRIX
    is_large = min(min(matrix.shape[-2:]) for matrix in matrices) >= _LARGE_SIDE
    with nullcontext() if is_small or is_large else one_blas_thread():
        return function(*matrices)


class NumpyNumerics(Numerics):
    def matmul(self, first: Array, second: Array) -> Array:
        return _by_blas(np.matmul, first, second)

    def solve(self, matrices: Array, right: Array) -> Array:
        return _by_blas(np.linalg.solve, matrices, right)

    def eigenvalues(self, symmetric: Array) -> Array:
        return _by_blas(np.linalg.eigvalsh, symmetric)

    def eigensystem(self, symmetric: Array) -> Arrays:
        return _by_blas(np.linalg.eigh, symmetric)

    def add_rows(self, table: Array, index: Array, columns: Iterable[Array]) -> Array:
        rows = _flat_indices(index, table.shape[1]).reshape(-1)
        for target, column in zip(table.reshape(-1, table.shape[2]).T, columns, strict=True):
            np.add.at(target, rows, column.reshape(-1))
        return table

    def log_ndtr(self, values: Array) -> Array:
        from scipy.special import log_ndtr  # It is slow to import.

        return log_ndtr(values)

    def ndtri(self, probabilities: Array) -> Array:
        from scipy.special import ndtri

        return ndtri(probabilities)

    def stdtrit(self, freedom: Array, probability: float) -> Array:
        from scipy.special import stdtrit

        return stdtrit(freedom, probability)

    def gaussian(self, sources: Array, targets: Array) -> Array:
        weights = sources[:, None, :] - targets[:, :, None]
        np.square(weights, out=weights)
        weights *= -0.5
        if not weights.min(initial=0) < _LEAST_EXPONENT:
            return np.exp(weights, out=weights)
        representable = weights > _LEAST_EXPONENT
        np.exp(np.maximum(weights, _LEAST_EXPONENT, out=weights), out=weights)
        return np.multiply(weights, representable, out=weights)


class NumpyRandom(Random):
    def draw(self, generator: Any, distribution: str, shape: tuple[int, ...]) -> tuple[Array, Any]:
        return super().draw(np.random.default_rng(generator), distribution, shape)


class NumpyBackend(Backend):
    sorting = cached_property(NumpySorting)
    loops = cached_property(NumpyLoops)
    numerics = cached_property(NumpyNumerics)
    random = cached_property(NumpyRandom)

    on_host = True
    inspects_data = True
    eps = 2.0**-52
    rank_dtype = np.int32

    def compiled(self, module: str, work: float = math.inf) -> Any:
        engine = self.settings.engine
        wanted = engine == "numba" or (engine == "auto" and work > _WORTH_COMPILING)
        return _loops_beside(module) if wanted else None

    def for_work(self, work: float) -> Backend:
        is_wanted = work > _WORTH_COMPILING and self.settings.has_numba
        return numpy_backend(replace(self.settings, engine="numba")) if is_wanted else self

    def contiguous(self, values: Array) -> Array:
        return np.ascontiguousarray(values)

    def to_host(self, array: Array) -> Array:
        return array

    def finish(self, result: Array) -> Array:
        return result[()]

    # NumPy's functions check their arguments in Python; at n = 100 that is most of a call.
    def to_real(self, values: Array) -> Array:
        return values.astype(np.float64, copy=False)

    def to_index(self, values: Array) -> Array:
        return values.astype(np.int64, copy=False)

    def is_float(self, values: Array) -> bool:
        return values.dtype.kind == "f"

    def full(self, shape: tuple[int, ...], value: float, dtype: DType = None) -> Array:
        result = np.empty(shape, np.float64 if dtype is None else dtype)
        result.fill(value)
        return result

    def sum(self, values: Array) -> Array:
        return np.add.reduce(values, axis=-1, keepdims=True, dtype=np.float64)

    def count(self, flags: Array) -> Array:
        if flags.shape[:-1] == (1,):
            return np.array([[np.count_nonzero(flags)]])
        return np.add.reduce(flags, axis=-1, keepdims=True, dtype=np.int64)

    def extremes(self, values: Array) -> tuple[Array, Array]:
        low = np.minimum.reduce(values, axis=-1, keepdims=True)
        return low, np.maximum.reduce(values, axis=-1, keepdims=True)

    def dot(self, first: Array, second: Array) -> Array:
        step = _ONE_THREAD_DOT
        sums = np.vecdot(first[..., :step], second[..., :step])
        for start in range(step, first.shape[-1], step):
            sums += np.vecdot(first[..., start : start + step], second[..., start : start + step])
        return sums

    def cumsum(self, values: Array, *, initial: bool = False) -> Array:
        sums = np.empty((*values.shape[:-1], values.shape[-1] + initial), dtype=values.dtype)
        sums[..., :initial] = 0
        # The digits are the same, so the loop serves whenever something else has loaded Numba.
        is_usual = values.size > _SHORT_SUM and values.dtype in (np.float64, np.int64)
        if is_usual and "numba" in sys.modules and (loops := self.compiled(__name__)):
            loops.running_sums(
                values.reshape(-1, values.shape[-1]), sums.reshape(-1, sums.shape[-1])
            )
            return sums
        if values.shape[-1] < 2048:
            np.add.accumulate(values, axis=-1, out=sums[..., initial:])
            return sums
        # NumPy holds the GIL while it accumulates a few long rows at once, but not for one.
        for row in np.ndindex(values.shape[:-1]):
            np.add.accumulate(values[row], out=sums[row][initial:])
        return sums

    def take(self, values: Array, indices: Array) -> Array:
        if values.shape[0] == 1:
            return self._gather(values[0], indices)
        if indices.shape[0] == 1:
            return values.take(indices[0], axis=1, mode="clip")
        if not values.flags.c_contiguous and indices.size < values.size // 8:
            return np.take_along_axis(values, indices, axis=-1)
        return values.take(_flat_indices(indices, values.shape[-1]), mode="clip")

    def _gather(self, values: Array, indices: Array) -> Array:
        if indices.size < _SHARED_MOVE or not values.flags.c_contiguous:
            return values.take(indices, mode="clip")
        result = np.empty(indices.shape, dtype=values.dtype)
        _in_parts(
            self.loops, lambda at, out: values.take(at, out=out, mode="clip"), indices, result
        )
        return result


@lru_cache(maxsize=8)  # Making its parts anew would be a tenth of a small call.
def numpy_backend(settings: Settings) -> Backend:
    # NumPy 2 follows the standard itself, and the wrappers cost time on small samples.
    return NumpyBackend(np, "cpu", np.float64, np.int64, settings)


@cache
def _loops_beside(module: str) -> ModuleType | None:
    return None if numba_error() else importlib.import_module(f"{module}_numba")
