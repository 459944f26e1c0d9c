"""`HostWork` as a step of a compiled program."""

import atexit
from dataclasses import replace
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np
from jax import lax

from ..arrays import Array, Arrays, Tree, tree_leaves
from ..handover import HostWork, cast_result
from .sharding import made_varying

# `jax.pure_callback` would hang on one core: it waits for the pool of threads that it runs in.
HAS_CALLBACK = find_spec("jax.experimental.buffer_callback") is not None


@partial(jax.jit, static_argnames=("backend", "work", "structure"))
def by_callback(arrays: Arrays, seed: Any, *, backend: Any, work: HostWork, structure: Any) -> Tree:
    """The results of `work` on the tree of this `structure` that has these `arrays`."""
    from jax.experimental.buffer_callback import buffer_callback

    _wait_at_exit()

    def traced(function: Any, own_backend: Any, arrays: Arrays, seed: Any) -> Tree:
        return function(own_backend, jax.tree.unflatten(structure, arrays), seed)

    shapes = jax.eval_shape(partial(traced, work.blank, backend), arrays, seed)

    def call(_: Any, outputs: Tree, buffers: Arrays, words: Array | None) -> None:
        host, outputs = backend.host, [*map(np.asarray, tree_leaves(outputs))]
        # Under `vmap`, the budget was that of one sample.
        mapped = max(outputs[0].size // max(tree_leaves(shapes)[0].size, 1), 1)
        host = replace(host, settings=replace(host.settings, memory=mapped * host.settings.memory))
        inputs = jax.tree.unflatten(structure, map(np.asarray, buffers))
        found = work.run(host, inputs, None if words is None else seed_of_words(words))
        for output, values in zip(outputs, tree_leaves(found), strict=True):
            output[...] = cast_result(values, backend.real)

    @jax.custom_jvp
    def on_host(arrays: Arrays, seed: Any) -> Tree:
        # One call has one seed, so samples with seeds of their own go in turn.
        method = "expand_dims" if work.is_batched and seed is None else "sequential"
        words = None if seed is None else jax.random.key_data(seed)
        found = buffer_callback(call, shapes, vmap_method=method)(arrays, words)
        return made_varying(backend, found)

    @on_host.defjvp
    def by_array_code(primals: Any, tangents: Any) -> Any:
        """For a derivative that no trace could see, as in `grad` of `jit`."""
        differentiating = replace(backend, differentiates=True)
        return jax.jvp(partial(traced, work.function, differentiating), primals, tangents)

    arrays = tuple(map(backend.readable, arrays))
    return on_host(arrays if work.is_differentiable else lax.stop_gradient(arrays), seed)


def seed_of_words(words: Array) -> int:
    """The host's seed for the data of a key."""
    return int.from_bytes(np.asarray(words).astype("<u4").tobytes(), "little")


@cache
def _wait_at_exit() -> None:
    """A callback that is still queued when Python ends would abort the process."""

    @atexit.register
    def wait() -> None:
        # A device runs its programs in turn, so this small one ends last.
        devices = jax.local_devices(backend="cpu")
        jax.block_until_ready([-jax.device_put(0.0, device) for device in devices])
