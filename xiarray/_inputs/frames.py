"""Read pandas and Polars objects, and put their labels back on results."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._backend import Array, dask, host_backend
from .columns import Column, read_array, read_host, read_labels
from .notices import notice


def is_frame(data: Any) -> bool:
    if isinstance(data, np.ndarray | list | Column):
        return False
    if nw.dependencies.is_polars_lazyframe(data):
        raise TypeError("A lazy frame holds no rows yet. Call its `collect` method first.")
    return nw.dependencies.is_pandas_dataframe(data) or nw.dependencies.is_polars_dataframe(data)


def read_column(data: Any, name: str) -> Column:
    """Any one argument that is not a frame."""
    if isinstance(data, Column):
        return data
    if isinstance(data, np.ndarray):
        return read_array(data, name)
    if dask.is_lazy(data):
        return read_column(_gathered(data, name), name)
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(data, pandas.Index | pandas.api.extensions.ExtensionArray):
        data = pandas.Series(data)
    if nw.dependencies.is_pandas_series(data) or nw.dependencies.is_polars_series(data):
        return _read_series(nw.from_native(data, series_only=True), name)
    return read_array(data, name)


def _gathered(data: Any, name: str) -> Any:
    """A Dask collection in memory, for work that needs a sort of all its rows."""
    budget = host_backend().settings.memory
    if hasattr(data, "numblocks") and data.nbytes > budget:
        message = (
            f"`{name}` is a Dask array of {data.nbytes:.1e} bytes, and this call gathers it in one "
            "place, to sort it. Two Dask columns stay in their chunks in `independence_test`, and "
            "with `method='binned'` in `xi_plus` and `xi_debiased`."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)  # At once: memory may run out.
    return data.compute()


def _read_series(series: Any, name: str) -> Column:
    dtype = series.dtype
    if dtype.is_float() or dtype in (nw.Datetime, nw.Duration, nw.Date):
        return read_host(series.to_numpy(), name)
    missing = np.asarray(series.is_null().to_numpy(), dtype=bool)
    present = series.drop_nulls() if missing.any() else series
    if dtype in (nw.Enum, nw.Categorical):
        column = read_labels(
            present.to_list(), name, dtype.categories if dtype == nw.Enum else None
        )
    elif dtype == nw.Boolean or (dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128)):
        column = read_host(present.to_numpy(), name)
    else:
        column = read_host(np.fromiter(present.to_list(), object, len(present)), name)
    if not missing.any():
        return column
    values = np.zeros(missing.shape, dtype=column.values.dtype)
    values[~missing] = column.values
    if column.missing is not None:
        missing = missing.copy()
        missing[~missing] = column.missing
    return replace(column, values=values, missing=missing)


def frame_columns(frame: Any, name: str) -> list[Column]:
    # By position, since pandas allows one name twice.
    by_position = hasattr(frame, "iloc")
    columns = [series for _, series in frame.items()] if by_position else frame.get_columns()
    if not columns:
        raise ValueError(f"`{name}` has no columns; it needs at least one.")
    return [read_column(series, f"{name}[{series.name!r}]") for series in columns]


def check_alignment(arguments: Mapping[str, Any]) -> None:
    indexed = [(name, data.index) for name, data in arguments.items() if _has_index(data)]
    for name, index in indexed[1:]:
        if len(index) == len(indexed[0][1]) and not index.equals(indexed[0][1]):
            notice(
                f"`{indexed[0][0]}` and `{name}` have different indexes; their rows are paired by "
                "position. Call `align` first to pair them by label."
            )


def _has_index(data: Any) -> bool:
    return hasattr(data, "iloc") and not dask.is_lazy(data)


@dataclass(frozen=True)
class Labels:
    """The column names of a frame, and the library to give results in."""

    library: Any
    names: Any

    @classmethod
    def of(cls, data: Any) -> Labels | None:
        """The labels of a frame or of a column of one, else `None`."""
        if nw.dependencies.is_pandas_series(data) or nw.dependencies.is_polars_series(data):
            data = data.to_frame()
        if not is_frame(data):
            return None
        return cls(sys.modules["pandas" if hasattr(data, "iloc") else "polars"], data.columns)

    @property
    def has_index(self) -> bool:
        return self.library.__name__ == "pandas"

    def vector(self, values: Array, title: str) -> Any:
        """One value for each column. Polars has no index, so the names get a column."""
        if self.has_index:
            return self.library.Series(values, index=self.names, name=title)
        return self.library.DataFrame({"column": self.names, title: values})

    def matrix(self, values: Array, rows: Sequence[Any], columns: Sequence[Any]) -> Any:
        if self.has_index:
            frame = self.library.DataFrame(values, index=rows, columns=columns, copy=False)
            if frame.index.nlevels == frame.columns.nlevels == 1:
                return frame.rename_axis(index="predictor", columns="response")
            return frame
        titles, heading = list(map(str, columns)), "predictor"
        while heading in titles:
            heading += "_"
        frame = self.library.DataFrame(values, schema=titles, orient="row")
        return frame.insert_column(0, self.library.Series(heading, list(map(str, rows))))


def unlabel_matrix(result: Any) -> tuple[Array, list[Any], list[Any]]:
    """The values, row names and column names of what `Labels.matrix` made."""
    if hasattr(result, "iloc"):
        return result.to_numpy(dtype=float), list(result.index), list(result.columns)
    heading, *titles = result.columns
    return result.drop(heading).to_numpy(), result[heading].to_list(), titles
