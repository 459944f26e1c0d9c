"""How the loops are compiled.

They release the GIL and start no threads of their own, so they are safe across a fork. Python takes
an interrupt only between calls, so callers keep each call short.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

# A product and a sum may be fused, but nothing is reordered. Division by zero is as in NumPy.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}

# For a helper of a loop. Numba's cache notices changes only to the loop's own file, so after
# editing anything else that a loop uses, delete this folder's `__pycache__`.
inlined = numba.njit(forceinline=True, **_OPTIONS)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` at its first call, or load it from the cache on disk."""
    try:
        loop = numba.njit(function, nogil=True, cache=True, **_OPTIONS)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written to.
        loop = numba.njit(function, nogil=True, **_OPTIONS)
    return lambda *arguments: loop(*map(_plain, arguments))


def _plain(value: Any) -> Any:
    """Numba would compile again for an array that is strided or read-only, so those are copied."""
    if isinstance(value, np.ndarray):
        return value if value.flags.carray else value.copy()
    return tuple(map(_plain, value)) if isinstance(value, tuple) else value
