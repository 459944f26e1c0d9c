"""Loops, branches and tiles, in forms that a tracing library can compile."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import array_api_extra as xpx

from ..listener import announce
from .part import Array, Arrays, Part, State

Result = TypeVar("Result")

# About this many tile-sized arrays of eight-byte numbers are alive at once.
LIVE_TILES = 24
# On fewer elements, threads mostly wait for each other's turn in Python.
_WORTH_THREADS = 2**15
# Beside work on so many elements, a wait for the device is short.
_WORTH_A_WAIT = 2**21


class Loops(Part):
    """These bodies run eagerly. A library that traces must override the last group."""

    # The sizes of tiles, and work side by side.

    @property
    def preferred_tile(self) -> int:
        return 2**26

    @property
    def threads(self) -> int:
        return 1

    @property
    def tile(self) -> int:
        """Elements in one scratch array."""
        affordable = self.be.settings.memory // (8 * LIVE_TILES * self.threads)
        return max(1, min(self.preferred_tile, affordable))

    def tile_length(self, length: int, across: int) -> int:
        """A length that cuts `length` evenly into tiles that are `across` elements wide."""
        self.expect(length * across)
        tiles = math.ceil(length / max(1, self.tile // across))
        return max(1, math.ceil(length / max(tiles, 1)))

    def expect(self, size: int) -> None:
        """Prepare the allocator for scratch arrays of so many elements."""

    def each(self, function: Callable[[Any], Result], items: Sequence[Any]) -> Iterator[Result]:
        """Map over independent items, on threads where the library gains from them."""
        return map(function, items)

    def together(self, size: int, *tasks: Callable[[], Any]) -> list[Any]:
        """Run independent tasks, each over `size` elements."""
        if size < _WORTH_THREADS:
            return [task() for task in tasks]
        return list(self.each(lambda task: task(), tasks))

    def reduce(
        self,
        count: Any,
        compute: Callable[[Any], Result],
        merge: Callable[[State, Result], State],
        state: State,
        size: float = math.inf,
    ) -> State:
        """Merge `compute(0)`, `compute(1)`, ... in order. They cover `size` elements in all."""
        if self.threads == 1 or size < _WORTH_THREADS:
            return self.fold(count, lambda index, merged: merge(merged, compute(index)), state)
        for result in self.each(compute, range(count)):
            state = merge(state, result)
        return state

    def advance(self, unit: str, amount: int) -> None:
        """Tell any progress bar of finished work. A traced loop has finished none."""
        if self.be.can_read:
            announce(unit, amount)

    # Shortcuts that values allow, where they can be read.

    def maybe(self, flags: Array) -> bool:
        """False only if a cheap look shows that no flag holds."""
        is_long = self.be.can_read and math.prod(flags.shape) > _WORTH_A_WAIT
        return not (self.be.on_host or is_long) or bool(self.xp.any(flags))

    def holds_nowhere(self, flags: Array) -> bool:
        """True only if the flags can be read, and none holds. That may be a wait for a device."""
        return self.be.can_read and not bool(self.xp.any(flags))

    def capacity(self, counts: Array, limit: int) -> int:
        """The largest count as the length of an array; `limit` if it cannot be read."""
        return max(1, self.largest(counts)) if self.be.can_read else limit

    # Control flow.

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """`function(backend, *arguments)`, compiled if the library compiles."""
        return function(self.be, *arguments)

    def call_in_float64(self, function: Callable[..., Arrays], *arguments: Any) -> Arrays:
        """`function(backend, *arguments)`, with sums in float64 if the device can do that."""
        return function(self.be, *arguments)

    def fingerprint(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """For a compiler's cache: a value that changes if what a user's function computes does."""
        return None

    def largest(self, counts: Array, limit: int | None = None) -> Any:
        """The largest count as the length of a loop: an int, or a traced scalar.

        Where a loop can neither read nor trace it, `limit` serves.
        """
        return int(self.xp.max(counts)) if self.be.can_read or limit is None else limit

    def when(self, flags: Array, compute: Callable[[], Arrays], otherwise: Arrays) -> Arrays:
        """`compute()` for the flagged samples. It is skipped if there are none."""
        if self.holds_nowhere(flags):
            return otherwise
        if self.be.can_read and flags.shape == (1, 1):
            return compute()
        pairs = zip(compute(), otherwise, strict=True)
        return tuple(self.xp.where(flags, new, old) for new, old in pairs)

    def for_flagged(
        self, flags: Array, function: Callable[..., Arrays], arrays: Arrays, otherwise: Arrays
    ) -> Arrays:
        """`when`, for work so long that only the flagged samples of `arrays` should reach it."""
        be, xp = self.be, self.xp
        if not be.can_read or flags.shape[0] == 1:
            return self.when(flags, lambda: function(*arrays), otherwise)
        count = be.count(flags.T)
        if not (flagged := self.largest(count)):
            return otherwise
        chosen = be.sorting.positions(flags.T, count)[0, :flagged]
        found = function(*(a if a.shape[0] == 1 else xp.take(a, chosen, axis=0) for a in arrays))
        slots = xp.maximum(be.cumsum(be.to_index(flags.T)) - 1, 0)[0, :]
        pairs = zip(found, otherwise, strict=True)
        return tuple(xp.where(flags, xp.take(new, slots, axis=0), old) for new, old in pairs)

    def cut(self, array: Array, start: Any, length: int) -> Array:
        """A stretch of the second axis."""
        return array[:, start : start + length, ...]

    def paste(self, array: Array, start: Any, part: Array) -> Array:
        """Write over a stretch of the second axis of `array`, which is modified in place."""
        return xpx.at(array)[:, start : start + part.shape[1], ...].set(part, xp=self.xp)

    def fold(self, count: Any, step: Callable[[Any, State], State], state: State) -> State:
        for index in range(count):
            state = step(index, state)
        return state

    def scan(
        self, step: Callable[..., tuple[State, Arrays]], state: State, arrays: Arrays
    ) -> tuple[State, Arrays]:
        """Carry `state` along the short first axis of `arrays`, and stack the steps' outputs."""
        outputs = []
        for entries in zip(*map(self.xp.unstack, arrays), strict=True):
            state, output = step(state, *entries)
            outputs.append(output)
        return state, tuple(map(self.xp.stack, zip(*outputs, strict=True)))

    def stacked(self, count: int, compute: Callable[[Any], Arrays], size: int) -> Arrays:
        """`compute(0)`, `compute(1)`, ... over `size` elements each, along a new first axis."""
        results = self.together(size, *(partial(compute, number) for number in range(count)))
        return tuple(map(self.xp.stack, zip(*results, strict=True)))

    def while_any(
        self, unfinished: Callable[[State], Array], step: Callable[[State], State], state: State
    ) -> State:
        while bool(self.xp.any(unfinished(state))):
            state = step(state)
        return state

    def scan_tiles(
        self,
        step: Callable[..., tuple[State, Arrays]],
        state: State,
        arrays: Arrays,
        length: int,
        *,
        fills: Sequence[float] | None = None,
        stop: Any = None,
    ) -> tuple[State, Arrays]:
        """Carry `state` through tiles of the last axis, and join the tiles' outputs.

        A backend may pad the last tile with `fills` (zeros by default), and may skip the
        entries from `stop` on, whose outputs then mean nothing.
        """
        outputs = []
        for start in range(0, arrays[0].shape[-1], length):
            state, output = step(state, *_cut(arrays, start, length))
            outputs.append(output)
        return state, self._join(outputs, axis=-1)

    def map_tiles(
        self, function: Callable[..., Arrays], arrays: Arrays, length: int, *, stop: Any = None
    ) -> Arrays:
        """`scan_tiles` with no state, so that tiles may run side by side."""
        starts = range(0, arrays[0].shape[-1], length)
        outputs = self.each(lambda start: function(*_cut(arrays, start, length)), starts)
        return self._join(list(outputs), axis=-1)

    def map_samples(
        self,
        function: Callable[..., Arrays],
        arrays: Sequence[Array],
        batch: tuple[int, ...],
        *,
        cost: int,
        seed: Any = None,
    ) -> Arrays:
        """Call `function(backend, arrays, seed)` on chunks of a broadcast batch.

        Each array has the axes of `batch` and one more. `function` sees them flattened to
        (samples, ...), and needs scratch arrays of `cost` elements for each sample.
        """
        xp, samples = self.xp, math.prod(batch)
        length = self.tile_length(samples, cost)
        if not batch:
            outputs = function(self.be, [array[None, :] for array in arrays], seed)
            return tuple(output[0, ...] for output in outputs)
        cutters = [self._chunk_cutter(array, batch) for array in arrays]

        def chunk(start: int) -> Arrays:
            stop = min(start + length, samples)
            return function(self.be, [cut(start, stop) for cut in cutters], seed)

        outputs = self._join(list(self.each(chunk, range(0, samples, length))), axis=0)
        return tuple(xp.reshape(output, (*batch, *output.shape[1:])) for output in outputs)

    def sharded_rows(self, columns: Arrays) -> Callable[..., Arrays] | None:
        """`None`, unless the rows of these 1-d columns are spread over devices.

        Then it gives `run(function, extras, dtype)`, which calls
        `function(backend, rows, columns, extras)` on each device's share of the columns.
        There, `rows(chunk)` turns the device's own `Chunk` into the `Rows` of all devices.
        """
        return None

    def _chunk_cutter(self, array: Array, batch: tuple[int, ...]) -> Callable[[int, int], Array]:
        """Read chunks of a broadcast array without making the whole of it."""
        xp, own = self.xp, math.prod(array.shape[:-1])
        flat = xp.reshape(array, (own, array.shape[-1]))
        if own == math.prod(batch):
            return lambda start, stop: flat[start:stop, :]
        if own == 1:
            return lambda start, stop: xp.broadcast_to(flat, (stop - start, flat.shape[-1]))
        rows = xp.broadcast_to(xp.reshape(self.be.arange(own), array.shape[:-1]), batch)
        rows = xp.reshape(rows, (-1,))
        return lambda start, stop: xp.take(flat, rows[start:stop], axis=0)

    def _join(self, outputs: list[Arrays], axis: int) -> Arrays:
        if len(outputs) == 1:
            return outputs[0]
        return tuple(self.xp.concat(parts, axis=axis) for parts in zip(*outputs, strict=True))


def _cut(arrays: Arrays, start: int, length: int) -> list[Array]:
    return [array[..., start : min(start + length, array.shape[-1])] for array in arrays]
