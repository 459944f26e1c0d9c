"""The backend for JAX: sums that do not drift, products at full precision, and safe solvers."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy import special

from ..arrays import Array, Arrays
from ..backend import Backend
from ..numerics import Numerics
from ..on_numpy import numpy_backend
from .callback import HAS_CALLBACK
from .loops import JaxLoops
from .random import JaxRandom
from .sorting import JaxSorting, take

# Longer chains of additions drift more in float32, and shorter ones need more levels. With none, a
# tied xi_chatterjee was 2e-4 off at 100,000 rows.
_SUM_BLOCK = 1024


class JaxNumerics(Numerics):
    def matmul(self, first: Array, second: Array) -> Array:
        return jnp.matmul(first, second, precision=lax.Precision.HIGHEST)

    def add_rows(self, table: Array, index: Array, columns: Iterable[Array]) -> Array:
        add = jax.vmap(lambda rows, at, new: rows.at[at].add(new, mode="promise_in_bounds"))
        return add(table, index, jnp.stack(list(columns), axis=-1))

    def solve(self, matrices: Array, right: Array) -> Array:
        return _solved(jnp.linalg.solve, matrices, right)

    def eigenvalues(self, symmetric: Array) -> Array:
        return _solved(jnp.linalg.eigvalsh, symmetric)

    def eigensystem(self, symmetric: Array) -> Arrays:
        return tuple(_solved(jnp.linalg.eigh, symmetric))

    def log_ndtr(self, values: Array) -> Array:
        return special.log_ndtr(values, series_order=6)

    def ndtri(self, probabilities: Array) -> Array:
        return special.ndtri(probabilities)


def _solved(solve: Callable[..., Any], *matrices: Array) -> Any:
    """On a CPU one matrix at a time, under `vmap` too.

    jaxlib hands a batch to its thread pool and waits. If several devices or threads do so at
    once, they are the pool, and wait for ever.
    """

    def at_once(each: Arrays) -> Any:
        return solve(*each)

    alone = sequential_vmap(at_once)
    in_turn = alone if matrices[0].ndim == 2 else partial(lax.map, alone)
    return lax.platform_dependent(lax.stop_gradient(matrices), cpu=in_turn, default=at_once)


def platform_of(array: Array) -> str:
    """Where the data lie. Traced data are taken to lie where JAX puts new arrays."""
    if not isinstance(array, jax.core.Tracer):
        return str(next(iter(array.devices())).platform)
    chosen = jax.config.jax_default_device
    return str(getattr(chosen, "platform", chosen or jax.default_backend()))


@cache
def device_bytes() -> int:
    """What XLA may take of the first GPU. An allocator that does not say gets the host's budget."""
    stats = jax.local_devices(backend="gpu")[0].memory_stats() or {}
    return int(stats.get("bytes_limit", 2**33))


@dataclass(frozen=True)
class JaxBackend(Backend):
    platform: str
    varying: frozenset[Any]  # The axes of a `shard_map` over which the data differ.
    differentiates: bool  # Whether a derivative is being taken, though no array shows it.

    sorting = cached_property(JaxSorting)
    loops = cached_property(JaxLoops)
    numerics = cached_property(JaxNumerics)
    random = cached_property(JaxRandom)

    is_eager = False

    @property
    def host(self) -> Backend | None:
        can_call = self.platform == "cpu" and HAS_CALLBACK
        return numpy_backend(self.settings) if can_call and self.settings.has_numba else None

    def is_concrete(self, array: Array) -> bool:
        # Inside `jit`, even work on a constant is traced.
        return not any(isinstance(a, jax.core.Tracer) for a in (array, jnp.zeros(())))

    def tracks_gradient(self, array: Array) -> bool:
        while isinstance(array, jax.core.Tracer):
            if hasattr(array, "tangent"):
                return True
            array = getattr(array, "val", None)  # What `vmap` wraps.
        return self.differentiates

    def stop_gradient(self, values: Array) -> Array:
        return lax.stop_gradient(values)

    def to_host(self, array: Array) -> Array:
        return jax.device_get(array)

    def sum(self, values: Array) -> Array:
        # XLA may fuse a sum into one long chain of additions, which drifts in float32.
        while not self.has_float64 and values.shape[-1] > 2 * _SUM_BLOCK:
            padding = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % _SUM_BLOCK)]
            blocks = jnp.pad(values, padding).reshape(*values.shape[:-1], -1, _SUM_BLOCK)
            values = lax.optimization_barrier(super().sum(blocks)[..., 0])
        return super().sum(values)

    def dot(self, first: Array, second: Array) -> Array:
        return self.sum(first * second)[..., 0]

    def take(self, values: Array, indices: Array) -> Array:
        return take(values, indices)

    def take_rows(self, table: Array, index: Array) -> Array:
        return jax.vmap(lambda rows, at: rows.at[at].get(mode="clip"))(table, index)

    def divide(self, values: Array, scale: Array) -> Array:
        # XLA multiplies by the inverse, and flushes that to 0 if it is subnormal.
        factor = jnp.where(scale > 1, 0.125, 1.0).astype(scale.dtype)
        factor = lax.optimization_barrier(factor)  # So that it is never a constant.
        return (values * factor) / (scale * factor)
