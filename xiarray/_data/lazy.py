"""Dask arrays and columns, read a chunk at a time on the workers."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._backend import Array, Backend, Chunk, DaskRows, backend_of, dask
from .arrays import read_labels
from .columns import Column, Kind, coded_like, incomplete_rows, missing_mask
from .frames import read_column
from .text import interpreted


def are_lazy_columns(x: Any, y: Any) -> bool:
    return all(dask.is_lazy(data) and data.ndim == 1 for data in (x, y))


def read_lazy(x: Any, y: Any) -> tuple[Any, Any, DaskRows | None]:
    """Short columns of the right type and library to stand for `x` and `y`, and their rows.

    Text that stands for numbers or dates has a label for each, so it comes back to be gathered.
    """
    lengths = [data.shape[0] if hasattr(data, "numblocks") else math.nan for data in (x, y)]
    if not math.isnan(sum(lengths)):
        if lengths[0] != lengths[1]:
            raise ValueError(
                f"`x` and `y` must be equally long; got {lengths[0]} and {lengths[1]}."
            )
        y = y.rechunk(x.chunks)
    blocks = dask.delayed_blocks(x), dask.delayed_blocks(y)
    if len(blocks[0]) != len(blocks[1]):
        raise ValueError(_unlike(len(blocks[0]), len(blocks[1]), "partitions"))
    models = _model(x, blocks[0], "x"), _model(y, blocks[1], "y")
    if any(model.is_text and interpreted(model).labels is None for model in models):
        return x, y, None
    read = functools.partial(_read_blocks, models)
    return *models, DaskRows(list(zip(*blocks, strict=True)), read)


def as_chunk(be: Backend, x: Array, y: Array, masks: Sequence[Array] = ()) -> Chunk:
    """From two columns, and any masks of their missing entries beyond NaN."""
    x, y = be.orderable(x)[None, :], be.orderable(y)[None, :]
    missing = incomplete_rows(be, (x, y), [mask[None, :] for mask in masks])
    if missing is None:
        return Chunk(x, y, None)
    return Chunk(be.xp.where(missing, 0, x), be.xp.where(missing, 0, y), ~missing)


def _model(data: Any, blocks: list[Any], name: str) -> Column:
    model = replace(read_column(data._meta, name), missing=None)
    if data.dtype.kind not in "biufmM":
        # Only the values can tell what text or objects hold.
        kinds = dask.computed(list(map(dask.delayed_task(functools.partial(_kind, name)), blocks)))
        model = _common_kind([kind for kind in kinds if kind is not None] or [model], name)
    be = backend_of({name: model.values})
    codes = be.arange(4)[0, :] % max(2, len(model.labels or ()))
    return replace(model, values=be.xp.astype(codes, model.values.dtype))


def _kind(name: str, block: Any) -> Column | None:
    column = read_column(block, name)
    if column.values.size == 0 or (column.missing is not None and np.all(column.missing)):
        return None
    return replace(column, values=column.values[:0], missing=None)


def _common_kind(kinds: list[Column], name: str) -> Column:
    first = kinds[0]
    facts = {(c.kind, c.origin, c.labels if c.kind is Kind.ORDERED else None) for c in kinds}
    if len(facts) > 1:
        raise TypeError(f"The chunks of `{name}` hold different kinds of values. Give it one type.")
    if first.kind is not Kind.UNORDERED:
        return first
    joined = read_labels([label for kind in kinds for label in kind.labels or ()])
    return replace(joined, title=first.title, is_text=first.is_text)


def _read_blocks(models: tuple[Column, Column], *blocks: Any) -> Chunk | None:
    be, (length, other) = backend_of({"x": models[0].values}), map(len, blocks)
    if length != other:
        raise ValueError(_unlike(length, other, "rows in one partition"))
    if length == 0:
        return None
    columns = [_like(*each) for each in zip(blocks, models, "xy", strict=True)]
    masks = [column.missing for column in columns if column.missing is not None]
    return as_chunk(be, columns[0].values, columns[1].values, masks)


def _like(block: Any, model: Column, name: str) -> Column:
    column = read_column(block, name)
    if column.missing is not None and np.all(column.missing):
        return replace(column, values=np.zeros(len(block), model.values.dtype))
    coded = coded_like(column, model, name)
    if coded.values.dtype == model.values.dtype:
        return coded
    missing = missing_mask(backend_of({name: coded.values}), coded.values, coded.missing)
    return replace(
        coded, values=coded.values.astype(model.values.dtype, copy=False), missing=missing
    )


def _unlike(first: int, second: int, what: str) -> str:
    return (
        f"`x` and `y` must be cut into like chunks; they have {first} and {second} {what}. "
        "Take both from one data frame, or as arrays of known lengths."
    )
