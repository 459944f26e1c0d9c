"""From checked input and a plan to results, a chunk of samples at a time."""

import math
import operator
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from .._backend import (
    Array,
    Arrays,
    Backend,
    Chunk,
    HashablePartial,
    HostWork,
    Rows,
    Tree,
    tree_leaves,
    tree_map,
)
from .._data.columns import Column, Kind, incomplete_rows
from .._data.flags import FATAL, Flag, report
from .._data.lazy import as_chunk
from .._data.options import check_flag
from .._data.pairs import Pair, missing_values_error
from .._data.roles import warn_of_missing
from .._data.warnings import GradientWarning, warn
from .._sums.chunked import ChunkedRows
from .._sums.engine import Engine
from .._sums.margins import Sketches
from .._sums.sample import Sample, Variables, packed, padded_sample, take_points, unpacked
from .._sums.scales import is_nearly_constant
from .progress import following_bar

# Work over fewer pairs of rows is done before a bar would show, and making one takes time.
_WORTH_A_BAR = 2**20
# The `Plan.cost` of a formula that takes one sample at a time. It is more than any tile holds.
ALONE = 2**40


class Work(NamedTuple):
    """What the long loops of a formula will report for one sample."""

    unit: str
    amount: int


class Plan(NamedTuple):
    """A formula, with what it needs to run on a batch.

    `formula(be, sample, *extras)` gives an array of (samples, 1), or a named tuple of those.
    """

    formula: HashablePartial
    cost: int  # Elements of one scratch array for one sample. Tiles are never cut smaller.
    extras: Arrays = ()  # Arrays that broadcast with the batch and have one more axis.
    seed: Any = None  # If set, it is passed to `formula` by name.
    # The results for a constant `x`: one number for all, or one for each field. `None` turns off
    # the rules for constant data.
    if_constant: Any = 0.0
    # The base class stands for a formula that needs none.
    engine: type[Engine] = Engine  # type: ignore[type-abstract]
    work: Work | None = None
    watched: tuple[Flag, ...] = ()  # Flags that are worth a wait for a device.
    is_differentiable: bool = False  # In numeric predictors.
    in_float64: bool = False  # Whether to leave JAX's 32-bit mode for it.
    # `prepare(be, sample, *extras)` makes one complete x a quadratic form, for many responses.
    prepare: HashablePartial | None = None
    # If the formula standardises, `null_moments(be, sample)` gives its extras for any permutation.
    null_moments: HashablePartial | None = None
    # What the formula gives, for a program that must know before it runs: the type of any named
    # tuple, and the axes that each result has beyond the batch.
    fields: Any = None
    axes: tuple[int, ...] = ()
    calls_user: bool = False  # The user's function needs arrays of their own library.


class Outcome(NamedTuple):
    """What a plan gave, with the axes of the batch first."""

    results: Tree
    flags: Array | None  # Each sample's, as bits; `None` if none is looked at.


class _Inputs(NamedTuple):
    """The arrays that are cut into chunks. A vector has its coordinates `packed`."""

    variables: Variables
    masks: Arrays  # Of missing entries, beyond NaN.
    extras: Arrays

    @property
    def batch(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(tuple(array.shape[:-1]) for array in tree_leaves(self)))


def evaluate(pair: Pair, plan: Plan, progress: bool | None = False) -> Tree:
    """The results of a plan, shaped and typed for the user. Its flags become warnings."""
    be, xp, (results, flags) = pair.backend, pair.backend.xp, run(pair, plan, progress)
    report(be, flags)

    def shaped(result: Array) -> Array:
        if pair.result_shape != pair.batch:
            result = xp.reshape(result, (*pair.result_shape, *result.shape[len(pair.batch) :]))
        return be.finish(xp.astype(result, pair.dtype, copy=False))

    return tree_map(shaped, results)


