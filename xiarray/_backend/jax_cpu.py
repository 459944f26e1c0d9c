"""Primitives tuned for XLA on a CPU. An accelerator takes the portable bodies."""

from __future__ import annotations

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from .loops import Arrays
from .primitives import Array

_LOW_HALF = 2**32 - 1


def radix_argsort(values: Array) -> Array:
    """A stable order by one or two plain int64 sorts, each seven times faster than `argsort`."""
    places = jnp.arange(values.shape[-1], dtype=jnp.int64)

    def order_by(half: Array) -> Array:
        return lax.sort((half << 32) | places, is_stable=False) & _LOW_HALF

    keys = values
    if jnp.issubdtype(values.dtype, jnp.floating):
        wide = values.dtype.itemsize == 8
        values = lax.stop_gradient(values).astype(jnp.float64 if wide else jnp.float32)
        bits = lax.bitcast_convert_type(values, jnp.int64 if wide else jnp.int32)
        # From sign and magnitude to two's complement, which also joins -0.0 to 0.0.
        keys = jnp.where(bits < 0, jnp.iinfo(bits.dtype).min - bits, bits)
    elif jnp.issubdtype(values.dtype, jnp.unsignedinteger):
        half_range = -(2 ** (8 * values.dtype.itemsize - 1))
        keys = values.astype(jnp.int64) + half_range
    if values.dtype.itemsize <= 4:
        return order_by(keys.astype(jnp.int64))
    order = order_by((keys & _LOW_HALF) - 2**31)
    second = order_by(jnp.take_along_axis(keys, order, axis=-1, mode="clip") >> 32)
    return jnp.take_along_axis(order, second, axis=-1, mode="clip")


def lane_scan_tile(
    values: Array, mass: Array, pull: Array, nodes: Array, start: Array, squares: bool
) -> Arrays:
    """`Backend._scan_tile` as one fused loop over lanes of consecutive rows, side by side."""
    samples, length = values.shape
    lanes = 8 if length <= 4096 else 64

    def deal(array: Array, fill: float) -> Array:
        padded = jnp.pad(array, [(0, 0), (0, -length % lanes)], constant_values=fill)
        return padded.reshape(samples, lanes, -1, 1).transpose(2, 0, 1, 3)

    def step(state: Arrays, row: Arrays) -> tuple[Arrays, None]:
        running, by_mass, square_by_mass, by_pull, weight_squares = state
        weight = jnp.exp(-0.5 * (row[0] - nodes[:, None, :]) ** 2)
        running = running + weight
        return (
            running,
            by_mass + row[1] * running,
            square_by_mass + row[1] * running**2,
            by_pull + row[2] * running,
            weight_squares + weight**2 if squares else weight_squares,
        ), None

    rows = deal(values, jnp.inf), deal(mass, 0), deal(pull, 0)
    zeros = jnp.zeros((samples, lanes, nodes.shape[-1]), nodes.dtype)
    totals, by_mass, square_by_mass, by_pull, weight_squares = lax.scan(step, (zeros,) * 5, rows)[0]
    # Each lane ran from 0; now add what came before it.
    before = start[:, None, :] + jnp.cumsum(totals, axis=1) - totals
    square_by_mass += before * (2 * by_mass + before * rows[1].sum(axis=0))
    by_pull += before * rows[2].sum(axis=0)
    return start + totals.sum(axis=1), *(
        a.sum(axis=1) for a in (square_by_mass, by_pull, weight_squares)
    )


def fused_chebyshev_sums(positions: Array, mass: Array, count: int) -> Array:
    """`Backend.chebyshev_sums` as a loop. Unrolled, XLA redoes the recurrence for every degree."""

    def step(terms: Arrays, _: None) -> tuple[Arrays, Array]:
        even, odd = terms
        following = 2 * positions * odd - even
        return (following, 2 * positions * following - odd), jnp.stack([even.sum(-1), odd.sum(-1)])

    sums = lax.scan(step, (mass, mass * positions), length=count // 2)[1]
    return sums.reshape(count, -1).T


def eigenvalues_in_turn(matrices: Array) -> Array:
    """One matrix at a time, under `vmap` too.

    jaxlib hands a batch to its thread pool and waits. If several devices or threads do so at
    once, they are the pool, and wait for ever.
    """
    alone = sequential_vmap(lambda matrix: jnp.linalg.eigvalsh(matrix))
    return lax.map(alone, lax.stop_gradient(matrices))
