"""Checks on options. Each error names the argument, what it got and what is allowed."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np


def check_choice(name: str, value: Any, allowed: Collection[str]) -> str:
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