def run(pair: Pair, plan: Plan, progress: bool | None = False) -> Outcome:
    """Apply a plan to every sample. Single calls and tables both come through here."""
    pair = without_gradients(pair, plan.is_differentiable)
    with pair.backend.quiet():
        return _in_chunks(pair, plan) if plan.engine.in_chunks else _in_batch(pair, plan, progress)


def without_gradients(pair: Pair, is_differentiable: bool) -> Pair:
    """`pair`, with no gradient asked of the columns that the result is a step function of."""
    be = pair.backend
    if not any(be.tracks_gradient(column.values) for column in pair.columns):
        return pair

    def detached(name: str, column: Column) -> Column:
        has_gradient = is_differentiable and name == "x" and column.kind is Kind.NUMBER
        if has_gradient or not be.tracks_gradient(column.values):
            return column
        warn(
            f"The result has no gradient in `{name}`, since it depends only on its order or its "
            "classes. Detach it, or use `xi_plus` without `rank_x`, which has one in `x`.",
            GradientWarning,
        )
        return replace(column, values=be.stop_gradient(column.values))

    return replace(
        pair,
        given=tree_map(partial(detached, "given"), pair.given),
        predictors=tree_map(partial(detached, "x"), pair.predictors),
        other_responses=tree_map(partial(detached, "y"), pair.other_responses),
        response=detached("y", pair.response),
    )


def _in_batch(pair: Pair, plan: Plan, progress: bool | None) -> Outcome:
    be, bare = pair.backend, plan._replace(extras=(), seed=None)
    task = HashablePartial.of(_of_chunk, plan=bare, omit=pair.omit, nominal=pair.nominal)
    if plan.in_float64:
        task = HashablePartial.of(_in_float64, task=task, keeps_gradient=plan.is_differentiable)
    columns = Variables(
        pair.predictors, pair.response, pair.groups, pair.given, pair.other_responses
    )
    variables = tree_map(lambda c: packed(be, c.values) if c.is_vector else c.values, columns)
    masks = tuple(c.missing for c in (*pair.columns, pair.groups) if c and c.missing is not None)
    inputs = _Inputs(variables, masks, plan.extras)
    if not math.prod(pair.batch):
        return Outcome(_blank(be, inputs, None, plan=plan), None)
    cost = max(plan.cost, *(values.shape[-1] for values in tree_leaves(variables)))
    with _progress_of(pair, plan.work, progress):
        if be.host is None or plan.calls_user or any(map(be.tracks_gradient, tree_leaves(inputs))):
            return be.loops.map_samples(task, inputs, pair.batch, cost=cost, seed=plan.seed)
        work = HostWork(
            HashablePartial.of(_reported, task=task, cost=cost),
            HashablePartial.of(_blank, plan=bare),
            is_batched=True,
            is_differentiable=plan.is_differentiable,
        )
        return Outcome(be.loops.hand_over(work, inputs, plan.seed), None)


def _reported(be: Backend, inputs: _Inputs, seed: Any, *, task: HashablePartial, cost: int) -> Tree:
    """The results alone. Flags become warnings here, since a compiled program cannot read them."""
    results, flags = be.loops.map_samples(task, inputs, inputs.batch, cost=cost, seed=seed)
    report(be, flags)
    return results


def _blank(be: Backend, inputs: _Inputs, seed: Any, *, plan: Plan) -> Tree:
    """NaN in the place of each result."""
    nothing = be.full((*inputs.batch, *plan.axes), math.nan)
    return plan.fields._make(1 * nothing for _ in plan.fields._fields) if plan.fields else nothing


def _progress_of(
    pair: Pair, work: Work | None, progress: bool | None
) -> AbstractContextManager[Any]:
    """A bar for the long loops. Those of a compiled program cannot report to one."""
    be, total = pair.backend, 0 if work is None else work.amount * math.prod(pair.batch)
    is_long = total * pair.n >= _WORTH_A_BAR
    is_wanted = is_long if progress is None else check_flag("progress", progress)
    if work is None or not is_wanted:
        return nullcontext()
    runs_now = be.is_eager or (be.host is not None and pair.is_concrete)
    return following_bar(progress, total, work.unit) if runs_now else nullcontext()


