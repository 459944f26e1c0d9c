"""Warn of what single calls would, but which the shared work on a table passes over."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._backend import Array, Backend
from .._core.base.repeats import flag_repeated_rows
from .._core.base.sample import complete_sample
from .._core.residual_tests.autocorrelation import (
    autocorrelations,
    is_sorted,
    share_autocorrelation,
)
from .._inputs.roles import has_small_classes, warn_of_missing, warn_of_small_classes
from .._inputs.warnings import UndefinedResultWarning, warn
from .._plans.features import MISSING_IN_SERIES
from .._run.messages import report
from .._run.row_order import first_rows, warn_of_autocorrelation
from .job import Job
from .sources import Tables
from .table import Table


def warn_of_problems(tables: Tables, job: Job) -> None:
    be, x, y, _, given = tables
    for table in filter(None, (x, y, given)) if job.nan_policy == "propagate" else ():
        _warn_if_missing(be, table, job)
    if not be.warns or job.is_serial:
        return
    if job.test or (job.name in ("chatterjee", "debiased") and job.options.get("adaptive", True)):
        _warn_if_repeated(be, x, y)
    if job.name == "chatterjee" and not (job.test or job.options["normalize"]):
        _warn_if_small_classes(be, x)
    if job.test and not (given and any(is_sorted(be, values) for _, values in _starts(be, given))):
        _warn_if_autocorrelated(be, x, y)


def _warn_if_missing(be: Backend, table: Table, job: Job) -> None:
    incomplete = [
        i for i, traits in enumerate(table.traits) if traits.usable and not traits.complete
    ]
    if incomplete and job.is_serial and be.is_concrete(table.load(incomplete[:1]).values):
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


def _warn_if_repeated(be: Backend, x: Table, y: Table) -> None:
    def sound(table: Table) -> Iterator[int]:
        return (i for i, traits in enumerate(table.traits) if traits.usable and traits.complete)

    columns = [t.load([i]).values for t in (x, y) for i in itertools.islice(sound(t), 3)]
    if len(columns) > 1:
        *predictors, last = map(be.orderable, columns)
        sample = replace(complete_sample(be, last), predictors=tuple(predictors))
        flag_repeated_rows(be, sample)
        report(be, sample.status.code(be))


def _warn_if_autocorrelated(be: Backend, x: Table, y: Table) -> None:
    """Each column is looked at once, and those of the wider table only if the other has any."""
    narrow, wide = sorted((x, y), key=lambda table: table.width)

    def autocorrelated(table: Table) -> Iterator[tuple[int, Array]]:
        found = ((i, autocorrelations(be, values, table.width)) for i, values in _starts(be, table))
        return ((i, each) for i, each in found if each is not None)

    if not (known := dict(autocorrelated(narrow))):
        return
    positions, stack = np.array(list(known)), np.stack(list(known.values()))
    is_one_table = x.name == y.name
    for position, own in known.items() if is_one_table else autocorrelated(wide):
        for other in positions[share_autocorrelation(be, own, stack)].tolist():
            if not (is_one_table and other == position):
                warn_of_autocorrelation(wide.title(position), narrow.title(other))
                return


def _starts(be: Backend, table: Table) -> Iterator[tuple[int, Array]]:
    """The first rows of each usable column."""
    for block in table.blocks(lambda _: be.loops.tile // table.n):
        if table.traits[block[0]].usable:
            yield from zip(block, first_rows(be, table.load(block), (len(block),)), strict=True)
