"""Compile a batch of samples as a loop over chunks, on the devices that hold it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from ..portable.backend import Backend
from ..portable.part import Array, Arrays
from .meshes import placed_by_compiler
from .shards import gathered_rows, hidden_mesh, known_layout, placed


def map_batch(
    backend: Backend,
    function: Callable[..., Arrays],
    arrays: Arrays,
    batch: tuple[int, ...],
    cost: int,
    seed: Any,
) -> Arrays:
    """`Loops.map_samples`, compiled. A sharded batch is computed where it lies."""
    layouts = (found for found in map(known_layout, arrays) if found and any(found[1][:-1]))
    layout = next(layouts, None)
    if layout is None:
        run = partial(_map_chunks, backend, function, cost)
        return placed_by_compiler(run, tuple(map(gathered_rows, arrays)), seed)
    mesh, axes = layout[0], layout[1][:-1]
    specs = tuple(
        PartitionSpec(*(axis if size > 1 else None for axis, size in zip(axes, a.shape)))  # noqa: B905
        for a in arrays
    )
    arrays = tuple(map(partial(placed, mesh), arrays, specs))
    return _map_shards(backend, function, cost, mesh, specs, PartitionSpec(*axes), arrays, seed)


@partial(jax.jit, static_argnums=range(6))
def _map_shards(
    backend: Backend,
    function: Callable[..., Arrays],
    cost: int,
    mesh: Any,
    specs: tuple[PartitionSpec, ...],
    result_spec: PartitionSpec,
    arrays: Arrays,
    seed: Any,
) -> Arrays:
    local = partial(_map_chunks, backend, function, cost)
    in_specs = (specs, PartitionSpec())
    mapped = jax.shard_map(
        local, mesh=mesh, in_specs=in_specs, out_specs=result_spec, check_vma=False
    )
    return mapped(arrays, seed)


@partial(jax.jit, static_argnums=range(3))
def _map_chunks(
    backend: Backend, function: Callable[..., Arrays], cost: int, arrays: Arrays, seed: Any
) -> Arrays:
    batch = jnp.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    samples = math.prod(batch)
    length = backend.loops.tile_length(samples, cost)
    # A multiple of the mesh's size lets an outer `jit` keep each chunk sharded.
    devices = max((mesh.size for mesh in map(hidden_mesh, arrays) if mesh), default=1)
    if length == 1 < devices:  # Some functions take only one sample at a time.
        function = partial(_one_by_one, function)
    length = min(samples, length + -length % devices)
    steps = math.ceil(samples / length)
    if steps == 1:
        whole = (jnp.broadcast_to(a, (*batch, a.shape[-1])).reshape(samples, -1) for a in arrays)
        outputs = function(backend, list(whole), seed)
        return tuple(output.reshape((*batch, *output.shape[1:])) for output in outputs)

    def strided(flat: Array) -> Array:
        flat = jnp.pad(flat, [(0, length * steps - samples), (0, 0)], "edge")
        return flat.reshape(length, steps, -1).swapaxes(0, 1)

    # The loop takes the numbers of an array's rows, lest the array be broadcast or copied whole.
    flats = [array.reshape(-1, array.shape[-1]) for array in arrays]
    itself = [len(flat) == samples and devices > 1 for flat in flats]

    def numbers(array: Array) -> Array:
        own = jnp.arange(math.prod(array.shape[:-1])).reshape(array.shape[:-1])
        return jnp.broadcast_to(own, batch).reshape(samples, 1)

    def compute(parts: list[Array]) -> Arrays:
        each = zip(parts, flats, itself, strict=True)
        return function(backend, [p if own else flat[p[:, 0]] for p, flat, own in each], seed)

    def restore(output: Array) -> Array:
        flat = output.swapaxes(0, 1).reshape(length * steps, *output.shape[2:])
        return flat[:samples].reshape((*batch, *output.shape[2:]))

    each = zip(arrays, flats, itself, strict=True)
    parts = [strided(flat if own else numbers(array)) for array, flat, own in each]
    return tuple(map(restore, jax.lax.map(compute, parts)))


def _one_by_one(
    function: Callable[..., Arrays], backend: Backend, arrays: Arrays, seed: Any
) -> Arrays:
    outputs = jax.vmap(lambda own: function(backend, own, seed))([a[:, None] for a in arrays])
    return tuple(output[:, 0] for output in outputs)
