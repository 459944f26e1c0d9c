"""An AnnData as a table: one of its layers, and its columns by name."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from .stores import in_memory
from .warnings import listed


def is_annotated(data: Any) -> bool:
    anndata = sys.modules.get("anndata")
    return anndata is not None and isinstance(data, anndata.AnnData | anndata.Raw)


def read_annotated(layer: str | None, **arguments: Any) -> list[Any]:
    """The arguments, with each AnnData's `layer` as its matrix, and its columns for their names."""
    found = {n: _with_layer(d, layer) if is_annotated(d) else d for n, d in arguments.items()}
    tables = list(filter(is_annotated, found.values()))
    if not tables and layer is not None:
        raise TypeError(f"`layer={layer!r}` needs an AnnData. For other tables, leave it out.")
    for argument, data in found.items() if tables else ():
        # A list with an entry for each row is a column of labels.
        is_short = isinstance(data, list | tuple) and 0 < len(data) < tables[0].shape[0]
        if isinstance(data, str):
            found[argument] = named_columns(tables[0], [data], argument)[data]
        elif is_short and all(isinstance(name, str) for name in data):
            found[argument] = named_columns(tables[0], data, argument)
    return list(found.values())


def obs_columns(data: Any) -> list[Any]:
    """The names of the columns of `obs`. Other tables have none."""
    return list(data.obs.columns) if is_annotated(data) and hasattr(data, "obs") else []


def obs_column(data: Any, name: Any) -> Any:
    return in_memory(data.obs[[name]])[name]


def named_columns(data: Any, names: Sequence[Any], argument: str) -> Any:
    """A frame of variables and of columns of `obs`. A name that both have is the variable's."""
    variables, in_obs = list(data.var_names), obs_columns(data)

    def column(name: Any) -> Any:
        if variables.count(name) == 1:
            return _dense(data.X[:, [variables.index(name)]])[:, 0]
        if name in in_obs:
            return obs_column(data, name).array
        raise ValueError(
            f"`{argument}` must name one variable of the AnnData, or a column of its `obs`; got "
            f"{name!r}. Those are {listed(list(map(repr, in_obs))) or 'none'}."
        )

    return sys.modules["pandas"].DataFrame({name: column(name) for name in names}, data.obs_names)


def as_frame(data: Any) -> Any:
    """All the variables, as a dense frame."""
    return sys.modules["pandas"].DataFrame(_dense(data.X), data.obs_names, data.var_names)


def _dense(matrix: Any) -> Any:
    matrix = in_memory(matrix)
    return matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)


def _with_layer(data: Any, layer: str | None) -> Any:
    """A new AnnData that shares the layer's values."""
    layers = [name for name in getattr(data, "layers", ()) if name is not None]
    if layer is None and data.X is not None:
        return data
    if layer not in layers:
        raise ValueError(
            f"`layer` must name a layer of the AnnData, or be None for its `X`; {layer!r} has no "
            f"values. Its layers are {listed(list(map(repr, layers))) or 'none'}."
        )
    variables = sys.modules["pandas"].DataFrame(index=data.var_names)
    return sys.modules["anndata"].AnnData(data.layers[layer], in_memory(data.obs), variables)
