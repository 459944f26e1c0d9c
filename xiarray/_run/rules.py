"""The rules for constant data and for flags, which hold for every plan."""

import functools
import itertools
import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .._backend import Array, Arrays, Backend
from .._core.base.sample import Sample
from .._core.base.scales import is_nearly_constant
from .._core.base.status import FATAL, Flag
from .messages import report
from .plan import Plan


def by_the_rules(
    be: Backend,
    plan: Plan,
    sample: Sample,
    too_few: Array,
    extras: Sequence[Array],
    seed: Any = None,
) -> Arrays:
    """Call the plan's core function, and turn the samples' status into NaN and warnings."""
    xp, undefined = be.xp, too_few
    if plan.if_constant is not None:
        undefined = undefined | (sample.usable & sample.is_constant(be, sample.y))
    sample = replace(sample, usable=sample.usable & ~undefined)

    if be.warns and not sample.chunks:
        _flag_nearly_constant(be, sample)
    results = plan.core(be, sample, *extras, **({} if seed is None else {"seed": seed}))
    # An unusable sample gives NaN anyway, so only a constant y is reported for it.
    code = xp.where(
        sample.usable, sample.status.code(be), be.to_index(undefined) * Flag.CONSTANT_Y.value
    )
    report(be, code, plan.watched)
    sound = sample.usable & (code & FATAL == 0)

    def where(mask: Array, value: Array, otherwise: Array) -> Array:
        return xp.where(mask if results[0].ndim == 2 else mask[..., None], value, otherwise)

    results = tuple(where(sound, result, xp.nan) for result in results)
    if plan.if_constant is None:
        return results
    tested = sample.predictors[slice(*plan.tested)]
    flat = functools.reduce(operator.and_, (sample.is_constant(be, column) for column in tested))
    each = itertools.zip_longest(plan.if_constant, results, fillvalue=0.0)
    return tuple(where(flat & sample.usable, value, result)[:, 0, ...] for value, result in each)


def _flag_nearly_constant(be: Backend, sample: Sample) -> None:
    for values in (*sample.predictors, sample.y):
        if values.ndim == 2:
            found = is_nearly_constant(be, sample.masked(be, values, values[:, :1]))
            if found is not None:
                sample.status.flag(be, Flag.NEARLY_CONSTANT, found)
