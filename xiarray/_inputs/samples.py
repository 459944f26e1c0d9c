"""Run a core function over a batch, with the rules for missing and constant data."""

from __future__ import annotations

import contextlib
import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._backend import Array, Arrays, Backend, Bound
from .notices import muted, notice
from .pairs import Pair, missing_mask

UNDEFINED = "The result is NaN where `y` is constant or fewer than 2 complete pairs are left."


class Sample(NamedTuple):
    """A chunk of samples with no NaN, each array of shape (samples, n).

    The `count` complete rows of a sample come first. The rest are padding, which holds its
    type's largest value, so that a stable sort leaves it last.
    """

    predictors: Arrays
    y: Array
    count: Array  # (samples, 1)
    valid: Array | None  # Which rows are not padding; `None` if all.
    usable: Array  # (samples, 1). The results of other samples are thrown away.

    @property
    def x(self) -> Array:
        return self.predictors[0]

    def masked(self, be: Backend, values: Array, fill: Any = 0) -> Array:
        return values if self.valid is None else be.xp.where(self.valid, values, fill)

    def rows_before(self, be: Backend, places: Array | None = None) -> Array:
        """How many complete rows come before each of `places`: by default all, and the end."""
        if places is None:
            places = be.places(self.y.shape[-1] + 1)
        return places if self.valid is None else be.xp.minimum(places, self.count)

    def mean(self, be: Backend, values: Array) -> Array:
        return be.total(self.masked(be, values)) / be.to_real(self.count)

    def is_constant(self, be: Backend, values: Array) -> Array:
        starts_flat = values[:, 1:2] == values[:, :1]
        if not be.loops.maybe(starts_flat):
            return starts_flat
        return be.xp.all(self.masked(be, values == values[:, :1], True), axis=-1, keepdims=True)

    def warn(self, be: Backend, flags: Array, message: str) -> None:
        if be.warns and be.loops.maybe(flags & self.usable):
            notice(message)


class Recipe(NamedTuple):
    """A core function `core(be, sample, *extras)`, with what it needs to run on a batch."""

    core: Bound
    cost: int  # Elements of one scratch array, for one sample.
    extras: Arrays = ()  # Arrays that broadcast with the batch and have one more axis.
    seed: Any = None  # If set, passed to `core` by name.
    # What each result is when `x` is constant. `None`: the core handles all degenerate data.
    if_constant: tuple[float, ...] | None = (0.0,)
    tested: tuple[int, int | None] = (0, None)  # Which predictors are `x`.


def evaluate(pair: Pair, recipe: Recipe) -> Arrays:
    """The results of a recipe, shaped and typed for the user."""
    be, xp = pair.backend, pair.backend.xp
    columns = [*pair.predictors, pair.response]
    arrays = [column.values for column in columns]
    arrays += [column.missing for column in columns if column.missing is not None]
    task = Bound.of(
        _evaluate_chunk,
        recipe=recipe._replace(extras=(), seed=None),
        n_columns=len(columns),
        n_masks=len(arrays) - len(columns),
        omit=pair.omit,
    )
    arrays += recipe.extras
    batch, is_empty = pair.batch, math.prod(pair.batch) == 0
    if is_empty:  # One made-up sample shows the shapes of the results.
        batch = (1,) * len(batch)
        arrays = [be.full((*batch, a.shape[-1]), 1, a.dtype) for a in arrays]
    with be.quiet(), muted() if is_empty else contextlib.nullcontext():
        results = be.loops.map_samples(task, arrays, batch, cost=recipe.cost, seed=recipe.seed)

    def shaped(result: Array) -> Array:
        own_axes = tuple(result.shape[len(batch) :])
        if is_empty:
            result = xp.broadcast_to(result, (*pair.batch, *own_axes))
        if pair.result_shape != pair.batch:
            result = xp.reshape(result, (*pair.result_shape, *own_axes))
        return be.finish(xp.astype(result, pair.dtype, copy=is_empty))

    return tuple(map(shaped, results))


def _evaluate_chunk(
    be: Backend,
    arrays: Sequence[Array],
    seed: Any,
    *,
    recipe: Recipe,
    n_columns: int,
    n_masks: int,
    omit: bool,
) -> Arrays:
    xp = be.xp
    columns = [be.orderable(array) for array in arrays[:n_columns]]
    masks, extras = arrays[n_columns : n_columns + n_masks], arrays[n_columns + n_masks :]
    sample, too_few = _complete_rows(be, columns, masks, omit)
    undefined = too_few
    if recipe.if_constant is not None:
        undefined = too_few | (sample.usable & sample.is_constant(be, sample.y))
    if be.warns and be.loops.maybe(undefined):
        notice(UNDEFINED)
    sample = sample._replace(usable=sample.usable & ~undefined)

    results = recipe.core(be, sample, *extras, **({} if seed is None else {"seed": seed}))
    if recipe.if_constant is None:
        return tuple(xp.where(sample.usable[..., None], result, xp.nan) for result in results)
    tested = sample.predictors[slice(*recipe.tested)]
    flat = functools.reduce(operator.and_, (sample.is_constant(be, column) for column in tested))
    return tuple(
        xp.where(sample.usable, xp.where(flat, value, result), xp.nan)[:, 0]
        for result, value in zip(results, recipe.if_constant, strict=True)
    )


def _complete_rows(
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


def complete_sample(be: Backend, values: Array) -> Sample:
    """Columns with no gaps, each as both predictor and response."""
    count = be.full((values.shape[0], 1), values.shape[1], be.index)
    return Sample((values,), values, count, None, count > 0)


def padded_sample(
    be: Backend, columns: Sequence[Array], count: Array, valid: Array | None, usable: Array
) -> Sample:
    """A sample from columns, the response last, whose rows past `count` hold anything."""
    if valid is not None:
        columns = [be.xp.where(valid, column, _largest(be, column)) for column in columns]
    return Sample(tuple(columns[:-1]), columns[-1], count, valid, usable)


def _largest(be: Backend, column: Array) -> Array:
    is_float = be.is_float(column)
    return be.asarray(math.inf if is_float else be.xp.iinfo(column.dtype).max, column.dtype)
