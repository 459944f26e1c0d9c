"""Chatterjee's coefficient between complete columns, each of which is sorted only once."""

from __future__ import annotations

from typing import Any

from ..._backend import Array, Arrays, Backend
from ..null.chatterjee_test import chatterjee_pvalue, ties_summary
from ..null.quadratic_form import Summary
from ..null.rank_summaries import response_summary
from ..ranks.chatterjee import from_jumps, order_predictor, rank_response, sum_of_jumps
from ..ranks.ordering import rank
from ..sample import complete_sample, repeat_samples


def prepare_predictors(
    be: Backend, values: Array, *, ties: str, unordered: bool, test: bool
) -> Any:
    sample = complete_sample(be, be.orderable(values))
    by_x = order_predictor(be, sample, sample.x, ties)
    return by_x, ties_summary(be, sample, by_x, unordered) if test else None


def prepare_responses(be: Backend, values: Array, *, test: bool) -> Any:
    sample = complete_sample(be, be.orderable(values))
    law = response_summary(be, sample, rank(be, sample, sample.y), strict=True) if test else None
    return rank_response(be, sample), law


def cross(
    be: Backend, predictors: Any, responses: Any, *, unordered: bool, normalize: bool
) -> Arrays:
    """Equation (1.1), and for a test its p-value, as (predictors, responses)."""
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
            A, H = x_law and Summary(*map(per_x, x_law)), Summary(*map(per_y, y_law))
            plain = from_jumps(be, jumps, scale, None)
            results.append(chatterjee_pvalue(be, plain, A, H, be.to_real(sample.count)))
        return tuple(xp.reshape(result, (width, count)) for result in results)

    height = by_x.order.shape[0]
    # Ranks are narrow, so a tile of them can be longer than one of floats.
    length = be.loops.tile_length(height, width * n // 4 + 1)
    tiles = be.loops.map_tiles(tile, (be.places(height),), length)
    return tuple(result.T for result in tiles)
