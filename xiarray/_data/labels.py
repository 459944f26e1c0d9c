"""Results with the names of a frame's columns: in its own library, and printed as one table."""

import html
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar

import narwhals.stable.v2 as nw
import numpy as np

from .._backend import Array, backend_of, dask, is_array
from .containers import is_annotated
from .frames import as_series, is_frame, unwrapped
from .options import require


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


# Results as one table: in a terminal, in a notebook, and as a data frame.


_ResultType = TypeVar("_ResultType", bound=type)

# A longer table shows only this many rows from each end.
_MOST_ROWS, _END_ROWS = 60, 10


class Tidy(NamedTuple):
    columns: dict[str, Array]
    labels: Labels | None

    @classmethod
    def of(cls, fields: dict[str, Any], *axes: str) -> Self:
        """A row for each entry of the fields. `axes` names a first column for each of theirs."""
        columns, labels = {}, None
        for title, field in fields.items():
            if (labels := Labels.of(field)) is not None:
                values, *names = unlabel(field)
                values = values if len(axes) == 2 else values[:, 0]
            else:
                values = on_host(field)
                names = [list(range(length)) for length in values.shape]
            if values.ndim != len(axes):
                raise ValueError(f"A batch of results has no single table; got {values.shape}.")
            columns[title] = values.ravel()
        positions = np.indices(values.shape).reshape(len(axes), -1)
        named = {axis: objects(names[i])[positions[i]] for i, axis in enumerate(axes)}
        return cls(named | columns, labels)

    @classmethod
    def of_columns(cls, fields: dict[str, Any]) -> Self:
        """For a result with an entry for each column of a frame, and perhaps for each lag."""
        title, first = next(iter(fields.items()))
        if Labels.of(first) is None:
            raise TypeError("Only the result for a data frame has a table. Use this one's fields.")
        has_lags = unlabel(first)[2] != [title]
        return cls.of(fields, "column", "lag") if has_lags else cls.of(fields, "column")

    def frame(self) -> Any:
        plain = {k: v.tolist() if v.dtype == object else v for k, v in self.columns.items()}
        return make_frame(plain, self.labels)

    def cells(self) -> list[list[str]]:
        """The heading, and the rows to show."""
        count = len(next(iter(self.columns.values())))
        rows = (
            [*range(count)] if count <= _MOST_ROWS else [*range(_END_ROWS), *range(-_END_ROWS, 0)]
        )
        lines = [[_cell(values[row]) for values in self.columns.values()] for row in rows]
        if count > _MOST_ROWS:
            lines.insert(_END_ROWS, [f"... {count:,} rows", *[""] * (len(self.columns) - 1)])
        return [list(self.columns), *lines]


def prints_as_table(cls: _ResultType) -> _ResultType:
    """For a result with a `_tidy` method. A named tuple can inherit no methods."""
    for name, method in {"__repr__": _as_text, "_repr_html_": _as_html}.items():
        setattr(cls, name, method)
    return cls


def _as_text(result: Any) -> str:
    if (lines := _lines(result)) is None:
        fields = ", ".join(f"{name}={value!r}" for name, value in result._asdict().items())
        return f"{type(result).__name__}({fields})"
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)).rstrip() for line in lines)


def _as_html(result: Any) -> str | None:
    if (lines := _lines(result)) is None:
        return None

    def row(line: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in line) + "</tr>"

    body = "".join(row(line, "td") for line in lines[1:])
    return f"<table><thead>{row(lines[0], 'th')}</thead><tbody>{body}</tbody></table>"


def on_host(array: Any) -> Array:
    array = array.compute() if dask.is_lazy(array) else array
    be = backend_of({"result": array}) if is_array(array) else None
    if be is None or not be.is_concrete(array):
        raise TypeError(f"A table of results needs arrays that hold values; got {array!r}.")
    return be.to_host(array)


def objects(names: Any) -> Array:
    """An array of names, which may be tuples."""
    return np.fromiter(names, object, len(names))


def _lines(result: Any) -> list[list[str]] | None:
    try:
        return result._tidy().cells()
    except (TypeError, ValueError):  # Under a transform, the fields may hold anything.
        return None


def _cell(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, np.floating) else str(value)
