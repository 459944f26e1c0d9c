"""What CuPy and PyTorch share on a GPU: long rows one by one, and the launch of our own kernels."""

import importlib
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, NamedTuple

from .arrays import Array

BLOCK = 128  # The threads of a block.


@cache
def has_cupy() -> bool:
    """Whether it is there, in a version that can work on another library's stream."""
    try:
        return int(importlib.import_module("cupy").__version__.split(".")[0]) >= 14
    except ImportError:
        return False


class Launcher(NamedTuple):
    """For the kernels beside a module. CuPy is imported at the first launch."""

    module: str
    borrowed: Callable[[Array], Array] = lambda array: array  # As CuPy's, with no copy.
    on_stream: Callable[[], AbstractContextManager[Any]] = nullcontext

    def launch(self, name: str, threads: int, *arguments: Any) -> None:
        """The kernel writes into some of its `arguments`."""
        kernel = getattr(importlib.import_module(f"{self.module}_cuda"), name)
        with self.on_stream():
            own = tuple(a if isinstance(a, int) else self.borrowed(a) for a in arguments)
            kernel((math.ceil(threads / BLOCK),), (BLOCK,), own)


def has_few_rows(values: Array, axis: Any, long_row: int) -> bool:
    """Whether each row should get the whole device, at the cost of a call of its own.

    That pays if a row is `long_row` times as long as the stack is high.
    """
    rows = math.prod(values.shape[:-1])
    is_few = rows == 1 or 0 < rows * long_row <= values.shape[-1]
    return is_few and axis in (-1, values.ndim - 1)


def row_by_row(xp: Any, function: Callable[[Array], Array], values: Array) -> Array:
    """The 1-d routines of CUB and Thrust, for each row. Their results go along the last axis."""
    if values.shape[:-1] == (1,):
        return function(values[0]).reshape(1, -1)
    results = [function(row) for row in values.reshape(-1, values.shape[-1])]
    return xp.stack(results).reshape(*values.shape[:-1], -1)
