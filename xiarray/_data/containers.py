"""Tables that are no arrays and no frames: AnnData, matrices on disk, SciPy's and xarray's."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._backend import Array, Backend, dask, host_backend, is_array
from .options import checked_axis
from .warnings import InputWarning, listed, warn

# An AnnData as a table: one of its layers, and its columns by name.


def is_annotated(data: Any) -> bool:
    anndata = sys.modules.get("anndata")
    return anndata is not None and isinstance(data, anndata.AnnData | anndata.Raw)


def read_annotated(layer: str | None, **arguments: Any) -> list[Any]:
    """The arguments, with each AnnData's `layer` as its matrix, and its columns for their names."""
    found = {n: _with_layer(d, layer) if is_annotated(d) else d for n, d in arguments.items()}
    tables = list(filter(is_annotated, found.values()))
    if not tables and layer is not None:
        raise TypeError(f"`layer={layer!r}` needs an AnnData. For other tables, leave it out.")
    for argument, data in found.items() if tables else ():
        # A list with an entry for each row is a column of labels.
        is_short = isinstance(data, list | tuple) and 0 < len(data) < tables[0].shape[0]
        if isinstance(data, str):
            found[argument] = named_columns(tables[0], [data], argument)[data]
        elif is_short and all(isinstance(name, str) for name in data):
            found[argument] = named_columns(tables[0], data, argument)
    return list(found.values())


def obs_columns(data: Any) -> list[Any]:
    """The names of the columns of `obs`. Other tables have none."""
    return list(data.obs.columns) if is_annotated(data) and hasattr(data, "obs") else []


def obs_column(data: Any, name: Any) -> Any:
    return in_memory(data.obs[[name]])[name]


def named_columns(data: Any, names: Sequence[Any], argument: str) -> Any:
    """A frame of variables and of columns of `obs`. A name that both have is the variable's."""
    variables, in_obs = list(data.var_names), obs_columns(data)

    def column(name: Any) -> Any:
        if variables.count(name) == 1:
            return _dense(data.X[:, [variables.index(name)]])[:, 0]
        if name in in_obs:
            return obs_column(data, name).array
        raise ValueError(
            f"`{argument}` must name one variable of the AnnData, or a column of its `obs`; got "
            f"{name!r}. Those are {listed(list(map(repr, in_obs))) or 'none'}."
        )

    return sys.modules["pandas"].DataFrame({name: column(name) for name in names}, data.obs_names)


def as_frame(data: Any) -> Any:
    """All the variables, as a dense frame."""
    return sys.modules["pandas"].DataFrame(_dense(data.X), data.obs_names, data.var_names)


def _dense(matrix: Any) -> Any:
    matrix = in_memory(matrix)
    return matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)


def _with_layer(data: Any, layer: str | None) -> Any:
    """A new AnnData that shares the layer's values."""
    layers = [name for name in getattr(data, "layers", ()) if name is not None]
    if layer is None and data.X is not None:
        return data
    if layer not in layers:
        raise ValueError(
            f"`layer` must name a layer of the AnnData, or be None for its `X`; {layer!r} has no "
            f"values. Its layers are {listed(list(map(repr, layers))) or 'none'}."
        )
    variables = sys.modules["pandas"].DataFrame(index=data.var_names)
    return sys.modules["anndata"].AnnData(data.layers[layer], in_memory(data.obs), variables)


# Matrices that stay on disk until a part is asked for, such as h5py's and Zarr's.


def is_store(data: Any) -> bool:
    in_chunks = hasattr(data, "chunks") and not (is_array(data) or dask.is_lazy(data))
    if not (in_chunks or isinstance(data, np.memmap)):
        return False
    is_numeric = isinstance(getattr(data, "dtype", None), np.dtype) and data.dtype.kind in "biuf"
    return is_numeric and len(data.shape) == 2 and not is_named(data)


def in_memory(data: Any) -> Any:
    """Read what AnnData keeps in a file or in Dask, if it is a sparse matrix or annotations.

    Those are as small as they will ever be. Anything else stays as it is.
    """
    if dask.is_lazy(data) and hasattr(getattr(data, "_meta", None), "toarray"):
        return data.compute()
    is_in_file = type(data).__module__.startswith("anndata.") and hasattr(data, "to_memory")
    return data.to_memory() if is_in_file else data


