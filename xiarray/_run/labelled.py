"""Let a function of two arrays take frames, stored matrices and xarray, and label results."""

import functools
import inspect
import math
import sys
from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from .._data.columns import Column, Kind, stack_columns
from .._data.containers import (
    check_coordinates,
    is_named,
    is_store,
    named_only,
    observed_dims,
    parts_of,
    read_part,
    rows_first,
)
from .._data.frames import check_alignment, is_frame, read_column
from .._data.groups import find_groups
from .._data.labels import Labels
from .._data.options import check_flag, checked_axis
from .._data.pairs import read_variables
from .._data.warnings import public

Function = TypeVar("Function", bound=Callable[..., Any])


def takes_frames(function: Function, **own_axis: list[Any]) -> Function:
    """Mark a public function of `x` and `y`. A frame is a batch: each column is a sample.

    If it adds an axis to its results, `own_axis` has the name and the labels of that.
    """

    @functools.wraps(function)
    def by_column(x: Any, y: Any, **options: Any) -> Any:
        if options.get("groups") is not None:
            options["groups"], (x, y) = find_groups(options["groups"], {"x": x, "y": y})
        splits_x = is_frame(x) and options.get("feature_axis") is None
        if not (splits_x or is_frame(y)):
            if is_store(x) or is_store(y):
                return _part_by_part(function, x, y, options)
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

        def labelled(parts: Any, name: str) -> Any:
            for axis, entries in own_axis.items():
                return labels.matrix(np.array(parts), labels.names, entries, ("column", axis))
            return labels.vector(np.array(parts), name)

        return _joined(results, function, labelled)

    by_name = takes_names(**own_axis)(by_column)

    @functools.wraps(function)
    def unless_given(x: Any, y: Any, **options: Any) -> Any:
        # Beside `given`, a frame's columns count together, and there is no batch.
        return (by_name if options.get("given") is None else function)(x, y, **options)

    takes_given = "given" in inspect.signature(function).parameters
    return cast(Function, public(unless_given if takes_given else by_name))


def _joined(results: list[Any], function: Any, join: Callable[[Any, str], Any]) -> Any:
    if not isinstance(results[0], tuple):
        return join(results, function.__name__)
    return type(results[0])(*map(join, zip(*results, strict=True), results[0]._fields))  # type: ignore[attr-defined]


def _by_group(function: Callable[..., Any], x: Any, y: Any, options: dict[str, Any]) -> list[Any]:
    """One result for each column. Plain numeric columns of the same type form one batch."""
    ys = read_variables(y, "y", lenient=True)
    if options.get("feature_axis") is not None:
        return [function(x, column, **options) for column in ys]
    xs = read_variables(x, "x", lenient=True)
    width = max(len(xs), len(ys))
    if {len(xs), len(ys)} - {1, width}:
        raise ValueError(
            f"`x` has {len(xs)} columns and `y` has {len(ys)}; they are paired by position. "
            "Use `pairwise` for all pairs."
        )
    if not all(isinstance(column.values, np.ndarray) for column in (*xs, *ys)):
        raise TypeError("A data frame pairs with NumPy data only. Convert `x` or `y`.")

    def likeness(columns: list[Column], i: int) -> Any:
        """A column that messages may have to name goes alone."""
        if len(columns) == 1:
            return None
        column, propagates = columns[i], options.get("nan_policy", "propagate") == "propagate"
        has_gaps = propagates and (column.missing is not None or np.isnan(column.values).any())
        alone = column.kind is Kind.UNORDERED or column.diagnostics or has_gaps
        return i if alone else (column.kind, column.values.dtype)

    def side(columns: list[Column], group: list[int]) -> Column:
        if len(columns) == 1 < width:
            return columns[0]
        if len(group) > 1:
            return stack_columns([columns[i] for i in group], 1)
        return columns[group[0]].reshaped(lambda array: array[:, None])

    groups: dict[Any, list[int]] = defaultdict(list)
    for i in range(width):
        groups[likeness(xs, i), likeness(ys, i)].append(i)
    bandwidths = np.asarray(options.get("bandwidth"))
    if bandwidths.ndim and bandwidths.shape != (width,):
        raise ValueError(f"`bandwidth` needs {width} values, one a column; got {bandwidths.shape}.")

    results: list[Any] = [None] * width
    for group in groups.values():
        chosen = {"bandwidth": bandwidths[group]} if bandwidths.ndim else {}
        result = function(side(xs, group), side(ys, group), **{**options, **chosen})
        for slot, i in enumerate(group):
            is_tuple = isinstance(result, tuple)
            results[i] = type(result)(*(f[slot] for f in result)) if is_tuple else result[slot]
    return results


