"""Loops that Numba compiles, for NumPy data. Each module imports Numba, but this one does not."""

import importlib
from functools import cache
from types import ModuleType


@cache
def import_error() -> ImportError | None:
    """Why Numba cannot be used, if so: it is missing, does not support this NumPy, or is off."""
    try:
        numba = importlib.import_module("numba")
    except ImportError as error:
        return error
    return ImportError("NUMBA_DISABLE_JIT is set.") if numba.config.DISABLE_JIT else None


@cache
def load(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{name}")
