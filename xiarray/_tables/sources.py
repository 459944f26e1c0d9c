"""From frames, arrays, sparse matrices and matrices on disk to a `Table`."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._backend import Backend, DType, backend_of, host_backend
from .._inputs.annotated import is_annotated
from .._inputs.columns import Column, missing_mask, present, stack_columns
from .._inputs.frames import check_alignment, is_frame, read_column
from .._inputs.labels import Labels
from .._inputs.named import rows_first
from .._inputs.pairs import result_dtype
from .._inputs.stores import in_memory, is_store, read_part, stretches
from .._inputs.variables import read_variables
from .sparse import is_sparse
from .table import Table, Traits


class Tables(NamedTuple):
    """The arguments of a table function."""

    be: Backend
    x: Table
    y: Table
    dtype: DType  # Of the results.
    given: Table | None = None
    groups: Table | None = None

    def group_labels(self) -> Column | None:
        """`groups` as one 1-d column."""
        if self.groups is None:
            return None
        return self.groups.load([0]).reshaped(lambda array: array[0, :])


def read_tables(
    x: Any,
    y: Any,
    given: Any = None,
    groups: Column | None = None,
    names: tuple[str, str] = ("x", "y"),
) -> Tables:
    """`y=None` repeats `x`. The columns have no roles yet."""
    others = {names[1]: y, "given": given, "groups": groups}
    arguments = {names[0]: x} | {name: data for name, data in others.items() if data is not None}
    check_alignment(arguments)
    each = zip(arguments, rows_first(arguments), strict=True)
    sources = [_Source.of(name, data) for name, data in each]
    be = backend_of({s.name: s.columns[0].values for s in sources if not s.columns[0].from_list})
    tables = {source.name: source.table(be) for source in sources}
    first = tables[names[0]]
    for name, table in tables.items():
        if table.n != first.n:
            raise ValueError(
                f"`{names[0]}` and `{name}` must have equally many rows; "
                f"got {first.n} and {table.n}."
            )
    if first.n < 2:
        raise ValueError(f"`{names[0]}` must have at least 2 rows; got {first.n}.")
    dtype = result_dtype(be, [c for s in sources if s.name != "groups" for c in s.columns])
    second = tables.get(names[1], first)
    return Tables(be, first, second, dtype, tables.get("given"), tables.get("groups"))


def with_columns(be: Backend, table: Table, columns: list[Column]) -> Table:
    """With the values of some host columns."""

    def traits(position: int, column: Column) -> Traits:
        if table.columns is not None and column is table.columns[position]:
            return table.traits[position]
        complete = bool(np.all(present(host_backend(), column)))
        return Traits(column.kind, column.values.dtype, complete)

    def read(positions: list[int]) -> Column:
        first, block = columns[positions[0]], stack_columns([columns[i] for i in positions], 0)
        block = replace(block, from_list=first.from_list).moved_to(be, table.name)
        return replace(block, from_list=False, labels=first.labels if len(positions) == 1 else None)

    return replace(
        table, traits=[traits(*each) for each in enumerate(columns)], read=read, columns=columns
    )


class _Source(NamedTuple):
    name: str
    data: Any
    shape: tuple[int, ...]
    labels: Labels | None
    columns: list[Column]  # Each on its own; or one with the whole array, or with only its type.
    is_split: bool

    @classmethod
    def of(cls, name: str, data: Any) -> Self:
        labels = Labels.of(data)
        data = in_memory(data.X if is_annotated(data) else data)
        if is_sparse(data) or is_store(data):
            whole = read_column(np.empty(0, data.dtype), name)
            return cls(name, data, tuple(data.shape), labels, [whole], False)
        if is_frame(data):
            columns = read_variables(data, name, lenient=True)
            return cls(name, data, (len(columns[0].values), len(columns)), labels, columns, True)
        whole = read_column(data, name)
        shape = tuple(whole.values.shape)
        if (whole.labels is None and whole.title is None) or len(shape) not in (1, 2):
            return cls(name, data, shape, labels, [whole], False)
        columns = [whole] if len(shape) == 1 else read_variables(data, name)
        return cls(name, data, shape, labels, columns, True)

    def table(self, be: Backend) -> Table:
        name, data, shape, labels, (first, *_), is_split = self
        if len(shape) not in (1, 2) or 0 in shape[1:]:
            raise ValueError(f"`{name}` must be a column or a table of columns; got shape {shape}.")
        traits = [Traits(first.kind, first.values.dtype, True)] * (*shape, 1)[1]
        table = Table(name, shape[0], traits, lambda _: first, labels, len(shape) == 1)
        if is_split:
            return with_columns(be, table, self.columns)
        if is_sparse(data):
            return table.with_matrix(data)
        return _with_store(table, data) if is_store(data) else _with_array(be, table, first)


def _with_array(be: Backend, table: Table, whole: Column) -> Table:
    xp, asks = be.xp, not whole.from_list and be.tracks_gradient(whole.values)
    whole = replace(whole.moved_to(be, table.name), from_list=False)
    whole = whole.reshaped(lambda array: array[:, None]) if table.is_column else whole
    missing = missing_mask(be, whole.values, whole.missing)
    if missing is None or not be.is_concrete(missing):
        complete = [missing is None] * table.width
    else:
        complete = be.to_list(~xp.any(missing, axis=0))

    def read(positions: list[int]) -> Column:
        chosen = be.asarray(positions, be.index)
        return whole.reshaped(lambda array: be.contiguous(xp.take(array, chosen, axis=1).T))

    traits = [Traits(whole.kind, whole.values.dtype, flag) for flag in complete]
    return replace(table, traits=traits, read=read, tracks_gradient=asks)


def _with_store(table: Table, data: Any) -> Table:
    has_missing = np.zeros(table.width, dtype=bool)
    for rows in stretches(data, 0) if data.dtype.kind == "f" else ():
        has_missing |= np.isnan(read_part(data, 0, rows)).any(axis=0)

    def read(positions: list[int]) -> Column:
        return read_column(np.ascontiguousarray(read_part(data, 1, positions).T), table.name)

    traits = [table.traits[0]._replace(complete=not flag) for flag in has_missing.tolist()]
    return replace(table, traits=traits, read=read)
