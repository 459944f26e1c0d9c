"""From the user's arguments to columns that have their samples on the last axis."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backend import Array, Backend, DType, Rows, backend_of, host_backend
from .columns import Column, Kind, missing_mask
from .frames import check_alignment, frame_columns, is_frame, read_column
from .lazy import are_lazy_columns, read_lazy
from .options import check_choice, check_flag, check_integer

NAN_POLICIES = ("propagate", "omit", "raise")


@dataclass(frozen=True)
class Pair:
    """Checked input. Every column broadcasts to (*batch, n), and has that many axes."""

    backend: Backend
    predictors: tuple[Column, ...]
    response: Column
    batch: tuple[int, ...]
    result_shape: tuple[int, ...]
    dtype: DType
    nan_policy: str
    is_vector: bool = False
    repeats: int = 1  # How many times each sample will be evaluated.
    lazy: Rows | None = None  # The true rows, if the columns only stand for them.

    @property
    def omit(self) -> bool:
        return self.nan_policy == "omit"

    @property
    def n(self) -> int:
        return int(self.response.values.shape[-1])

    @property
    def classes(self) -> tuple[bool, ...]:
        return tuple(column.kind is not Kind.NUMBER for column in self.predictors)


def read_pair(
    x: Any,
    y: Any,
    *,
    axis: int | None = 0,
    feature_axis: int | None = None,
    categorical: bool | None = None,
    nan_policy: str = "propagate",
    keepdims: bool = False,
    in_chunks: bool = False,
) -> Pair:
    """`in_chunks` says that the caller has a way for Dask columns. Else they are computed."""
    is_usual = feature_axis is categorical is None and keepdims is False and type(axis) is int
    if is_usual and axis in (0, -1) and nan_policy == "propagate" and _are_plain(x, y):
        return Pair(host_backend(), (Column(x),), Column(y), (), (), np.float64, nan_policy)
    lazy = None
    if in_chunks and feature_axis is None and are_lazy_columns(x, y):
        x, y, lazy = read_lazy(x, y)
    check_alignment({"x": x, "y": y})
    if is_frame(y) or (is_frame(x) and feature_axis is None):
        raise TypeError(
            f"`{'y' if is_frame(y) else 'x'}` is a data frame. Pass one column, or pass the frame "
            "as `x` with `feature_axis=1`."
        )
    predictors = read_features(x, "x", feature_axis)
    arguments = {"x": [_retyped(c, categorical) for c in predictors], "y": [read_column(y, "y")]}
    pair = assemble(arguments, axis=axis, nan_policy=nan_policy, keepdims=keepdims)
    return replace(pair, is_vector=feature_axis is not None, lazy=lazy)


def read_pair_and_options(
    x: Any,
    y: Any,
    options: Mapping[str, Any],
    *,
    axis: int | None,
    nan_policy: str,
    in_chunks: bool = False,
) -> tuple[Pair, dict[str, Any]]:
    """`read_pair` with its share of `options`; and the rest of them."""
    rest = dict(options)
    own = {k: rest.pop(k) for k in ("categorical", "feature_axis", "keepdims") if k in rest}
    return read_pair(x, y, axis=axis, nan_policy=nan_policy, in_chunks=in_chunks, **own), rest


def read_features(data: Any, name: str, feature_axis: int | None) -> list[Column]:
    """The coordinates of a predictor, each a column."""
    if feature_axis is None:
        return [read_column(data, name)]
    if is_frame(data):
        if _checked_axis("feature_axis", feature_axis, 2) != 1:
            raise ValueError(f"`feature_axis` must be 1 for a data frame; got {feature_axis}.")
        return frame_columns(data, name)
    column = read_column(data, name)
    shape = tuple(column.values.shape)
    axis = _checked_axis("feature_axis", feature_axis, len(shape))
    if len(shape) < 2 or shape[axis] == 0:
        raise ValueError(
            f"With `feature_axis`, `{name}` needs an axis of rows and at least one coordinate; "
            f"got shape {shape}."
        )
    picks = [(*[slice(None)] * axis, i, ...) for i in range(shape[axis])]
    return [column.reshaped(lambda array, pick=pick: array[pick]) for pick in picks]  # type: ignore[misc]


def read_variables(data: Any, name: str) -> list[Column]:
    """The columns of an argument of shape (n,) or (n, p), or of a frame."""
    if is_frame(data):
        return frame_columns(data, name)
    column = read_column(data, name)
    if column.values.ndim not in (1, 2):
        raise ValueError(
            f"`{name}` must have shape (n,) or (n, p); got {tuple(column.values.shape)}. "
            "Use `jax.vmap` or a loop for batches."
        )
    return read_features(column, name, 1 if column.values.ndim == 2 else None)


def assemble(
    arguments: Mapping[str, Sequence[Column]],
    *,
    axis: int | None = 0,
    nan_policy: str,
    keepdims: bool = False,
) -> Pair:
    """Join named columns in a `Pair`. The last of them all is the response."""
    check_choice("nan_policy", nan_policy, NAN_POLICIES)
    names = [name for name, group in arguments.items() for _ in group]
    columns = [column for group in arguments.values() for column in group]
    named = list(zip(names, columns, strict=True))
    backend = backend_of({name: c.values for name, c in named if not c.from_list})
    xp = backend.xp
    for name, column in named:
        if column.values.ndim == 0:
            raise ValueError(f"`{name}` must hold at least 2 observations; got a single value.")

    def shapes() -> str:
        return ", ".join(f"`{k}` {tuple(g[0].values.shape)}" for k, g in arguments.items() if g)

    ndim = max(column.values.ndim for column in columns)
    position = None if axis is None else _checked_axis("axis", axis, ndim)
    columns = [
        column.moved_to(backend, name).reshaped(lambda a: _rows_last(xp, a, position, ndim))
        for name, column in named
    ]
    lengths = {column.values.shape[-1] for column in columns}
    if len(lengths) > 1:
        raise ValueError(f"The lengths along `axis={axis}` must be equal; got shapes {shapes()}.")
    if min(lengths) < 2:
        raise ValueError(f"At least 2 observations are needed on `axis={axis}`; got {shapes()}.")
    try:
        batch = np.broadcast_shapes(*(tuple(column.values.shape[:-1]) for column in columns))
    except ValueError:
        raise ValueError(f"The shapes must broadcast; got {shapes()}.") from None

    for name, column in zip(names, columns, strict=True):
        if nan_policy == "raise":
            refuse_missing(backend, column, name)
        if name == "y" and not has_order(backend, column):
            raise TypeError(
                "`y` has more than two labels, and they have no order. Order them (as an ordered "
                "categorical, or as numbers), or swap the arguments."
            )
    result_shape = batch
    if check_flag("keepdims", keepdims):
        result_shape = (
            (1,) * ndim if position is None else (*batch[:position], 1, *batch[position:])
        )
    dtype = result_dtype(backend, columns)
    return Pair(backend, tuple(columns[:-1]), columns[-1], batch, result_shape, dtype, nan_policy)


def result_dtype(backend: Backend, columns: Sequence[Column]) -> DType:
    """float32 if every float array is that narrow, else the backend's widest float."""
    xp = backend.xp
    floats = [c.values for c in columns if not c.from_list and backend.is_float(c.values)]
    widths = [xp.finfo(values.dtype).bits for values in floats]
    return xp.float32 if widths and max(widths) <= 32 else backend.real


