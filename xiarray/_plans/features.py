"""Plans for the tests on features: given other variables, in groups, and between time series."""

from collections.abc import Iterable, Sequence
from typing import Any

from .._backend import Backend, HashablePartial
from .._core.residual_tests.conditional_test import conditional_test
from .._core.residual_tests.conditions import number_count, term_count
from .._core.residual_tests.features import feature_count
from .._core.residual_tests.grouped_test import grouped_test
from .._core.residual_tests.serial_test import serial_test
from .._core.residual_tests.stacked_test import stacked_test
from .._inputs.columns import Column, Kind, class_count
from .._inputs.options import check_integer
from .._inputs.pairs import Pair
from .._run.plan import Plan
from .engines import check_work

MISSING_IN_SERIES = (
    "A serial test needs evenly spaced rows, and dropping some would join rows that lie apart. Cut "
    "off the missing values at either end, and fill the others or test one unbroken stretch."
)
# One kernel evaluation costs about as much as this many steps of a matrix product.
_PRODUCT_SPEED = 16


def conditional(pair: Pair, n_given: int, n_x: int) -> Plan:
    """The predictors of `pair` are `given`, then `x`, then all responses but the last."""
    be, columns = pair.backend, (*pair.predictors, pair.response)
    _check_rows(pair)
    given = given_classes(be, columns[:n_given])
    tested = tuple(unordered_classes(be, column) for column in columns[n_given:])
    x, y = tested[:n_x], tested[n_x:]
    d = number_count(given, pair.n)
    size = (d + 1) * sum(map(feature_count, x)) * sum(map(feature_count, y))
    size = max(size, term_count(d, pair.n))
    cause = f"`given`, `x` and `y` have {len(columns):,} columns of {pair.n:,} rows"
    work = size**2 * (pair.n + 64 * size) // _PRODUCT_SPEED
    check_work(pair, work, "Give fewer columns, or", cause)
    core = HashablePartial.of(conditional_test, given=given, x=x, y=y)
    # The core takes one sample at a time, so each must fill a tile.
    cost, span = max(pair.n, be.loops.tile), (n_given, n_given + n_x)
    return Plan(core, cost, tested=span)


def grouped(pair: Pair) -> Plan:
    """The test of independence for rows in groups."""
    _check_rows(pair)
    classes = tuple(unordered_classes(pair.backend, c) for c in (*pair.predictors, pair.response))
    size = sum(map(feature_count, classes[:-1])) * feature_count(classes[-1])
    cause = f"`x` has {len(pair.predictors):,} columns"
    check_work(pair, size**3 * 64 // _PRODUCT_SPEED, "Give fewer columns, or", cause)
    core = HashablePartial.of(grouped_test, classes=classes)
    return Plan(core, size * max(pair.n // 4, size))


def serial(pair: Pair, *, lags: int | list[int] = 0, alone: bool = False) -> Plan:
    """A list of lags gives the results an axis."""
    be, entries = pair.backend, lags if isinstance(lags, list) else [lags]
    _check_rows(pair)
    rows = pair.n if pair.groups is None else _longest_series(be, pair.groups)
    if 2 * max(map(abs, entries)) > rows:
        raise ValueError(
            f"`lags` must be at most half of the {rows} rows of a series; got "
            f"{max(entries, key=abs)}."
        )
    classes = tuple(unordered_classes(be, column) for column in (*pair.predictors, pair.response))
    test = serial_test if pair.groups is None else stacked_test
    core = HashablePartial.of(test, classes=classes, alone=alone, many=isinstance(lags, list))
    extra = be.asarray(entries, be.index)[(*[None] * len(pair.batch), ...)]
    size = feature_count(classes[0]) * feature_count(classes[1])
    return Plan(core, size * max(pair.n // 2, size), (extra,))


def one_lag(*, lags: Any = 0, **others: Any) -> dict[str, Any]:
    """A table has one test for each pair."""
    if isinstance(lags, Iterable):
        raise ValueError(f"On a table, `lags` must be one number; got {lags!r}. Call it for each.")
    return {"lags": check_integer("lags", lags), **others}


def given_classes(be: Backend, columns: Sequence[Column]) -> tuple[int, ...]:
    return tuple(0 if c.kind is Kind.NUMBER else class_count(be, c) for c in columns)


def unordered_classes(be: Backend, column: Column) -> int:
    """Two classes are as good as ordered, whichever argument holds them."""
    count = class_count(be, column) if column.kind is Kind.UNORDERED else 0
    return count if count > 2 else 0


def _longest_series(be: Backend, groups: Column) -> int:
    """Under a transform, only the number of all rows may be known."""
    if not be.is_concrete(groups.values):
        return int(groups.values.shape[-1])
    labels = be.sorting.sort(be.orderable(be.xp.reshape(groups.values, (1, -1))))
    start, stop = be.sorting.run_bounds(be.sorting.changes(labels))
    return int(be.xp.max(stop - start))


def _check_rows(pair: Pair) -> None:
    if pair.n < 4:
        raise ValueError(f"`x` and `y` must have at least 4 rows for this test; got {pair.n}.")
