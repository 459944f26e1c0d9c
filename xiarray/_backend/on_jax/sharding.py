"""Work on several devices: a batch that is sharded, or one sample whose rows are."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..arrays import Array, Arrays, DType, State, Tree, tree_map
from ..backend import Backend
from ..loops import Chunk
from .precision import narrowed, wide_backend

# Work under the user's mesh, where an array's type says how it is spread over the devices.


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


# Compile a batch of samples as a loop over chunks, on the devices that hold it.


def map_batch(local: Callable[..., Tree], arrays: Arrays, seed: Any) -> Tree:
    """Call `local(arrays, seed)`, which is hashable. A sharded batch is computed where it lies."""
    layout = batch_layout(arrays)
    if layout is None:
        return placed_by_compiler(local, tuple(map(_gathered_rows, arrays)), seed)
    mesh, axes = layout[0], layout[1][:-1]
    specs = tuple(
        PartitionSpec(*(axis if size > 1 else None for axis, size in zip(axes, a.shape)))  # noqa: B905
        for a in arrays
    )
    arrays = tuple(map(partial(_placed, mesh), arrays, specs))
    return _map_shards(local, mesh, specs, PartitionSpec(*axes), arrays, seed)


def batch_layout(arrays: Iterable[Array]) -> tuple[Any, tuple[Any, ...]] | None:
    """The layout of an array that is known to be sharded along any axis but its last."""
    return next((own for own in map(_known_layout, arrays) if own and any(own[1][:-1])), None)


def is_spread(array: Array) -> bool:
    """Whether it may lie on several devices. Under `shard_map`, each device sees only its own."""
    if not isinstance(array, jax.core.Tracer):
        return len(array.sharding.device_set) > 1
    mesh = jax.typeof(array).sharding.mesh
    return mesh.size > 1 and not mesh.are_all_axes_manual


@partial(jax.jit, static_argnums=range(4))
def _map_shards(
    local: Callable[..., Tree],
    mesh: Any,
    specs: tuple[PartitionSpec, ...],
    result_spec: PartitionSpec,
    arrays: Arrays,
    seed: Any,
) -> Tree:
    in_specs = (specs, PartitionSpec())
    mapped = jax.shard_map(
        local, mesh=mesh, in_specs=in_specs, out_specs=result_spec, check_vma=False
    )
    return mapped(arrays, seed)


@partial(jax.jit, static_argnames=("backend", "function", "cost"))
def map_chunks(
    arrays: Arrays, seed: Any, *, backend: Backend, function: Callable[..., Tree], cost: int
) -> Tree:
    """`Loops.map_samples`, compiled."""
    batch = jnp.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    samples = math.prod(batch)
    length = backend.loops.tile_length(samples, cost)
    # A multiple of the mesh's size lets an outer `jit` keep each chunk sharded.
    devices = max((mesh.size for mesh in map(_hidden_mesh, arrays) if mesh), default=1)
    if length == 1 < devices:  # Some functions take only one sample at a time.
        function = partial(_one_by_one, function)
    length = min(samples, length + -length % devices)
    steps = math.ceil(samples / length)
    if steps == 1:
        whole = (jnp.broadcast_to(a, (*batch, a.shape[-1])).reshape(samples, -1) for a in arrays)
        outputs = function(backend, list(whole), seed)
        return tree_map(lambda output: output.reshape((*batch, *output.shape[1:])), outputs)

    def strided(flat: Array) -> Array:
        flat = jnp.pad(flat, [(0, length * steps - samples), (0, 0)], "edge")
        return flat.reshape(length, steps, -1).swapaxes(0, 1)

    # The loop takes the numbers of an array's rows, lest the array be broadcast or copied whole.
    flats = [array.reshape(-1, array.shape[-1]) for array in arrays]
    itself = [len(flat) == samples and devices > 1 for flat in flats]

    def numbers(array: Array) -> Array:
        own = jnp.arange(math.prod(array.shape[:-1])).reshape(array.shape[:-1])
        return jnp.broadcast_to(own, batch).reshape(samples, 1)

    def compute(parts: list[Array]) -> Tree:
        each = zip(parts, flats, itself, strict=True)
        return function(backend, [p if own else flat[p[:, 0]] for p, flat, own in each], seed)

    def restore(output: Array) -> Array:
        flat = output.swapaxes(0, 1).reshape(length * steps, *output.shape[2:])
        return flat[:samples].reshape((*batch, *output.shape[2:]))

    each = zip(arrays, flats, itself, strict=True)
    parts = [strided(flat if own else numbers(array)) for array, flat, own in each]
    return tree_map(restore, jax.lax.map(compute, parts))


def _one_by_one(function: Callable[..., Tree], backend: Backend, arrays: Arrays, seed: Any) -> Tree:
    outputs = jax.vmap(lambda own: function(backend, own, seed))([a[:, None] for a in arrays])
    return tree_map(lambda output: output[:, 0], outputs)


# One sample whose rows are sharded. Devices exchange only sketches, grids and a subsample.


def _known_layout(array: Array) -> tuple[Any, tuple[Any, ...]] | None:
    """The mesh, and its axis for each axis of `array`, if that is known to be sharded."""
    traced = isinstance(array, jax.core.Tracer)
    sharding = jax.typeof(array).sharding if traced else array.sharding
    if not isinstance(sharding, NamedSharding) or not any(sharding.spec):
        return None
    return sharding.mesh, (*sharding.spec, *[None] * array.ndim)[: array.ndim]


def _hidden_mesh(array: Array) -> Any:
    """Under `jit`, a mesh that `array` may be sharded over in a way that only XLA will know."""
    mesh = jax.typeof(array).sharding.mesh if isinstance(array, jax.core.Tracer) else None
    return mesh if mesh is not None and mesh.size > 1 and mesh.are_all_axes_auto else None


def _placed(mesh: Any, array: Array, spec: PartitionSpec) -> Array:
    sharding = NamedSharding(mesh, spec)
    if isinstance(mesh, Mesh):
        return jax.device_put(array, sharding)
    return array if mesh.are_all_axes_auto else jax.sharding.reshard(array, sharding)


def _gathered_rows(array: Array) -> Array:
    """Whole on every device, for work that needs a sort of all the rows."""
    layout = _known_layout(array)
    return array if layout is None else _placed(layout[0], array, PartitionSpec())


def map_shards_of_rows(
    backend: Backend,
    layout: tuple[Any, tuple[Any, ...]],
    columns: Arrays,
    function: Callable[..., Tree],
    extras: Arrays,
    dtype: DType,
) -> Tree:
    mesh, (axes,) = layout
    columns = tuple(_placed(mesh, column, PartitionSpec(axes)) for column in columns)
    # One entry of a grid may gather millions of rows, which float32 cannot add up.
    with jax.enable_x64(True):
        return _mapped(wide_backend(backend), function, mesh, axes, dtype, columns, extras)


def row_layout(column: Array) -> tuple[Any, tuple[Any, ...]] | None:
    mesh = None if hasattr(column, "batch_dim") else _hidden_mesh(column)
    if mesh is None or column.shape[0] % mesh.size:
        return _known_layout(column)
    return mesh, (mesh.axis_names,)


@partial(jax.jit, static_argnums=range(5))
def _mapped(
    backend: Backend,
    function: Callable[..., Tree],
    mesh: Any,
    axes: Any,
    dtype: DType,
    columns: Arrays,
    extras: Arrays,
) -> Tree:
    most = columns[0].shape[0]

    def local(columns: Arrays, extras: Arrays) -> Tree:
        def rows(chunk: Chunk) -> _Shards:
            return _Shards(backend, chunk, axes, most)

        return narrowed(function(backend, rows, columns, extras), dtype)

    specs = {"in_specs": (PartitionSpec(axes), PartitionSpec()), "out_specs": PartitionSpec()}
    return jax.shard_map(local, mesh=mesh, check_vma=False, **specs)(columns, extras)


@dataclass(frozen=True)
class _Shards:
    be: Backend
    chunk: Chunk
    axes: Any
    most: int

    def merged(
        self, part: Callable[..., Arrays], merge: Callable[..., Arrays] | None = None
    ) -> Arrays:
        own = tuple(part(self.be, self.chunk))
        if merge is None:
            return lax.psum(own, self.axes)
        return tuple(merge(self.be, *lax.all_gather(own, self.axes, tiled=True)))
