"""Warn when the order of the rows shows that they are not independent draws."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._backend import Array, Backend
from .._data.columns import Column, missing_mask
from .._data.pairs import Pair
from .._data.warnings import AssumptionWarning, warn
from .._sums.features import shares
from .._sums.sample import complete_sample

# Only so many samples of a batch are checked for autocorrelation. More would catch it further
# into the batch, and slow every batched test. The value was not measured.
_MOST_SAMPLES = 32


def warn_if_autocorrelated(pair: Pair) -> None:
    """Of a batch, only the first samples are looked at. Rows sorted by a predictor pass."""
    if pair.backend.host is not None and pair.is_concrete:
        pair = pair.to_host()
    be, looks = pair.backend, min(math.prod(pair.batch), _MOST_SAMPLES)
    if not be.inspects_data or pair.groups is not None:
        return
    pair = pair.without_vectors()
    columns = (first_rows(be, c, pair.batch) for c in pair.columns)
    for *predictors, y in itertools.islice(zip(*columns, strict=True), looks):
        own = autocorrelations(be, y, looks)
        if own is None or any(is_sorted(be, x) for x in predictors):
            continue
        for x, column in zip(predictors[len(pair.given) :], pair.predictors, strict=False):
            other = autocorrelations(be, x, looks)
            if other is not None and share_autocorrelation(be, own, other[None, ...])[0]:
                titles = column.title or "`x`", pair.response.title or "`y`"
                warn_of_autocorrelation(be, titles, (x, y))
                return


def first_rows(be: Backend, column: Column, batch: tuple[int, ...]) -> Iterator[Array]:
    """Of each sample, without its missing values."""
    if column.shape[:-1] != batch:
        column = column.reshaped(lambda array: np.broadcast_to(array, (*batch, array.shape[-1])))
    for index in itertools.product(*map(range, batch)):
        values, missing = column.values[index][:MOST_ROWS], column.missing
        absent = missing_mask(be, values, None if missing is None else missing[index][:MOST_ROWS])
        yield values if absent is None else values[~absent]


def warn_of_autocorrelation(be: Backend, titles: Sequence[str], columns: Sequence[Array]) -> None:
    """For two columns, with their first rows."""
    series = (
        "If the rows are a time series, use `serial_test`, or in a table `statistic='serial'`. "
    )
    warn(
        f"{' and '.join(titles)} are both autocorrelated in row order, so p-values may be too "
        "small and intervals too narrow. "
        + ("" if any(_is_held(be, values) for values in columns) else series)
        + "If they come in groups, such as several from each subject, pass `groups`. The result "
        "stands only if they are independent draws that were sorted, or the points of a design.",
        AssumptionWarning,
    )


# Whether a column is autocorrelated in row order. For data on the host.


# Only the first rows and lags are looked at, which keeps the check under a millisecond. Shorter
# samples show too little. bench/studies/serial.py measures how often the warning comes.
MOST_ROWS = 2048
_FEWEST_ROWS, _LAGS = 16, 64
# The transform is padded to a multiple of this, which has only small factors and so is quick.
_FFT_STEP = 256
# A column of up to this many runs, each with its own value, is taken as sorted by group.
_MOST_GROUPS = 32
# Polynomials of this degree match any means of four classes.
_TREND_DEGREE = 3
# The limit in (S.3). Past it, the variance of a plain statistic is a tenth too small.
_MOST_SHARED = 0.05
# The running sums of independent rows stray further than this many standard deviations of their
# total, in nearly every sample. Those of a quasi-random sequence do not.
_LEAST_DRIFT = 0.3


def is_sorted(be: Backend, values: Array) -> bool:
    """Whether a 1-d column is monotone, or has its few values in one run each."""
    xp, earlier, later = be.xp, values[:-1], values[1:]
    rises, falls = xp.count_nonzero(later > earlier), xp.count_nonzero(later < earlier)
    if not (rises and falls):
        return True
    return bool(rises + falls < _MOST_GROUPS and rises + falls < xp.unique_values(values).shape[0])


def sorting_trends(be: Backend, values: Array) -> Array:
    """Smooth functions of a column that `is_sorted`, as (functions, n). They may repeat.

    They can follow a few classes or a measurement, but not the effects of many groups.
    """
    runs = be.cumsum(be.to_index(be.sorting.changes(values[None, :])))
    middle = shares(be, complete_sample(be, runs), runs)[0]
    return (2 * middle - 1) ** be.arange(_TREND_DEGREE + 1).T


def autocorrelations(
    be: Backend, values: Array, looks: int, trends: Array | None = None
) -> Array | None:
    """The autocorrelations of two cosines that are beyond chance, as (2, lags); `None` if none.

    The more columns are looked at, the stronger they must be. Any `trends` are taken out first.
    """
    xp, n = be.xp, values.shape[0]
    if n < _FEWEST_ROWS or is_sorted(be, values):
        return None
    sample = complete_sample(be, be.orderable(values)[None, :])
    first = xp.cos(math.pi * shares(be, sample, sample.y)[0])
    f = xp.concat([first, first * first])
    f = f - (be.sum(f) / n if trends is None else f @ xp.linalg.pinv(trends, rtol=1e-8) @ trends)
    squares = f * f
    norms = xp.maximum(be.sum(squares), be.eps)
    if xp.max(be.cumsum(f[:1, :]) ** 2) < _LEAST_DRIFT**2 * norms[0, 0] and _is_fine(be, values):
        return None
    length = _FFT_STEP * math.ceil((n + _LAGS) / _FFT_STEP)
    rho = xp.fft.irfft(xp.abs(xp.fft.rfft(f, n=length)) ** 2)[:, 1 : _LAGS + 1] / norms

    lags = be.arange(_LAGS) + 1
    chance = xp.sqrt((xp.where(lags == 1, 9, 16) + 2 * math.log(looks)) / n)
    # A few rare events that happen to lie one lag apart are no autocorrelation.
    found = (rho > chance) & (rho > 4.5 * xp.max(squares, axis=-1, keepdims=True) / norms)
    found = found & (4 * lags <= n)
    return rho * found if be.loops.may_hold(found) else None


def _is_held(be: Backend, values: Array) -> bool:
    """Whether a 1-d column is autocorrelated only since it keeps each value for a few rows."""
    xp, (order, begins) = be.xp, be.sorting.sort_runs(be.orderable(values)[None, :])
    if begins is None:
        return False
    is_near = ~begins[0, 1:] & (order[0, 1:] - order[0, :-1] <= _LAGS)
    fresh = values[xp.sort(order[begins])]
    repeats = values.shape[0] - fresh.shape[0]
    if not (xp.count_nonzero(is_near) > 0.9 * repeats > fresh.shape[0] and _is_fine(be, values)):
        return False
    return not is_sorted(be, fresh) and autocorrelations(be, fresh, 1) is None


def _is_fine(be: Backend, values: Array) -> bool:
    """Whether a 1-d column has more values than a calendar or a few states would."""
    return bool(be.xp.unique_values(values).shape[0] >= max(_MOST_GROUPS, values.shape[0] / 16))


def share_autocorrelation(be: Backend, one: Array, others: Array) -> Array:
    """(S.3), between one result of `autocorrelations` and each of a stack of them."""
    return be.xp.any(others @ one.T > _MOST_SHARED, axis=(1, 2))
