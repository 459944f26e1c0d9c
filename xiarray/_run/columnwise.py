"""Let a function of two arrays take data frames, column by column, and label its results."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from .._inputs.columns import stack_columns
from .._inputs.frames import Labels, check_alignment, is_frame
from .._inputs.notices import public
from .._inputs.pairs import read_variables

Function = TypeVar("Function", bound=Callable[..., Any])


def takes_frames(function: Function) -> Function:
    """Mark a public function of `x` and `y`. A frame is a batch: each column is a sample."""

    @functools.wraps(function)
    def by_column(x: Any, y: Any, **options: Any) -> Any:
        splits_x = is_frame(x) and options.get("feature_axis") is None
        if not (splits_x or is_frame(y)):
            return function(x, y, **options)
        if options.get("axis", 0) not in (0, -2) or options.get("keepdims", False):
            raise ValueError(
                "The rows of a data frame are its observations, so `axis` must be 0 and "
                "`keepdims` False. Call its `to_numpy` method for anything else."
            )
        check_alignment({"x": x, "y": y})
        labels = cast(
            Labels, Labels.of(x if splits_x and (x.shape[1] > 1 or not is_frame(y)) else y)
        )
        results = _by_group(function, x, y, {**options, "axis": 0})
        if len(labels.names) != len(results):
            raise ValueError("A frame of one column cannot label a wider array; pass that column.")
        if not isinstance(results[0], tuple):
            return labels.vector(np.array(results), function.__name__)
        fields = zip(results[0]._fields, zip(*results, strict=True), strict=True)  # type: ignore[attr-defined]
        return type(results[0])(*(labels.vector(np.array(v), title) for title, v in fields))

    return cast(Function, public(by_column))


def _by_group(function: Callable[..., Any], x: Any, y: Any, options: dict[str, Any]) -> list[Any]:
    """One result for each column. Columns of the same kind and type form one batch."""
    ys = read_variables(y, "y")
    if options.get("feature_axis") is not None:
        return [function(x, column, **options) for column in ys]
    xs = read_variables(x, "x")
    width = max(len(xs), len(ys))
    if {len(xs), len(ys)} - {1, width}:
        raise ValueError(
            f"`x` has {len(xs)} columns and `y` has {len(ys)}; they are paired by position. "
            "Use `pairwise` for all pairs."
        )
    if not all(isinstance(column.values, np.ndarray) for column in (*xs, *ys)):
        raise TypeError("A data frame pairs with NumPy data only. Convert `x` or `y`.")
    groups: dict[Any, list[int]] = defaultdict(list)
    for i in range(width):
        pair = xs[i % len(xs)], ys[i % len(ys)]
        groups[tuple((column.kind, column.values.dtype) for column in pair)].append(i)

    bandwidths = np.asarray(options.get("bandwidth"))
    if bandwidths.ndim and bandwidths.shape != (width,):
        raise ValueError(f"`bandwidth` needs {width} values, one a column; got {bandwidths.shape}.")
    results: list[Any] = [None] * width
    for group in groups.values():
        sides = [
            c[0] if len(c) == 1 < width else stack_columns([c[i] for i in group], 1)
            for c in (xs, ys)
        ]
        chosen = {"bandwidth": bandwidths[group]} if bandwidths.ndim else {}
        result = function(*sides, **{**options, **chosen})
        for slot, i in enumerate(group):
            is_tuple = isinstance(result, tuple)
            results[i] = type(result)(*(f[slot] for f in result)) if is_tuple else result[slot]
    return results
