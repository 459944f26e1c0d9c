"""Loops and branches by `lax`."""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays import Array, Arrays, HashablePartial, State, Tree, tree_leaves, tree_map
from ..backend import Backend
from ..handover import HostWork, cast_result, map_arrays
from ..loops import Loops, Result
from .callback import by_callback, seed_of_words
from .precision import in_64_bit_mode, narrowed, wide_backend
from .sharding import (
    batch_layout,
    is_spread,
    made_varying,
    map_batch,
    map_chunks,
    map_shards_of_rows,
    placed_by_compiler,
    row_layout,
    varying_like,
)

# Unrolled steps fuse into one kernel, which keeps the state out of memory. On an H100, two at a
# time took three times as long.
_UNROLLED = 8


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(backend: Backend, function: Callable[..., Result], *arguments: Any) -> Result:
    return function(backend, *arguments)


@jax.custom_batching.custom_vmap
def overall_max(values: Array) -> Array:
    """The maximum, over the axes of any `vmap` too.

    Loops and branches then stay real under `vmap`, which would otherwise run both branches. A
    formula works on batches anyway, so extra turns leave a finished sample as it is.
    """
    return jnp.max(values)


@overall_max.def_vmap
def _overall_max_of_batch(size: int, batched: Any, values: Array) -> tuple[Array, bool]:
    return overall_max(values), False


class JaxLoops(Loops):
    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        backend, arguments = varying_like(self.be, arguments)
        return placed_by_compiler(partial(_compiled, backend, function), *arguments)

    def call_in_float64(self, function: Callable[..., Tree], *arguments: Any) -> Tree:
        wide, real = wide_backend(self.be), self.be.real
        return in_64_bit_mode(lambda *own: narrowed(function(wide, *own), real))(*arguments)

    def fingerprint(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return fingerprint(function, *arguments)

    def largest(self, counts: Array, limit: int | None = None) -> Any:
        return overall_max(counts)

    def when(self, flags: Array, compute: Callable[[], State], otherwise: State) -> State:
        def chosen() -> State:
            found = tree_map(lambda old, new: jnp.where(flags, new, old), otherwise, compute())
            return made_varying(self.be, found)

        # Both branches need one shape, so an array that all samples share is repeated.
        unchanged = tree_map(lambda old: jnp.broadcast_arrays(old, flags)[0], otherwise)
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
        function: Callable[..., Tree],
        inputs: Tree,
        batch: tuple[int, ...],
        *,
        cost: int,
        seed: Any = None,
    ) -> Tree:
        backend, (inputs, seed) = varying_like(self.be, (inputs, seed))
        arrays, structure = jax.tree.flatten(inputs)
        flat = HashablePartial.of(_of_leaves, task=function, structure=structure)
        return map_batch(
            HashablePartial.of(map_chunks, backend=backend, function=flat, cost=cost),
            tuple(arrays),
            seed,
        )

    def hand_over(self, work: HostWork, inputs: Tree, seed: Any = None) -> Tree:
        be, leaves = self.be, jax.tree.leaves((inputs, seed))
        if any(map(is_spread, leaves)):
            # XLA cannot split a callback, so each device would do all the work.
            if not (work.is_batched and batch_layout(jax.tree.leaves(inputs))):
                return work.function(be, inputs, seed)
        elif not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self._at_once(work, inputs, seed)
        backend, (inputs, seed) = varying_like(be, (inputs, seed))
        arrays, structure = jax.tree.flatten(inputs)
        local = HashablePartial.of(by_callback, backend=backend, work=work, structure=structure)
        return map_batch(local, tuple(arrays), seed)

    def _at_once(self, work: HostWork, inputs: Tree, seed: Any) -> Tree:
        """Values that exist need no program, and so nothing is compiled."""
        be = self.be
        assert be.host is not None
        device = next((array.device for array in tree_leaves(inputs) if array.committed), None)
        with jax.ensure_compile_time_eval():
            inputs = tree_map(lambda array: be.to_host(be.readable(array)), inputs)
            seed = None if seed is None else seed_of_words(be.to_host(jax.random.key_data(seed)))
        found = work.run(be.host, inputs, seed)
        return map_arrays(
            lambda values: jax.device_put(cast_result(values, be.real), device), found
        )

    def sharded_rows(self, columns: Arrays) -> Callable[..., Tree] | None:
        layout = next(filter(None, map(row_layout, columns)), None)
        return layout and partial(map_shards_of_rows, self.be, layout, columns)


def _of_leaves(
    backend: Backend, arrays: Arrays, seed: Any, *, task: Callable[..., Tree], structure: Any
) -> Tree:
    return task(backend, jax.tree.unflatten(structure, arrays), seed)


# Tell whether a user's function still computes what it did when it was compiled.
#
# JAX knows a function by its identity, so it would miss a change in a variable that the function
# reads from outside.


def fingerprint(function: Callable[..., Any], *arguments: Any) -> Any:
    """A digest of the program that `function` traces to now, with the values of its constants."""
    program = jax.make_jaxpr(lambda *own: function(*own))(*arguments)
    digest = hashlib.sha256(str(program).encode())
    for constant in _constants(program):
        if isinstance(constant, jax.core.Tracer) or not getattr(
            constant, "is_fully_addressable", True
        ):
            return object()  # It has no value here, so nothing is equal to it.
        is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
        with jax.ensure_compile_time_eval():
            digest.update(
                np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()
            )
    return digest.digest()


def _constants(part: Any) -> Iterator[Any]:
    """The arrays and numbers in a program, and in those that it calls."""
    for each in part if isinstance(part, tuple) else ():
        yield from _constants(each)
    yield from getattr(part, "consts", ())
    for equation in getattr(part, "eqns", ()):
        yield from (operand.val for operand in equation.invars if hasattr(operand, "val"))
        yield from _constants(tuple(equation.params.values()))
