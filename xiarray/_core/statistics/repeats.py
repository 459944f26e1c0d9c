"""A warning of repeated rows, for the statistics that keep their published formulas.

In a copy, rows that tie in one column agree in all the others, though the rows next to them do not.
A smooth function of a rounded variable does that too, but it does not zigzag.
"""

import functools
import math
import operator

from ..._backend import Array, Backend
from ..base.response import sort_response
from ..base.sample import Sample, complete_sample
from ..base.status import Flag
from .row_reading import read_rows

# Of a long column, about this many rows are looked at. More would find sparser copies, and cost
# time in every test. The thresholds below were set on bootstrapped, rounded and discrete samples;
# tests/test_copies.py has cases of each.
_MOST_ROWS = 2048
# Fewer long runs of ties than this are the levels of a discrete variable.
_MANY_RUNS = 12
# Gaps that are this many times under the usual one may be a jitter. A few come by chance.
_CLOSER, _BY_CHANCE = 1024, 1 / 128


def flag_repeated_rows(be: Backend, sample: Sample) -> None:
    """Flag the samples if the first has copied rows. Rows on a device or in chunks are not read."""
    columns = _first_sample(be, sample)
    if any(_has_copies(be, key, columns) for key in (*columns[:-1][:3], *columns[-1:])):
        sample.status.flag(be, Flag.REPEATED_ROWS, sample.usable)


def flag_alike_rows(be: Backend, sample: Sample) -> None:
    """The same if its rows, though not copies, are repeats as `xi_debiased` reads them."""
    columns = _first_sample(be, sample)
    if len(columns) != 2 or not be.is_float(columns[0]):
        return
    rows = _some_rows(be, columns[0])
    x, y = (column[None, rows] for column in columns)
    # A quick look for ties and near ties. Whole numbers may be classes, which are meant to tie.
    n, gaps = rows.shape[0], x[0, 1:] - x[0, :-1]
    ties = be.xp.count_nonzero(gaps <= 2 * (x[0, 3 * n // 4] - x[0, n // 4]) / (n * _CLOSER))
    if _BY_CHANCE * n + 1 < ties <= n - _MANY_RUNS and be.xp.any(x != be.xp.round(x)):
        response = sort_response(be, complete_sample(be, y, sample.nominal))
        sample.status.flag(be, Flag.REPEATED_ROWS, read_rows(be, x, response).repeats)


def _first_sample(be: Backend, sample: Sample) -> list[Array]:
    """Its 1-d columns, with y last; or none, if they are not to be looked at."""
    if not be.warns or sample.chunks or (n := int(sample.count[0, 0])) < 8:
        return []
    each = (values[..., 0, :n] for values in (*sample.predictors, sample.y))
    return [column for values in each for column in ([values] if values.ndim == 1 else values)]


def _some_rows(be: Backend, key: Array) -> Array:
    """Rows in the order of `key`: from all over if those have many ties, else from its middle."""
    xp, step = be.xp, max(key.shape[0] // _MOST_ROWS, 1)
    rows = xp.argsort(key[::step]) * step
    if step == 1:
        return rows
    begins = be.sorting.changes(key[None, rows])[0, :]
    values = key[rows[begins]]
    if xp.count_nonzero(begins[:-1] & ~begins[1:]) >= 8 * _MANY_RUNS or 2 * len(values) < len(rows):
        return rows
    low, high = values[len(values) // 2 :][: _MOST_ROWS // step + 2][[0, -1]]
    rows = xp.nonzero((key >= low) & (key <= high))[0][: 2 * _MOST_ROWS]
    return rows[xp.argsort(key[rows])]


def _has_copies(be: Backend, key: Array, columns: list[Array]) -> bool:
    """Whether rows that tie in `key` agree in all the 1-d `columns` far more often than chance."""
    xp, order = be.xp, _some_rows(be, key)
    tied = key[order[1:]] == key[order[:-1]]
    ties, pairs = int(xp.count_nonzero(tied)), tied.shape[0]
    runs = int(xp.count_nonzero(tied[1:] & ~tied[:-1]) + xp.count_nonzero(tied[:1]))
    if ties < pairs / 50 or runs < min(max(4, ties / 4), _MANY_RUNS):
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
