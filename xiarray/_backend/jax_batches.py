"""Compile batches of samples and of replications, and spread them over JAX's devices."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .base import Backend
from .bound import Bound, Parametric, checked_draw
from .loops import Arrays
from .primitives import Array
from .threads import ordered_map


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
    length = backend.tile_length(samples, cost)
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


def replicate_on_devices(
    backend: Backend,
    statistic: Callable[..., Array],
    sampler: Callable[..., Any],
    n: int,
    replications: int,
    key: Any,
    batch_size: int | None,
    devices: Any,
) -> Iterator[Array]:
    """`Backend.replicate`. Replication i draws from `fold_in(key, i)`, wherever it runs."""
    devices = jax.devices() if devices is None else devices
    if not (isinstance(devices, list | tuple) and devices) or not all(
        isinstance(device, jax.Device) for device in devices
    ):
        raise TypeError(f"`devices` must be a non-empty list of JAX devices; got {devices!r}.")
    mesh = Mesh(np.array(devices), ("replications",))
    # An estimator keeps some tens of arrays as long as a sample, and the budget for 24 tiles.
    each = math.ceil(batch_size / len(devices)) if batch_size else max(1, backend.tile // (6 * n))
    each = min(each, math.ceil(replications / len(devices)))
    length = each * len(devices)
    parameters: tuple[float, ...] = ()
    if isinstance(sampler, Parametric):
        parameters, sampler = sampler.parameters, sampler.draw
    program = Bound.of(_replication, statistic=statistic, sampler=Bound.of(sampler), n=n)
    # Plain host values mean the same on every process; a key on one device would not.
    key_data, key_kind = np.asarray(jax.random.key_data(key)), jax.random.key_impl(key)
    # The context that sets 64-bit mode does not reach other threads by itself.
    wide = backend.has_float64
    # Under `vmap` an estimator sees one sample, so it gets one sample's share of the memory.
    share = replace(backend.settings, memory=max(1, backend.settings.memory // each))

    def batch(start: int) -> Array:
        with jax.enable_x64(wide), share.applied():
            values = _replicate(program, mesh, each, key_kind, key_data, start, parameters)
        values = values.addressable_data(0).block_until_ready()
        return values if start + length <= replications else values[: replications - start]

    # XLA keeps about one core busy with such small arrays, so we run batches side by side.
    alone = len(devices) == 1 and devices[0].platform == "cpu"
    starts = range(0, replications, length)
    yield batch(0)  # Compile once, before any threads start.
    yield from ordered_map(batch, starts[1:], backend.settings.threads if alone else 1)


def _replication(
    key: Any, parameters: tuple[float, ...], *, statistic: Any, sampler: Any, n: int
) -> Array:
    x, y = checked_draw(sampler(key, (n,), *parameters), (n,))
    return statistic(x, y, ())


@partial(jax.jit, static_argnums=range(4))
def _replicate(
    program: Bound,
    mesh: Mesh,
    each: int,
    key_kind: Any,
    key_data: Array,
    start: Array,
    parameters: tuple[float, ...],
) -> Array:
    def local(key_data: Array, start: Array, parameters: tuple[float, ...]) -> Array:
        key = jax.random.wrap_key_data(key_data, impl=key_kind)
        numbers = start + jax.lax.axis_index("replications") * each + jnp.arange(each)
        values = jax.vmap(lambda i: program(jax.random.fold_in(key, i), parameters))(numbers)
        return jax.lax.all_gather(values, "replications", tiled=True)

    whole = PartitionSpec()
    mapped = jax.shard_map(local, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return mapped(key_data, start, parameters)
