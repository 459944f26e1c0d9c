"""Warnings, gathered from threads and blocks and given once, at the user's own line."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_gathered: ContextVar[dict[str, None] | None] = ContextVar("xiarray_notices", default=None)


def notice(message: str) -> None:
    gathered = _gathered.get()
    if gathered is None:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    else:
        gathered[message] = None


def reports_notices(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a public function. The outermost one warns once of each thing noticed within."""

    @functools.wraps(function)
    def reporting(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if _gathered.get() is not None:
            return function(*arguments, **options)
        gathered: dict[str, None] = {}
        token = _gathered.set(gathered)
        try:
            result = function(*arguments, **options)
        finally:
            _gathered.reset(token)
        for message in gathered:
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return result

    return reporting
