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
    if recipe.if_constant is None:
        return tuple(xp.where(sound[..., None], result, xp.nan) for result in results)
    tested = sample.predictors[slice(*recipe.tested)]
    flat = functools.reduce(operator.and_, (sample.is_constant(be, column) for column in tested))
    flat = flat & sample.usable
    return tuple(
        xp.where(flat, value, xp.where(sound, result, xp.nan))[:, 0]
        for result, value in zip(results, recipe.if_constant, strict=True)
    )
