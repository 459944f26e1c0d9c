"""An argument as numbers with a mask, and what is known of where they came from."""

import enum
import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._backend import Array, Backend
from .warnings import InputWarning, warn


class Kind(enum.Enum):
    NUMBER = "number"
    ORDERED = "ordered classes"
    UNORDERED = "unordered classes"


class Severity(enum.Enum):
    NONE = enum.auto()
    NO_RESPONSE = enum.auto()  # It is refused as a response.
    NO_RESULT = enum.auto()  # A table gives it no result.


class Diagnostic(NamedTuple):
    """Something to tell the user of a column. `fact` continues a sentence that names it."""

    fact: str
    advice: str
    severity: Severity = Severity.NONE

    def announce(self, title: str, refuse: bool) -> None:
        """As a warning; if `refuse`, one that bars a response is an error."""
        message = f"{title} {self.fact}. {self.advice}"
        if refuse and self.severity is Severity.NO_RESPONSE:
            raise TypeError(message)
        warn(message, InputWarning)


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
    title: str | None = None  # What messages call it, if it is a frame's column.
    is_text: bool = False  # Its labels are plain text, and may stand for numbers or dates.
    has_role: bool = False  # It has been read as a predictor or as a response.
    diagnostics: tuple[Diagnostic, ...] = ()
    is_vector: bool = False  # Its values have a first axis more, for several numeric coordinates.

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one coordinate."""
        return tuple(self.values.shape)[self.is_vector :]

    @property
    def width(self) -> int:
        return int(self.values.shape[0]) if self.is_vector else 1

    def coordinates(self) -> list[Self]:
        if not self.is_vector:
            return [self]
        return [
            replace(self, values=self.values[i, ...], is_vector=False) for i in range(self.width)
        ]

    def with_diagnostics(self, *diagnostics: Diagnostic) -> Self:
        return replace(self, diagnostics=(*self.diagnostics, *diagnostics)) if diagnostics else self

    def reshaped(self, change: Callable[[Array], Array]) -> Self:
        values = change(self.values)
        if values is self.values:
            return self
        return replace(
            self, values=values, missing=None if self.missing is None else change(self.missing)
        )

    def moved_to(self, backend: Backend, name: str) -> Self:
        """A list's values as arrays of `backend`."""
        if not self.from_list:
            return self
        values, dtype = self.values, None
        if values.dtype.kind == "f":
            dtype = None if values.dtype.itemsize > 8 and backend.xp is np else backend.real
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


def incomplete_rows(be: Backend, columns: Sequence[Array], masks: Sequence[Array]) -> Array | None:
    """Where any column is NaN or any mask holds; `None` if a cheap look shows no such row."""
    nans = (missing_mask(be, column, None) for column in columns)
    found = [mask for mask in (*masks, *nans) if mask is not None and be.loops.may_hold(mask)]
    found = [be.xp.any(mask, axis=0) if mask.ndim == 3 else mask for mask in found]
    return functools.reduce(operator.or_, found) if found else None


def present(be: Backend, column: Column) -> Array:
    missing = missing_mask(be, column.values, column.missing)
    return be.full(column.values.shape, True, be.xp.bool) if missing is None else ~missing


def varies(be: Backend, column: Column, least: int = 2) -> Array:
    """Whether each sample has `least` different values, as (..., 1)."""
    xp, values, left = be.xp, be.orderable(column.values), present(be, column)
    for _ in range(least - 1):
        first = xp.argmax(xp.astype(left, xp.int8), axis=-1, keepdims=True)
        left = left & (values != xp.take_along_axis(values, first, axis=-1))
    return xp.any(left, axis=-1, keepdims=True)


def class_count(be: Backend, column: Column) -> int:
    """No sample has more distinct values. Under a transform, only its length may be known."""
    xp, values = be.xp, column.values
    if column.labels is not None or values.dtype == xp.bool:
        return 2 if column.labels is None else max(1, len(column.labels))
    if not be.is_concrete(values) or 0 in values.shape:
        return int(values.shape[-1])
    values = xp.reshape(
        xp.where(present(be, column), be.orderable(values), 0), (-1, values.shape[-1])
    )
    return int(xp.max(be.count(be.sorting.changes(be.sorting.sort(values)))))


def stack_columns(columns: Sequence[Column], axis: int) -> Column:
    """Host columns of one kind and type as one."""
    missing = None
    if any(column.missing is not None for column in columns):
        complete = np.zeros(columns[0].values.shape, dtype=bool)
        missing = np.stack([complete if c.missing is None else c.missing for c in columns], axis)
    return Column(np.stack([column.values for column in columns], axis), columns[0].kind, missing)


def looked_up(table: Column, codes: Array, missing: Array | None = None) -> Column:
    """The entries of a short host column that `codes` name."""
    if table.missing is not None:
        missing = table.missing[codes] if missing is None else table.missing[codes] | missing
    missing = missing if missing is not None and missing.any() else None
    return replace(table, values=table.values[codes], missing=missing)


def with_missing(known: Column, absent: Array) -> Column:
    """A host column whose entries lie where `absent` is False."""
    if not absent.any():
        return known.reshaped(lambda array: array.reshape(absent.shape))
    values, missing = np.zeros(absent.shape, known.values.dtype), absent.copy()
    values[~absent] = known.values
    if known.missing is not None:
        missing[~absent] = known.missing
    return replace(known, values=values, missing=missing)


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
