"""An argument with several coordinates, as columns or as vectors."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from .._backend import Array, backend_of
from .columns import Column, Kind, stack_columns
from .frames import frame_columns, is_frame, read_column
from .options import checked_axis

# From so many numeric coordinates on, a matrix product gives their distances sooner than a loop.
_LEAST_VECTOR = 4


def read_features(
    data: Any, name: str, feature_axis: int | None, vectors: bool = False
) -> list[Column]:
    """The coordinates of a predictor, each a column. With `vectors`, many may share one."""
    if feature_axis is None:
        return [read_column(data, name)]
    if is_frame(data):
        if checked_axis("feature_axis", feature_axis, 2) != 1:
            raise ValueError(f"`feature_axis` must be 1 for a data frame; got {feature_axis}.")
        return read_variables(data, name, vectors=vectors)
    column = read_column(data, name)
    shape = tuple(column.values.shape)
    axis = checked_axis("feature_axis", feature_axis, len(shape))
    if len(shape) < 2 or shape[axis] == 0:
        raise ValueError(
            f"With `feature_axis`, `{name}` needs an axis of rows and at least one coordinate; "
            f"got shape {shape}."
        )
    if vectors and shape[axis] >= _LEAST_VECTOR and _is_plain(column):
        xp = backend_of({name: column.values}).xp
        return [replace(column, values=xp.moveaxis(column.values, axis, 0), is_vector=True)]
    picks = [(*[slice(None)] * axis, i, ...) for i in range(shape[axis])]
    if column.is_text and not isinstance(data, Column):  # Each may hold something else.
        objects: Array = np.ma.asanyarray(data, dtype=object)
        columns = [read_column(objects[pick], f"{name}[{i}]") for i, pick in enumerate(picks)]
        return [
            replace(each, from_list=column.from_list, title=f"Column {i} of `{name}`")
            for i, each in enumerate(columns)
        ]
    return [column.reshaped(lambda array, pick=pick: array[pick]) for pick in picks]  # type: ignore[misc]


def read_variables(
    data: Any, name: str, lenient: bool = False, vectors: bool = False
) -> list[Column]:
    """The columns of an argument of shape (n,) or (n, p), or of a frame."""
    if is_frame(data):
        columns = frame_columns(data, name, lenient)
        return _joined(columns) if vectors else columns
    column = read_column(data, name)
    if column.values.ndim not in (1, 2):
        raise ValueError(
            f"`{name}` must have shape (n,) or (n, p); got {tuple(column.values.shape)}. "
            "Use `jax.vmap` or a loop for batches."
        )
    if column.values.ndim == 1:
        return [column]
    return read_features(data if column.is_text else column, name, 1, vectors)


def _is_plain(column: Column) -> bool:
    """Whether it is numbers, and nothing but its values need be known."""
    has_more = column.diagnostics or column.time_unit or column.missing is not None
    return column.kind is Kind.NUMBER and not has_more


def _joined(columns: list[Column]) -> list[Column]:
    """A frame's columns, with each long stretch of plain numbers of one type as a vector."""

    def likeness(column: Column) -> str | None:
        # A column with NaN stays alone, so that a warning can name it.
        is_plain = _is_plain(column) and not np.isnan(column.values).any()
        return column.values.dtype.name if is_plain else None

    joined = []
    for dtype, group in itertools.groupby(columns, likeness):
        stretch = list(group)
        is_long = dtype is not None and len(stretch) >= _LEAST_VECTOR
        joined += [replace(stack_columns(stretch, 0), is_vector=True)] if is_long else stretch
    return joined
