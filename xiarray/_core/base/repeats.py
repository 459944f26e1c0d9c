"""Whether whole rows have been copied, as by a bootstrap or a join.

In a copy, rows that tie in one column agree in all the others, though the rows next to them do not.
A smooth function of a rounded variable does that too, but it does not zigzag.
"""

import functools
import math
import operator

from ..._backend import Array, Backend
from .sample import Sample
from .status import Flag

# Of a long column, about this many rows near the median are looked at, and so many marks find them.
# More would find sparser copies, and cost time in every test. The thresholds below were set on
# bootstrapped, rounded and discrete samples; tests/test_columns.py has cases of each.
_MOST_ROWS, _MARKS = 2048, 512


def flag_repeated_rows(be: Backend, sample: Sample) -> None:
    """Flag the samples if the first has copied rows. Rows on a device or in chunks are not read."""
    if not be.warns or sample.chunks or sample.y.shape[-1] < 8:
        return
    n = int(sample.count[0, 0])
    each = (values[..., 0, :n] for values in (*sample.predictors, sample.y))
    columns = [column for values in each for column in ([values] if values.ndim == 1 else values)]
    if any(_has_copies(be, key, columns) for key in (*columns[:-1][:3], columns[-1])):
        sample.status.flag(be, Flag.REPEATED_ROWS, sample.usable)


def _has_copies(be: Backend, key: Array, columns: list[Array]) -> bool:
    """Whether rows that tie in `key` agree in all the 1-d `columns` far more often than chance."""
    xp, n, rows = be.xp, key.shape[0], None
    if n > 2 * _MOST_ROWS:
        marks = xp.sort(key[:: n // _MARKS])[_MARKS // 2 - 64 :]
        low, high = marks[0], marks[1 + _MARKS * _MOST_ROWS // n]
        if xp.count_nonzero(marks == low) > 4 or xp.count_nonzero(marks == high) > 4:
            return False
        (rows,) = xp.nonzero((key >= low) & (key <= high))
    order = xp.argsort(key) if rows is None else rows[xp.argsort(key[rows])]
    tied = key[order[1:]] == key[order[:-1]]
    ties, pairs = int(xp.count_nonzero(tied)), tied.shape[0]
    # Copies make many short runs. A few long ones are a discrete variable's.
    runs = int(xp.count_nonzero(tied[1:] & ~tied[:-1]) + xp.count_nonzero(tied[:1]))
    if runs < max(4, pairs / 25, ties / 4):
        return False

    columns = [column[order] for column in columns if column is not key]
    alike = functools.reduce(operator.and_, (c[1:] == c[:-1] for c in columns), xp.ones_like(tied))
    agree = int(xp.count_nonzero(alike & tied)) / ties
    chance = (int(xp.count_nonzero(alike & ~tied)) + 1) / (pairs - ties + 2)
    if agree < max(0.9, chance):
        return False
    shares = (agree, chance), (1 - agree, 1 - chance)
    evidence = ties * sum(seen * math.log(seen / usual) for seen, usual in shares if seen)
    if evidence <= (min(1.5 * ties, 14) if ties < 0.6 * pairs else 14):
        return False
    return any(_zigzags(be, key[order], c) and _zigzags(be, c, key[order]) for c in columns)


def _zigzags(be: Backend, along: Array, values: Array) -> bool:
    """Whether `values` go up and down irregularly as `along` rises. Both are 1-d.

    With under four distinct values of `along`, smoothness cannot be judged, and the answer is yes.
    """
    order = be.xp.argsort(along)
    values = values[order[be.sorting.changes(along[None, order])[0, :]]]
    rises = (values[1:] > values[:-1])[values[1:] != values[:-1]]
    turns = int(be.xp.count_nonzero(rises[1:] != rises[:-1]))
    return values.shape[0] < 4 or turns >= max(2, values.shape[0] / 4)
