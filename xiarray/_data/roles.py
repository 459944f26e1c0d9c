"""A column as a predictor or as a response: numbers or classes, and what is to be said of it."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._backend import Array, Backend, host_backend
from .columns import Column, Diagnostic, Kind, Severity, class_count, missing_mask, varies
from .options import check_flag
from .text import interpreted, lookalikes
from .warnings import AssumptionWarning, UndefinedResultWarning, warn

# Up to so many classes get no warning, however short the sample. The value is a judgement.
_FEW_CLASSES = 20
IDENTIFIERS = Diagnostic(
    "has another label in nearly every row, as identifiers do",
    "Such classes seem to predict anything, so tables give them no result. Leave the column out, "
    "or group its labels.",
    Severity.NO_RESULT,
)
NO_ORDER = Diagnostic(
    "has more than two labels, and they have no order",
    "Here a response needs one. Order them (as an ordered categorical, or as numbers), or swap the "
    "arguments.",
    Severity.NO_RESPONSE,
)


def as_predictor(column: Column, categorical: Any) -> Column:
    """The samples of `column` lie along its last axis."""
    if categorical is None or column.has_role:
        return _as_labelled(column, keep_text=False)
    if check_flag("categorical", categorical):
        return _as_labelled(replace(column, kind=Kind.UNORDERED), keep_text=True)
    column = _as_labelled(column, keep_text=False)
    if column.kind is Kind.UNORDERED:
        raise TypeError(
            f"{column.title or '`x`'} holds labels with no order, so `categorical=False` cannot "
            "take them as numbers. Leave `categorical` out, or convert it."
        )
    return replace(column, kind=Kind.NUMBER)


def as_response(column: Column, nominal: Any) -> Column:
    """A response stays `UNORDERED` only if it is nominal: two labels are taken in sorted order."""
    is_nominal = nominal is not None and check_flag("nominal", nominal)
    if column.has_role:
        return column
    if is_nominal:
        return _as_labelled(replace(column, kind=Kind.UNORDERED), keep_text=True)
    column = _as_labelled(column, keep_text=False)
    if column.kind is not Kind.UNORDERED:
        return column
    may_have_three = column.values.size and (column.labels is None or len(column.labels) > 2)
    if may_have_three and varies(host_backend(), column, 3).any():
        return column if nominal is None else column.with_diagnostics(NO_ORDER)
    return replace(column, kind=Kind.ORDERED)


def warn_if_missing(column: Column) -> None:
    """For `nan_policy="propagate"`: users of data frames expect missing values to be skipped."""
    if column.title is not None and all(
        each.severity is not Severity.NO_RESULT for each in column.diagnostics
    ):
        absent = missing_mask(host_backend(), column.values, column.missing)
        if absent is not None and absent.any():
            warn_of_missing(column.title)


def has_small_classes(be: Backend, column: Column) -> bool:
    """Whether labels with no order keep Chatterjee's coefficient under about 0.9.

    Even if y is a function of them, it jumps between each class and the next.
    """
    most = max(column.values.shape[-1] / 10, _FEW_CLASSES)
    return be.inspects_data and column.kind is Kind.UNORDERED and class_count(be, column) > most


def warn_of_small_classes(where: str) -> None:
    warn(
        f"There are so many small classes in {where} that Chatterjee's coefficient cannot reach 1: "
        "even a function gives about 1 - classes / rows. Use `xi_debiased`, or "
        '`statistic="debiased"`.',
        AssumptionWarning,
    )


def warn_of_missing(where: str) -> None:
    warn(
        f'The result is NaN because of missing values in {where}. Pass `nan_policy="omit"` to '
        "drop those rows.",
        UndefinedResultWarning,
    )


def are_identifiers(values: Array, missing: Array | None) -> Array:
    """For each row of a host array: whether four in five of its entries occur only once."""
    found, n = np.zeros(len(values), dtype=bool), values.shape[-1]
    # About 4 sqrt(n) entries show most columns to have too few labels, and spare them a full sort.
    # Missing ones count as distinct.
    probe = slice(None, None, int(n**0.5) // 4 + 1)
    ascending = np.sort(values[:, probe], axis=-1)
    distinct = 1 + np.count_nonzero(ascending[:, 1:] != ascending[:, :-1], axis=-1)
    distinct += 0 if missing is None else np.count_nonzero(missing[:, probe], axis=-1)
    for i in np.flatnonzero(2 * distinct > ascending.shape[-1]):
        entries = values[i] if missing is None else values[i][~missing[i]]
        counts = np.unique(entries[entries == entries], return_counts=True)[1]
        found[i] = np.count_nonzero(counts == 1) >= max(8, 0.8 * counts.sum())
    return found


def _as_labelled(column: Column, keep_text: bool) -> Column:
    if column.has_role or (column.kind is not Kind.UNORDERED and column.labels is None):
        return column
    if column.is_text and not keep_text:
        column = interpreted(column)
    else:
        column = column.with_diagnostics(*lookalikes(replace(column, is_text=False)))
    if column.kind is Kind.UNORDERED and _has_identifiers(column):
        column = column.with_diagnostics(IDENTIFIERS)
    return replace(column, is_text=False, has_role=True)


def _has_identifiers(column: Column) -> bool:
    """Only the first samples of a batch are looked at."""
    if not isinstance(column.values, np.ndarray) or column.values.size == 0:
        return False
    if column.labels is not None and len(column.labels) < 8:
        return False
    first = column.reshaped(lambda a: a[(0,) * (a.ndim - 2)].reshape(-1, a.shape[-1])[:16])
    return bool(are_identifiers(first.values, first.missing).any())
