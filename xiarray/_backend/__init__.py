"""Everything that differs between array libraries. No other package asks which one it is on.

`portable/` is the interface, with a body for each operation that uses the array API standard
alone. Each library's own place overrides what it must, and what it can do faster.
"""

from .bound import Bound, Parametric
from .listener import listening
from .portable.backend import Backend
from .portable.part import Array, Arrays, DType
from .portable.random import RANDOM_LIMIT
from .select import backend_of, backend_of_rng, host_backend, is_array
from .settings import config

__all__ = [
    "RANDOM_LIMIT",
    "Array",
    "Arrays",
    "Backend",
    "Bound",
    "DType",
    "Parametric",
    "backend_of",
    "backend_of_rng",
    "config",
    "host_backend",
    "is_array",
    "listening",
]
