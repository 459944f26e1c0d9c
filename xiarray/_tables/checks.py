"""What single calls would refuse or warn of, but the shared work on a table passes over."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._backend import Array, Backend
from .._data.flags import Flag, warn_of
from .._data.pairs import refuse_missing
from .._data.roles import has_small_classes, warn_of_missing, warn_of_small_classes
from .._data.tables import Table, Tables
from .._data.warnings import ConstantInputWarning, UndefinedResultWarning, warn
from .._estimators.repeated_rows import flag_repeated_rows
from .._inference.row_order import (
    autocorrelations,
    first_rows,
    is_sorted,
    share_autocorrelation,
    sorting_trends,
    warn_of_autocorrelation,
)
from .._inference.serial_test import MISSING_IN_SERIES
from .._sums.sample import complete_sample
from .._sums.scales import is_nearly_constant
from .blocks import Block, Job

# Limits on the work for a wide table: the columns in which a copy must agree with its original,
# and those that the rows may be sorted by.
_MOST_COMPARED, _MOST_SORTED = 32, 4


def check_tables(tables: Tables, job: Job) -> None:
    be, x, y, _, given, groups = tables
    for table in filter(None, (x, y, given, groups)) if job.nan_policy != "omit" else ():
        _check_missing(be, table, job)
    if not be.inspects_data or job.is_serial or groups is not None:
        return
    if job.test or (job.name in ("chatterjee", "debiased") and job.options.get("adaptive", True)):
        warn_if_repeated(be, x, y)
    if job.name == "chatterjee" and not (job.test or job.options["normalize"]):
        _warn_if_small_classes(be, x)
    if job.test and not (given and any(is_sorted(be, values) for _, values in _starts(be, given))):
        warn_if_any_autocorrelated(be, x, y)


def warn_if_constant(block: Block) -> None:
    """Name the columns that are, and those that nearly are. A sparse one has zeros, so is not."""
    be, traits = block.be, block.traits
    if not (be.inspects_data and traits.usable):
        return
    if titles := block.titles(~block.varies):
        message = "The result is NaN for columns that are constant or have under 2 values."
        warn(message, ConstantInputWarning, columns=titles)
    nearly = is_nearly_constant(be, block.column.values) if traits.entries is None else None
    if nearly is not None and (titles := block.titles(nearly)):
        warn_of(Flag.NEARLY_CONSTANT, titles)


def _check_missing(be: Backend, table: Table, job: Job) -> None:
    incomplete = [
        i for i, traits in enumerate(table.traits) if traits.usable and not traits.complete
    ]
    if job.nan_policy == "raise":
        for position in incomplete:
            refuse_missing(be, table.load([position]), table.name)
    elif incomplete and job.is_serial and be.is_concrete(table.load(incomplete[:1]).values):
        warn(
            f"The result is NaN for missing values in {table.listed(incomplete)}. "
            + MISSING_IN_SERIES,
            UndefinedResultWarning,
        )
    elif incomplete and table.labels is not None:
        warn_of_missing(table.listed(incomplete))


def _warn_if_small_classes(be: Backend, x: Table) -> None:
    if found := [i for i in x.unordered() if has_small_classes(be, x.load([i]))]:
        warn_of_small_classes(x.listed(found))


def warn_if_repeated(be: Backend, x: Table, y: Table) -> None:
    """A few columns are looked at first. Those alone may repeat, as a date and a place do."""

    def repeating(most: int) -> list[str]:
        sound = ((t, i) for t in (x, y) for i in itertools.islice(_complete_columns(t), most))
        columns = {t.title(i): be.orderable(t.load([i]).values) for t, i in sound}
        if len(columns) < 2:
            return []
        *predictors, last = columns.values()
        sample = replace(complete_sample(be, last), predictors=tuple(predictors))
        with be.quiet():
            flag_repeated_rows(be, sample)
        return list(columns) if be.loops.may_hold(sample.status.code(be)) else []

    if repeating(3) and (titles := repeating(_MOST_COMPARED)):
        warn_of(Flag.REPEATED_ROWS, titles)


def _complete_columns(table: Table) -> Iterator[int]:
    return (i for i, traits in enumerate(table.traits) if traits.usable and traits.complete)


def warn_if_any_autocorrelated(be: Backend, x: Table, y: Table) -> None:
    """Each column is looked at once, and those of the wider table only if the other has any."""
    narrow, wide = sorted((x, y), key=lambda table: table.width)
    is_one_table = x.name == y.name and x.width == y.width
    starts: dict[str, Array] = {}

    def autocorrelated(table: Table, trends: Array | None) -> Iterator[tuple[str, Array]]:
        for i, values in _starts(be, table):
            own = trends if table.traits[i].complete else None
            if (found := autocorrelations(be, values, table.width, own)) is not None:
                starts[table.title(i)] = values
                yield table.title(i), found

    def first_pair(trends: Array | None) -> tuple[str, str] | None:
        if not (known := dict(autocorrelated(narrow, trends))):
            return None
        stack = np.stack(list(known.values()))
        for title, own in known.items() if is_one_table else autocorrelated(wide, trends):
            for other in itertools.compress(known, share_autocorrelation(be, own, stack)):
                if other != title:
                    return title, other
        return None

    pair = first_pair(None)
    # Rows that were sorted by one of the columns follow it, though they are independent.
    if pair and (trends := [*_trends(be, x), *_trends(be, y)]):
        pair = first_pair(np.concatenate(trends[:_MOST_SORTED]))
    if pair:
        warn_of_autocorrelation(be, pair, [starts[title] for title in pair])


def _trends(be: Backend, table: Table) -> Iterator[Array]:
    """Those of each column that the rows are sorted by. Rows in order of date are a series."""
    for i, values in _starts(be, table):
        is_date = table.columns is not None and table.columns[i].time_unit is not None
        may_sort = table.traits[i].complete and not is_date and values[0] != values[-1]
        if may_sort and is_sorted(be, values):
            yield sorting_trends(be, values)


def _starts(be: Backend, table: Table) -> Iterator[tuple[int, Array]]:
    """The first rows of each usable column."""
    for block in table.blocks(lambda _: be.loops.tile // table.n):
        if table.traits[block[0]].usable:
            yield from zip(block, first_rows(be, table.load(block), (len(block),)), strict=True)
