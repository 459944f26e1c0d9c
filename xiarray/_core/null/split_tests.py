"""Statistics and their p-values from prepared predictors and responses, for every pair of them."""

from __future__ import annotations

from collections.abc import Callable

from ..._backend import Array, Arrays, Backend
from ..forms.arms import Arms, arms_of, chosen_columns
from ..forms.form import Predictor, form_values
from ..forms.pieces import Pieces
from ..forms.responses import Responses
from ..forms.splits import Split
from ..ranks.levels import column_levels
from ..sample import Sample
from .chatterjee_law import chatterjee_tail
from .draws import Shuffler, settled, shuffler
from .far_tail import Tail
from .quadratic_form import log_harmonic_mean, null_moments, null_tail, standardized
from .summary import Summary


def split_statistic(be: Backend, splits: list[Split], places: Array, y: Responses) -> Array:
    """As (predictors, responses). Several splits give the largest standardised value."""
    values = [form_values(be, _at(split.exact, places), y.arms) for split in splits]
    if len(splits) == 1:
        return values[0]
    xp, n, scores = be.xp, be.full((1, 1), places.shape[-1]), []
    assert y.law is not None
    for split, value in zip(splits, values, strict=True):
        mean, deviation = null_moments(be, split.law, y.law, n)
        scores.append(standardized(be, value, mean.T, deviation.T))
    return xp.max(xp.stack(scores), axis=0)


def split_test(
    be: Backend, splits: list[Split], places: Array, y: Responses, shuffled: Shuffler
) -> Arrays:
    """`split_statistic`, and the logarithm of its p-value."""
    xp = be.xp
    tests = [_one_scale(be, split, places, y, shuffled) for split in splits]
    values, scores, log_p = (xp.stack(parts, axis=-1) for parts in zip(*tests, strict=True))
    statistic = xp.max(scores if len(splits) > 1 else values, axis=-1)
    return statistic, xp.minimum(log_harmonic_mean(be, log_p)[..., 0], 0.0)


def settled_samples(
    be: Backend,
    sample: Sample,
    extras: Arrays,
    tail: Tail,
    split: Callable[..., list[Split]],
    strict: bool = False,
) -> Array:
    """`settled` for a chunk of samples. `split(sample, *extras)` gives one split, or none."""

    def predictor(i: int, _: Array) -> Predictor | None:
        one, own = sample.only(be, i, extras)
        return next((part.drawn for part in split(one, *own)), None)

    def response(i: int, _: Array) -> Arms:
        levels = column_levels(be, sample.only(be, i, ())[0].y)
        return arms_of(be, levels._replace(nominal=sample.nominal), strict)

    doubtful = tail.doubtful & sample.usable & (sample.count >= 4)
    return settled(
        be, Tail(tail.log_p, doubtful), predictor, response, shuffler(be, sample.y.shape[-1])
    )


def _one_scale(
    be: Backend, split: Split, places: Array, y: Responses, shuffled: Shuffler
) -> Arrays:
    xp, n = be.xp, be.full((1, 1), places.shape[-1])
    values, A, H = form_values(be, _at(split.exact, places), y.arms), split.law, y.law
    assert H is not None
    nominal = isinstance(y.arms, Pieces)

    def tile(cells: Array, value: Array) -> Arrays:
        own = Summary(*(xp.take(part, cells[0, :] % values.shape[-1], axis=0) for part in H))
        if split.strict:
            tail, score = chatterjee_tail(be, value.T, A, own, n, nominal=nominal), value.T
        else:
            tail, score = null_tail(be, value.T, A, own, n)
        return score.T, tail.log_p.T, tail.doubtful.T

    flat = xp.reshape(values, (1, -1))
    length = be.loops.tile_length(flat.shape[-1], A.eigenvalues.shape[-1] * 8 + 24)
    results = be.loops.map_tiles(tile, (be.places(flat.shape[-1]), flat), length)
    scores, *tail = (xp.reshape(result, values.shape) for result in results)

    def predictor(i: int, columns: Array) -> Predictor:
        return _at(
            split.drawn, xp.take(places, columns, axis=0) if nominal else places[i : i + 1, :]
        )

    def responses(_: int, columns: Array) -> Arms:
        return chosen_columns(be, y.arms, columns)

    tail = [part.T if nominal else part for part in tail]
    log_p = settled(be, Tail(*tail), predictor, responses, shuffled)
    return values, scores, xp.reshape(log_p, values.shape)


def _at(predictor: Predictor | None, places: Array) -> Predictor:
    assert predictor is not None
    return predictor._replace(places=places)
