"""From columns with missing entries to a `Sample` with none."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence

from .._backend import Array, Backend
from .._core.sample import Sample, padded_sample
from .._inputs.columns import missing_mask


def complete_rows(
    be: Backend, columns: list[Array], masks: Sequence[Array], omit: bool
) -> tuple[Sample, Array]:
    """The sample without its missing rows, and flags where under two rows are left."""
    xp, (samples, n) = be.xp, columns[0].shape
    count, usable = be.full((samples, 1), n, be.index), be.full((samples, 1), True, xp.bool)
    nans = (missing_mask(be, column, None) for column in columns)
    gaps = [mask for mask in (*masks, *nans) if mask is not None and be.loops.maybe(mask)]
    if not gaps:
        return Sample(tuple(columns[:-1]), columns[-1], count, None, usable), ~usable
    missing = functools.reduce(operator.or_, gaps)
    if not omit:
        columns = [xp.where(missing, 0, column) for column in columns]
        complete = ~xp.any(missing, axis=-1, keepdims=True)
        return Sample(tuple(columns[:-1]), columns[-1], count, None, complete), ~usable

    count = n - be.count(missing)
    too_few, count = count < 2, xp.maximum(count, 2)
    order = be.sorting.positions(~missing, be.full((samples, 1), n - 1, be.index))
    if be.on_host:
        n = be.loops.capacity(count, n)
    order = be.take(order, xp.minimum(be.places(n), order.shape[-1] - 1))
    columns = [be.take(column, order) for column in columns]
    if be.loops.maybe(too_few):
        columns = [xp.where(too_few, 0, column) for column in columns]
    valid = be.places(n) < count if be.loops.maybe(count < n) else None
    return padded_sample(be, columns, count, valid, ~too_few), too_few
