"""Warn when the order of the rows shows that they are not independent draws."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._backend import Array, Backend
from .._core.residual_tests.autocorrelation import (
    MOST_ROWS,
    autocorrelations,
    is_held,
    is_sorted,
    share_autocorrelation,
)
from .._inputs.columns import Column, missing_mask
from .._inputs.pairs import Pair
from .._inputs.warnings import AssumptionWarning, warn

# Only so many samples of a batch are checked for autocorrelation. More would catch it further
# into the batch, and slow every batched test. The value was not measured.
_MOST_SAMPLES = 32


def warn_if_autocorrelated(pair: Pair, tested: slice = slice(None)) -> None:
    """Of a batch, only the first samples are looked at. Rows sorted by a predictor pass."""
    be, looks = pair.backend, min(math.prod(pair.batch), _MOST_SAMPLES)
    if not be.warns or pair.groups is not None:
        return
    pair = pair.without_vectors()
    columns = (first_rows(be, c, pair.batch) for c in (pair.response, *pair.predictors))
    for y, *predictors in itertools.islice(zip(*columns, strict=True), looks):
        own = autocorrelations(be, y, looks)
        if own is None or any(is_sorted(be, x) for x in predictors):
            continue
        for x, column in zip(predictors[tested], pair.predictors[tested], strict=True):
            other = autocorrelations(be, x, looks)
            if other is not None and share_autocorrelation(be, own, other[None, ...])[0]:
                titles = column.title or "`x`", pair.response.title or "`y`"
                warn_of_autocorrelation(be, titles, (x, y))
                return


def first_rows(be: Backend, column: Column, batch: tuple[int, ...]) -> Iterator[Array]:
    """Of each sample, without its missing values."""
    values, missing = column.values[..., :MOST_ROWS], column.missing
    values = np.broadcast_to(values, (*batch, values.shape[-1]))
    missing = None if missing is None else np.broadcast_to(missing[..., :MOST_ROWS], values.shape)
    for index in np.ndindex(batch):
        absent = missing_mask(be, values[index], None if missing is None else missing[index])
        yield values[index] if absent is None else values[index][~absent]


def warn_of_autocorrelation(be: Backend, titles: Sequence[str], columns: Sequence[Array]) -> None:
    """For two columns, with their first rows."""
    series = (
        "If the rows are a time series, use `serial_test`, or in a table `statistic='serial'`. "
    )
    warn(
        f"{' and '.join(titles)} are both autocorrelated in row order, so p-values may be too "
        "small and intervals too narrow. "
        + ("" if any(is_held(be, values) for values in columns) else series)
        + "If they come in groups, such as several from each subject, pass `groups`. The result "
        "stands only if they are independent draws that were sorted, or the points of a design.",
        AssumptionWarning,
    )
