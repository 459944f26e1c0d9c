"""Loops, branches and tiles, in forms that a tracing library can compile."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import array_api_extra as xpx

from .arrays import Array, Arrays, Part, State, Tree, tree_map
from .handover import HostWork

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
        if size < _WORTH_THREADS or self.threads == 1:
            return self.fold(count, lambda index, merged: merge(merged, compute(index)), state)
        for result in self.each(compute, range(count)):
            state = merge(state, result)
        return state

    def advance(self, unit: str, amount: int) -> None:
        """Tell any progress bar of finished work. A traced loop has finished none."""
        if self.be.is_eager and (listener := _listener.get()) is not None:
            listener(unit, amount)

    # Shortcuts that values allow, where they can be read.

    def may_hold(self, flags: Array) -> bool:
        """False only if a cheap look shows that no flag holds."""
        is_long = self.be.is_eager and math.prod(flags.shape) > _WORTH_A_WAIT
        return not (self.be.on_host or is_long) or bool(self.xp.any(flags))

    def holds_nowhere(self, flags: Array) -> bool:
        """True only if the flags can be read, and none holds. That may be a wait for a device."""
        return self.be.is_eager and not bool(self.xp.any(flags))

    def capacity(self, counts: Array, limit: int) -> int:
        """The largest count as the length of an array; `limit` if it cannot be read."""
        return max(1, self.largest(counts)) if self.be.is_eager else limit

    # Control flow.

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """`function(backend, *arguments)`, compiled if the library compiles."""
        return function(self.be, *arguments)

    def call_in_float64(self, function: Callable[..., Tree], *arguments: Any) -> Tree:
        """`function(backend, *arguments)`, with sums in float64 if the device can do that."""
        return function(self.be, *arguments)

    def fingerprint(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """For a compiler's cache: a value that changes if what a user's function computes does."""
        return None

    def largest(self, counts: Array, limit: int | None = None) -> Any:
        """The largest count as the length of a loop: an int, or a traced scalar.

        Where a loop can neither read nor trace it, `limit` serves.
        """
        return int(self.xp.max(counts)) if self.be.is_eager or limit is None else limit

    def when(self, flags: Array, compute: Callable[[], State], otherwise: State) -> State:
        """`compute()` for the flagged samples, and `otherwise` for the rest. Each is a `Tree`.

        `compute` is skipped if no sample is flagged.
        """
        if self.holds_nowhere(flags):
            return otherwise
        if self.be.is_eager and flags.shape == (1, 1):
            return compute()
        return tree_map(lambda old, new: self.xp.where(flags, new, old), otherwise, compute())

    def cut(self, array: Array, start: Any, length: int) -> Array:
        """A range of the second axis."""
        return array[:, start : start + length, ...]

    def paste(self, array: Array, start: Any, part: Array) -> Array:
        """Write over a range of the second axis of `array`, which is modified in place."""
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

    def reduce_tiles(
        self,
        compute: Callable[..., Result],
        merge: Callable[[State, Result], State],
        state: State,
        arrays: Arrays,
        length: int,
        *,
        fills: Sequence[float] | None = None,
    ) -> State:
        """`reduce` over tiles of the last axis, which are padded as in `scan_tiles`."""
        if self.threads == 1:

            def step(state: State, *tiles: Array) -> tuple[State, Arrays]:
                return merge(state, compute(*tiles)), ()

            return self.scan_tiles(step, state, arrays, length, fills=fills)[0]
        count = math.ceil(arrays[0].shape[-1] / length)
        return self.reduce(
            count, lambda i: compute(*_cut(arrays, i * length, length)), merge, state
        )

    def map_tiles(
        self, function: Callable[..., Arrays], arrays: Arrays, length: int, *, stop: Any = None
    ) -> Arrays:
        """`scan_tiles` with no state, so that tiles may run side by side."""
        if length >= arrays[0].shape[-1]:
            return function(*arrays)
        starts = range(0, arrays[0].shape[-1], length)
        outputs = self.each(lambda start: function(*_cut(arrays, start, length)), starts)
        return self._join(list(outputs), axis=-1)

    def map_samples(
        self,
        function: Callable[..., Tree],
        inputs: Tree,
        batch: tuple[int, ...],
        *,
        cost: int,
        seed: Any = None,
    ) -> Tree:
        """Call `function(backend, inputs, seed)` on chunks of a broadcast batch.

        Each array has the axes of `batch` and one more. `function` sees them flattened to
        (samples, ...), and needs scratch arrays of `cost` elements for each sample.
        """
        xp, samples = self.xp, math.prod(batch)
        if not batch:
            self.expect(cost)
            outputs = function(self.be, tree_map(lambda array: array[None, :], inputs), seed)
            return tree_map(lambda output: output[0, ...], outputs)
        length = self.tile_length(samples, cost)
        cutters = tree_map(lambda array: self._chunk_cutter(array, batch), inputs)

        def chunk(start: int) -> Tree:
            stop = min(start + length, samples)
            return function(self.be, tree_map(lambda cut: cut(start, stop), cutters), seed)

        outputs = self._join(list(self.each(chunk, range(0, samples, length))), axis=0)
        return tree_map(lambda output: xp.reshape(output, (*batch, *output.shape[1:])), outputs)

    def hand_over(self, work: HostWork, inputs: Tree, seed: Any = None) -> Tree:
        """Have `Backend.host` do some work. Only a backend that has one is asked."""
        raise NotImplementedError

    def sharded_rows(self, columns: Arrays) -> Callable[..., Tree] | None:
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

    def _join(self, outputs: list[Tree], axis: int) -> Tree:
        if len(outputs) == 1:
            return outputs[0]
        return tree_map(lambda *parts: self.xp.concat(parts, axis=axis), *outputs)


def _cut(arrays: Arrays, start: int, length: int) -> list[Array]:
    return [array[..., start : min(start + length, array.shape[-1])] for array in arrays]


# Who hears of the work that long loops finish.


_listener: ContextVar[Callable[[str, int], object] | None] = ContextVar(
    "xiarray_work", default=None
)


@contextmanager
def listening(listener: Callable[[str, int], object]) -> Iterator[None]:
    """Within the block, and in its threads, call `listener(unit, amount)` as work is done."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


# One sample whose rows lie in chunks, on many workers or devices.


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
