"""Passes over the chunks of Dask collections, on whichever scheduler is in use."""

import operator
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

from .arrays import Arrays
from .loops import Chunk
from .select import backend_of, is_array, on_device_of
from .settings import Settings, current_settings

# Few, since each may be a grid of tens of megabytes.
_MERGED_AT_ONCE = 3


def is_lazy(data: Any) -> bool:
    dask = sys.modules.get("dask")
    return dask is not None and bool(dask.is_dask_collection(data))


def delayed_blocks(data: Any) -> list[Any]:
    if hasattr(data, "numblocks"):
        # Optimised apart, two arrays that are made together would each be made again.
        return list(data.to_delayed(optimize_graph=False).ravel())
    return list(data.to_delayed())


def in_one_block(data: Any) -> Any:
    """A task that gives all of `data`, which may be in memory already."""
    if not is_lazy(data):
        return sys.modules["dask"].delayed(data, traverse=False)
    if not hasattr(data, "numblocks"):
        return delayed_blocks(data.repartition(npartitions=1))[0]
    # Unlike `rechunk`, this needs no lengths.
    return delayed_task(_joined)(data.to_delayed(optimize_graph=False).tolist())


def like_input(result: Any, arguments: Sequence[Any]) -> Any:
    """Dask arrays in give Dask arrays out, with their values computed already."""
    array = sys.modules.get("dask.array")
    if array is None or not any(isinstance(each, array.Array) for each in arguments):
        return result
    if isinstance(result, tuple) and hasattr(result, "_fields"):
        return type(result)(*(like_input(part, arguments) for part in result))
    return array.asarray(result) if is_array(result) else result


def delayed_task(function: Callable[..., Any]) -> Callable[..., Any]:
    """Calls of the result are tasks that share one `function`, and the caller's settings."""
    from dask import delayed

    # Dask has the threads.
    shared = delayed(_Sealed(function, replace(current_settings(), workers=1)), traverse=False)
    return partial(delayed(_Sealed.call), shared)


def computed(
    tasks: Sequence[Any], advance: Callable[[int], object] | None = None
) -> tuple[Any, ...]:
    """A local scheduler calls `advance(1)` for each task that it finishes."""
    from dask import compute
    from dask.callbacks import Callback

    keys = {task.key for task in tasks}
    with Callback(posttask=lambda key, *_: advance(key in keys)) if advance else nullcontext():
        return tuple(compute(*tasks))


@dataclass(frozen=True)
class DaskRows:
    blocks: Sequence[tuple[Any, ...]]
    read: Callable[..., Chunk | None]  # From the computed blocks of one chunk, unless empty.
    most: int = 0

    def merged(
        self, part: Callable[..., Arrays], merge: Callable[..., Arrays] | None = None
    ) -> Arrays:
        """The tree has a fixed shape, so a lost task changes no digit."""
        first, then = delayed_task(partial(_part, self.read, part)), partial(_merged, merge)
        level, join = [first(*blocks) for blocks in self.blocks], delayed_task(then)
        while len(level) > 1:
            starts = range(0, len(level), _MERGED_AT_ONCE)
            level = [join(*level[start : start + _MERGED_AT_ONCE]) for start in starts]
        (found,) = computed(level)
        if not found:
            raise ValueError("`x` and `y` must hold at least 2 observations; got none.")
        return tuple(found)


class _Sealed:
    """Dask would search a tuple or a dataclass for tasks."""

    def __init__(self, function: Callable[..., Any], settings: Settings) -> None:
        self.function, self.settings = function, settings

    def call(self, *arguments: Any) -> Any:
        with self.settings.applied(), on_device_of(arguments):
            return self.function(*arguments)


def _joined(blocks: Any, axis: int = 0) -> Any:
    from dask.array.dispatch import concatenate_lookup

    if not isinstance(blocks, list):
        return blocks
    parts = [_joined(each, axis + 1) for each in blocks]
    return concatenate_lookup.dispatch(type(parts[0]))(parts, axis=axis)


def _part(read: Callable[..., Any], part: Callable[..., Arrays], *blocks: Any) -> Arrays:
    if (chunk := read(*blocks)) is None:
        return ()
    be = backend_of({"x": chunk.x, "y": chunk.y})
    with be.quiet():
        return tuple(part(be, chunk))


def _merged(merge: Callable[..., Arrays] | None, *found: Arrays) -> Arrays:
    if not (parts := list(filter(None, found))):
        return ()
    be, columns = backend_of({"x": parts[0][0]}), list(zip(*parts, strict=True))
    with be.quiet(), on_device_of(parts[0]):
        if merge is None:
            return tuple(map(_total, columns))
        return tuple(merge(be, *(be.xp.concat(column, axis=0) for column in columns)))


def _total(parts: Arrays) -> Any:
    """The parts stay as they are, since Dask may need them again."""
    first, *others = parts
    return reduce(operator.iadd, others[1:], first + others[0]) if others else first
