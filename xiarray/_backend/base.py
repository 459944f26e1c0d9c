"""The portable backend, which serves any library that follows the array API standard."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from .bound import checked_draw
from .loops import Arrays, Loops
from .primitives import Array

RANDOM_LIMIT = 2**31 - 1

# Replications are drawn in blocks of about this many numbers, whatever the batch size.
_BLOCK_DRAWS = 2**15


class Backend(Loops):
    """The primitives and loops, with random draws and replication."""

    @property
    def warns(self) -> bool:
        """Whether warnings that depend on values are given."""
        return False

    def is_concrete(self, array: Array) -> bool:
        """Whether the values of an argument exist yet."""
        return self.can_read

    def tracks_gradient(self, array: Array) -> bool:
        return False

    def quiet(self) -> AbstractContextManager[Any]:
        """Silence floating-point warnings from entries that are masked afterwards."""
        return np.errstate(all="ignore")

    def to_host(self, array: Array) -> Array:
        """As NumPy. Only for plots, and for data that is on the host already."""
        return np.from_dlpack(array, device="cpu")

    def finish(self, result: Array) -> Array:
        """`result` as the library's users expect it."""
        return result

    def gaussian_scan(
        self, rows: Arrays, lengths: Array, nodes: Array, start: Array, *, squares: bool
    ) -> Arrays:
        """The inner loop of the fast path. `rows` holds values, `mass` and `pull`.

        At each node, S runs from `start` over the Gaussian weights w of the values. Returns
        its last value and the sums of `mass` S², of `pull` S and (if `squares`) of w². Rows
        past `lengths` may be skipped, so they must be infinite, with no mass or pull.
        """

        def step(state: Arrays, values: Array, mass: Array, pull: Array) -> tuple[Arrays, Arrays]:
            last, *sums = self._scan_tile(values, mass, pull, nodes, state[0], squares)
            return (last, *(a + b for a, b in zip(state[1:], sums, strict=True))), ()

        state = (start, *[self.xp.zeros_like(nodes)] * 3)
        length = self.tile_length(rows[0].shape[-1], nodes.shape[0] * nodes.shape[1])
        stop = None if self.can_read else self.largest(lengths)
        return self.scan_tiles(step, state, rows, length, fills=(math.inf, 0, 0), stop=stop)[0]

    def _scan_tile(
        self, values: Array, mass: Array, pull: Array, nodes: Array, start: Array, squares: bool
    ) -> Arrays:
        weight = self.gaussian(values, nodes)
        running = self.cumsum(weight) + start[..., None]
        return (
            running[..., -1],
            self.dot(running * running, mass[:, None, :]),
            self.dot(running, pull[:, None, :]),
            self.dot(weight, weight) if squares else self.xp.zeros_like(nodes),
        )

    def seed(self, rng: Any) -> Any:
        """Turn the user's `rng` into a seed, from which numbered streams are drawn."""
        if isinstance(rng, numbers.Integral) and not isinstance(rng, bool):
            if rng < 0:
                raise ValueError(f"`rng` must not be negative; got {rng}.")
        elif not (rng is None or isinstance(rng, np.random.Generator | np.random.SeedSequence)):
            raise TypeError(
                "`rng` must be an integer seed, a NumPy Generator, or a key or generator of the "
                f"data's own library; got {type(rng).__name__}."
            )
        return int(np.random.default_rng(rng).integers(2**63))  # type: ignore[arg-type]

    def generator(self, seed: Any, stream: Any) -> Any:
        """The library's generator for one stream of a seed."""
        return np.random.default_rng([seed, stream])

    def draw(self, generator: Any, law: str, shape: tuple[int, ...]) -> tuple[Array, Any]:
        """Draw "normal" or "uniform" numbers; also return the generator to use next."""
        method = generator.standard_normal if law == "normal" else generator.random
        return self.asarray(method(shape), self.real), generator

    def random_integers(self, seed: Any, stream: Any, shape: tuple[int, ...]) -> Array:
        """Integers in [0, RANDOM_LIMIT)."""
        generator = self.generator(seed, stream)
        return self.asarray(generator.integers(0, RANDOM_LIMIT, size=shape), self.index)

    def random_blocks(self, seed: Any, first: Any, count: int, shape: tuple[int, ...]) -> Array:
        """`random_integers` for `count` streams in a row, stacked."""
        return self.xp.stack([self.random_integers(seed, first + i, shape) for i in range(count)])

    def replicate(
        self,
        statistic: Callable[..., Array],
        sampler: Callable[..., Any],
        n: int,
        replications: int,
        *,
        seed: Any,
        batch_size: int | None,
        devices: Any,
    ) -> Iterator[Array]:
        """Yield the statistic of successive batches of fresh samples."""
        if devices is not None:
            raise ValueError("`devices` applies to JAX only; pass a JAX key as `rng`.")
        xp, block = self.xp, max(1, _BLOCK_DRAWS // n)
        length = batch_size or block * max(1, self.tile // (4 * n * block))

        def batch(start: int) -> Array:
            stop = min(start + length, replications)
            blocks = range(start // block, math.ceil(stop / block))
            generators = (self.generator(seed, number) for number in blocks)
            drawn = [checked_draw(sampler(rng, (block, n)), (block, n)) for rng in generators]
            kept = slice(start - blocks[0] * block, stop - blocks[0] * block)
            x, y = (xp.concat(parts, axis=0)[kept, ...] for parts in zip(*drawn, strict=True))
            return statistic(x, y, (stop - start,))

        return self.each(batch, range(0, replications, length))

    def join_batches(self, batches: list[Array]) -> Array:
        return self.xp.concat(batches, axis=0)


def stream_seed(seed: int, stream: int) -> int:
    """One integer for a library whose generators take no stream number."""
    return int(np.random.SeedSequence([seed, stream]).generate_state(1, np.uint64)[0] >> 1)
