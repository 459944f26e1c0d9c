"""Warnings, gathered from threads and blocks and given once, at the user's own line."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

from .._backend import dask, on_device_of

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_gathered: ContextVar[dict[str, None] | None] = ContextVar("xiarray_notices", default=None)


def notice(message: str) -> None:
    gathered = _gathered.get()
    if gathered is None:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    else:
        gathered[message] = None


def listed(names: Sequence[str], most: int = 5) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


@contextmanager
def muted() -> Iterator[dict[str, None]]:
    """Collect what is noticed within, and warn of none of it."""
    gathered: dict[str, None] = {}
    token = _gathered.set(gathered)
    try:
        yield gathered
    finally:
        _gathered.reset(token)


@contextmanager
def leaving_out(*openings: str) -> Iterator[None]:
    """Drop the notices that begin so, because the caller says it better."""
    with muted() as noticed:
        yield
    for message in noticed:
        if not message.startswith(openings):
            notice(message)


def public(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A public function works on its data's device, and warns once of each thing noticed."""

    @functools.wraps(function)
    def reporting(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        given = *arguments, *options.values()
        with on_device_of(given):
            if _gathered.get() is not None:
                return function(*arguments, **options)
            with muted() as gathered:
                result = function(*arguments, **options)
        for message in gathered:
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return dask.like_input(result, given)

    return reporting
