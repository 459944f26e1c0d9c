"""A table's columns as predictors or as responses."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._backend import Backend
from .._inputs import roles
from .._inputs.columns import Column, Diagnostic, Kind, Severity, varies
from .._inputs.options import as_entries, check_flag, position_of
from .sources import Tables, with_columns
from .table import Table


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
        columns = [roles.as_predictor(c, True if i in classes else flag) for i, c in each]
        return _with_diagnostics(
            with_columns(be, table, columns), _diagnostics(columns), Severity.NO_CELLS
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
        return roles.as_response(column, flag)

    columns = [response(*each) for each in enumerate(table.columns)]
    table = with_columns(be, table, columns)
    return _with_diagnostics(table, _diagnostics(columns), Severity.NO_CELLS, Severity.NO_RESPONSE)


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
        lone = roles.are_identifiers(column.values, column.missing) if be.warns else None
        for number, position in enumerate(block):
            kind = Kind.UNORDERED if unordered[number] else Kind.ORDERED
            traits[position] = traits[position]._replace(kind=kind)
            if nominal is False and unordered[number]:
                diagnostics[position] = [roles.NO_ORDER]
            elif lone is not None and lone[number]:
                diagnostics[position] = [roles.IDENTIFIERS]
    return _with_diagnostics(
        replace(table, traits=traits), diagnostics, Severity.NO_CELLS, Severity.NO_RESPONSE
    )


def _diagnostics(columns: list[Column]) -> dict[int, Any]:
    return {
        position: column.diagnostics
        for position, column in enumerate(columns)
        if column.diagnostics
    }


def _with_diagnostics(
    table: Table, diagnostics: dict[int, list[Diagnostic]], *severities: Severity
) -> Table:
    barred = {i for i, own in diagnostics.items() if any(d.severity in severities for d in own)}
    return replace(table.without(barred), diagnostics=diagnostics)
