"""The rules for constant data and for flags, which hold for every recipe."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable

from .._backend import Array, Arrays, Backend
from .._core.flags import ADVISORY, Flag, Outcome
from .._core.sample import Sample
from .messages import report
from .recipe import Recipe


def by_the_rules(
    be: Backend, recipe: Recipe, sample: Sample, too_few: Array, run: Callable[[Sample], Outcome]
) -> Arrays:
    xp, undefined = be.xp, too_few
    if recipe.if_constant is not None:
        undefined = undefined | (sample.usable & sample.is_constant(be, sample.y))
    report(be, Flag.CONSTANT_Y, undefined)
    sample = sample._replace(usable=sample.usable & ~undefined)

    results, flags = run(sample)
    sound = sample.usable
    for flag, mask in flags.items():
        report(be, flag, mask & sample.usable)
        sound = sound if flag in ADVISORY else sound & ~mask

    def where(mask: Array, value: Array, otherwise: Array) -> Array:
        return xp.where(mask if results[0].ndim == 2 else mask[..., None], value, otherwise)

    results = tuple(where(sound, result, xp.nan) for result in results)
    if recipe.if_constant is None:
        return results
    tested = sample.predictors[slice(*recipe.tested)]
    flat = functools.reduce(operator.and_, (sample.is_constant(be, column) for column in tested))
    each = zip(recipe.if_constant, results, strict=True)
    return tuple(where(flat & sample.usable, value, result)[:, 0, ...] for value, result in each)