def refuse_missing(backend: Backend, column: Column, name: str) -> None:
    mask = missing_mask(backend, column.values, column.missing)
    if mask is None:
        return
    if not backend.is_concrete(mask):
        raise ValueError(
            f"`nan_policy='raise'` must look at the values of `{name}`, which do not exist while "
            "a function is traced (as under `jit`). Use 'propagate' or 'omit'."
        )
    if bool(backend.xp.any(mask)):
        raise missing_values_error(f"`{name}`")


def missing_values_error(where: str) -> ValueError:
    return ValueError(
        f"{where} has missing values, and `nan_policy='raise'`. Use 'omit' to drop those rows."
    )


def has_order(backend: Backend, column: Column) -> bool:
    """Whether each sample can be a response: two labels have an order, but three have none."""
    if column.kind is not Kind.UNORDERED or len(column.labels or ()) in (1, 2):
        return True
    xp, codes = backend.xp, column.values
    if math.prod(codes.shape) == 0:
        return True
    present = xp.ones_like(codes, dtype=xp.bool) if column.missing is None else ~column.missing
    low = xp.min(xp.where(present, codes, xp.max(codes)), axis=-1, keepdims=True)
    high = xp.max(xp.where(present, codes, 0), axis=-1, keepdims=True)
    return not bool(xp.any(present & (codes > low) & (codes < high)))


def _are_plain(x: Any, y: Any) -> bool:
    """Whether they are the commonest input, for which reading would be a third of a small call."""
    if not (type(x) is type(y) is np.ndarray and x.dtype == y.dtype == np.float64):
        return False
    return x.shape == y.shape == (x.size,) and x.size > 1


def _retyped(column: Column, categorical: bool | None) -> Column:
    if categorical is None:
        return column
    if check_flag("categorical", categorical):
        return replace(column, kind=Kind.UNORDERED)
    if column.kind is Kind.UNORDERED:
        raise TypeError(
            "`x` holds labels with no order, so `categorical=False` cannot take them as numbers. "
            "Leave `categorical` out, or convert `x`."
        )
    return replace(column, kind=Kind.NUMBER)


def _checked_axis(name: str, axis: Any, ndim: int) -> int:
    if not -ndim <= check_integer(name, axis) < ndim:
        raise ValueError(f"`{name}` must be from {-ndim} to {ndim - 1} for this input; got {axis}.")
    return int(axis) % ndim


def _rows_last(xp: Any, array: Array, position: int | None, ndim: int) -> Array:
    if position is None:
        return xp.reshape(array, (-1,))
    is_one_sample = array.ndim == 1
    if array.ndim < ndim:
        array = array[(*[None] * (ndim - array.ndim), ...)]
    return array if is_one_sample or position == ndim - 1 else xp.moveaxis(array, position, -1)
