"""Draws from JAX keys, and many of them spread over devices."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from ..arrays import Array, HashablePartial
from ..random import RANDOM_LIMIT, Random
from ..threads import ordered_map
from .loops import fingerprint


class JaxRandom(Random):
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

    def draw(self, generator: Any, distribution: str, shape: tuple[int, ...]) -> tuple[Array, Any]:
        key, following = jax.random.split(generator)
        method = jax.random.normal if distribution == "normal" else jax.random.uniform
        return method(key, shape, self.be.real), following

    def integers(self, seed: Any, stream: Any, shape: tuple[int, ...]) -> Array:
        bits = jax.random.bits(self.generator(seed, stream), shape, jnp.uint32)
        return jnp.minimum(self.be.to_index(bits >> 1), RANDOM_LIMIT - 1)

    def stacked_integers(self, seed: Any, first: Any, count: int, shape: tuple[int, ...]) -> Array:
        streams = first + jnp.arange(count)
        return jax.vmap(lambda stream: self.integers(seed, stream, shape))(streams)

    def map_draws(
        self,
        function: Callable[..., Array],
        draw: Callable[..., Any],
        settings: Sequence[tuple[Any, ...]],
        numbers: range,
        *,
        size: int,
        seed: Any,
        batch_size: int | None,
        devices: Any,
    ) -> Iterator[Array]:
        """Draw i comes from `fold_in(seed, i)`, wherever it runs."""
        be, devices = self.be, _checked_devices(devices)
        mesh = Mesh(np.array(devices), ("draws",))
        # Work on a draw keeps some tens of arrays of its size, and the budget for its tiles. The
        # host cuts its own tiles, and takes a few at a time.
        affordable = max(
            1, (be.loops.tile // 6 if be.host is None else 4 * be.host.loops.tile) // size
        )
        # All batches have one shape, so they are cut evenly.
        most = batch_size or affordable * len(devices)
        each = math.ceil(len(numbers) / (math.ceil(len(numbers) / most) * len(devices)))
        length = each * len(devices)
        # Plain host values mean the same on every process; those on one device would not.
        key_data, key_kind = np.asarray(jax.random.key_data(seed)), jax.random.key_impl(seed)
        settings = jax.device_get(settings)
        # The context that sets 64-bit mode does not reach other threads by itself.
        wide = be.has_float64
        # Under `vmap` the function sees one draw, so it gets one draw's share of the memory.
        share = replace(be.settings, memory=max(1, be.settings.memory // each))
        one = HashablePartial.of(_of_key, statistic=function, draw=draw)
        with share.applied():
            digest = fingerprint(one, seed, settings[0])
        program = partial(_map_keys, one, digest, mesh, each, key_kind, key_data)

        def batch(task: tuple[tuple[Any, ...], int]) -> Array:
            setting, start = task
            with jax.enable_x64(wide), share.applied():
                values = program(start, setting)
            values = values.addressable_data(0).block_until_ready()
            return values if start + length <= numbers.stop else values[: numbers.stop - start]

        # Batches run side by side, so that one is drawn while the host works on another.
        alone = len(devices) == 1 and devices[0].platform == "cpu"
        first, *others = itertools.product(settings, numbers[::length])
        yield batch(first)  # Compile once, before any threads start.
        yield from ordered_map(batch, others, be.settings.threads if alone else 1)


def _checked_devices(devices: Any) -> Any:
    devices = jax.devices() if devices is None else devices
    if not (isinstance(devices, list | tuple) and devices) or not all(
        isinstance(device, jax.Device) for device in devices
    ):
        raise TypeError(f"`devices` must be a non-empty list of JAX devices; got {devices!r}.")
    return devices


def _of_key(
    key: Array,
    setting: tuple[Any, ...],
    *,
    statistic: Callable[..., Array],
    draw: Callable[..., Any],
) -> Array:
    return statistic((), *draw(key, (), *setting))


@partial(jax.jit, static_argnums=range(5))
def _map_keys(
    one: Callable[..., Array],
    digest: Any,
    mesh: Mesh,
    each: int,
    key_kind: Any,
    key_data: Array,
    start: Array,
    setting: tuple[Any, ...],
) -> Array:
    """`one(key, setting)` for `each` keys on every device. A new `digest` compiles it anew."""

    def local(key_data: Array, start: Array, setting: tuple[Any, ...]) -> Array:
        key = jax.random.wrap_key_data(key_data, impl=key_kind)
        numbers = start + jax.lax.axis_index("draws") * each + jnp.arange(each)
        values = jax.vmap(lambda number: one(jax.random.fold_in(key, number), setting))(numbers)
        return jax.lax.all_gather(values, "draws", tiled=True)

    whole = PartitionSpec()
    mapped = jax.shard_map(local, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return mapped(key_data, start, setting)
