"""Random draws, from numbered streams of a seed, so that no result depends on the batching."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from .arrays import Array, Part

RANDOM_LIMIT = 2**31 - 1


class Random(Part):
    """These bodies draw on the host. To draw on the device, override the first four."""

    # `map_draws` uses one stream for about this many numbers, whatever the batch size.
    stream_length = 2**15

    def seed(self, rng: Any) -> Any:
        """Turn the user's `rng` into a seed."""
        if isinstance(rng, Integral) and not isinstance(rng, bool):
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

    def draw(self, generator: Any, distribution: str, shape: tuple[int, ...]) -> tuple[Array, Any]:
        """Draw "normal" or "uniform" numbers; also return the generator to use next."""
        method = generator.standard_normal if distribution == "normal" else generator.random
        return self.be.asarray(method(shape), self.be.real), generator

    def integers(self, seed: Any, stream: Any, shape: tuple[int, ...]) -> Array:
        """Integers in [0, RANDOM_LIMIT)."""
        # NumPy scales its bits like this too, but takes longer, to remove a bias of 1e-9.
        bits = self.generator(seed, stream).integers(0, 2**32, shape, np.uint32).astype(np.int64)
        bits *= RANDOM_LIMIT
        bits >>= 32
        return self.be.asarray(bits, self.be.index)

    def stacked_integers(self, seed: Any, first: Any, count: int, shape: tuple[int, ...]) -> Array:
        """`integers` for `count` streams in a row."""
        return self.xp.stack([self.integers(seed, first + i, shape) for i in range(count)])

    def map_draws(
        self,
        function: Callable[..., Array],
        draw: Callable[..., Any],
        settings: Sequence[tuple[Any, ...]],
        numbers: range,
        *,
        size: int,
        seed: Any,
        batch_size: int | None,
        devices: Any,
    ) -> Iterator[Array]:
        """Yield `function(batch, *arrays)` for batches of the draws with these `numbers`.

        `draw(generator, batch, *setting)` returns arrays whose leading axes are `batch`, with about
        `size` numbers in each for one draw. All draws are repeated for each of `settings` in turn.
        """
        if devices is not None:
            raise ValueError("`devices` applies to JAX only; pass a JAX key as `rng`.")
        loops, block = self.be.loops, max(1, self.stream_length // size)
        length = batch_size or block * max(1, loops.tile // (4 * size * block))

        def batch(task: tuple[tuple[Any, ...], int]) -> Array:
            setting, edge = task
            start, stop = max(edge, numbers.start), min(edge + length, numbers.stop)
            streams = range(start // block, math.ceil(stop / block))
            drawn = [draw(self.generator(seed, stream), (block,), *setting) for stream in streams]
            kept = slice(start - streams[0] * block, stop - streams[0] * block)
            arrays = (
                self.xp.concat(parts, axis=0)[kept, ...] for parts in zip(*drawn, strict=True)
            )
            return function((stop - start,), *arrays)

        # A part of a study has the same batches as the whole.
        edges = range(numbers.start // length * length, numbers.stop, length)
        return loops.each(batch, list(itertools.product(settings, edges)))


def stream_seed(seed: int, stream: int) -> int:
    """One integer for a library whose generators take no stream number."""
    return int(np.random.SeedSequence([seed, stream]).generate_state(1, np.uint64)[0] >> 1)
