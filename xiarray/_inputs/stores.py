"""Matrices that stay on disk until a part is asked for, such as h5py's and Zarr's."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._backend import Array, dask, host_backend, is_array
from .named import is_named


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


def stretches(data: Any, axis: int) -> Iterator[slice]:
    """Along `axis`, each with a small part of the memory budget."""
    step = max(1, host_backend().settings.memory // (64 * max(1, data.shape[1 - axis])))
    return (slice(start, start + step) for start in range(0, data.shape[axis], step))


def read_part(data: Any, axis: int, part: slice | list[int]) -> Array:
    if isinstance(part, list) and part == [*range(part[0], part[-1] + 1)]:
        part = slice(part[0], part[-1] + 1)
    return np.asarray(data[:, part] if axis else data[part])
