"""Chatterjee's coefficient between complete columns, each of which is sorted only once."""

from __future__ import annotations

from typing import Any

from ..._backend import Array, Arrays, Backend
from ..forms.arms import Arms, arms_of
from ..forms.form import Predictor
from ..forms.splits import runs_split
from ..null.chatterjee_law import chatterjee_tail
from ..null.chatterjee_test import ties_summary
from ..null.draws import settled, shuffler
from ..null.far_tail import Tail
from ..null.rank_summaries import response_summary
from ..null.summary import Summary
from ..ranks.chatterjee import (
    PredictorOrder,
    from_jumps,
    order_predictor,
    rank_response,
    sum_of_jumps,
)
from ..ranks.levels import column_levels
from ..sample import complete_sample, repeat_samples


def prepare_predictors(
    be: Backend, values: Array, *, ties: str, unordered: bool, test: bool
) -> Any:
    sample = complete_sample(be, be.orderable(values))
    by_x = order_predictor(be, sample, sample.x, ties)
    return by_x, ties_summary(be, sample, by_x, unordered) if test else None


def prepare_responses(be: Backend, values: Array, *, test: bool) -> Any:
    sample = complete_sample(be, be.orderable(values))
    law = response_summary(be, column_levels(be, values), strict=True) if test else None
    return rank_response(be, sample), law


def cross(
    be: Backend, predictors: Any, responses: Any, *, unordered: bool, normalize: bool
) -> Arrays:
    """Equation (1.1), and for a test its log p, as (predictors, responses)."""
    xp, (by_x, x_law), (by_y, y_law) = be.xp, predictors, responses
    width, n = by_y.R.shape

    def tile(chosen: Array) -> Arrays:
        count = chosen.shape[-1]

        def per_x(array: Array) -> Array:
            return xp.tile(xp.take(array, chosen[0, :], axis=0), (width, 1))

        def per_y(array: Array) -> Array:
            return repeat_samples(be, array, count)

        order = xp.reshape(xp.take(by_x.order, chosen[0, :], axis=0), (1, -1))
        sample = complete_sample(be, xp.reshape(be.take(by_y.R, order), (width * count, n)))
        begins = None if by_x.begins is None else per_x(by_x.begins)
        jumps, scale = sum_of_jumps(be, sample, sample.y, begins, unordered), per_y(by_y.scale)
        results = [from_jumps(be, jumps, scale, per_y(by_y.climb) if normalize else None)]
        if y_law is not None:
            A, H = Summary(*map(per_x, x_law)), Summary(*map(per_y, y_law))
            plain = from_jumps(be, jumps, scale, None)
            may_tie = begins is not None or unordered
            results += chatterjee_tail(be, plain, A, H, be.to_real(sample.count), may_tie)
        return tuple(xp.reshape(result, (width, count)) for result in results)

    height = by_x.order.shape[0]
    # Ranks are narrow, so a tile of them can be longer than one of floats.
    length = be.loops.tile_length(height, width * n // 4 + 1)
    values, *tail = (result.T for result in be.loops.map_tiles(tile, (be.places(height),), length))

    def predictor(i: int, _: Array) -> Predictor | None:
        one = PredictorOrder(*(None if part is None else part[i : i + 1, :] for part in by_x))
        return runs_split(be, complete_sample(be, one.order), one, unordered).drawn

    def response(_: int, columns: Array) -> Arms:
        return arms_of(be, column_levels(be, xp.take(by_y.R, columns, axis=0)), strict=True)

    if not tail:
        return (values,)
    return values, settled(be, Tail(*tail), predictor, response, shuffler(be, n))
