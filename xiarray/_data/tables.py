"""A table of any kind, read a block of like columns at a time."""

from collections import defaultdict
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._backend import Array, Backend, DType, backend_of, host_backend
from .columns import (
    Column,
    Diagnostic,
    Kind,
    Severity,
    missing_mask,
    present,
    stack_columns,
    varies,
)
from .containers import (
    by_columns,
    dense_columns,
    entry_bounds,
    in_memory,
    is_annotated,
    is_complete,
    is_sparse,
    is_store,
    parts_of,
    read_part,
    rows_first,
)
from .frames import check_alignment, is_frame, read_column
from .labels import Labels
from .options import as_entries, check_flag, position_of
from .pairs import Pair, read_variables, result_dtype
from .roles import IDENTIFIERS, NO_ORDER, are_identifiers, as_predictor, as_response
from .warnings import listed


class Traits(NamedTuple):
    """Columns share a block only if they agree in these."""

    kind: Any
    dtype: Any
    complete: bool  # Known to have no missing entry.
    usable: bool = True  # If not, its diagnostics say why.
    entries: int | None = None  # For a mostly empty sparse column, a bound on its nonzeros.


@dataclass(frozen=True)
class Table:
    name: str  # Of the argument.
    n: int
    traits: Sequence[Traits]
    read: Callable[[list[int]], Column]
    labels: Labels | None = None
    is_column: bool = False  # Passed as one column, not as a table.
    columns: Sequence[Column] | None = None  # If each was read on its own, on the host.
    matrix: Any = None  # The table by columns, if it is sparse.
    tracks_gradient: bool = False
    diagnostics: Mapping[int, Sequence[Diagnostic]] = field(default_factory=dict)

    @property
    def width(self) -> int:
        return len(self.traits)

    @property
    def names(self) -> Sequence[Any]:
        return range(self.width) if self.labels is None else self.labels.names

    def title(self, position: int) -> str:
        """What messages call a column."""
        if self.columns is not None and (title := self.columns[position].title):
            return title
        return f"`{self.name}`" if self.is_column else f"`{self.name}[{self.names[position]!r}]`"

    def load(self, positions: list[int]) -> Column:
        """Some like columns, as (columns, n)."""
        return replace(self.read(positions), kind=self.traits[positions[0]].kind, has_role=True)

    def unordered(self) -> list[int]:
        """The usable columns that hold classes with no order."""
        return [i for i, t in enumerate(self.traits) if t.usable and t.kind is Kind.UNORDERED]

    def blocks(self, most: Callable[[Traits], int]) -> Iterator[list[int]]:
        groups: dict[Traits, list[int]] = defaultdict(list)
        for position, traits in enumerate(self.traits):
            groups[traits].append(position)
        for traits, group in groups.items():
            yield from even_parts(group, most(traits))

    def with_rows(self, be: Backend, rows: Array) -> Self:
        if self.matrix is not None:
            return self.with_matrix(self.matrix[rows, :])

        def read(positions: list[int]) -> Column:
            return self.read(positions).reshaped(lambda array: be.xp.take(array, rows, axis=1))

        return replace(self, n=rows.shape[0], read=read)

    def known_complete(self, positions: Container[int]) -> Self:
        """For columns whose missing rows have been dropped."""
        each = enumerate(self.traits)
        return replace(
            self, traits=[t._replace(complete=t.complete or i in positions) for i, t in each]
        )

    def without(self, positions: Container[int | None]) -> Self:
        """These columns stay in their places, and get no result."""
        each = enumerate(self.traits)
        return replace(
            self, traits=[t._replace(usable=False) if i in positions else t for i, t in each]
        )

    def with_matrix(self, data: Any) -> Self:
        """With the values of a sparse matrix."""
        matrix = by_columns(data)
        facts = zip(self.traits, is_complete(matrix), entry_bounds(matrix), strict=True)
        traits = [
            Traits(old.kind, old.dtype, whole, old.usable, most) for old, whole, most in facts
        ]

        def read(positions: list[int]) -> Column:
            return Column(dense_columns(matrix, positions))

        return replace(self, n=matrix.shape[0], traits=traits, read=read, matrix=matrix)

    def only(self, *positions: int) -> Self:
        """Some columns, as if they had been passed alone."""
        return replace(
            self,
            traits=[self.traits[i]._replace(entries=None) for i in positions],
            read=lambda chosen: self.read([positions[i] for i in chosen]),
            labels=self.labels and Labels(self.labels.library, [self.names[i] for i in positions]),
            is_column=len(positions) == 1,
            columns=self.columns and [self.columns[i] for i in positions],
            matrix=None,
        )

    def listed(self, positions: Sequence[int]) -> str:
        return listed(list(map(self.title, positions)))


