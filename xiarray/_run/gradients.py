"""An argument that asks for a derivative gets one, or a warning."""

from __future__ import annotations

from dataclasses import replace

from .._inputs.columns import Column, Kind
from .._inputs.notices import notice
from .._inputs.pairs import Pair
from .recipe import Recipe


def without_steps(pair: Pair, recipe: Recipe) -> Pair:
    """`pair`, with no gradient asked of the columns that the result is a step function of."""
    be = pair.backend

    def detached(column: Column, name: str, is_smooth: bool) -> Column:
        if is_smooth or not be.tracks_gradient(column.values):
            return column
        notice(
            f"The result has no gradient in {name}, since it depends only on its order or its "
            "classes. Detach it, or use `xi_plus` without `rank_x`, which has one in `x`."
        )
        return replace(column, values=be.stop_gradient(column.values))

    if not any(be.tracks_gradient(c.values) for c in (*pair.predictors, pair.response)):
        return pair
    predictors = tuple(
        detached(column, "`x`", recipe.smooth and column.kind is Kind.NUMBER)
        for column in pair.predictors
    )
    return replace(pair, predictors=predictors, response=detached(pair.response, "`y`", False))
