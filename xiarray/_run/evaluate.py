"""Run a plan over a batch, a chunk of samples at a time."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from .._backend import Array, Arrays, Backend, HashablePartial
from .._core.base.status import Flag
from .._core.base.vectors import packed, unpacked
from .._inputs.options import check_flag
from .._inputs.pairs import Pair
from .._inputs.warnings import muted
from .chunked import run_in_chunks
from .gradients import without_gradients
from .missing import complete_rows
from .plan import Plan, Work
from .progress import following, progress_bar
from .rules import by_the_rules

# Work over fewer pairs of rows is done before a bar would show, and making one takes time.
_WORTH_A_BAR = 2**20


def evaluate(pair: Pair, plan: Plan, progress: bool | None = False) -> Arrays:
    """The results of a plan, shaped and typed for the user."""
    be, xp, is_empty = pair.backend, pair.backend.xp, math.prod(pair.batch) == 0
    pair = without_gradients(pair, plan.smooth)
    with be.quiet():
        results = (
            run_in_chunks(pair, plan)
            if plan.in_chunks
            else _over_batch(pair, plan, is_empty, progress)
        )

    def shaped(result: Array) -> Array:
        own_axes = tuple(result.shape[len(pair.batch) :])
        if is_empty:
            result = xp.broadcast_to(result, (*pair.batch, *own_axes))
        if pair.result_shape != pair.batch:
            result = xp.reshape(result, (*pair.result_shape, *own_axes))
        return be.finish(xp.astype(result, pair.dtype, copy=is_empty))

    return tuple(map(shaped, results))


def _over_batch(pair: Pair, plan: Plan, is_empty: bool, progress: bool | None) -> Arrays:
    be, batch = pair.backend, pair.batch
    columns = [*filter(None, [pair.groups]), *pair.predictors, pair.response]
    arrays = [packed(be, c.values) if c.is_vector else c.values for c in columns]
    arrays += [column.missing for column in columns if column.missing is not None]
    task = HashablePartial.of(
        _evaluate_chunk,
        plan=plan._replace(extras=(), seed=None),
        widths=tuple(column.width for column in columns),
        n_masks=len(arrays) - len(columns),
        omit=pair.omit,
        nominal=pair.nominal,
        is_grouped=pair.groups is not None,
    )
    if plan.in_float64:
        task = HashablePartial.of(_in_float64, task=task, smooth=plan.smooth)
    cost = max(plan.cost, *(array.shape[-1] for array in arrays))
    arrays += plan.extras
    if is_empty:  # One made-up sample shows the shapes of the results.
        batch = (1,) * len(batch)
        arrays = [be.full((*batch, a.shape[-1]), 1, a.dtype) for a in arrays]
    with muted() if is_empty else _watched(pair, plan.work, progress):
        return be.loops.map_samples(task, arrays, batch, cost=cost, seed=plan.seed)


@contextlib.contextmanager
def _watched(pair: Pair, work: Work | None, progress: bool | None) -> Iterator[None]:
    """A bar for the long loops. Those of a compiled program cannot report to one."""
    total = 0 if work is None else work.amount * math.prod(pair.batch)
    wanted = (
        total * pair.n >= _WORTH_A_BAR if progress is None else check_flag("progress", progress)
    )
    if work is None or not (wanted and pair.backend.can_read):
        yield
        return
    with progress_bar(progress, total, work.unit) as advance, following(advance, total, work.unit):
        yield


def _in_float64(
    be: Backend, arrays: Sequence[Array], seed: Any, *, task: HashablePartial, smooth: bool
) -> Arrays:
    arrays = arrays if smooth else [be.stop_gradient(array) for array in arrays]
    return be.loops.call_in_float64(task, arrays, seed)


def _evaluate_chunk(
    be: Backend,
    arrays: Sequence[Array],
    seed: Any,
    *,
    plan: Plan,
    widths: tuple[int, ...],
    n_masks: int,
    omit: bool,
    nominal: bool,
    is_grouped: bool,
) -> Arrays:
    each, others = zip(widths, map(be.orderable, arrays), strict=False), arrays[len(widths) :]
    columns = [unpacked(be, values, width) if width > 1 else values for width, values in each]
    masks, extras = others[:n_masks], others[n_masks:]
    sample, too_few = complete_rows(be, columns, masks, omit)
    if is_grouped:
        sample = replace(sample, groups=sample.x, predictors=sample.predictors[1:])
        sample.status.flag(be, Flag.ONE_GROUP, sample.is_constant(be, sample.groups))
    return by_the_rules(
        be, plan, replace(sample, nominal=True) if nominal else sample, too_few, extras, seed
    )
