"""From lists and arrays of numbers, labels, dates or any objects to a `Column`."""

import datetime
import decimal
import itertools
import numbers
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from .._backend import Array, is_array
from .columns import Column, Kind, looked_up, with_missing


def read_array(data: Any, name: str) -> Column:
    # The standard does not know the narrow floats of ml_dtypes. float32 holds all their values.
    if getattr(getattr(data, "dtype", None), "kind", "") == "V" and "float" in data.dtype.name:
        data = data.astype(np.float32)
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
        values = np.asarray(data, dtype=object if isinstance(first, str) else None)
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
    if missing is not None:
        return with_missing(read_host(values[~missing], name), missing)
    if kind in "US" and values.size > 10_000:
        # Often a few entries show all the labels, and the rest need not become Python objects.
        seen = np.unique(values.flat[:: values.size // 1000])
        if seen.size < 100:
            codes = np.searchsorted(seen[:-1], values)
            if np.array_equal(seen[codes], values):
                return read_distinct(seen.tolist(), codes, name)
    entries, codes = factorized(values.ravel().tolist(), name)
    return read_distinct(entries, codes.reshape(values.shape), name)


def factorized(entries: list[Any], name: str) -> tuple[list[Any], Array]:
    """The distinct entries, and each one's place among those."""
    positions: dict[Any, int] = defaultdict(itertools.count().__next__)
    try:
        codes = np.fromiter(map(positions.__getitem__, entries), np.int64, len(entries))
    except TypeError as error:
        if any(entry is np.ma.masked for entry in entries):
            return factorized([None if entry is np.ma.masked else entry for entry in entries], name)
        raise TypeError(f"`{name}` must hold numbers, dates or labels; found: {error}.") from None
    return list(positions), codes


def read_distinct(entries: list[Any], codes: Array, name: str, kind: Kind | None = None) -> Column:
    """The column `entries[codes]`, where -1 is missing. A `kind` makes classes of any entries."""
    absent = np.fromiter(map(_is_missing, [*entries, None]), bool, len(entries) + 1)
    if kind is Kind.UNORDERED:  # A class that no row has is none.
        absent |= np.bincount(codes.ravel() % absent.size, minlength=absent.size) == 0
    present = list(itertools.compress(entries, ~absent))
    if kind is None:
        column = _read_objects(present, name)
    else:
        column = read_labels(
            present, list(dict.fromkeys(present)) if kind is Kind.ORDERED else None
        )
    return looked_up(with_missing(column, absent), codes)


def _is_missing(entry: Any) -> bool:
    try:
        return entry is None or bool(entry != entry)
    except TypeError:  # pandas' NA has no truth value.
        return True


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
        return _read_numbers(entries)
    if any(issubclass(kind, complex) for kind in types):
        raise _not_real(name, "complex numbers")
    if all(hasattr(entry, "closed_left") for entry in entries):  # pandas' intervals.
        return read_labels(entries, sorted(entries))
    if not any(issubclass(kind, str | bytes | numbers.Real) for kind in types):
        return read_labels(entries)
    words = entries if all_are(str) or all_are(bytes) else list(map(str, entries))
    return replace(read_labels(words), is_text=True)


def _read_numbers(entries: list[Any]) -> Column:
    """Distinct numbers stay distinct, however many digits they need."""
    if all(isinstance(entry, float) for entry in entries):
        return Column(np.array(entries, dtype=np.float64))
    finite = [entry for entry in entries if abs(entry) != np.inf]
    size = max(map(abs, finite), default=0)
    if size > 1e308:
        return Column(np.array([f"{decimal.Decimal(str(e)):e}" for e in entries], np.longdouble))
    values = np.array(entries, dtype=np.float64)
    whole = len(finite) == len(entries) and all(entry == int(entry) for entry in entries)
    are_close = len(finite) == len(entries) and np.ptp(values) < 1e-6 * float(size)
    if not (size >= 2**53 if whole else are_close):
        return Column(_kept_apart(values, entries))
    exact = [Fraction(*_ratio(entry)) for entry in entries]
    if not whole and exact == [Fraction(str(value)) for value in values]:
        return Column(values)
    origin = min(exact)
    shifted = [entry - origin for entry in exact]
    if whole and max(shifted) < 2**64:
        return Column(np.array(list(map(int, shifted)), dtype=np.uint64), origin=int(origin))
    return Column(_kept_apart(np.array(shifted, dtype=np.float64), shifted), origin=origin)


def _ratio(number: Any) -> tuple[int, int]:
    is_whole = isinstance(number, numbers.Integral | np.bool_)
    return (int(number), 1) if is_whole else number.as_integer_ratio()


def _kept_apart(values: Array, entries: list[Any]) -> Array:
    """Where rounding made distinct entries equal, move them to the next floats."""
    if np.unique(values).size < values.size:
        for below, above in itertools.pairwise(
            sorted(range(len(entries)), key=entries.__getitem__)
        ):
            values[above] = max(values[above], np.nextafter(values[below], np.inf))
    return values


def read_labels(entries: list[Any], order: Sequence[Any] | None = None) -> Column:
    """Codes for labels: by `order` if they have one, else in sorted order."""
    try:
        labels = tuple(sorted(set(entries)) if order is None else order)
    except TypeError:
        labels = tuple(sorted(set(entries), key=repr))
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


def _not_real(name: str, found: Any) -> TypeError:
    return TypeError(f"`{name}` must hold real numbers, dates or labels; got {found}.")
