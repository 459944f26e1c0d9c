"""From columns with missing entries to a `Sample` with none."""

from collections.abc import Sequence

from .._backend import Array, Backend
from .._core.base.sample import Sample, padded_sample
from .._core.base.vectors import take_points
from .._inputs.columns import incomplete_rows


def complete_rows(
    be: Backend, columns: list[Array], masks: Sequence[Array], omit: bool
) -> tuple[Sample, Array]:
    """The sample without its missing rows, and flags where under two rows are left."""
    xp, (samples, n) = be.xp, columns[-1].shape
    count, usable = be.full((samples, 1), n, be.index), be.full((samples, 1), True, xp.bool)
    missing = incomplete_rows(be, columns, masks)
    if missing is None:
        return Sample(tuple(columns[:-1]), columns[-1], count, None, usable), ~usable
    if not omit:
        columns = [xp.where(missing, 0, column) for column in columns]
        complete = ~xp.any(missing, axis=-1, keepdims=True)
        return Sample(tuple(columns[:-1]), columns[-1], count, None, complete), ~usable

    count = n - be.count(missing)
    too_few, count = count < 2, xp.maximum(count, 2)
    order = be.sorting.positions(~missing, be.full((samples, 1), n - 1, be.index))
    if be.on_host:
        n = be.loops.capacity(count, n)
    order = be.take(order, xp.minimum(be.arange(n), order.shape[-1] - 1))
    columns = [take_points(be, column, order) for column in columns]
    if be.loops.maybe(too_few):
        columns = [xp.where(too_few, 0, column) for column in columns]
    valid = be.arange(n) < count if be.loops.maybe(count < n) else None
    return padded_sample(be, columns, count, valid, ~too_few), too_few