def parts_of(data: Any, axis: int) -> Iterator[slice]:
    """Along `axis`, each with a small part of the memory budget."""
    step = max(1, host_backend().settings.memory // (64 * max(1, data.shape[1 - axis])))
    return (slice(start, start + step) for start in range(0, data.shape[axis], step))


def read_part(data: Any, axis: int, part: slice | list[int]) -> Array:
    if isinstance(part, list) and part == [*range(part[0], part[-1] + 1)]:
        part = slice(part[0], part[-1] + 1)
    return np.asarray(data[:, part] if axis else data[part])


# Columns that are mostly zeros, read by their other entries.


def is_sparse(data: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(data))


def by_columns(data: Any) -> Any:
    """A SciPy sparse array in CSC form, with no entry stored twice."""
    matrix = (data.reshape((-1, 1)) if data.ndim == 1 else data).tocsc()
    # Asking the user's own matrix would leave the answer on it, and summing would change it.
    matrix = type(matrix)((matrix.data, matrix.indices, matrix.indptr), shape=matrix.shape)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def is_complete(matrix: Any) -> list[bool]:
    complete = np.ones(matrix.shape[1], dtype=bool)
    nans = np.flatnonzero(np.isnan(matrix.data))
    complete[np.searchsorted(matrix.indptr, nans, side="right") - 1] = False
    return complete.tolist()


def entry_bounds(matrix: Any) -> list[int | None]:
    """A power of two over each column's stored entries; `None` unless most rows are empty."""
    counts, n = np.diff(matrix.indptr).tolist(), matrix.shape[0]
    return [2 ** max(count.bit_length(), 4) if 2 * count < n else None for count in counts]


def dense_columns(matrix: Any, positions: list[int]) -> Array:
    return matrix[:, positions].T.toarray(order="C")


def stored_entries(matrix: Any, positions: list[int]) -> tuple[Array, Array]:
    """The values and the rows of some columns, each followed by at least one zero."""
    chosen = matrix[:, positions]
    counts = np.diff(chosen.indptr)[:, None]
    stored = np.arange(counts.max() + 1) < counts
    values, rows = np.zeros(stored.shape, matrix.dtype), np.zeros(stored.shape, np.int64)
    values[stored], rows[stored] = chosen.data, chosen.indices
    return values, rows


def nonzero_entries(be: Backend, values: Array) -> tuple[Array, Array | None]:
    """`stored_entries` for dense columns; or the columns as they are, unless mostly zeros."""
    xp, n, nonzero = be.xp, values.shape[-1], be.orderable(values) != 0
    counts = be.count(nonzero)
    longest = int(xp.max(counts))
    if 2 * longest >= n:
        return values, None
    rows = be.sorting.positions(nonzero, xp.full_like(counts, n - 1))[:, : longest + 1]
    found = be.take(values, rows)
    return xp.where(be.arange(longest + 1) < counts, found, xp.zeros_like(found)), rows


# xarray's arrays, whose axes are paired by name.


def is_named(data: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(data, xarray.DataArray)


def refuse_dataset(data: Any, name: str) -> None:
    xarray = sys.modules.get("xarray")
    if xarray is not None and isinstance(data, xarray.Dataset):
        example = next(iter(data.data_vars), "name")
        raise TypeError(
            f"`{name}` is a Dataset. Pick one of its variables, as `{name}[{example!r}]`, or stack "
            "them with `to_dataarray()`."
        )


def named_only(arguments: Mapping[str, Any], dim: Any) -> dict[str, Any]:
    """The arguments that have names for their axes. Each must have those of `dim`."""
    for name, data in arguments.items():
        refuse_dataset(data, name)
    named = {name: data for name, data in arguments.items() if is_named(data)}
    if dim is not None and not named:
        raise TypeError(f"`dim={dim!r}` needs xarray input. For other arrays, use `axis`.")
    for name, data in named.items():
        if dim is not None and not set(_as_dimensions(dim)) <= set(data.dims):
            raise ValueError(f"`dim` must be among those of `{name}`, {data.dims}; got {dim!r}.")
    return named


def _as_dimensions(dim: Any) -> list[Any]:
    return list(dim) if isinstance(dim, list | tuple) else [dim]


def observed_dims(dims: list[list[Any]], dim: Any, options: Mapping[str, Any]) -> list[Any]:
    """Those of `dim`, or the one at the option `axis`; with neither, that of a single column."""
    if dim is not None:
        return _as_dimensions(dim)
    fewest, most = min(dims, key=len), max(dims, key=len)
    if "axis" not in options and len(fewest) == 1:
        return fewest
    axis = options.get("axis", 0)
    return most if axis is None or not most else [most[checked_axis("axis", axis, len(most))]]


def check_coordinates(named: Mapping[str, Any]) -> None:
    seen: dict[Any, tuple[str, Any]] = {}
    for name, data in named.items():
        for dim in set(data.dims).intersection(data.indexes):
            other, index = seen.setdefault(dim, (name, data.indexes[dim]))
            if len(index) == data.sizes[dim] and not index.equals(data.indexes[dim]):
                warn(
                    f"`{other}` and `{name}` have different coordinates along {dim!r}; they are "
                    "paired by position. Call `xarray.align` first to pair them by label.",
                    InputWarning,
                )


def rows_first(arguments: Mapping[str, Any], dim: Any = None) -> list[Any]:
    """For columns and tables. By default the rows lie along the dimension of a single column."""
    named = named_only(arguments, dim)
    check_coordinates(named)
    if dim is None and named:
        dim = next(iter(min(named.values(), key=lambda data: data.ndim).dims), None)
    return [
        data.transpose(dim, ...) if name in named and dim in data.dims else data
        for name, data in arguments.items()
    ]