def _part_by_part(function: Callable[..., Any], x: Any, y: Any, options: dict[str, Any]) -> Any:
    """A matrix on disk is read a few samples at a time, if the other argument allows that."""
    store, axis = x if is_store(x) else y, options.get("axis", 0)
    is_plain = options.get("feature_axis") is None and np.ndim(options.get("bandwidth", 1)) == 0
    if not (is_plain and axis in (0, 1, -1, -2) and 0 not in store.shape):
        return function(x, y, **options)
    sides: list[Any] = [
        data if is_store(data) else read_column(data, n) for n, data in (("x", x), ("y", y))
    ]
    if any(s.shape != store.shape if is_store(s) else s.values.ndim != 1 for s in sides):
        return function(*sides, **options)
    across = 1 - axis % 2
    results = [
        function(*(read_part(s, across, part) if is_store(s) else s for s in sides), **options)
        for part in parts_of(store, across)
    ]
    along = across if options.get("keepdims") else 0
    return _joined(results, function, lambda parts, _: np.concatenate(parts, axis=along))


# xarray's arrays are paired by the names of their axes.


def takes_names(**own_dims: Any) -> Callable[[Function], Function]:
    """The function never sees `dim`. It adds the axes `own_dims`, each with any coordinates."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def by_name(x: Any, y: Any, **options: Any) -> Any:
            dim = options.pop("dim", None)
            if dim is None and not (is_named(x) or is_named(y)):
                return function(x, y, **options)
            return _by_name(function, {"x": x, "y": y}, dim, options, own_dims)

        return cast(Function, by_name)

    return decorate


def _by_name(
    function: Any, given: dict[str, Any], dim: Any, options: dict[str, Any], own_dims: Any
) -> Any:
    named = named_only(given, dim)
    if any(map(is_frame, given.values())):
        return function(*rows_first(given, dim), **options)
    if dim is not None and options.get("axis", 0) != 0:
        raise ValueError("`dim` and `axis` both say where the observations lie. Pass only one.")
    dims, features = {name: list(data.dims) for name, data in named.items()}, []
    if "x" in named and (feature := options.get("feature_axis")) is not None:
        own = dims["x"]
        is_name = feature in own
        features = [
            own.pop(
                own.index(feature) if is_name else checked_axis("feature_axis", feature, len(own))
            )
        ]
    observed = observed_dims(list(dims.values()), dim, options)
    plain = [name for name, data in given.items() if name not in named and np.ndim(data) != 1]
    if plain or not observed or not all(set(observed) <= set(own) for own in dims.values()):
        if dim is not None:
            raise TypeError("With `dim`, an argument that is no DataArray must be one column.")
        return function(**given, **options)  # With no names in common, positions decide.

    check_coordinates(named)
    batch = list(dict.fromkeys(d for own in dims.values() for d in own if d not in observed))

    def laid_out(name: str) -> Any:
        if name not in named:
            return given[name]
        last = features if name == "x" else []
        values = named[name].variable.set_dims([*batch, *observed, *last]).data
        start, stop = len(batch), len(batch) + len(observed)
        length = math.prod(values.shape[start:stop])
        return (
            values
            if stop - start == 1
            else values.reshape((*values.shape[:start], length, *values.shape[stop:]))
        )

    keepdims = check_flag("keepdims", options.pop("keepdims", False))
    options |= {"axis": -1} | ({"feature_axis": -1} if features else {})
    if is_named(options.get("bandwidth")):
        options["bandwidth"] = options["bandwidth"].variable.set_dims([*batch, *features]).data
    result = function(laid_out("x"), laid_out("y"), **options)
    if dim is None and not (batch or own_dims or keepdims):
        return result

    coords = {
        name: coordinate.variable
        for data in reversed(named.values())
        for name, coordinate in data.coords.items()
        if set(coordinate.dims) <= set(batch)
    } | {name: values for name, values in own_dims.items() if values is not None}
    order = list(dict.fromkeys(d for own in dims.values() for d in own))

    def labelled(values: Any, name: str) -> Any:
        values = np.asarray(values) if isinstance(values, np.generic) else values
        array = sys.modules["xarray"].DataArray(values, coords, [*batch, *own_dims], name)
        return array.expand_dims(observed).transpose(*order) if keepdims else array

    if isinstance(result, tuple):
        return type(result)(*map(labelled, result, result._fields))  # type: ignore[attr-defined]
    return labelled(result, function.__name__)
