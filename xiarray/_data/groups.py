"""The argument `groups`: one label for each row, or the name of a column that has them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._backend import backend_of, dask, host_backend
from .columns import Column, Kind, present, varies
from .containers import is_annotated, obs_column, obs_columns
from .frames import check_alignment, is_frame, read_column, unwrapped
from .pairs import Pair, refuse_missing
from .roles import warn_if_missing
from .text import lookalikes


def find_groups(groups: Any, arguments: Mapping[str, Any]) -> tuple[Column | None, list[Any]]:
    """`groups` as a column; and the other `arguments`, without a column that it names."""
    others = list(arguments.values())
    if groups is None or (isinstance(groups, Column) and groups.has_role):
        return groups, others
    if np.isscalar(groups):
        split = [_split_off(data, groups) for data in others]
        found, others = [own for own, _ in split if own is not None], [rest for _, rest in split]
        if not found:
            raise ValueError(
                f"`groups` must have one label for each row, or name a column of a table; got "
                f"{groups!r}, which none has. Pass the labels themselves."
            )
        groups = found[0]
    check_alignment({**arguments, "groups": groups})
    return _read_groups(groups), others


def with_groups(pair: Pair, groups: Any) -> Pair:
    """`pair`, with the rows of all its samples in these groups, if any."""
    column, be = find_groups(groups, {})[0], pair.backend
    if column is None:
        return pair
    if column.values.shape[-1] != pair.n:
        raise ValueError(
            f"`groups` must have one label for each of the {pair.n} rows; got "
            f"{column.values.shape[-1]}."
        )
    if pair.nan_policy == "propagate":
        warn_if_missing(column)
    column = column.moved_to(be, "groups")
    backend_of({"y": pair.response.values, "groups": column.values})  # Refuses another library.
    if pair.nan_policy == "raise":
        refuse_missing(be, column, "groups")
    return pair.in_groups(column)


def _split_off(data: Any, name: Any) -> tuple[Any, Any]:
    """The column or index level of this name, or `None`; and the table without such a column."""
    if is_annotated(data):
        return obs_column(data, name) if name in obs_columns(data) else None, data
    if hasattr(native := unwrapped(data), "iloc"):
        if name in getattr(native, "columns", ()):
            return native[name], native.drop(columns=name)
        if not dask.is_lazy(native) and name in native.index.names:
            return native.index.get_level_values(name), data
    elif is_frame(data) and name in (frame := nw.from_native(native)).columns:
        return frame[name].to_native(), frame.drop(name).to_native()
    return None, data


def _read_groups(data: Any) -> Column:
    """Labels on the host become codes, which join the arrays of any library."""
    if isinstance(data, list | tuple) and data and isinstance(data[0], tuple):
        data = np.fromiter(data, object, len(data))  # Each tuple is one label.
    column = None if is_frame(data) else read_column(data, "groups")
    if column is None or column.values.ndim != 1:
        raise ValueError(
            f"`groups` must be one column, with a label for each row; got shape {np.shape(data)}. "
            "Join several columns into one label."
        )
    for diagnostic in lookalikes(replace(column, is_text=False)):
        diagnostic.announce(column.title or "`groups`", refuse=False)
    be = backend_of({"groups": column.values})
    if column.values.shape[0] and be.is_concrete(column.values) and not varies(be, column)[0]:
        raise ValueError(
            "`groups` must hold at least 2 labels, since groups are what is compared. If the rows "
            "are independent, leave it out; if they are one series, use `serial_test` without it."
        )
    if not isinstance(column.values, np.ndarray):
        return replace(column, has_role=True)
    codes, known = column.values, present(host_backend(), column)
    if not (codes.dtype.kind == "i" and codes.size and 0 <= codes.min() <= codes.max() < 2**31):
        codes = np.unique(codes, return_inverse=True)[1]
    missing = None if known.all() else ~known
    return Column(codes, Kind.UNORDERED, missing, from_list=True, title=column.title, has_role=True)