def even_parts(positions: list[int], most: int) -> Iterator[list[int]]:
    count = -(-len(positions) // max(1, most))
    size = -(-len(positions) // count)
    return (positions[start : start + size] for start in range(0, len(positions), size))


# From frames, arrays, sparse matrices and matrices on disk to a `Table`.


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

    def pair(self, x: Column, y: Column, nan_policy: str, given: Sequence[Column] = ()) -> Pair:
        """For columns that were loaded from these tables, and broadcast."""
        return Pair.of(self.be, [x], [y], nan_policy, given, self.group_labels())

    def given_columns(self) -> list[Column]:
        """Each as (1, n)."""
        return [] if self.given is None else [self.given.load([i]) for i in range(self.given.width)]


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


def _with_columns(be: Backend, table: Table, columns: list[Column]) -> Table:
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
            return _with_columns(be, table, self.columns)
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
    for rows in parts_of(data, 0) if data.dtype.kind == "f" else ():
        has_missing |= np.isnan(read_part(data, 0, rows)).any(axis=0)

    def read(positions: list[int]) -> Column:
        return read_column(np.ascontiguousarray(read_part(data, 1, positions).T), table.name)

    traits = [table.traits[0]._replace(complete=not flag) for flag in has_missing.tolist()]
    return replace(table, traits=traits, read=read)


# A table's columns as predictors or as responses.


def named_classes(categorical: Any, x: Any, y: Any, given: Any = None) -> list[set[int]]:
    """Where each argument has the columns that `categorical` lists. Positions count in `x`."""
    found: list[set[int]] = [set(), set(), set()]
    if categorical is None or isinstance(categorical, bool | np.bool_):
        return found
    if not isinstance(categorical, Iterable):
        raise TypeError(f"`categorical` must be True, False or a list; got {categorical!r}.")
    names = [list(side.labels.names) if side and side.labels else [] for side in (x, y, given)]
    for entry in as_entries(categorical, [name for own in names for name in own]):
        hits = [{i for i, name in enumerate(own) if name == entry} for own in names]
        if not any(hits):
            hits[0] = {position_of(entry, x.width, "categorical")}
            hits[1] = hits[0] if y is x else set()
        found = [old | new for old, new in zip(found, hits, strict=True)]
    return found


def in_roles(
    tables: Tables, categorical: Any, nominal: Any, classes: Sequence[set[int]], refuse: bool
) -> Tables:
    """With their diagnostics told. If `refuse`, a response that cannot be one is an error."""
    x = as_predictors(tables.be, tables.x, categorical, classes[0])
    y = as_responses(tables.be, tables.y, nominal, classes[1])
    announce(y, refuse)
    announce(x)
    return tables._replace(x=x, y=y, given=as_given(tables, categorical, classes[2]))


def as_given(tables: Tables, categorical: Any, classes: Collection[int]) -> Table | None:
    if tables.given is None:
        return None
    given = as_predictors(tables.be, tables.given, categorical, classes)
    for position, traits in enumerate(given.traits):
        if not traits.usable:
            fact = given.diagnostics[position][-1].fact
            raise ValueError(f"{given.title(position)} {fact}. Leave it out of `given`.")
    announce(given)
    return given


def as_predictors(be: Backend, table: Table, categorical: Any, classes: Collection[int]) -> Table:
    """`classes` holds the positions that `named_classes` found."""
    flag = bool(categorical) if isinstance(categorical, bool | np.bool_) else None
    if table.columns is not None:
        each = enumerate(table.columns)
        columns = [as_predictor(c, True if i in classes else flag) for i, c in each]
        return _barring(
            _with_columns(be, table, columns), _diagnostics(columns), Severity.NO_RESULT
        )
    if flag is False:
        return replace(table, traits=[traits._replace(kind=Kind.NUMBER) for traits in table.traits])
    return _with_classes(be, table, range(table.width) if flag else classes, True)


def as_responses(be: Backend, table: Table, nominal: Any, classes: Collection[int]) -> Table:
    flag = None if nominal is None else check_flag("nominal", nominal)
    if table.columns is None:
        return _with_classes(be, table, range(table.width) if flag else classes, flag)

    def response(position: int, column: Column) -> Column:
        if position in classes:
            column = replace(column, kind=Kind.UNORDERED, is_text=False)
        return as_response(column, flag)

    columns = [response(*each) for each in enumerate(table.columns)]
    table = _with_columns(be, table, columns)
    return _barring(table, _diagnostics(columns), Severity.NO_RESULT, Severity.NO_RESPONSE)


def announce(table: Table, refuse: bool = False) -> None:
    """Warn of the diagnostics, once for all the columns of an array. `refuse` is for responses."""
    columns = defaultdict(list)
    for position, diagnostics in table.diagnostics.items():
        for diagnostic in diagnostics:
            columns[diagnostic].append(position)
    for diagnostic, positions in columns.items():
        title = table.listed(positions)
        diagnostic.announce(title if len(positions) == 1 else f"Each of {title}", refuse)


def _with_classes(
    be: Backend, table: Table, positions: Collection[int], nominal: bool | None
) -> Table:
    """For an array. Unless `nominal`, two values stay in their order, as two labels do."""
    if not positions:
        return table
    traits, diagnostics, chosen = list(table.traits), {}, set(positions)
    for block in table.blocks(lambda _: be.loops.tile // table.n):
        if not (block := [position for position in block if position in chosen]):
            continue
        column, unordered = table.load(block), [True] * len(block)
        if not nominal and be.is_concrete(column.values):
            unordered = be.to_list(varies(be, column, 3)[:, 0])
        lone = are_identifiers(column.values, column.missing) if be.inspects_data else None
        for number, position in enumerate(block):
            kind = Kind.UNORDERED if unordered[number] else Kind.ORDERED
            traits[position] = traits[position]._replace(kind=kind)
            if nominal is False and unordered[number]:
                diagnostics[position] = [NO_ORDER]
            elif lone is not None and lone[number]:
                diagnostics[position] = [IDENTIFIERS]
    return _barring(
        replace(table, traits=traits), diagnostics, Severity.NO_RESULT, Severity.NO_RESPONSE
    )


def _diagnostics(columns: list[Column]) -> dict[int, Any]:
    return {
        position: column.diagnostics
        for position, column in enumerate(columns)
        if column.diagnostics
    }


def _barring(
    table: Table, diagnostics: dict[int, list[Diagnostic]], *severities: Severity
) -> Table:
    barred = {i for i, own in diagnostics.items() if any(d.severity in severities for d in own)}
    return replace(table.without(barred), diagnostics=diagnostics)
