"""Everything that differs between array libraries. No other package asks which one it is on."""

from .base import RANDOM_LIMIT, Backend
from .bound import Bound, Parametric
from .loops import Arrays
from .neighbors import Axis, nearest, uses_tree
from .primitives import Array, DType
from .select import backend_of, backend_of_rng, host_backend, is_array
from .settings import config

__all__ = [
    "RANDOM_LIMIT",
    "Array",
    "Arrays",
    "Axis",
    "Backend",
    "Bound",
    "DType",
    "Parametric",
    "backend_of",
    "backend_of_rng",
    "config",
    "host_backend",
    "is_array",
    "nearest",
    "uses_tree",
]
