"""The types that all code shares: arrays, trees of them, and functions that compilers can cache."""

import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeAlias, TypeVar

if TYPE_CHECKING:
    from .backend import Backend

# Arrays of four libraries share no static type.
Array: TypeAlias = Any
DType: TypeAlias = Any
Arrays: TypeAlias = tuple[Array, ...]

# An array, `None`, or a tuple of such trees, whose fields usually have names.
Tree: TypeAlias = Any

# What a loop carries from one step to the next.
State = TypeVar("State")


class Part:
    """The operations of one backend that share a job."""

    def __init__(self, be: "Backend") -> None:
        self.be, self.xp = be, be.xp


@dataclass(eq=False)
class HashablePartial:
    """Like `functools.partial`, but equal to another with the same function and options."""

    function: Callable[..., Any]
    options: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def of(cls, function: Callable[..., Any], /, **options: Any) -> Self:
        if isinstance(function, partial) and not function.args:
            return cls.of(function.func, **{**function.keywords, **options})
        return cls(function, tuple(sorted(options.items())))

    def __call__(self, *arguments: Any, **more: Any) -> Any:
        return self.function(*arguments, **dict(self.options), **more)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HashablePartial) and self._identity == other._identity

    @property
    def _identity(self) -> Hashable:
        try:
            hash((self.function, self.options))
        except TypeError:  # It may change, so it is equal only to itself.
            return id(self)
        return self.function, self.options


def tree_map(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """`function` of each array in `tree`, and of those in the same place in the `others`."""
    if not isinstance(tree, tuple):
        return None if tree is None else function(tree, *others)
    parts = map(tree_map, itertools.repeat(function), tree, *others)
    return tuple.__new__(type(tree), parts) if tree else tree


def tree_leaves(tree: Tree) -> list[Array]:
    """Its arrays, in order."""
    leaves: list[Array] = []
    tree_map(leaves.append, tree)
    return leaves
