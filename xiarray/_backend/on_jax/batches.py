"""Compile a batch of samples as a loop over chunks, on the devices that hold it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..portable.backend import Backend
from ..portable.part import Array, Arrays


def map_batch(
    backend: Backend,
    function: Callable[..., Arrays],
    arrays: Arrays,
    batch: tuple[int, ...],
    cost: int,
    seed: Any,
) -> Arrays:
    """`Loops.map_samples`, compiled. A sharded batch is computed where it lies."""
    layout = next(filter(None, (_batch_layout(array, batch) for array in arrays)), None)
    if layout is None:
        return _map_chunks(backend, function, cost, arrays, seed)
    mesh, axes = layout
    specs = tuple(
        PartitionSpec(*(axis if size > 1 else None for axis, size in zip(axes, a.shape)))  # noqa: B905
        for a in arrays
    )
    placed = tuple(map(partial(_place, mesh), arrays, specs))
    return _map_shards(backend, function, cost, mesh, specs, PartitionSpec(*axes), placed, seed)


def _batch_layout(array: Array, batch: tuple[int, ...]) -> tuple[Any, tuple[Any, ...]] | None:
    """The mesh, and its axis for each batch axis, if `array` is known to be sharded."""
    traced = isinstance(array, jax.core.Tracer)
    sharding = jax.typeof(array).sharding if traced else array.sharding
    if not isinstance(sharding, NamedSharding) or not any(sharding.spec):
        return None
    return sharding.mesh, (*sharding.spec, *[None] * len(batch))[: len(batch)]


def _place(mesh: Any, array: Array, spec: PartitionSpec) -> Array:
    sharding = NamedSharding(mesh, spec)
    if isinstance(mesh, Mesh):
        return jax.device_put(array, sharding)
    return jax.sharding.reshard(array, sharding)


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
    # A multiple of the device count lets an outer `jit` keep each chunk sharded.
    length = min(samples, length + -length % jax.device_count())
    steps = math.ceil(samples / length)

    def strided(array: Array) -> Array:
        flat = jnp.broadcast_to(array, (*batch, array.shape[-1])).reshape(samples, -1)
        flat = jnp.pad(flat, [(0, length * steps - samples), (0, 0)], "edge")
        return flat.reshape(length, steps, -1).swapaxes(0, 1)

    def restore(output: Array) -> Array:
        flat = output.swapaxes(0, 1).reshape(length * steps, *output.shape[2:])
        return flat[:samples].reshape((*batch, *output.shape[2:]))

    outputs = jax.lax.map(lambda chunk: function(backend, chunk, seed), list(map(strided, arrays)))
    return tuple(map(restore, outputs))
