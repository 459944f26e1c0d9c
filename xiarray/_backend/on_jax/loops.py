"""Loops and branches by `lax`."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..portable.backend import Backend
from ..portable.loops import Loops, Result
from ..portable.part import Array, Arrays, State
from .batches import map_batch
from .meshes import made_varying, placed_by_compiler, varying_like
from .precision import in_64_bit_mode, wide_backend
from .programs import fingerprint
from .shards import map_shards_of_rows, row_layout

# Unrolled steps fuse into one kernel, which keeps the state out of memory. On an H100, two at a
# time took three times as long.
_UNROLLED = 8


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(backend: Backend, function: Callable[..., Result], *arguments: Any) -> Result:
    return function(backend, *arguments)


@jax.custom_batching.custom_vmap
def overall_max(values: Array) -> Array:
    """The maximum, over the axes of any `vmap` too.

    Loops and branches then stay real under `vmap`, which would otherwise run both branches. The
    core works on batches anyway, so extra turns leave a finished sample as it is.
    """
    return jnp.max(values)


@overall_max.def_vmap
def _overall_max_of_batch(size: int, batched: Any, values: Array) -> tuple[Array, bool]:
    return overall_max(values), False


class JaxLoops(Loops):
    @property
    def preferred_tile(self) -> int:
        return 2**18 if getattr(self.be, "platform", None) == "cpu" else super().preferred_tile

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        backend, arguments = varying_like(self.be, arguments)
        return placed_by_compiler(partial(_compiled, backend, function), *arguments)

    def call_in_float64(self, function: Callable[..., Arrays], *arguments: Any) -> Arrays:
        wide = wide_backend(self.be)

        def narrowed(*arguments: Any) -> Arrays:
            return tuple(result.astype(self.be.real) for result in function(wide, *arguments))

        return in_64_bit_mode(narrowed)(*arguments)

    def fingerprint(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return fingerprint(function, *arguments)

    def largest(self, counts: Array, limit: int | None = None) -> Any:
        return overall_max(counts)

    def when(self, flags: Array, compute: Callable[[], Arrays], otherwise: Arrays) -> Arrays:
        def chosen() -> Arrays:
            pairs = zip(compute(), otherwise, strict=True)
            return made_varying(self.be, tuple(jnp.where(flags, new, old) for new, old in pairs))

        # Both branches need one shape, so an array that all samples share is repeated.
        unchanged = tuple(jnp.broadcast_arrays(old, flags)[0] for old in otherwise)
        return lax.cond(overall_max(flags), chosen, lambda: made_varying(self.be, unchanged))

    def cut(self, array: Array, start: Any, length: int) -> Array:
        return lax.dynamic_slice_in_dim(array, start, length, axis=1)

    def paste(self, array: Array, start: Any, part: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(array, part, start, axis=1)

    def fold(self, count: Any, step: Callable[[Any, State], State], state: State) -> State:
        typed = partial(made_varying, self.be)
        return lax.fori_loop(0, count, lambda index, old: typed(step(index, old)), typed(state))

    def scan(
        self, step: Callable[..., tuple[State, Arrays]], state: State, arrays: Arrays
    ) -> tuple[State, Arrays]:
        state = made_varying(self.be, state)
        return lax.scan(lambda old, entries: step(old, *entries), state, arrays, unroll=_UNROLLED)

    def stacked(self, count: int, compute: Callable[[Any], Arrays], size: int) -> Arrays:
        return lax.map(compute, jnp.arange(count))

    def while_any(
        self, unfinished: Callable[[State], Array], step: Callable[[State], State], state: State
    ) -> State:
        typed = partial(made_varying, self.be)
        return lax.while_loop(
            lambda old: overall_max(unfinished(old)), lambda old: typed(step(old)), typed(state)
        )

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
        backend, (arrays, seed) = varying_like(self.be, (tuple(arrays), seed))
        return map_batch(backend, function, arrays, batch, cost, seed)

    def sharded_rows(self, columns: Arrays) -> Callable[..., Arrays] | None:
        layout = next(filter(None, map(row_layout, columns)), None)
        return layout and partial(map_shards_of_rows, self.be, layout, columns)
