"""From lists, masked arrays, labels and dates to numbers with a mask."""

from __future__ import annotations

import datetime
import decimal
import enum
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backend import Array, Backend, is_array


class Kind(enum.Enum):
    NUMBER = "number"
    ORDERED = "ordered classes"
    UNORDERED = "unordered classes"


@dataclass(frozen=True)
class Column:
    """One argument as numbers. Classes are codes, in their own order or in sorted order."""

    values: Array
    kind: Kind = Kind.NUMBER
    missing: Array | None = None  # Beyond any NaN in `values`.
    from_list: bool = False  # A list belongs to no library, and joins the other arguments'.
    labels: tuple[Any, ...] | None = None  # What each code stands for.
    time_unit: Any = None  # The dtype of dates or durations.
    origin: Any = 0  # Subtracted from numbers that no machine type holds.

    def reshaped(self, change: Callable[[Array], Array]) -> Column:
        values = change(self.values)
        if values is self.values:
            return self
        return replace(
            self, values=values, missing=None if self.missing is None else change(self.missing)
        )

    def moved_to(self, backend: Backend, name: str) -> Column:
        """A list's values as arrays of `backend`."""
        if not self.from_list:
            return self
        values, dtype = self.values, None
        if values.dtype.kind == "f":
            dtype = backend.real
        elif values.dtype.kind in "iu" and backend.xp is not np:
            dtype = backend.index
            if values.size and int(np.abs(values).max()) > backend.xp.iinfo(dtype).max:
                raise ValueError(
                    f"`{name}` holds integers too large for {dtype} on this device. "
                    "Subtract their minimum, or turn on 64-bit types."
                )
        missing = None if self.missing is None else backend.asarray(self.missing)
        return replace(self, values=backend.asarray(values, dtype), missing=missing)


def missing_mask(backend: Backend, values: Array, missing: Array | None) -> Array | None:
    if not backend.is_float(values):
        return missing
    return backend.xp.isnan(values) if missing is None else backend.xp.isnan(values) | missing


def stack_columns(columns: Sequence[Column], axis: int) -> Column:
    """Host columns of one kind and type as one."""
    missing = None
    if any(column.missing is not None for column in columns):
        complete = np.zeros(columns[0].values.shape, dtype=bool)
        missing = np.stack([complete if c.missing is None else c.missing for c in columns], axis)
    return Column(np.stack([column.values for column in columns], axis), columns[0].kind, missing)


def read_array(data: Any, name: str) -> Column:
    if isinstance(data, np.ma.MaskedArray):
        return read_host(np.asarray(data.data), name, np.ma.getmaskarray(data))
    if isinstance(data, np.ndarray | np.generic):
        return read_host(np.asarray(data), name)
    if is_array(data):
        if "complex" in str(data.dtype):
            raise _not_real(name, data.dtype)
        return Column(data, Kind.ORDERED if "bool" in str(data.dtype) else Kind.NUMBER)
    if isinstance(data, Sequence | numbers.Number | datetime.date | datetime.timedelta):
        return replace(_read_list(data, name), from_list=True)
    if hasattr(data, "__array__"):
        return read_host(np.asarray(data), name)
    hint = " Call its `toarray` method." if hasattr(data, "toarray") else ""
    raise TypeError(
        f"`{name}` must be an array, a list or a data frame's column; "
        f"got {type(data).__name__}.{hint}"
    )


def _read_list(data: Any, name: str) -> Column:
    first = data[0] if isinstance(data, list | tuple) and data else None
    if is_array(first) and not isinstance(first, np.ndarray | np.generic):
        raise TypeError(f"`{name}` is a list of arrays. Stack them with their own library first.")
    if isinstance(first, np.ma.MaskedArray) and first.ndim:
        return read_array(np.ma.stack(data), name)
    try:
        values = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"`{name}` is ragged: its rows must have one length.") from error
    # NumPy would turn NaN among strings into a string, and round large integers beside a NaN.
    rounded = values.dtype.kind == "f" and np.any(np.isfinite(values) & (np.abs(values) >= 2**53))
    if rounded or values.dtype.kind in "US":
        values = np.asarray(data, dtype=object)
    return read_host(values, name)


def read_host(values: Array, name: str, missing: Array | None = None) -> Column:
    kind = values.dtype.kind
    if kind in "biuf":
        native = values.astype(values.dtype.newbyteorder("="), copy=False)
        return Column(native, Kind.ORDERED if kind == "b" else Kind.NUMBER, missing)
    if kind in "mM":
        absent = np.isnat(values) if missing is None else np.isnat(values) | missing
        absent = absent if absent.any() else None
        return Column(values.astype(np.int64), missing=absent, time_unit=values.dtype)
    if kind not in "OUST":
        raise _not_real(name, values.dtype)
    entries = values.ravel().tolist()
    absent = np.fromiter(map(_is_missing, entries), bool, len(entries)).reshape(values.shape)
    if missing is not None:
        absent |= missing
    present = _read_objects(values[~absent].tolist(), name)
    filled = np.zeros(values.shape, dtype=present.values.dtype)
    filled[~absent] = present.values
    return replace(present, values=filled, missing=absent if absent.any() else None)


