"""Native scatters and running extremes, and the keys that XLA sorts fastest on a GPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..arrays import Array, Arrays
from ..sorting import Sorting

# On a GPU, XLA takes CUB's radix sort for a row this long, and for a stack of so many.
_LONG_ROW, _FEW_ROWS = 2**17, 56


class JaxSorting(Sorting):
    def argsort(self, values: Array) -> Array:
        return self.sort_with_order(values)[1]

    def sort(self, values: Array) -> Array:
        def by_cub(values: Array) -> Array:
            if jnp.issubdtype(values.dtype, jnp.floating):  # Keys would have no derivative.
                return take(values, self.argsort(values))
            return _from_keys(_on_gpu(partial(lax.sort, is_stable=False), _keys(values)), values)

        return lax.platform_dependent(values, cuda=by_cub, default=super().sort)

    def sort_with_order(self, values: Array) -> Arrays:
        def plain(values: Array) -> Arrays:
            ascending, order = _sort_with_positions(values)
            return ascending, self.be.to_index(order)

        def by_cub(values: Array) -> Arrays:
            keys, order = _on_gpu(_sort_with_positions, _keys(values))
            return _from_keys(keys, values), self.be.to_index(order)

        return lax.platform_dependent(lax.stop_gradient(values), cuda=by_cub, default=plain)

    def unsort(self, order: Array, values: Array) -> Array:
        return self.scatter(jnp.zeros(order.shape, values.dtype), order, values)

    def scatter(self, target: Array, indices: Array, values: Array) -> Array:
        values = jnp.broadcast_to(values, indices.shape)
        return jax.vmap(lambda row, at, new: row.at[at].set(new))(target, indices, values)

    def sort_within(self, groups: Array, values: Array) -> Array:
        if self.be.has_float64:
            return super().sort_within(groups, values)
        return lax.platform_dependent(
            groups,
            values,
            cuda=super().sort_within,  # CUB takes only one key.
            default=lambda *keys: lax.sort(keys, num_keys=2)[1],
        )

    def segment_numbers(self, starts: Array, length: int) -> Array:
        marks = jax.vmap(lambda at: jnp.zeros(length, jnp.int32).at[at].add(1))(starts)
        return self.be.to_index(jnp.cumsum(marks, axis=-1) - 1)

    def run_bounds(self, begins: Array) -> tuple[Array, Array]:
        n = begins.shape[-1]
        positions, ends = self.be.arange(n), jnp.roll(begins, -1, axis=-1)
        start = lax.cummax(jnp.where(begins, positions, 0), axis=1)
        return start, lax.cummin(jnp.where(ends, positions + 1, n), axis=1, reverse=True)

    def searchsorted(self, ascending: Array, queries: Array, side: Any = "left") -> Array:
        small = ascending.shape[-1] * queries.shape[-1] <= 4096
        method = "compare_all" if small else "scan"
        queries = jnp.broadcast_to(queries, (ascending.shape[0], queries.shape[-1]))
        search = jax.vmap(lambda row, at: jnp.searchsorted(row, at, side=side, method=method))
        return self.be.to_index(search(ascending, queries))


def _signed_keys(values: Array) -> Array:
    """Signed integers with the order of `values`."""
    if jnp.issubdtype(values.dtype, jnp.floating):
        wide = values.dtype.itemsize == 8
        values = lax.stop_gradient(values).astype(jnp.float64 if wide else jnp.float32)
        bits = lax.bitcast_convert_type(values, jnp.int64 if wide else jnp.int32)
        # From sign and magnitude to two's complement, which also joins -0.0 to 0.0.
        return jnp.where(bits < 0, jnp.iinfo(bits.dtype).min - bits, bits)
    return _with_sign_flipped(values, "int") if values.dtype.kind == "u" else values


def _with_sign_flipped(keys: Array, kind: str) -> Array:
    """Integers of the other `kind`, signed or unsigned, in the same order."""
    bits = 8 * keys.dtype.itemsize
    top = jnp.ones((), keys.dtype) << (bits - 1)
    return lax.bitcast_convert_type(keys ^ top, jnp.dtype(f"{kind}{bits}"))


def _keys(values: Array) -> Array:
    """XLA hands a sort to CUB only for unsigned keys, and positions of 32 bits."""
    return _with_sign_flipped(_signed_keys(values), "uint")


def _from_keys(keys: Array, like: Array) -> Array:
    """The values that have these `_keys`."""
    if like.dtype.kind == "u":
        return keys
    signed = _with_sign_flipped(keys, "int")
    if not jnp.issubdtype(like.dtype, jnp.floating):
        return signed
    bits = jnp.where(signed < 0, jnp.iinfo(signed.dtype).min - signed, signed)
    floats = lax.bitcast_convert_type(bits, jnp.dtype(f"float{8 * bits.dtype.itemsize}"))
    return floats.astype(like.dtype)


def _sort_with_positions(keys: Array) -> Arrays:
    narrow = keys.shape[-1] < 2**31
    positions = lax.broadcasted_iota(jnp.int32 if narrow else int, keys.shape, keys.ndim - 1)
    # Under `shard_map`, JAX 0.10 forgets that the order varies with the keys.
    positions += jnp.zeros_like(keys, positions.dtype)
    return tuple(lax.sort((keys, positions), num_keys=1, is_stable=True))


def _on_gpu(sort: Callable[[Array], Any], values: Array) -> Any:
    """XLA would sort a few long rows by a bitonic network, so those go one by one."""
    is_few = values.ndim == 2 and 1 < len(values) < _FEW_ROWS and values.shape[-1] > _LONG_ROW
    return lax.map(sort, values) if is_few else sort(values)


def take(values: Array, indices: Array) -> Array:
    return jnp.take_along_axis(values, indices, axis=-1, mode="clip", wrap_negative_indices=False)
