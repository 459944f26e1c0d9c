"""One array library on one device."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache, cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from .arrays import Array, DType
from .loops import Loops
from .numerics import Numerics
from .random import Random
from .settings import Settings
from .sorting import Sorting


@dataclass(frozen=True)
class Backend:
    """What the library is like, shorthands for standard calls, and four parts for the rest.

    Operations act along the last axis of (samples, n) arrays.
    """

    xp: Any
    device: Any
    real: DType  # The widest float on the device; all sums use it.
    index: DType
    settings: Settings

    sorting = cached_property(Sorting)
    loops = cached_property(Loops)
    numerics = cached_property(Numerics)
    random = cached_property(Random)

    # What the library is like.

    inspects_data = False  # Whether values are looked at only for the sake of warnings.

    @property
    def is_eager(self) -> bool:
        """Whether values exist as the code runs, so that they can steer it."""
        return True

    @property
    def on_host(self) -> bool:
        """Whether reading a value costs no wait."""
        return False

    @property
    def host(self) -> "Backend | None":
        """NumPy's backend, if this library hands it the work on these arrays."""
        return None

    @property
    def eps(self) -> float:
        return float(self.xp.finfo(self.real).eps)

    @property
    def tiny(self) -> float:
        return float(self.xp.finfo(self.real).smallest_normal)

    @property
    def has_float64(self) -> bool:
        return self.eps < 1e-10

    @property
    def rank_dtype(self) -> DType:
        """An integer type for ranks that are moved about, but not used as indices."""
        return self.index

    def compiled(self, module: str, work: float = math.inf) -> Any:
        """The Numba loops beside `module`; `None` if they do not serve these arrays or this `work`.

        That is the time without them, counted in evaluations of a kernel.
        """
        return None

    def for_work(self, work: float) -> "Backend":
        """For so much `work` in many small pieces, none of which would repay the compiled loops."""
        return self

    def kernels(self, module: str) -> Any:
        """A launcher of the CUDA kernels beside `module`; `None` if none serve these arrays."""
        return None

    # Arrays on their way in and out.

    def is_concrete(self, array: Array) -> bool:
        """Whether the values of an argument exist yet."""
        return self.is_eager

    def tracks_gradient(self, array: Array) -> bool:
        return False

    def stop_gradient(self, values: Array) -> Array:
        return values

    def orderable(self, values: Array) -> Array:
        """`values` in a type that sorts and subtracts, with the same differences."""
        if values.dtype == self.xp.bool:
            return self.xp.astype(values, self.xp.int8)
        return values

    def contiguous(self, values: Array) -> Array:
        """`values`, laid out by rows where the library minds."""
        return values

    def quiet(self) -> AbstractContextManager[Any]:
        """Silence floating-point warnings from entries that are masked afterwards."""
        return np.errstate(all="ignore")

    def to_host(self, array: Array) -> Array:
        """As NumPy. Only for plots, and for data that is on the host already."""
        return np.from_dlpack(array, device="cpu")

    def readable(self, values: Array) -> Array:
        """`values` in a type that NumPy has. float32 holds all the narrower floats."""
        is_narrow = self.is_float(values) and self.xp.finfo(values.dtype).bits < 32
        return self.xp.astype(values, self.xp.float32) if is_narrow else values

    def to_list(self, flags: Array) -> list[bool]:
        """A few concrete flags, with as few waits as the library allows."""
        return [bool(flag) for flag in (flags.tolist() if hasattr(flags, "tolist") else flags)]

    def finish(self, result: Array) -> Array:
        """`result` as the library's users expect it."""
        return result

    # Standard calls, with the device, the type and the axis filled in.

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        return self.xp.asarray(values, dtype=dtype, device=self.device)

    def constant(self, build: Callable[..., Any], *arguments: Any) -> Array:
        """The floats that `build(*arguments)` lists. They are worked out once, in float64."""
        return self.asarray(_built(build, *arguments), self.real)

    def to_real(self, values: Array) -> Array:
        return self.xp.astype(values, self.real, copy=False)

    def to_index(self, values: Array) -> Array:
        return self.xp.astype(values, self.index, copy=False)

    def is_float(self, values: Array) -> bool:
        return self.xp.isdtype(values.dtype, "real floating")

    def arange(self, n: int, dtype: DType = None) -> Array:
        """0, 1, ... n - 1 as one row."""
        dtype = self.index if dtype is None else dtype
        return self.xp.arange(n, dtype=dtype, device=self.device)[None, :]

    def full(self, shape: tuple[int, ...], value: float, dtype: DType = None) -> Array:
        dtype = self.real if dtype is None else dtype
        return self.xp.full(shape, value, dtype=dtype, device=self.device)

    def empty(self, shape: tuple[int, ...], dtype: DType = None) -> Array:
        return self.xp.empty(shape, dtype=self.real if dtype is None else dtype, device=self.device)

    def divide(self, values: Array, scale: Array) -> Array:
        """For a huge `scale`. No compiler may invert it, or move it past a later square."""
        return values / scale

    def clip(self, values: Array, low: Array | float, high: Array | float) -> Array:
        # The standard `clip` waits for the device on CuPy.
        return self.xp.minimum(self.xp.maximum(values, low), high)

    def sum(self, values: Array) -> Array:
        return self.xp.sum(values, axis=-1, keepdims=True, dtype=self.real)

    def count(self, flags: Array) -> Array:
        return self.xp.sum(self.to_index(flags), axis=-1, keepdims=True, dtype=self.index)

    def extremes(self, values: Array) -> tuple[Array, Array]:
        """The least value and the largest."""
        xp = self.xp
        return xp.min(values, axis=-1, keepdims=True), xp.max(values, axis=-1, keepdims=True)

    def dot(self, first: Array, second: Array) -> Array:
        return self.xp.sum(first * second, axis=-1)

    def cumsum(self, values: Array, *, initial: bool = False) -> Array:
        """Running sums; `initial` puts a zero before them."""
        sums = self.xp.cumulative_sum(values, axis=-1)
        if not initial:
            return sums
        return self.xp.concat([self.full((*sums.shape[:-1], 1), 0, sums.dtype), sums], axis=-1)

    def take(self, values: Array, indices: Array) -> Array:
        """Gather in-bounds `indices`; either argument may be one row for all samples."""
        xp = self.xp
        if values.shape[0] == 1:
            flat = xp.take(values[0, :], xp.reshape(indices, (-1,)))
            return xp.reshape(flat, indices.shape)
        indices = xp.broadcast_to(indices, (values.shape[0], indices.shape[-1]))
        return xp.take_along_axis(values, indices, axis=-1)

    def take_rows(self, table: Array, index: Array) -> Array:
        """Gather from (samples, rows, ...) by `index`, (samples, chosen)."""
        xp, (samples, length, *rest) = self.xp, table.shape
        flat = xp.reshape(index + length * self.arange(samples).T if samples > 1 else index, (-1,))
        found = xp.take(xp.reshape(table, (-1, *rest)), flat, axis=0)
        return xp.reshape(found, (*index.shape, *rest))


@cache
def _built(build: Callable[..., Any], *arguments: Any) -> Array:
    return np.array(build(*arguments), dtype=np.float64)


def amended(xp: Any, **functions: Callable[..., Any]) -> Any:
    class Amended(SimpleNamespace):
        __hash__ = object.__hash__  # type: ignore[assignment]
        __eq__ = object.__eq__

        def __getattr__(self, name: str) -> Any:
            return getattr(xp, name)

    return Amended(**functions)
