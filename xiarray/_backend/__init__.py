"""Everything that differs between array libraries, and nothing about any estimator.

`Backend` and its four parts are the interface. Each operation has a body that uses the array API
standard alone, and each `on_` module overrides what its library must, or can do faster.
"""

from . import on_dask as dask
from .arrays import Array, Arrays, DType, HashablePartial, State, Tree, tree_leaves, tree_map
from .backend import Backend
from .handover import HostWork
from .loops import Chunk, Rows, listening
from .on_dask import DaskRows
from .random import RANDOM_LIMIT
from .select import backend_of, backend_of_rng, host_backend, is_array, on_device_of, untraced
from .settings import config, physical_memory
from .threads import ordered_map

__all__ = [
    "RANDOM_LIMIT",
    "Array",
    "Arrays",
    "Backend",
    "Chunk",
    "DType",
    "DaskRows",
    "HashablePartial",
    "HostWork",
    "Rows",
    "State",
    "Tree",
    "backend_of",
    "backend_of_rng",
    "config",
    "dask",
    "host_backend",
    "is_array",
    "listening",
    "on_device_of",
    "ordered_map",
    "physical_memory",
    "tree_leaves",
    "tree_map",
    "untraced",
]
