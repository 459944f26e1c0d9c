"""The types of the public options, and their checks. `check_choice` reads a `Literal`."""

import importlib
import math
import numbers
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from types import ModuleType
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from .._backend import Array

Method: TypeAlias = Literal["auto", "exact", "fast", "binned"]
NanPolicy: TypeAlias = Literal["propagate", "omit", "raise"]
KernelName: TypeAlias = Literal["gaussian", "epanechnikov", "triangular", "biweight"]
Kernel: TypeAlias = KernelName | Callable[[Array], Array]
Bandwidth: TypeAlias = Literal["silverman"] | float | Sequence[float] | Array
Ties: TypeAlias = Literal["average", "random", "stable"]
NeighborTies: TypeAlias = Literal["average", "random"]
LossName: TypeAlias = Literal["brier", "plugin"]
NullDistribution: TypeAlias = Literal["asymptotic", "permutation"]

EstimateName: TypeAlias = Literal["xi_plus", "chatterjee", "debiased"]
TestName: TypeAlias = Literal["xi_plus", "chatterjee", "multiscale", "general"]
TableTestName: TypeAlias = Literal[TestName, "serial"]

# One of xarray's dimensions, or several.
Dimensions: TypeAlias = Hashable | Sequence[Hashable]
# Whether all columns hold classes; or the names or positions of those that do.
Categorical: TypeAlias = bool | Iterable[Hashable]
# `Array` stands for a key of JAX, or a generator of CuPy or PyTorch.
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | Array
Standardize: TypeAlias = bool | Literal["rank"]


# Checks on options. Each error names the argument, what it got and what is allowed.


def check_choice(name: str, value: Any, allowed: Any) -> Any:
    """`allowed` is a `Literal` type, or a collection of names."""
    allowed = get_args(allowed) or allowed
    if not (isinstance(value, str) and value in allowed):
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
    return value


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False; got {value!r}.")
    return bool(value)


def check_integer(name: str, value: Any, *, least: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer; got {value!r}.")
    if least is not None and value < least:
        raise ValueError(f"`{name}` must be at least {least}; got {value}.")
    return int(value)


def checked_axis(name: str, axis: Any, ndim: int) -> int:
    if not -ndim <= check_integer(name, axis) < ndim:
        raise ValueError(f"`{name}` must be from {-ndim} to {ndim - 1} for this input; got {axis}.")
    return int(axis) % ndim


def check_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, closed: bool = False
) -> float:
    """A finite number between `low` and `high`, which are allowed only if `closed`."""
    interval = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
    problem = f"`{name}` must be a finite number in {interval}; got {value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(problem)
    number = float(value)
    if not math.isfinite(number) or not (low <= number <= high if closed else low < number < high):
        raise ValueError(problem)
    return number


def check_known(options: Mapping[str, Any], allowed: Collection[str], owner: str) -> None:
    for name in options:
        if name not in allowed:
            listed = ", ".join(sorted(allowed)) or "none"
            raise TypeError(f"`{name}` is not an option of {owner}; its options are: {listed}.")


def as_entries(entries: Any, names: Sequence[Any]) -> list[Any]:
    """One name or position, or several, as a list. A name may be a tuple."""
    entries = entries.tolist() if hasattr(entries, "tolist") else entries
    is_one = isinstance(entries, str) or not isinstance(entries, Iterable)
    return [entries] if is_one or (isinstance(entries, tuple) and entries in names) else [*entries]


def position_of(entry: Any, width: int, argument: str) -> int:
    is_number = isinstance(entry, numbers.Integral) and not isinstance(entry, bool)
    if not (is_number and -width <= int(entry) < width):
        raise ValueError(f"`{argument}` must hold names or positions of columns; got {entry!r}.")
    return int(entry) % width


def positions_of(entries: Any, names: Sequence[Any], argument: str) -> list[int]:
    """Of some columns, each given by its name or its position."""
    names, positions = list(names), []
    for entry in as_entries(entries, names):
        if isinstance(entry, bool) or names.count(entry) > 1:
            raise ValueError(
                f"`{argument}` must name columns without doubt; got {entry!r}. Use positions."
            )
        is_name = entry in names
        positions.append(
            names.index(entry) if is_name else position_of(entry, len(names), argument)
        )
    if len(set(positions)) < len(positions):
        raise ValueError(f"`{argument}` must hold each column once; got {entries!r}.")
    return positions


def require(module: str, extra: str, user: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{user} needs the `{extra}` extra, xiarray[{extra}]. "
            f'In a checkout of xiarray, run: pip install ".[{extra}]"'
        ) from error
