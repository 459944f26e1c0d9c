"""What the parts of a backend share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    from .backend import Backend

# Arrays of four libraries share no static type.
Array: TypeAlias = Any
DType: TypeAlias = Any
Arrays: TypeAlias = tuple[Array, ...]


class Part:
    """The operations of one backend that share a job."""

    def __init__(self, be: Backend) -> None:
        self.be, self.xp = be, be.xp
