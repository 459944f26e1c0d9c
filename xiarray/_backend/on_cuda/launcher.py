"""Launch a kernel on CuPy's arrays, or on another library's."""

import importlib
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, NamedTuple

from ..portable.part import Array


@cache
def has_cupy() -> bool:
    """Whether it is there, in a version that can work on another library's stream."""
    try:
        return int(importlib.import_module("cupy").__version__.split(".")[0]) >= 14
    except ImportError:
        return False


class Launcher(NamedTuple):
    """Its attributes are the constants of `kernels.py`."""

    borrowed: Callable[[Array], Array] = lambda array: array  # As CuPy's, with no copy.
    on_stream: Callable[[], AbstractContextManager[Any]] = nullcontext

    def launch(self, name: str, threads: int, *arguments: Any) -> None:
        """The kernel writes into some of its `arguments`."""
        with self.on_stream():
            own = tuple(a if isinstance(a, int) else self.borrowed(a) for a in arguments)
            getattr(self, name)((-(-threads // self.BLOCK),), (self.BLOCK,), own)

    def __getattr__(self, name: str) -> Any:
        from . import kernels

        return getattr(kernels, name)
