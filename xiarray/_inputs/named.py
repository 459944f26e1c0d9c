"""xarray's arrays, whose axes are paired by name."""

import sys
from collections.abc import Mapping
from typing import Any

from .options import checked_axis
from .warnings import InputWarning, warn


def is_named(data: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(data, xarray.DataArray)


def refuse_dataset(data: Any, name: str) -> None:
    xarray = sys.modules.get("xarray")
    if xarray is not None and isinstance(data, xarray.Dataset):
        example = next(iter(data.data_vars), "name")
        raise TypeError(
            f"`{name}` is a Dataset. Pick one of its variables, as `{name}[{example!r}]`, or stack "
            "them with `to_dataarray()`."
        )


def named_only(arguments: Mapping[str, Any], dim: Any) -> dict[str, Any]:
    """The arguments that have names for their axes. Each must have those of `dim`."""
    for name, data in arguments.items():
        refuse_dataset(data, name)
    named = {name: data for name, data in arguments.items() if is_named(data)}
    if dim is not None and not named:
        raise TypeError(f"`dim={dim!r}` needs xarray input. For other arrays, use `axis`.")
    for name, data in named.items():
        if dim is not None and not set(_as_dimensions(dim)) <= set(data.dims):
            raise ValueError(f"`dim` must be among those of `{name}`, {data.dims}; got {dim!r}.")
    return named


def _as_dimensions(dim: Any) -> list[Any]:
    return list(dim) if isinstance(dim, list | tuple) else [dim]


def observed_dims(dims: list[list[Any]], dim: Any, options: Mapping[str, Any]) -> list[Any]:
    """Those of `dim`, or the one at the option `axis`; with neither, that of a single column."""
    if dim is not None:
        return _as_dimensions(dim)
    fewest, most = min(dims, key=len), max(dims, key=len)
    if "axis" not in options and len(fewest) == 1:
        return fewest
    axis = options.get("axis", 0)
    return most if axis is None or not most else [most[checked_axis("axis", axis, len(most))]]


def check_coordinates(named: Mapping[str, Any]) -> None:
    seen: dict[Any, tuple[str, Any]] = {}
    for name, data in named.items():
        for dim in set(data.dims).intersection(data.indexes):
            other, index = seen.setdefault(dim, (name, data.indexes[dim]))
            if len(index) == data.sizes[dim] and not index.equals(data.indexes[dim]):
                warn(
                    f"`{other}` and `{name}` have different coordinates along {dim!r}; they are "
                    "paired by position. Call `xarray.align` first to pair them by label.",
                    InputWarning,
                )


def rows_first(arguments: Mapping[str, Any], dim: Any = None) -> list[Any]:
    """For columns and tables. By default the rows lie along the dimension of a single column."""
    named = named_only(arguments, dim)
    check_coordinates(named)
    if dim is None and named:
        dim = next(iter(min(named.values(), key=lambda data: data.ndim).dims), None)
    return [
        data.transpose(dim, ...) if name in named and dim in data.dims else data
        for name, data in arguments.items()
    ]
