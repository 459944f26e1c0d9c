"""CuPy: the portable bodies, but for the few native calls that are beyond doubt."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import cupy
import cupyx.scipy.special

from .portable.backend import Backend
from .portable.numerics import Numerics
from .portable.part import Array
from .portable.random import RANDOM_LIMIT, Random, stream_seed
from .portable.sorting import Sorting


class CupySorting(Sorting):
    def argsort(self, values: Array) -> Array:
        # The 1-d sort is a faster algorithm than the N-d one, and both are stable.
        if values.shape[0] == 1:
            return cupy.argsort(values[0])[None, :]
        return cupy.argsort(values, axis=-1)

    def sort(self, values: Array) -> Array:
        if values.shape[0] == 1:
            return cupy.sort(values[0])[None, :]
        return cupy.sort(values, axis=-1)

    def unsort(self, order: Array, values: Array) -> Array:
        return self.scatter(cupy.empty(order.shape, dtype=values.dtype), order, values)

    def scatter(self, target: Array, indices: Array, values: Array) -> Array:
        target[cupy.arange(target.shape[0])[:, None], indices] = values
        return target


class CupyNumerics(Numerics):
    def add_rows(self, table: Array, index: Array, columns: Iterable[Array]) -> Array:
        samples = cupy.arange(table.shape[0])[:, None]
        cupy.add.at(table, (samples, index), cupy.stack(list(columns), axis=-1))
        return table

    def erfc(self, values: Array) -> Array:
        return cupyx.scipy.special.erfc(values)


class CupyRandom(Random):
    def seed(self, rng: Any) -> Any:
        if isinstance(rng, cupy.random.Generator):
            return int(rng.integers(0, 2**62, size=1)[0])
        return super().seed(rng)

    def generator(self, seed: Any, stream: Any) -> Any:
        return cupy.random.default_rng(stream_seed(seed, stream))

    def integers(self, seed: Any, stream: Any, shape: tuple[int, ...]) -> Array:
        return self.generator(seed, stream).integers(0, RANDOM_LIMIT, size=shape)


class CupyBackend(Backend):
    sorting = cached_property(CupySorting)
    numerics = cached_property(CupyNumerics)
    random = cached_property(CupyRandom)

    @contextmanager
    def quiet(self) -> Iterator[None]:
        # CuPy runs kernels on the current device, whichever holds the arguments.
        with cupy.cuda.Device(self.device.id):
            yield

    def to_host(self, array: Array) -> Array:
        return cupy.asnumpy(array)
