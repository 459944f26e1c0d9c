"""A part of a 32-bit program that runs in 64-bit mode.

A transform around a `jit` traces its operations again, after the mode has ended, and would mix the
two widths. So the part is closed to transforms, and has rules of its own.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Array, DType, Tree, tree_map
from ..backend import Backend, amended


def _argmax(values: Array, axis: int, keepdims: bool = False) -> Array:
    """JAX's own picks its types when it is compiled, which is after the mode has ended."""
    positions = jax.lax.broadcasted_iota(int, values.shape, axis % values.ndim)
    is_largest = values == values.max(axis, keepdims=True)
    return jnp.where(is_largest, positions, values.shape[axis] - 1).min(axis, keepdims=keepdims)


_WIDE_NAMESPACE = amended(
    jnp, argmax=_argmax, argmin=lambda values, **options: _argmax(-values, **options)
)


def wide_backend(backend: Backend) -> Backend:
    """For work in 64-bit mode."""
    real, index = jnp.dtype("float64"), jnp.dtype("int64")
    return replace(backend, xp=_WIDE_NAMESPACE, real=real, index=index)


def narrowed(results: Tree, real: DType) -> Tree:
    """For the way out of that mode. The only integers among results are flags."""
    return tree_map(lambda a: a.astype(real if a.dtype.kind == "f" else jnp.int32), results)


def in_64_bit_mode(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Its derivative is NaN, which spoils only a result that is really differentiated."""
    wide = jax.custom_jvp(_mappable(function))

    @wide.defjvp
    def undefined(arguments: Any, tangents: Any) -> tuple[Tree, Tree]:
        results = wide(*arguments)
        total = sum(t.sum() for t in jax.tree.leaves(tangents) if t.dtype != jax.dtypes.float0)

        def tangent(result: Array) -> Array:
            if result.dtype.kind != "f":
                return np.zeros(result.shape, jax.dtypes.float0)
            return jnp.full_like(result, jnp.nan) * total

        return results, tree_map(tangent, results)

    return wide


def _mappable(function: Callable[..., Tree]) -> Callable[..., Tree]:
    @jax.custom_batching.custom_vmap
    def wide(*arguments: Any) -> Tree:
        with jax.enable_x64(True):
            return function(*arguments)

    @wide.def_vmap
    def of_batch(size: int, batched: Any, *arguments: Any) -> tuple[Tree, Any]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        results = _mappable(jax.vmap(function, axes))(*arguments)
        return results, tree_map(lambda _: True, results)

    return wide
