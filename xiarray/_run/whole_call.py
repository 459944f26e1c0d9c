"""Hand a whole call on a table to the host, so that its columns share their work as NumPy's do."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from .._backend import Arrays, Backend, HashablePartial, HostWork, Tree, backend_of, dask, is_array
from .._data.warnings import muted

Function = TypeVar("Function", bound=Callable[..., Any])


def handed_over(function: Function) -> Function:
    """Mark a function whose first two arguments, and any `given`, hold its data."""
    first, second, *_ = inspect.signature(function).parameters

    @functools.wraps(function)
    def on_host(*arguments: Any, **options: Any) -> Any:
        named = dict(zip((first, second), arguments, strict=False), **options)
        arrays = {k: v for k, v in named.items() if is_array(v) and not dask.is_lazy(v)}
        be = backend_of({k: v for k, v in arrays.items() if k in (first, second, "given")})
        # If an argument is repeated or left over, the function itself raises the `TypeError`.
        if be.host is None or len(named) < len(arguments) + len(options):
            return function(*arguments, **options)
        own = {k: v for k, v in arrays.items() if k != "rng" and backend_of({k: v}).xp is be.xp}
        # The user's kernel needs their own library, and so does the warning of a lost gradient.
        if callable(named.get("kernel")) or any(map(be.tracks_gradient, own.values())):
            return function(**named)
        seed = None if named.get("rng") is None else be.random.seed(named.pop("rng"))
        others = tuple((k, v) for k, v in named.items() if k not in own)
        call = HashablePartial.of(_called, public=function, names=tuple(own), others=others)
        work = HostWork(call, HashablePartial.of(_quietly, call=call))
        return be.loops.hand_over(work, tuple(own.values()), seed)

    return cast(Function, on_host)


def _called(
    be: Backend, arrays: Arrays, seed: Any, *, public: Any, names: tuple[str, ...], others: Any
) -> Tree:
    seeded = {} if seed is None else {"rng": seed}
    return public(**dict(zip(names, arrays, strict=True)), **dict(others), **seeded)


def _quietly(*arguments: Any, call: HashablePartial) -> Tree:
    """For a trace, which finds the shapes and the errors. The warnings come when it runs."""
    with muted():
        return call(*arguments)
