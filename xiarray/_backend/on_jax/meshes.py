"""Work under the user's mesh, where an array's type says how it is spread over the devices."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
from jax.sharding import PartitionSpec

from ..portable.backend import Backend
from ..portable.part import Array, State


def varying_like(backend: Backend, arguments: State) -> tuple[Backend, State]:
    """For `shard_map`: the backend, and arrays that each vary over the axes that any one does."""
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(arguments)))
    backend = replace(backend, varying=axes)  # type: ignore[call-arg]
    return backend, made_varying(backend, arguments)


def made_varying(backend: Any, state: State) -> State:
    """A loop or a branch must keep the type of its state, even if that starts as a constant."""

    def cast(array: Array) -> Array:
        lacking = tuple(sorted(backend.varying - _varying_axes(array)))
        return jax.lax.pcast(array, lacking, to="varying") if lacking else array

    return jax.tree.map(cast, state) if backend.varying else state


def placed_by_compiler(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` with XLA in charge of the sharding.

    On explicit mesh axes, each gather and reshape under the user's `vmap` would have to state it.
    """
    traced = (a for a in jax.tree.leaves(arguments) if isinstance(a, jax.core.Tracer))
    meshes = (jax.typeof(array).sharding.mesh for array in traced)
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*arguments)


def _varying_axes(array: Array) -> frozenset[Any]:
    is_traced = isinstance(array, jax.core.Tracer)
    return jax.typeof(array).manual_axis_type.varying if is_traced else frozenset()
