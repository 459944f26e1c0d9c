"""JAX: every estimator is traced and compiled, so loops and branches are `lax`'s."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .base import RANDOM_LIMIT, Backend
from .jax_batches import map_batch, replicate_on_devices
from .jax_cpu import eigenvalues_in_turn, fused_chebyshev_sums, lane_scan_tile, radix_argsort
from .loops import Arrays, Result, State
from .primitives import Array


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(backend: Backend, function: Callable[..., Result], *arguments: Any) -> Result:
    return function(backend, *arguments)


@jax.custom_batching.custom_vmap
def _overall_max(values: Array) -> Array:
    """The maximum, over the axes of any `vmap` too.

    Loops and branches then stay real under `vmap`, which would otherwise run both branches. The
    core works on batches anyway, so extra turns leave a finished sample as it is.
    """
    return jnp.max(values)


@_overall_max.def_vmap
def _overall_max_of_batch(size: int, batched: Any, values: Array) -> tuple[Array, bool]:
    return _overall_max(values), False


class JaxBackend(Backend):
    can_read = False

    @property
    def on_cpu(self) -> bool:
        return jax.default_backend() == "cpu"

    @property
    def preferred_tile(self) -> int:
        return 2**18 if self.on_cpu else super().preferred_tile

    def is_concrete(self, array: Array) -> bool:
        # Inside `jit`, even work on a constant is traced.
        return not any(isinstance(a, jax.core.Tracer) for a in (array, jnp.zeros(())))

    def to_host(self, array: Array) -> Array:
        return jax.device_get(array)

    def tracks_gradient(self, array: Array) -> bool:
        while isinstance(array, jax.core.Tracer):
            if hasattr(array, "tangent"):
                return True
            array = getattr(array, "val", None)  # What `vmap` wraps.
        return False

    def constant(self, values: Array) -> Array:
        return lax.stop_gradient(values)

    def matmul(self, first: Array, second: Array) -> Array:
        return jnp.matmul(first, second, precision=lax.Precision.HIGHEST)

    def argsort(self, values: Array) -> Array:
        if not self.has_float64:
            return super().argsort(values)
        return lax.platform_dependent(values, cpu=radix_argsort, default=super().argsort)

    def chebyshev_sums(self, positions: Array, mass: Array, count: int) -> Array:
        return fused_chebyshev_sums(positions, mass, count)

    def _scan_tile(
        self, values: Array, mass: Array, pull: Array, nodes: Array, start: Array, squares: bool
    ) -> Arrays:
        return lax.platform_dependent(
            *(values, mass, pull, nodes, start),
            cpu=partial(lane_scan_tile, squares=squares),
            default=partial(super()._scan_tile, squares=squares),
        )

    def take(self, values: Array, indices: Array) -> Array:
        return jnp.take_along_axis(values, indices, axis=-1, mode="clip")

    def unsort(self, order: Array, values: Array) -> Array:
        return self.scatter(jnp.zeros(order.shape, values.dtype), order, values)

    def scatter(self, target: Array, indices: Array, values: Array) -> Array:
        values = jnp.broadcast_to(values, indices.shape)
        return jax.vmap(lambda row, at, new: row.at[at].set(new))(target, indices, values)

    def sort_within(self, groups: Array, values: Array) -> Array:
        if self.has_float64:
            return super().sort_within(groups, values)
        return lax.sort((groups, values), num_keys=2)[1]

    def positions(self, flags: Array, fill: Array) -> Array:
        n = flags.shape[-1]
        slots = jnp.where(flags, self.cumsum(self.to_index(flags)) - 1, n + 1)
        # A write out of bounds is dropped.
        return self.scatter(jnp.repeat(fill, n + 1, axis=-1), slots, self.places(n))

    def run_bounds(self, begins: Array) -> tuple[Array, Array]:
        n = begins.shape[-1]
        places, ends = self.places(n), jnp.roll(begins, -1, axis=-1)
        start = lax.cummax(jnp.where(begins, places, 0), axis=1)
        return start, lax.cummin(jnp.where(ends, places + 1, n), axis=1, reverse=True)

    def searchsorted(self, ascending: Array, queries: Array, side: Any = "left") -> Array:
        small = ascending.shape[-1] * queries.shape[-1] <= 4096
        method = "compare_all" if small else "scan"
        queries = jnp.broadcast_to(queries, (ascending.shape[0], queries.shape[-1]))
        search = jax.vmap(lambda row, at: jnp.searchsorted(row, at, side=side, method=method))
        return self.to_index(search(ascending, queries))

    def eigenvalues(self, symmetric: Array) -> Array:
        return lax.platform_dependent(
            symmetric, cpu=eigenvalues_in_turn, default=jnp.linalg.eigvalsh
        )

    def erfc(self, values: Array) -> Array:
        return lax.erfc(values)

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        return _compiled(self, function, *arguments)

    def largest(self, counts: Array) -> Any:
        return _overall_max(counts)

    def when(self, flags: Array, compute: Callable[[], Arrays], otherwise: Arrays) -> Arrays:
        def chosen() -> Arrays:
            pairs = zip(compute(), otherwise, strict=True)
            return tuple(jnp.where(flags, new, old) for new, old in pairs)

        return lax.cond(_overall_max(flags), chosen, lambda: otherwise)

    def fold(self, count: Any, step: Callable[[Any, State], State], state: State) -> State:
        return lax.fori_loop(0, count, step, state)

    def gather(
        self,
        count: Any,
        compute: Callable[[Any], Result],
        merge: Callable[[State, Result], State],
        state: State,
        size: float = math.inf,
    ) -> State:
        return self.fold(count, lambda index, merged: merge(merged, compute(index)), state)

    def repeat(
        self, unfinished: Callable[[State], Array], step: Callable[[State], State], state: State
    ) -> State:
        return lax.while_loop(lambda current: _overall_max(unfinished(current)), step, state)

    def scan_tiles(
        self,
        step: Callable[..., tuple[State, Arrays]],
        state: State,
        arrays: Arrays,
        length: int,
        *,
        fills: Sequence[float] | None = None,
        stop: Any = None,
    ) -> tuple[State, Arrays]:
        n = arrays[0].shape[-1]
        if length >= n:
            return step(state, *arrays)
        tiles = math.ceil(n / length)
        padded = [
            jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, tiles * length - n)], constant_values=fill)
            for a, fill in zip(arrays, fills or [0] * len(arrays), strict=True)
        ]

        def advance(index: Any, carried: tuple[State, Arrays]) -> tuple[State, Arrays]:
            start = index * length
            parts = [lax.dynamic_slice_in_dim(a, start, length, axis=-1) for a in padded]
            new_state, outputs = step(carried[0], *parts)
            pairs = zip(carried[1], outputs, strict=True)
            return new_state, tuple(lax.dynamic_update_slice_in_dim(*p, start, -1) for p in pairs)

        shapes = jax.eval_shape(step, state, *(a[..., :length] for a in arrays))[1]
        empty = tuple(jnp.zeros((*s.shape[:-1], tiles * length), s.dtype) for s in shapes)
        turns = tiles if stop is None else (stop + length - 1) // length
        state, outputs = self.fold(turns, advance, (state, empty))
        return state, tuple(output[..., :n] for output in outputs)

    def map_tiles(
        self, function: Callable[..., Arrays], arrays: Arrays, length: int, *, stop: Any = None
    ) -> Arrays:
        # Recompute tiles on the way back, or `grad` would keep all n² weights.
        step = jax.checkpoint(lambda _, *tiles: (None, function(*tiles)), prevent_cse=False)
        # The last tile is filled with real rows, since zeros could give NaN derivatives.
        n = arrays[0].shape[-1]
        extra = -n % min(length, n)
        arrays = tuple(jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, extra)], "edge") for a in arrays)
        outputs = self.scan_tiles(step, None, arrays, length, stop=stop)[1]
        return tuple(output[..., :n] for output in outputs)

    def map_samples(
        self,
        function: Callable[..., Arrays],
        arrays: Sequence[Array],
        batch: tuple[int, ...],
        *,
        cost: int,
        seed: Any = None,
    ) -> Arrays:
        return map_batch(self, function, tuple(arrays), batch, cost, seed)

    def seed(self, rng: Any) -> Any:
        if not isinstance(rng, jax.Array):
            high, low = divmod(super().seed(rng), 2**31)
            return jax.random.fold_in(jax.random.key(low), high)
        if jnp.issubdtype(rng.dtype, jax.dtypes.prng_key) and rng.ndim == 0:
            return rng
        if rng.dtype == jnp.uint32 and rng.ndim == 1:
            return jax.random.wrap_key_data(rng)
        if jnp.issubdtype(rng.dtype, jnp.integer) and rng.ndim == 0:
            return jax.random.key(rng)
        raise TypeError(f"`rng` must be one JAX key; got an array {rng.dtype}{list(rng.shape)}.")

    def generator(self, seed: Any, stream: Any) -> Any:
        return jax.random.fold_in(seed, stream)

    def draw(self, generator: Any, law: str, shape: tuple[int, ...]) -> tuple[Array, Any]:
        key, following = jax.random.split(generator)
        method = jax.random.normal if law == "normal" else jax.random.uniform
        return method(key, shape, self.real), following

    def random_integers(self, seed: Any, stream: Any, shape: tuple[int, ...]) -> Array:
        bits = jax.random.bits(self.generator(seed, stream), shape, jnp.uint32)
        return jnp.minimum(self.to_index(bits >> 1), RANDOM_LIMIT - 1)

    def random_blocks(self, seed: Any, first: Any, count: int, shape: tuple[int, ...]) -> Array:
        streams = first + jnp.arange(count)
        return jax.vmap(lambda stream: self.random_integers(seed, stream, shape))(streams)

    def replicate(
        self,
        statistic: Callable[..., Array],
        sampler: Callable[..., Any],
        n: int,
        replications: int,
        *,
        seed: Any,
        batch_size: int | None,
        devices: Any,
    ) -> Iterator[Array]:
        return replicate_on_devices(
            self, statistic, sampler, n, replications, seed, batch_size, devices
        )

    def join_batches(self, batches: list[Array]) -> Array:
        # One concatenation of thousands of arguments would take minutes to compile.
        while len(batches) > 1:
            batches = [jnp.concatenate(batches[i : i + 16]) for i in range(0, len(batches), 16)]
        return batches[0]
