"""A table and the column that is to be predicted; and notes on how each column was read."""

import difflib
from typing import Any

import numpy as np

from .._backend import dask
from .._data.columns import Kind, varies
from .._data.containers import named_columns, obs_column, obs_columns, read_annotated
from .._data.flags import Flag
from .._data.groups import find_groups
from .._data.labels import Labels
from .._data.options import as_entries, position_of, positions_of
from .._data.tables import (
    Table,
    Tables,
    announce,
    as_given,
    as_predictors,
    as_responses,
    named_classes,
    read_tables,
)
from .._data.warnings import listed

_READINGS = {
    Flag.READ_AS_REPEATS: (
        "ties read as repeated rows (see `groups=`; for codes, pass `categorical=True`)"
    ),
    Flag.READ_AS_CODES: (
        "values read as codes (see `categorical=True`; for repeated rows, pass `groups=`)"
    ),
    Flag.READ_AS_DESIGN: "a fast cycle read as a design (for a clock, pass whole numbers)",
    Flag.READ_AS_CYCLE: (
        "a pattern read as a fast cycle (for a design, use `xi_debiased(adaptive=False)`)"
    ),
}


def read_with_target(
    data: Any, target: Any, given: Any, groups: Any, categorical: Any, nominal: Any, layer: Any
) -> tuple[Tables, list[int | None]]:
    """The tables in their roles; and the columns of `data` that are the target, or are given."""
    (data,) = read_annotated(layer, data=data)
    tables, own, named = _read(data, target, given, groups)
    be, x, y, *_ = tables
    if x.n < 4:
        raise ValueError(f"`data` must have at least 4 rows; got {x.n}.")
    classes = named_classes(categorical, x, y, tables.given)
    x = as_predictors(be, x, categorical, classes[0])
    y = as_responses(be, y, nominal, {0} if own in classes[0] else classes[1])
    announce(y, refuse=True)
    if not y.traits[0].usable or not be.xp.any(varies(be, y.load([0]))):
        raise ValueError(
            f"`target` cannot be predicted: {y.title(0)} is constant, empty or identifiers."
        )
    classes[2] |= {number for number, i in enumerate(named) if i in classes[0]}
    known, left_out = as_given(tables, categorical, classes[2]), [*named, own]
    return tables._replace(x=x.without(left_out), y=y, given=known), left_out


def notes_on_classes(x: Table, i: int) -> list[str]:
    """For column `i`, if it holds any."""
    column = None if x.columns is None else x.columns[i]
    if column is not None and column.labels and column.kind is not Kind.NUMBER:
        return [f"{len(column.labels):,} classes"]
    return ["classes"] if x.traits[i].kind is Kind.UNORDERED else []


def notes_on_rows(flags: int) -> list[str]:
    """How an estimate with these `flags` read them."""
    return [fact for flag, fact in _READINGS.items() if flags & flag]


def _read(data: Any, target: Any, given: Any, groups: Any) -> tuple[Tables, int | None, list[int]]:
    """The tables, and where the first has the target and `given`, if it does."""
    data = data.compute() if dask.is_lazy(data) else data
    is_short = isinstance(given, list | tuple) and len(given) < np.shape(data)[0]
    are_names = given is not None and (is_short or np.isscalar(given))
    given_names = as_entries(given, _names_of(data)) if are_names else []
    is_also_given = np.isscalar(groups) and groups in given_names
    groups, (rest, _) = find_groups(groups, {"data": data, "target": target})
    data = data if is_also_given else rest
    names = _names_of(data)
    is_name = np.ndim(target) == 0 or (isinstance(target, tuple) and target in names)
    if is_name and target in given_names:
        raise ValueError(f"`given` must not hold the target, {target!r}.")

    in_obs = [name for name in obs_columns(data) if name not in names]
    if is_name and target in in_obs:
        target, is_name = obs_column(data, target), False
    own_names = [name for name in given_names if name not in in_obs]
    if are_names:
        of_obs = [name for name in given_names if name in in_obs]
        given = named_columns(data, [*own_names, *of_obs], "given") if of_obs else None
    tables = read_tables(data, None if is_name else target, given, groups, ("data", "target"))
    known = positions_of(own_names, tables.x.names, "given")
    if known and given is None:
        tables = tables._replace(given=tables.x.only(*known))
    if not tables.be.is_concrete(tables.x.load([0]).values):
        raise ValueError("The result is a frame of values. Call this function outside `jit`.")
    if not is_name:
        if tables.y.width != 1:
            raise ValueError(f"`target` must be one column; got {tables.y.width}.")
        return tables, None, known
    if names and names.count(target) != 1:
        words = {str(name).lower(): str(name) for name in names}
        close = [
            words[word] for word in difflib.get_close_matches(str(target).lower(), words) or words
        ]
        raise ValueError(
            f"`target` must name one column of `data`; {names.count(target)} are called "
            f"{target!r}. It has {listed(list(map(repr, close)))}."
        )
    own = names.index(target) if names else position_of(target, tables.x.width, "target")
    if own in known:
        raise ValueError(f"`given` must not hold the target, {target!r}.")
    return tables._replace(y=tables.x.only(own)), own, known


def _names_of(data: Any) -> list[Any]:
    labels = Labels.of(data)
    return [] if labels is None else list(labels.names)
