"""The kinds of warning. Each is gathered from all threads, and given once at the user's line."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, ParamSpec, TypeAlias, TypeVar

from .._backend import dask, on_device_of, untraced

Arguments = ParamSpec("Arguments")
_Result = TypeVar("_Result")


class XiarrayWarning(RuntimeWarning):
    """The base of every warning that xiarray gives."""


class UndefinedResultWarning(XiarrayWarning):
    """A result is NaN. The message says where, and which data or option to change."""


class ConstantInputWarning(UndefinedResultWarning):
    """A result is NaN because a column is constant, or has under two values. Leave it out."""


class InputWarning(XiarrayWarning):
    """An argument may have been read or paired in a way that you did not mean. Check it."""


class AssumptionWarning(XiarrayWarning):
    """The data seem to break an assumption, so the result may mislead. Use another method."""


class GradientWarning(XiarrayWarning):
    """The result has no derivative in an argument that asks for one. Detach the argument."""


class PerformanceWarning(XiarrayWarning):
    """The result is right, but the data had to be copied or gathered. Pass them in another form."""


class Notice(NamedTuple):
    """A warning that has not been given yet."""

    message: str
    category: type[XiarrayWarning]
    flag: int | None  # The one that it came from, if any.
    columns: list[str]  # The titles of those that it concerns, in a table.

    def give(self) -> None:
        """At the line that called the caller."""
        titles = list(dict.fromkeys(self.columns))
        named = f" This concerns {listed(titles)}." if titles else ""
        warnings.warn(self.message + named, self.category, stacklevel=3)


# By their messages, in the order in which they arose.
Gathered: TypeAlias = dict[str, Notice]
_gathered: ContextVar[Gathered | None] = ContextVar("xiarray_warnings", default=None)


def warn(
    message: str,
    category: type[XiarrayWarning],
    flag: int | None = None,
    columns: Sequence[str] = (),
) -> None:
    """Within a public function, a message is given once, with the `columns` of all its calls."""
    gathered = _gathered.get()
    if gathered is None:
        Notice(message, category, flag, [*columns]).give()
        return
    gathered.setdefault(message, Notice(message, category, flag, [])).columns.extend(columns)


def listed(names: Sequence[str], most: int = 5) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


@contextmanager
def muted() -> Iterator[Gathered]:
    """Collect the warnings that arise within, and give none of them."""
    gathered: Gathered = {}
    token = _gathered.set(gathered)
    try:
        yield gathered
    finally:
        _gathered.reset(token)


@contextmanager
def leaving_out(*unwanted: type[XiarrayWarning] | int) -> Iterator[None]:
    """Drop the warnings of these kinds, or from these flags, because the caller says it better."""
    with muted() as gathered:
        yield
    for notice in gathered.values():
        if {notice.flag, *notice.category.__mro__}.isdisjoint(unwanted):
            warn(*notice)


def public(function: Callable[Arguments, _Result]) -> Callable[Arguments, _Result]:
    """A public function works on its data's device, and gives each warning once."""

    @functools.wraps(function)
    def reporting(*arguments: Arguments.args, **options: Arguments.kwargs) -> _Result:
        given = *arguments, *options.values()
        with on_device_of(given):
            if _gathered.get() is not None:
                return function(*arguments, **options)
            with muted() as gathered:
                result = untraced()(function, *arguments, **options)
        for notice in gathered.values():
            notice.give()
        return dask.like_input(result, given)

    return reporting