def _is_missing(entry: Any) -> bool:
    try:
        return entry is None or entry is np.ma.masked or bool(entry != entry)
    except TypeError:  # pandas' NA has no truth value.
        return True
    except ValueError:  # An array as an entry; it is refused later.
        return False


def _read_objects(entries: list[Any], name: str) -> Column:
    if entries and all(hasattr(entry, "start_time") for entry in entries):  # pandas' periods.
        entries = [entry.start_time for entry in entries]
    types = set(map(type, entries))

    def all_are(kinds: Any) -> bool:
        return all(issubclass(kind, kinds) for kind in types)

    if types and all_are(bool | np.bool_):
        return Column(np.array(entries, dtype=bool), Kind.ORDERED)
    if types and all_are(datetime.date | np.datetime64):
        return read_host(np.array(list(map(_as_datetime64, entries))), name)
    if types and all_are(datetime.timedelta | np.timedelta64 | datetime.time):
        return read_host(np.array(list(map(_as_timedelta64, entries))), name)
    if all_are(numbers.Real | decimal.Decimal | np.bool_):
        return _read_numbers(entries, exact=all_are(numbers.Integral | decimal.Decimal))
    if any(issubclass(kind, complex) for kind in types):
        raise _not_real(name, "complex numbers")
    if any(issubclass(kind, numbers.Real) for kind in types):
        found = ", ".join(sorted(kind.__name__ for kind in types))
        raise TypeError(
            f"`{name}` mixes numbers with labels ({found}). Convert it to one or the other, or "
            "pass columns of different types as a data frame."
        )
    return read_labels(entries, name)


def _read_numbers(entries: list[Any], *, exact: bool) -> Column:
    values = np.array(entries, dtype=np.float64)
    if not exact or not np.all(np.isfinite(values)) or np.all(np.abs(values) < 2**53):
        return Column(values)
    origin = int(min(entries))
    whole = all(entry == int(entry) for entry in entries)
    shifted = [int(entry) - origin if whole else entry - origin for entry in entries]
    fits = whole and max(shifted) < 2**64
    return Column(np.array(shifted, dtype=np.uint64 if fits else np.float64), origin=origin)


def read_labels(entries: list[Any], name: str, order: Sequence[Any] | None = None) -> Column:
    """Codes for labels: by `order` if they have one, else in sorted order."""
    try:
        distinct = set(entries)
    except TypeError as error:
        raise TypeError(f"`{name}` must hold numbers, dates or labels; found: {error}.") from None
    try:
        labels = tuple(sorted(distinct) if order is None else order)
    except TypeError:
        labels = tuple(sorted(distinct, key=repr))
    code = {label: number for number, label in enumerate(labels)}
    codes = np.fromiter(map(code.__getitem__, entries), np.int64, len(entries))
    return Column(codes, Kind.UNORDERED if order is None else Kind.ORDERED, labels=labels)


def _as_datetime64(moment: Any) -> np.datetime64:
    if hasattr(moment, "to_datetime64"):  # Keeps pandas' nanoseconds.
        return moment.to_datetime64()
    if getattr(moment, "tzinfo", None) is not None:
        moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(moment)


def _as_timedelta64(span: Any) -> np.timedelta64:
    if isinstance(span, datetime.time):
        span = datetime.datetime.combine(datetime.date.min, span, None) - datetime.datetime.min
    return span.to_timedelta64() if hasattr(span, "to_timedelta64") else np.timedelta64(span)


def coded_like(column: Column, model: Column, name: str) -> Column:
    """Express `column` in the codes, unit or origin of `model`. Unknown labels go missing."""
    if model.labels is not None:
        entries = column.values.ravel().tolist()
        if column.labels is not None:
            entries = [column.labels[code] for code in entries]
        code = {label: number for number, label in enumerate(model.labels)}
        codes = np.array([code.get(entry, -1) for entry in entries]).reshape(column.values.shape)
        unknown = codes < 0 if column.missing is None else (codes < 0) | column.missing
        return replace(column, values=codes, missing=unknown)
    if column.labels is not None or (column.time_unit is None) != (model.time_unit is None):
        wanted = "numbers" if model.time_unit is None else "dates or durations"
        raise TypeError(f"`{name}` must hold {wanted}, like the data that it refers to.")
    if model.time_unit is not None:
        times = column.values.astype(column.time_unit).astype(model.time_unit)
        return replace(column, values=times.astype(np.int64))
    if column.origin != model.origin:
        shifted = column.values.astype(object) + (column.origin - model.origin)
        return replace(column, values=shifted.astype(np.float64))
    return column


def _not_real(name: str, found: Any) -> TypeError:
    return TypeError(f"`{name}` must hold real numbers, dates or labels; got {found}.")
