"""The names of a frame's columns, put back on results in the frame's own library."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np

from .._backend import Array
from .annotated import is_annotated
from .extras import require
from .frames import as_series, is_frame, unwrapped


@dataclass(frozen=True)
class Labels:
    library: Any
    names: Any

    @classmethod
    def of(cls, data: Any) -> Self | None:
        """The labels of a frame or of a column of one, else `None`."""
        if is_annotated(data := unwrapped(data)):
            return cls(sys.modules["pandas"], data.var_names)
        if nw.dependencies.is_pandas_like_series(data):
            data = data.to_frame()
        if nw.dependencies.is_pandas_like_dataframe(data):
            return cls(nw.get_native_namespace(nw.from_native(data.iloc[:0, :0])), data.columns)
        if is_frame(data):
            frame = nw.from_native(data)
            return cls(nw.get_native_namespace(frame), frame.columns)
        # An index or an array of a frame's library is only an array.
        series = as_series(data) if hasattr(data, "to_frame") else None
        if series is None or series.implementation.is_pandas():
            return None
        return cls(nw.get_native_namespace(series), [series.name])

    @property
    def has_index(self) -> bool:
        return nw.Implementation.from_native_namespace(self.library).is_pandas_like()

    def vector(self, values: Array, title: str) -> Any:
        """One value for each column. Where there is no index, the names get a column."""
        if self.has_index:
            return self.library.Series(values, index=self.names, name=title)
        return make_frame({"column": self.names, title: values}, self)

    def matrix(
        self,
        values: Array,
        rows: Sequence[Any],
        columns: Sequence[Any],
        axes: tuple[str, str] = ("predictor", "response"),
    ) -> Any:
        if self.has_index:
            frame = self.library.DataFrame(values, index=rows, columns=columns)
            if frame.index.nlevels == frame.columns.nlevels == 1:
                return frame.rename_axis(index=axes[0], columns=axes[1])
            return frame
        titles, heading = list(map(str, columns)), axes[0]
        while heading in titles:
            heading += "_"
        cells = dict(zip(titles, np.ascontiguousarray(values.T), strict=True))
        return make_frame({heading: list(map(str, rows)), **cells}, self)


def make_frame(columns: Mapping[str, Any], labels: Labels | None) -> Any:
    """A frame of the library of `labels`, or else of pandas."""
    if labels is None:
        return require("pandas", "pandas", "A data frame of results").DataFrame(columns)
    if labels.has_index:
        return labels.library.DataFrame(columns)
    return nw.from_dict(columns, backend=labels.library).to_native()


def unlabel(result: Any) -> tuple[Array, list[Any], list[Any]]:
    """The values, row names and column names of what `Labels.vector` or `Labels.matrix` made."""
    if hasattr(result, "iloc"):
        frame = result if result.ndim == 2 else result.to_frame()
        return frame.to_numpy(), list(frame.index), list(frame.columns)
    heading, *cells = nw.from_native(result).iter_columns()
    values = np.column_stack([series.to_numpy() for series in cells])
    return values, heading.to_list(), [series.name for series in cells]
