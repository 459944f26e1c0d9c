"""One sample whose rows lie in chunks, on many workers or devices."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from .portable.part import Array


class Chunk(NamedTuple):
    """Each array is (1, rows). The entries of an incomplete row are 0."""

    x: Array
    y: Array
    complete: Array | None  # `None` if all are.


class Rows(Protocol):
    @property
    def most(self) -> int:
        """How many there are, where values cannot be read."""

    def merged(
        self, part: Callable[..., tuple[Any, ...]], merge: Callable[..., Any] | None = None
    ) -> tuple[Array, ...]:
        """One pass. `part(backend, chunk)` gives small arrays with a first axis of length 1.

        By default they are summed. Else `merge(backend, *arrays)` gets those of several chunks,
        joined along that axis, and gives the same as `part`. That axis may then have any length.
        """
