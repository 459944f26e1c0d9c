"""The scratch budget, thread count, work limit and engine that `config` sets."""

import importlib
import math
import numbers
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Literal


@dataclass(frozen=True)
class Settings:
    memory: int = 2**30
    workers: int | None = None
    max_pairs: int | None = 10**11
    engine: str = "auto"
    chosen: frozenset[str] = frozenset()  # The fields that the user has set.

    def on_gpu(self, total_bytes: int) -> "Settings":
        """With the defaults of a GPU that has so much memory."""
        defaults: dict[str, Any] = {"memory": total_bytes // 8, "max_pairs": 10**12}
        return replace(self, **{k: v for k, v in defaults.items() if k not in self.chosen})

    @property
    def threads(self) -> int:
        if self.workers is not None:
            return self.workers
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1

    @property
    def has_numba(self) -> bool:
        """Whether the compiled loops are allowed, and can be had. To know, it imports Numba."""
        return self.engine != "numpy" and not numba_error()

    @contextmanager
    def applied(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_INITIAL = Settings()
_current: ContextVar[Settings] = ContextVar("xiarray_settings", default=_INITIAL)


def current_settings() -> Settings:
    return _current.get()


@contextmanager
def config(
    *,
    memory: float | Literal["unchanged"] = "unchanged",
    workers: int | Literal["unchanged"] | None = "unchanged",
    max_pairs: float | Literal["unchanged"] | None = "unchanged",
    engine: Literal["auto", "numba", "numpy", "unchanged"] = "unchanged",
) -> Iterator[None]:
    """Set the resources that calls inside a `with` block may use.

    A setting that is left out keeps its value. Other threads and tasks are not affected.
    Under `jax.jit` the settings are read when the function is traced.

    Parameters
    ----------
    memory : int
        Bytes of scratch for tiles and batches; at first 1 GiB, or an eighth of a GPU's memory.
        The few arrays as long as one sample, which every estimator needs, come on top.
    workers : int | None
        Threads for NumPy's work, which includes what JAX and PyTorch hand to it. `None`, the
        initial value, uses every available core.
    max_pairs : int | None
        The most kernel evaluations for one sample that `method="auto"` accepts; at first 1e11,
        or 1e12 on a GPU. `None` lifts the limit.
    engine : str
        `"auto"`, the initial value, uses compiled loops for data in the host's memory if Numba is
        installed and the work is large enough, and CUDA kernels for CuPy's and PyTorch's if CuPy
        is. `"numba"` uses the loops at any size, and needs the `numba` extra. `"numpy"` uses array
        code alone, so that a JAX program is pure XLA and can be exported. Coefficients agree to
        1e-8.

    Examples
    --------
    >>> with xa.config(memory=2**20, workers=1):
    ...     print(f"{xa.xi_chatterjee([1, 2, 3, 4, 5], [1, 4, 9, 16, 25]):.2f}")
    0.50
    """
    changes: dict[str, Any] = {} if engine == "unchanged" else {"engine": _usable_engine(engine)}
    for name, value in (("memory", memory), ("workers", workers), ("max_pairs", max_pairs)):
        if value is None and name != "memory":
            changes[name] = None
        elif not (isinstance(value, str) and value == "unchanged"):
            changes[name] = _positive_count(name, value)
    old = current_settings()
    with replace(old, **changes, chosen=old.chosen.union(changes)).applied():
        yield


def _usable_engine(engine: Any) -> str:
    if engine not in ("auto", "numba", "numpy"):
        raise ValueError(f"`engine` must be one of 'auto', 'numba', 'numpy'; got {engine!r}.")
    if engine == "numba" and (error := numba_error()):
        raise ImportError(
            "`engine='numba'` needs the `numba` extra, xiarray[numba]. In a checkout of xiarray, "
            """run: pip install ".[numba]". Or use `engine='auto'`."""
        ) from error
    return engine


def _positive_count(name: str, value: Any) -> int:
    problem = f"`{name}` must be a positive whole number; got {value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(problem)
    if not math.isfinite(value) or value < 1 or value % 1:
        raise ValueError(problem)
    return int(float(value))


def physical_memory() -> float:
    """The bytes of this machine, or infinity if the system does not say."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return math.inf


@cache
def numba_error() -> ImportError | None:
    """Why Numba cannot be used, if so: it is missing, does not support this NumPy, or is off."""
    try:
        numba = importlib.import_module("numba")
    except ImportError as error:
        return error
    return ImportError("NUMBA_DISABLE_JIT is set.") if numba.config.DISABLE_JIT else None
