"""Work that JAX and PyTorch hand to NumPy, whose compiled loops read their memory where it lies."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .arrays import Array, DType, Tree, tree_map

if TYPE_CHECKING:
    from .backend import Backend


class HostWork(NamedTuple):
    """Both functions are called as `f(backend, inputs, seed)`. A compiler may cache the whole."""

    function: Callable[..., Tree]  # It must run on any backend.
    blank: Callable[..., Tree]  # It gives results of the right shapes, and is cheap to trace.
    # Whether all but the last axis of each input are a batch, to which `vmap` may add axes.
    is_batched: bool = False
    is_differentiable: bool = False

    def run(self, host: "Backend", inputs: Tree, seed: Any) -> Tree:
        """On NumPy's arrays. It may be in a thread that has none of the caller's context."""
        with host.settings.applied(), host.quiet():
            return self.function(host, inputs, seed)


def cast_result(values: Array, real: DType) -> Array:
    """With no float wider than `real`. A p-value that is too small for it stays above 0."""
    values = np.asarray(values)
    if values.dtype.kind != "f" or values.dtype.itemsize <= np.dtype(real).itemsize:
        return values
    least = np.finfo(real).smallest_normal
    return np.where(values > 0, np.maximum(values, least), values).astype(real)


def map_arrays(function: Callable[[Array], Array], results: Tree) -> Tree:
    """`function` of each of NumPy's arrays in `results`. Frames and lists stay as they are."""
    return tree_map(lambda a: function(a) if isinstance(a, np.ndarray | np.generic) else a, results)
