"""Read data frames and their columns, from any eager library that narwhals knows."""

import re
import sys
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._backend import dask, host_backend
from .arrays import factorized, read_array, read_distinct, read_host
from .columns import Column, Diagnostic, Kind, Severity, with_missing
from .containers import as_frame, is_annotated, is_named, refuse_dataset
from .warnings import InputWarning, PerformanceWarning, warn


def unwrapped(data: Any) -> Any:
    """Without any wrapper of narwhals."""
    return data.to_native() if type(data).__module__.startswith("narwhals.") else data


def is_frame(data: Any) -> bool:
    if isinstance(data, np.ndarray | list | Column) or dask.is_lazy(data):
        return False
    data = unwrapped(data)
    if nw.dependencies.is_pandas_like_dataframe(data) or is_annotated(data):
        return True
    if hasattr(data, "shape") and not hasattr(data, "columns"):
        return False
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("A lazy frame holds no rows yet. Collect them first, as by `collect()`.")
    return isinstance(frame, nw.DataFrame)


def as_series(data: Any) -> Any:
    """A frame's column as a narwhals series; `None` for anything else."""
    pandas, pyarrow = sys.modules.get("pandas"), sys.modules.get("pyarrow")
    if pandas is not None and isinstance(data, pandas.Index | pandas.api.extensions.ExtensionArray):
        data = pandas.Series(data)
    if pyarrow is not None and isinstance(data, pyarrow.Array):
        data = pyarrow.chunked_array([data])
    is_series = nw.dependencies.is_into_series(data)
    return nw.from_native(data, series_only=True) if is_series else None


def read_column(data: Any, name: str) -> Column:
    """Any one argument that is not a frame."""
    if isinstance(data, Column):
        return data
    if isinstance(data, np.ndarray):
        return read_array(data, name)
    refuse_dataset(data, name)
    if is_named(data := unwrapped(data)):
        return read_column(data.data, name)
    if dask.is_lazy(data):
        return read_column(_gathered(data, name), name)
    if (series := data if _is_plain(data) else as_series(data)) is None:
        return read_array(data, name)
    title = f"`{name}`" if series.name in (None, "") else f"`{name}` ({series.name!r})"
    return replace(_read_series(series, name), title=title)


def frame_columns(frame: Any, name: str, lenient: bool = False) -> list[Column]:
    """If `lenient`, a column that cannot be read is empty, and has a diagnostic that says why."""
    if is_annotated(frame := unwrapped(frame)):
        frame = as_frame(frame)
    if nw.dependencies.is_pandas_like_dataframe(frame):  # By position: a name may come twice.
        named = [(label, s if _is_plain(s) else as_series(s)) for label, s in frame.items()]
    else:
        named = [(series.name, series) for series in nw.from_native(frame).iter_columns()]
    if not named:
        raise ValueError(f"`{name}` has no columns; it needs at least one.")

    def read(label: Any, series: Any) -> Column:
        own = f"{name}[{label!r}]"
        try:
            column = _read_series(series, own)
        except TypeError as error:
            if not lenient:
                raise
            fact = str(error).removeprefix(f"`{own}` ").removesuffix(".")
            diagnostic = Diagnostic(fact, "It has no result.", Severity.NO_RESULT)
            empty = np.zeros(len(series), np.int8)
            column = Column(empty, missing=empty == 0, diagnostics=(diagnostic,))
        return replace(column, title=f"`{own}`").with_diagnostics(
            *_unsplit(label, column, len(named))
        )

    return [read(*each) for each in named]


def check_alignment(arguments: Mapping[str, Any]) -> None:
    """Warn of rows whose labels differ. Of a Dask frame, only the first partition is looked at."""
    found = {
        name: getattr(data, "index", None) if dask.is_lazy(data) else row_index(data)
        for name, data in arguments.items()
    }
    indexes = {name: index for name, index in found.items() if index is not None}
    if len(indexes) < 2:
        return
    (first, labels), *others = (
        (name, index.partitions[0].compute() if dask.is_lazy(index) else index)
        for name, index in indexes.items()
    )
    for name, index in others:
        length = min(len(index), len(labels))
        if not (index.equals(labels) or index[:length].equals(labels[:length])):
            warn(
                f"`{first}` and `{name}` have different indexes; their rows are paired by "
                "position. Call `align` first to pair them by label.",
                InputWarning,
            )


def row_index(data: Any) -> Any:
    if hasattr(data, "iloc") and not dask.is_lazy(data):
        return data.index
    return data.obs_names if is_annotated(data) else None