def _in_float64(
    be: Backend, inputs: _Inputs, seed: Any, *, task: HashablePartial, keeps_gradient: bool
) -> Outcome:
    inputs = inputs if keeps_gradient else tree_map(be.stop_gradient, inputs)
    return be.loops.call_in_float64(task, inputs, seed)


def _of_chunk(
    be: Backend, inputs: _Inputs, seed: Any, *, plan: Plan, omit: bool, nominal: bool
) -> Outcome:
    n = inputs.variables.y.shape[-1]

    def readied(values: Array) -> Array:
        values, width = be.orderable(values), values.shape[-1] // n
        return unpacked(be, values, width) if width > 1 else values

    variables = tree_map(readied, inputs.variables)
    sample, too_few = _complete_rows(be, variables, inputs.masks, omit, nominal)
    if sample.groups is not None:
        sample.status.flag(be, Flag.ONE_GROUP, sample.is_constant(be, sample.groups))
    return _by_the_rules(be, plan, sample, too_few, inputs.extras, seed)


def _complete_rows(
    be: Backend, variables: Variables, masks: Arrays, omit: bool, nominal: bool
) -> tuple[Sample, Array]:
    """The samples without their missing rows, and flags where under two rows are left."""
    xp, (samples, n) = be.xp, variables.y.shape
    count, usable = be.full((samples, 1), n, be.index), be.full((samples, 1), True, xp.bool)
    missing, too_few, valid = incomplete_rows(be, tree_leaves(variables), masks), ~usable, None
    if missing is not None and not omit:
        variables = tree_map(lambda values: xp.where(missing, 0, values), variables)
        usable = ~xp.any(missing, axis=-1, keepdims=True)
    elif missing is not None:
        count = n - be.count(missing)
        too_few, usable, count = count < 2, count >= 2, xp.maximum(count, 2)
        order = be.sorting.positions(~missing, be.full((samples, 1), n - 1, be.index))
        n = be.loops.capacity(count, n) if be.on_host else n
        order = be.take(order, xp.minimum(be.arange(n), order.shape[-1] - 1))
        variables = tree_map(lambda values: take_points(be, values, order), variables)
        if be.loops.may_hold(too_few):
            variables = tree_map(lambda values: xp.where(too_few, 0, values), variables)
        valid = be.arange(n) < count if be.loops.may_hold(count < n) else None
    return padded_sample(be, variables, count, valid, usable, nominal), too_few


def _by_the_rules(
    be: Backend, plan: Plan, sample: Sample, too_few: Array, extras: Arrays, seed: Any = None
) -> Outcome:
    """Apply the formula. A constant y or a fatal flag gives NaN, and a constant x gives 0."""
    xp, undefined = be.xp, too_few
    if plan.if_constant is not None:
        undefined = undefined | (sample.usable & sample.is_constant(be, sample.y))
    if be.loops.may_hold(undefined):
        sample = replace(sample, usable=sample.usable & ~undefined)
    if be.inspects_data and not sample.chunks:
        _flag_nearly_constant(be, sample)
    results = plan.formula(be, sample, *extras, **({} if seed is None else {"seed": seed}))

    code, unusable = sample.status.code(be) + 0 * sample.count, ~sample.usable
    if be.loops.may_hold(is_nan := unusable | (code & FATAL != 0)):
        # An unusable sample gives NaN anyway, so only a constant y is reported for it.
        code = xp.where(unusable, be.to_index(undefined) * Flag.CONSTANT_Y.value, code)
        results = _replaced(be, results, is_nan, xp.nan)
    if plan.if_constant is not None:
        is_flat = reduce(operator.and_, (sample.is_constant(be, x) for x in sample.predictors))
        if be.loops.may_hold(is_flat):
            results = _replaced(be, results, is_flat & sample.usable, plan.if_constant)
        results = tree_map(lambda result: result[:, 0, ...], results)
    if be.inspects_data:
        return Outcome(results, code[:, 0])
    return Outcome(results, code[:, 0] & sum(plan.watched) if plan.watched else None)


