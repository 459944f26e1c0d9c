"""Run a recipe on one sample whose rows lie on many workers or devices."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._backend import Arrays, Backend, Bound, Chunk, Rows
from .._core.chunked.estimators import Spread
from .._core.chunked.sketch import Survey
from .._core.flags import Outcome
from .._core.sample import Sample
from .._inputs.lazy import as_chunk
from .._inputs.pairs import Pair, missing_values_error
from .._inputs.roles import notice_gaps
from .recipe import Recipe
from .rules import by_the_rules


def in_chunks(pair: Pair, recipe: Recipe) -> Arrays | None:
    """`None` if the rows lie in one place, or the recipe needs them there."""
    be, columns = pair.backend, (*pair.predictors, pair.response)
    if recipe.chunked is None or pair.batch or len(columns) > 2:
        return None
    options: dict[str, Any] = {"recipe": recipe._replace(extras=()), "nominal": pair.nominal}
    if pair.lazy is not None:
        titles = " or ".join(column.title for column in columns if column.title)
        return _run(be, pair.lazy, recipe.extras, titles, nan_policy=pair.nan_policy, **options)
    if any(column.missing is not None for column in columns):
        return None
    # Sharded arrays were looked at for gaps when they were read.
    task = Bound.of(_on_shards, nan_policy="omit" if pair.omit else "propagate", **options)
    return be.loops.map_shards(task, tuple(c.values for c in columns), recipe.extras, pair.dtype)


def _on_shards(
    be: Backend, rows: Callable[[Chunk], Rows], columns: Arrays, extras: Arrays, **options: Any
) -> Arrays:
    return _run(be, rows(as_chunk(be, *columns)), extras, "", **options)


def _run(
    be: Backend,
    rows: Rows,
    extras: Arrays,
    titles: str,
    *,
    recipe: Recipe,
    nan_policy: str,
    nominal: bool,
) -> Arrays:
    xp, survey = be.xp, Survey.of(rows)
    if nan_policy == "raise" and bool(xp.any(survey.gaps > 0)):
        raise missing_values_error("`x` or `y`")
    if nan_policy == "propagate" and titles and bool(xp.any(survey.gaps > 0)):
        notice_gaps(titles)
    count, allowed = survey.count(be), (survey.gaps == 0) | (nan_policy == "omit")
    usable = allowed & (count >= 2)
    values = (survey.x.values,), survey.y.values
    outline = Sample(*values, xp.maximum(count, 2), None, usable, nominal)

    def run(outline: Sample) -> Outcome:
        assert recipe.chunked is not None
        return recipe.chunked(be, Spread(rows, survey, outline), *(e[None, :] for e in extras))

    results = by_the_rules(be, recipe, outline, allowed & ~usable, run)
    return tuple(result[0, ...] for result in results)
