"""Loops that Numba compiles, for NumPy data. Each module imports Numba, but this one does not."""

import importlib
from functools import cache
from types import ModuleType


@cache
def import_error() -> ImportError | None:
    """Why Numba cannot be used, if it cannot: it is missing, or does not support this NumPy."""
    try:
        importlib.import_module("numba")
    except ImportError as error:
        return error
    return None


@cache
def load(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{name}")
