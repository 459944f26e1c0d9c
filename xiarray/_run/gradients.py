"""An argument that asks for a derivative gets one, or a warning."""

from dataclasses import replace

from .._inputs.columns import Column, Kind
from .._inputs.pairs import Pair
from .._inputs.warnings import GradientWarning, warn


def without_gradients(pair: Pair, smooth: bool) -> Pair:
    """`pair`, with no gradient asked of the columns that the result is a step function of."""
    be = pair.backend

    def detached(column: Column, name: str, is_smooth: bool) -> Column:
        if is_smooth or not be.tracks_gradient(column.values):
            return column
        warn(
            f"The result has no gradient in {name}, since it depends only on its order or its "
            "classes. Detach it, or use `xi_plus` without `rank_x`, which has one in `x`.",
            GradientWarning,
        )
        return replace(column, values=be.stop_gradient(column.values))

    if not any(be.tracks_gradient(c.values) for c in (*pair.predictors, pair.response)):
        return pair
    predictors = tuple(
        detached(column, "`x`", smooth and column.kind is Kind.NUMBER) for column in pair.predictors
    )
    return replace(pair, predictors=predictors, response=detached(pair.response, "`y`", False))
