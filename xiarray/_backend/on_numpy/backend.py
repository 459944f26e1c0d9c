"""The backend for NumPy."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from .. import on_numba
from ..portable.backend import Backend
from ..portable.part import Array, DType
from ..portable.random import Random
from .loops import SHARED_MOVE, NumpyLoops, in_parts
from .numerics import NumpyNumerics
from .sorting import NumpySorting, flat_indices

# So many evaluations of a kernel take about two milliseconds: one sample of some 750 rows. A
# program whose calls are all smaller never waits for Numba to load.
_WORTH_COMPILING = 2**19
# On a longer dot product BLAS starts threads of its own, which fight with ours.
_ONE_THREAD_DOT = 8192


class NumpyRandom(Random):
    def draw(self, generator: Any, distribution: str, shape: tuple[int, ...]) -> tuple[Array, Any]:
        return super().draw(np.random.default_rng(generator), distribution, shape)


class NumpyBackend(Backend):
    sorting = cached_property(NumpySorting)
    loops = cached_property(NumpyLoops)
    numerics = cached_property(NumpyNumerics)
    random = cached_property(NumpyRandom)

    on_host = True
    warns = True
    eps = 2.0**-52
    rank_dtype = np.int32

    def compiled(self, name: str, work: float = math.inf) -> Any:
        engine = self.settings.engine
        wanted = engine == "numba" or (engine == "auto" and work > _WORTH_COMPILING)
        return on_numba.load(name) if wanted and not on_numba.import_error() else None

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
        return values.take(flat_indices(indices, values.shape[-1]), mode="clip")

    def _gather(self, values: Array, indices: Array) -> Array:
        if indices.size < SHARED_MOVE or not values.flags.c_contiguous:
            return values.take(indices, mode="clip")
        result = np.empty(indices.shape, dtype=values.dtype)
        in_parts(self.loops, lambda at, out: values.take(at, out=out, mode="clip"), indices, result)
        return result