def _replaced(be: Backend, results: Tree, where: Array, values: Any) -> Tree:
    """With `values` for the samples of a (samples, 1) mask."""

    def replaced(result: Array, value: Any = values) -> Array:
        if not be.is_float(result):  # Counts and labels stay as they are.
            return result
        return be.xp.where(where if result.ndim == 2 else where[..., None], value, result)

    return tree_map(replaced, results, *([values] if isinstance(values, tuple) else []))


def _flag_nearly_constant(be: Backend, sample: Sample) -> None:
    for values in sample.columns:
        if values.ndim == 2:
            found = is_nearly_constant(be, sample.masked(be, values, values[:, :1]))
            if found is not None:
                sample.status.flag(be, Flag.NEARLY_CONSTANT, found)


# One sample whose rows lie on many workers or devices.


def is_in_chunks(pair: Pair, if_sharded: bool) -> bool:
    """Whether the rows stay where they lie: Dask's do, and perhaps those of two sharded columns."""
    return pair.lazy is not None or (if_sharded and _sharded_runner(pair) is not None)


def _in_chunks(pair: Pair, plan: Plan) -> Outcome:
    task = partial(_of_rows, plan=plan._replace(extras=()), nominal=pair.nominal)
    if pair.lazy is not None:
        titles = " or ".join(column.title for column in pair.columns if column.title)
        return task(pair.backend, pair.lazy, plan.extras, nan_policy=pair.nan_policy, titles=titles)
    # Sharded arrays were checked for missing values when they were read.
    own = HashablePartial.of(task, nan_policy="omit" if pair.omit else "propagate")
    on_devices = _sharded_runner(pair)
    assert on_devices is not None
    return on_devices(HashablePartial.of(_of_shards, task=own), plan.extras, pair.dtype)


def _sharded_runner(pair: Pair) -> Callable[..., Outcome] | None:
    columns = pair.columns
    if pair.batch or len(columns) > 2 or any(column.missing is not None for column in columns):
        return None
    return pair.backend.loops.sharded_rows(tuple(column.values for column in columns))


def _of_shards(
    be: Backend,
    rows: Callable[[Chunk], Rows],
    columns: Arrays,
    extras: Arrays,
    *,
    task: HashablePartial,
) -> Outcome:
    return task(be, rows(as_chunk(be, *columns)), extras)


def _of_rows(
    be: Backend,
    rows: Rows,
    extras: Arrays,
    *,
    plan: Plan,
    nominal: bool,
    nan_policy: str,
    titles: str = "",
) -> Outcome:
    xp, sketches = be.xp, Sketches.of(rows)
    if nan_policy == "raise" and bool(xp.any(sketches.incomplete > 0)):
        raise missing_values_error("`x` or `y`")
    if nan_policy == "propagate" and titles and bool(xp.any(sketches.incomplete > 0)):
        warn_of_missing(titles)
    count = xp.sum(sketches.y.rows, axis=-1, keepdims=True)
    allowed = (sketches.incomplete == 0) | (nan_policy == "omit")
    usable, chunks = allowed & (count >= 2), ChunkedRows(rows, sketches)
    values = (sketches.x.values,), sketches.y.values
    sample = Sample(*values, xp.maximum(count, 2), None, usable, nominal, chunks)
    outcome = _by_the_rules(be, plan, sample, allowed & ~usable, tuple(e[None, :] for e in extras))
    return tree_map(lambda array: array[0, ...], outcome)
