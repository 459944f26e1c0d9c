"""Functions with some arguments fixed, in forms that a compiler's cache can recognise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any


@dataclass(frozen=True)
class Bound:
    """Like `functools.partial`, but equal to another with the same function and options."""

    function: Callable[..., Any]
    options: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def of(cls, function: Callable[..., Any], /, **options: Any) -> Bound:
        if isinstance(function, partial) and not function.args:
            return cls.of(function.func, **{**function.keywords, **options})
        try:
            hash((function, *options.values()))
        except TypeError:
            return cls(partial(function, **options))  # Known by identity only.
        return cls(function, tuple(sorted(options.items())))

    def __call__(self, *arguments: Any, **more: Any) -> Any:
        return self.function(*arguments, **dict(self.options), **more)


@dataclass(frozen=True)
class Parametric:
    """A sampler whose numeric parameters are inputs of the compiled program, not part of it."""

    draw: Callable[..., Any]
    parameters: tuple[Any, ...]

    def __call__(self, rng: Any, shape: tuple[int, ...]) -> Any:
        return self.draw(rng, shape, *self.parameters)


def checked_draw(drawn: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """What a sampler returned, if it is two arrays whose leading axes are `shape`."""
    shapes = (
        [tuple(getattr(part, "shape", ())) for part in drawn]
        if isinstance(drawn, tuple | list)
        else []
    )
    if len(shapes) != 2 or any(found[: len(shape)] != shape for found in shapes):
        raise ValueError(
            f"`sampler` must return two arrays whose leading axes are its `shape`, {shape}; "
            f"got {shapes or type(drawn).__name__}."
        )
    return drawn[0], drawn[1]
