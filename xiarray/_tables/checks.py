"""Warn of what single calls would, but which the shared work on a table passes over."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from .._backend import Array, Backend
from .._core.features.memory import is_sorted, memory, share_memory
from .._core.ranks.repeats import repeated_rows
from .._core.sample import complete_sample
from .._inputs.notices import notice
from .._inputs.roles import notice_gaps
from .._run.messages import report
from .._run.row_order import first_rows, notice_memory
from .._statistics.features import GAPS_IN_SERIES
from .job import Job
from .sources import Tables
from .table import Table


def look_over(tables: Tables, job: Job) -> None:
    be, x, y, _, given = tables
    for table in filter(None, (x, y, given)) if job.nan_policy == "propagate" else ():
        _mind_gaps(be, table, job)
    if not be.warns or job.is_serial:
        return
    if job.test or job.name == "chatterjee":
        _mind_repeats(be, x, y)
    if job.test and not (given and any(is_sorted(be, values) for _, values in _starts(be, given))):
        _mind_memory(be, x, y)


def _mind_gaps(be: Backend, table: Table, job: Job) -> None:
    gaps = [i for i, traits in enumerate(table.traits) if traits.usable and not traits.complete]
    if gaps and job.is_serial and be.is_concrete(table.load(gaps[:1]).values):
        notice(f"The result is NaN for missing values in {table.listed(gaps)}. {GAPS_IN_SERIES}")
    elif gaps and table.labels is not None:
        notice_gaps(table.listed(gaps))


def _mind_repeats(be: Backend, x: Table, y: Table) -> None:
    def sound(table: Table) -> Iterator[int]:
        return (i for i, traits in enumerate(table.traits) if traits.usable and traits.complete)

    columns = [t.load([i]).values for t in (x, y) for i in itertools.islice(sound(t), 3)]
    if len(columns) > 1:
        *predictors, last = map(be.orderable, columns)
        sample = complete_sample(be, last)._replace(predictors=tuple(predictors))
        for flag, mask in repeated_rows(be, sample).items():
            report(be, flag, mask)


def _mind_memory(be: Backend, x: Table, y: Table) -> None:
    """Each column is looked at once, and those of the wider table only if the other has memory."""
    narrow, wide = sorted((x, y), key=lambda table: table.width)

    def memories(table: Table) -> Iterator[tuple[int, Array]]:
        found = ((i, memory(be, values, table.width)) for i, values in _starts(be, table))
        return ((i, each) for i, each in found if each is not None)

    if not (known := dict(memories(narrow))):
        return
    positions, stack = np.array(list(known)), np.stack(list(known.values()))
    is_one_table = x.name == y.name
    for position, own in known.items() if is_one_table else memories(wide):
        for other in positions[share_memory(be, own, stack)].tolist():
            if not (is_one_table and other == position):
                notice_memory(wide.title(position), narrow.title(other))
                return


def _starts(be: Backend, table: Table) -> Iterator[tuple[int, Array]]:
    """The first rows of each usable column."""
    for block in table.blocks(lambda _: be.loops.tile // table.n):
        if table.traits[block[0]].usable:
            yield from zip(block, first_rows(be, table.load(block), (len(block),)), strict=True)
