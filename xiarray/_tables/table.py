"""A table of any kind, read a block of like columns at a time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, Backend, DType, backend_of
from .._inputs.columns import Column, Kind, missing_mask, stack_columns
from .._inputs.frames import Labels, check_alignment, frame_columns, is_frame, read_column
from .._inputs.pairs import has_order, read_features, result_dtype
from .sparse import by_columns, entry_bounds, is_complete, is_sparse


class Traits(NamedTuple):
    """Columns share a block only if they agree in these."""

    kind: Any
    dtype: Any
    complete: bool  # Known to have no missing entry.
    ordered: bool  # Able to be a response.
    entries: int | None = None  # For a mostly empty sparse column, a bound on its nonzeros.


@dataclass(frozen=True)
class Table:
    n: int
    traits: Sequence[Traits]
    load: Callable[[list[int]], Column]  # Some like columns, as (columns, n).
    labels: Labels | None
    is_column: bool  # Passed as one column, not as a table.
    matrix: Any = None  # The table by columns, if it is sparse.
    tracks_gradient: bool = False

    @property
    def width(self) -> int:
        return len(self.traits)

    @property
    def names(self) -> Sequence[Any]:
        return range(self.width) if self.labels is None else self.labels.names

    def blocks(self, most: Callable[[Traits], int]) -> Iterator[list[int]]:
        groups: dict[Traits, list[int]] = defaultdict(list)
        for position, traits in enumerate(self.traits):
            groups[traits].append(position)
        for traits, group in groups.items():
            yield from even_parts(group, most(traits))

    def with_rows(self, be: Backend, rows: Array) -> Table:
        if self.matrix is not None:
            return _from_sparse(self.matrix[rows, :], self.traits[0].kind, self.is_column)

        def load(positions: list[int]) -> Column:
            return self.load(positions).reshaped(lambda array: be.xp.take(array, rows, axis=1))

        return replace(self, n=rows.shape[0], load=load)


def even_parts(positions: list[int], most: int) -> Iterator[list[int]]:
    count = -(-len(positions) // max(1, most))
    size = -(-len(positions) // count)
    return (positions[start : start + size] for start in range(0, len(positions), size))


def read_tables(x: Any, y: Any) -> tuple[Backend, Table, Table, DType]:
    """The backend, both arguments as tables (`y=None` repeats `x`), and the type of results."""
    arguments = {"x": x} if y is None else {"x": x, "y": y}
    check_alignment(arguments)
    parsed = {name: _parse(data, name) for name, data in arguments.items()}
    be = backend_of({name: c[0].values for name, c in parsed.items() if not c[0].from_list})
    tables = [_table(be, arguments[name], columns, name) for name, columns in parsed.items()]
    first, last = tables[0], tables[-1]
    if first.n != last.n:
        raise ValueError(f"`x` and `y` must have equally many rows; got {first.n} and {last.n}.")
    if first.n < 2:
        raise ValueError(f"`x` must have at least 2 rows; got {first.n}.")
    return be, first, last, result_dtype(be, [c for group in parsed.values() for c in group])


def present(be: Backend, block: Column) -> Array:
    missing = missing_mask(be, block.values, block.missing)
    return be.full(block.values.shape, True, be.xp.bool) if missing is None else ~missing


def varies(be: Backend, block: Column) -> Array:
    """Whether each column of a block has two different values, as (columns, 1)."""
    xp, values, is_present = be.xp, be.orderable(block.values), present(be, block)
    first = xp.argmax(xp.astype(is_present, xp.int8), axis=-1, keepdims=True)
    return xp.any(is_present & (values != be.take(values, first)), axis=-1, keepdims=True)


def _parse(data: Any, name: str) -> list[Column]:
    """A frame's columns; else one column with the whole array, or with a sparse one's type."""
    if is_frame(data):
        return frame_columns(data, name)
    return [read_column(np.empty(0, data.dtype) if is_sparse(data) else data, name)]


def _table(be: Backend, data: Any, columns: list[Column], name: str) -> Table:
    shape = tuple(data.shape if is_frame(data) or is_sparse(data) else columns[0].values.shape)
    if len(shape) not in (1, 2) or 0 in shape[1:]:
        raise ValueError(f"`{name}` must be a column or a table of columns; got shape {shape}.")
    if is_sparse(data):
        return _from_sparse(data, columns[0].kind, len(shape) == 1)
    if is_frame(data):
        traits, load = _from_columns(be, columns)
    else:
        whole = replace(columns[0].moved_to(be, name), from_list=False)
        whole = whole if len(shape) == 2 else whole.reshaped(lambda array: array[:, None])
        if whole.labels is not None and isinstance(whole.values, np.ndarray):
            traits, load = _from_columns(be, read_features(whole, name, 1))
        else:
            traits, load = _from_array(be, whole)
    asks = not columns[0].from_list and be.tracks_gradient(columns[0].values)
    return Table(shape[0], traits, load, Labels.of(data), len(shape) == 1, tracks_gradient=asks)


def _from_columns(be: Backend, columns: list[Column]) -> tuple[list[Traits], Any]:
    def traits(column: Column) -> Traits:
        complete = bool(np.all(present(be, column)))
        return Traits(column.kind, column.values.dtype, complete, has_order(be, column))

    def load(positions: list[int]) -> Column:
        labels = columns[positions[0]].labels if len(positions) == 1 else None
        return replace(stack_columns([columns[i] for i in positions], 0), labels=labels)

    return list(map(traits, columns)), load


def _from_array(be: Backend, whole: Column) -> tuple[list[Traits], Any]:
    xp, width = be.xp, whole.values.shape[1]
    missing = missing_mask(be, whole.values, whole.missing)
    if missing is None or not be.is_concrete(missing):
        complete = [missing is None] * width
    else:
        complete = be.to_list(~xp.any(missing, axis=0))

    def load(positions: list[int]) -> Column:
        chosen = be.asarray(positions, be.index)
        return whole.reshaped(lambda array: be.contiguous(xp.take(array, chosen, axis=1).T))

    ordered = whole.labels is None or len(whole.labels) <= 2
    return [Traits(whole.kind, whole.values.dtype, flag, ordered) for flag in complete], load


def _from_sparse(data: Any, kind: Kind, is_column: bool) -> Table:
    matrix = by_columns(data)

    def load(positions: list[int]) -> Column:
        return Column(matrix[:, positions].T.toarray(order="C"), kind)

    facts = zip(is_complete(matrix), entry_bounds(matrix), strict=True)
    traits = [Traits(kind, matrix.dtype, complete, True, entries) for complete, entries in facts]
    return Table(matrix.shape[0], traits, load, None, is_column, matrix)