def _unsplit(label: Any, column: Column, width: int) -> list[Diagnostic]:
    """A file that is read with the wrong separator has whole lines in one column."""
    found = re.search(r"[;\t|,]", label) if isinstance(label, str) and width == 1 else None
    if not found or not column.is_text or not all(found[0] in str(w) for w in column.labels or ()):
        return []
    return [
        Diagnostic("holds whole lines", f"Read the file again with the separator {found[0]!r}.")
    ]


def _gathered(data: Any, name: str) -> Any:
    """A Dask collection in memory, for work that needs a sort of all its rows."""
    budget = host_backend().settings.memory
    if hasattr(data, "numblocks") and data.nbytes > budget:
        message = (
            f"`{name}` is a Dask array of {data.nbytes:.1e} bytes, and this call gathers it in one "
            "place, to sort it. Two Dask columns stay in their chunks in `independence_test`, and "
            "with `method='binned'` in `xi_plus` and `xi_debiased`."
        )
        warnings.warn(message, PerformanceWarning, stacklevel=2)  # At once: memory may run out.
    return data.compute()


def _is_plain(data: Any) -> bool:
    """Whether it is a pandas column of NumPy's numbers, which takes longer to wrap than to read."""
    is_series = nw.dependencies.is_pandas_series(data) and isinstance(data.dtype, np.dtype)
    return is_series and data.dtype.kind in "biuf"


def _read_series(series: Any, name: str) -> Column:
    if not isinstance(series, nw.Series):
        return read_host(series.to_numpy(), name)
    if series.implementation.is_cudf():
        warn(
            "cuDF data is copied to the host. To work on the GPU, pass its `to_cupy()`.",
            PerformanceWarning,
        )
    if series.implementation.is_pandas_like() and not series.implementation.is_pandas():
        series = as_series(series.to_pandas())
    dtype = series.dtype
    if dtype.is_float() or dtype in (nw.Datetime, nw.Duration, nw.Date):
        return read_host(series.to_numpy(), name)
    if dtype == nw.Boolean or (dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128)):
        if not series.null_count():
            return read_host(series.to_numpy(), name)
        missing = np.asarray(series.is_null().to_numpy(), dtype=bool)
        return with_missing(read_host(series.drop_nulls().to_numpy(), name), missing)
    entries, codes, kind = _distinct(series, name)
    return read_distinct(entries, np.asarray(codes, np.int64), name, kind)


def _distinct(series: Any, name: str) -> tuple[list[Any], Any, Kind | None]:
    """The arguments of `read_distinct`, by the library's own means where it has any."""
    native, dtype = series.to_native(), series.dtype
    if hasattr(getattr(native, "dtype", None), "pyarrow_dtype"):
        native = native.array.__arrow_array__()
    if nw.dependencies.is_pyarrow_chunked_array(native):
        if hasattr(native.type, "ordered"):
            return *_of_dictionaries(native), _classes(native.type.ordered)
        if dtype == nw.String:
            return *_of_dictionaries(native.dictionary_encode()), None
        return *factorized(native.to_pylist(), name), None
    if series.implementation.is_pandas():
        if native.dtype == "category":
            return native.cat.categories.tolist(), native.cat.codes, _classes(native.cat.ordered)
        if dtype == nw.String and native.dtype != object:
            codes, distinct = native.factorize()
            return distinct.tolist(), codes, None
    elif dtype in (nw.String, nw.Categorical, nw.Enum):
        text = series.cast(nw.String)
        words = list(dtype.categories) if dtype == nw.Enum else text.drop_nulls().unique().to_list()
        codes = text.replace_strict([*words, None], [*range(len(words)), -1], return_dtype=nw.Int64)
        return words, codes.to_numpy(), None if dtype == nw.String else _classes(dtype == nw.Enum)
    return *factorized(series.to_list(), name), None


def _of_dictionaries(column: Any) -> tuple[list[Any], Any]:
    """Each chunk of an Arrow column may have a dictionary of its own."""
    entries: list[Any] = []
    codes, last, first = [np.empty(0, np.int64)], None, 0
    for chunk in column.chunks:
        if last is None or not chunk.dictionary.equals(last):
            last, first = chunk.dictionary, len(entries)
            # An interval comes as its two ends.
            entries += [tuple(e.values()) if isinstance(e, dict) else e for e in last.to_pylist()]
        own = chunk.indices.cast("int64").fill_null(-1).to_numpy()
        codes.append(np.where(own < 0, -1, own + first))
    return entries, np.concatenate(codes)


def _classes(ordered: bool) -> Kind:
    return Kind.ORDERED if ordered else Kind.UNORDERED
