"""Everything that differs between array libraries. No other package asks which one it is on.

`portable/` is the interface, with a body for each operation that uses the array API standard
alone. Each library's own place overrides what it must, and what it can do faster.
"""

from . import on_dask as dask
from .bound import HashablePartial, Parametric
from .chunks import Chunk, Rows
from .kdtree import tree_neighbors, tree_ties
from .listener import listening
from .on_dask import DaskRows
from .portable.backend import Backend
from .portable.part import Array, Arrays, DType, State
from .portable.random import RANDOM_LIMIT, choose_slots
from .select import backend_of, backend_of_rng, host_backend, is_array, on_device_of
from .settings import config, physical_memory

__all__ = [
    "RANDOM_LIMIT",
    "Array",
    "Arrays",
    "Backend",
    "Chunk",
    "DType",
    "DaskRows",
    "HashablePartial",
    "Parametric",
    "Rows",
    "State",
    "backend_of",
    "backend_of_rng",
    "choose_slots",
    "config",
    "dask",
    "host_backend",
    "is_array",
    "listening",
    "on_device_of",
    "physical_memory",
    "tree_neighbors",
    "tree_ties",
]
