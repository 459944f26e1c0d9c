"""One sample whose rows are sharded. Devices exchange only sketches, grids and a subsample."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..chunks import Chunk
from ..portable.backend import Backend
from ..portable.part import Array, Arrays, DType
from .precision import wide_backend


def known_layout(array: Array) -> tuple[Any, tuple[Any, ...]] | None:
    """The mesh, and its axis for each axis of `array`, if that is known to be sharded."""
    traced = isinstance(array, jax.core.Tracer)
    sharding = jax.typeof(array).sharding if traced else array.sharding
    if not isinstance(sharding, NamedSharding) or not any(sharding.spec):
        return None
    return sharding.mesh, (*sharding.spec, *[None] * array.ndim)[: array.ndim]


def hidden_mesh(array: Array) -> Any:
    """Under `jit`, a mesh that `array` may be sharded over in a way that only XLA will know."""
    mesh = jax.typeof(array).sharding.mesh if isinstance(array, jax.core.Tracer) else None
    return mesh if mesh is not None and mesh.size > 1 and mesh.are_all_axes_auto else None


def placed(mesh: Any, array: Array, spec: PartitionSpec) -> Array:
    sharding = NamedSharding(mesh, spec)
    if isinstance(mesh, Mesh):
        return jax.device_put(array, sharding)
    return array if mesh.are_all_axes_auto else jax.sharding.reshard(array, sharding)


def gathered_rows(array: Array) -> Array:
    """Whole on every device, for work that needs a sort of all the rows."""
    layout = known_layout(array)
    return array if layout is None else placed(layout[0], array, PartitionSpec())


def map_shards_of_rows(
    backend: Backend,
    layout: tuple[Any, tuple[Any, ...]],
    columns: Arrays,
    function: Callable[..., Arrays],
    extras: Arrays,
    dtype: DType,
) -> Arrays:
    mesh, (axes,) = layout
    columns = tuple(placed(mesh, column, PartitionSpec(axes)) for column in columns)
    # One entry of a grid may gather millions of rows, which float32 cannot add up.
    with jax.enable_x64(True):
        return _mapped(wide_backend(backend), function, mesh, axes, dtype, columns, extras)


def row_layout(column: Array) -> tuple[Any, tuple[Any, ...]] | None:
    mesh = None if hasattr(column, "batch_dim") else hidden_mesh(column)
    if mesh is None or column.shape[0] % mesh.size:
        return known_layout(column)
    return mesh, (mesh.axis_names,)


@partial(jax.jit, static_argnums=range(5))
def _mapped(
    backend: Backend,
    function: Callable[..., Arrays],
    mesh: Any,
    axes: Any,
    dtype: DType,
    columns: Arrays,
    extras: Arrays,
) -> Arrays:
    most = columns[0].shape[0]

    def local(columns: Arrays, extras: Arrays) -> Arrays:
        def rows(chunk: Chunk) -> _Shards:
            return _Shards(backend, chunk, axes, most)

        results = function(backend, rows, columns, extras)
        return tuple(result.astype(dtype) for result in results)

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
