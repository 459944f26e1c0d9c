"""CuPy: the portable bodies, but for the calls that would leave most of a GPU idle."""

import math
from collections.abc import Callable, Iterable
from functools import cache, cached_property, partial
from typing import Any

import array_api_compat.cupy as standard
import cupy
import cupyx.scipy.special

from .arrays import Array
from .backend import Backend, amended
from .numerics import Numerics
from .on_cuda import Launcher, has_few_rows, row_by_row
from .random import RANDOM_LIMIT, Random, stream_seed
from .sorting import Sorting

# Rows this many times as long as their number are quicker one by one, as timed on an H100.
_LONG_ROW = 2**17
# From so many values on, two radix sorts of a whole stack beat a comparison sort of its rows.
_WORTH_FLAT = 2**20


def _reduce(
    function: Callable[..., Array], values: Array, axis: Any = None, **options: Any
) -> Array:
    """CUB uses the whole device only for a contiguous array that keeps its type and no axis."""
    if axis is not None and not has_few_rows(values, axis, _LONG_ROW):
        return function(values, axis=axis, **options)
    rows = cupy.ascontiguousarray(values, dtype=options.get("dtype"))
    if axis is None:
        return function(rows.ravel()).reshape((1,) * values.ndim * options.get("keepdims", False))
    results = row_by_row(cupy, function, rows)
    return results if options.get("keepdims") else results[..., 0]


def _of_flags(function: Callable[..., Array], flags: Array, **options: Any) -> Array:
    """CUB has no `all` and no `any`."""
    return _reduce(function, flags.view(cupy.uint8), **options).view(cupy.bool_)


def _cumulative_sum(values: Array, *, axis: int, **options: Any) -> Array:
    if options or not has_few_rows(values, axis, _LONG_ROW):
        return standard.cumulative_sum(values, axis=axis, **options)
    return row_by_row(cupy, cupy.cumsum, values)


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
        if has_few_rows(values, -1, _LONG_ROW):
            return row_by_row(cupy, cupy.argsort, values)
        if values.size < _WORTH_FLAT:
            return cupy.argsort(values)
        order, n = cupy.argsort(values.ravel()), values.shape[-1]
        rows = (order // n).astype(cupy.min_scalar_type(values.size // n))
        return (order[cupy.argsort(rows)] % n).reshape(values.shape)

    def sort(self, values: Array) -> Array:
        if has_few_rows(values, -1, _LONG_ROW):
            return row_by_row(cupy, cupy.sort, values)
        return cupy.sort(values)

    def searchsorted(self, ascending: Array, queries: Array, side: Any = "left") -> Array:
        kernels, shape = self.be.kernels(Sorting.__module__), (len(ascending), queries.shape[-1])
        if len(ascending) == 1 or kernels is None:
            return super().searchsorted(ascending, queries, side)
        # The kernel has no floats of 16 bits.
        dtype = cupy.result_type(ascending.dtype, queries.dtype)
        dtype = dtype if dtype.kind in "iu" else cupy.float64
        ascending, queries = (each.astype(dtype, copy=False) for each in (ascending, queries))
        found, queries = cupy.empty(shape, cupy.int64), cupy.broadcast_to(queries, shape)
        kernels.launch("searchsorted", found.size, ascending, queries, side == "right", found)
        return found

    def unsort(self, order: Array, values: Array) -> Array:
        return self.scatter(cupy.empty(order.shape, dtype=values.dtype), order, values)

    def scatter(self, target: Array, indices: Array, values: Array) -> Array:
        if len(target) == 1:
            target[0][indices] = values
        else:
            target[cupy.arange(len(target))[:, None], indices] = values
        return target


class CupyNumerics(Numerics):
    def add_rows(self, table: Array, index: Array, columns: Iterable[Array]) -> Array:
        samples = cupy.arange(table.shape[0])[:, None]
        cupy.add.at(table, (samples, index), cupy.stack(list(columns), axis=-1))
        return table

    def eigenvalues(self, symmetric: Array) -> Array:
        # The solver for stacks is the quicker from two matrices on.
        if symmetric.shape[:-2] == (1,):
            return cupy.linalg.eigvalsh(symmetric[0])[None, :]
        return cupy.linalg.eigvalsh(symmetric)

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

    def kernels(self, module: str) -> Any:
        return None if self.settings.engine == "numpy" else Launcher(module)

    rank_dtype = cupy.int32

    def contiguous(self, values: Array) -> Array:
        return cupy.ascontiguousarray(values)

    def constant(self, build: Callable[..., Any], *arguments: Any) -> Array:
        return _kept(self.device.id, build, *arguments)

    def take(self, values: Array, indices: Array) -> Array:
        if values.shape[0] == 1:
            return values.take(indices)
        if indices.shape[0] == 1:
            return values.take(indices[0], axis=1)
        return super().take(values, indices)


@cache
def _kept(device: int, build: Callable[..., Any], *arguments: Any) -> Array:
    """A constant stays on its device. Its upload has ended, so any stream may read it."""
    return cupy.asarray(build(*arguments), cupy.float64, blocking=True)


@cache
def device_bytes(device: int) -> int:
    return int(cupy.cuda.runtime.getDeviceProperties(device)["totalGlobalMem"])
