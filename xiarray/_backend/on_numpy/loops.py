"""Tiles that fit the cache, shared among threads."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..portable.loops import Loops, Result
from ..portable.part import Array
from ..threads import ordered_map

# A gather or scatter this long mostly waits for memory, and threads can wait side by side.
SHARED_MOVE = 2**19


class NumpyLoops(Loops):
    preferred_tile = 2**17

    @property
    def threads(self) -> int:
        return self.be.settings.threads

    def each(self, function: Callable[[Any], Result], items: Sequence[Any]) -> Iterator[Result]:
        return ordered_map(function, items, self.threads)

    def maybe(self, flags: Array) -> bool:
        return bool(np.count_nonzero(flags))


def in_parts(loops: Loops, move: Callable[..., Any], *arrays: Array) -> None:
    """Call `move` on one stretch of the arrays' last axis in each thread."""
    parts = zip(*(np.array_split(array, loops.threads, axis=-1) for array in arrays), strict=True)
    loops.together(arrays[0].size, *(partial(move, *part) for part in parts))
