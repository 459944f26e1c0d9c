"""Chatterjee's coefficient (1.1): 1 - n sum |R_(i+1) - R_i| / (2 sum l_i (n - l_i))."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..._backend import RANDOM_LIMIT, Array, Backend
from ..flags import Flag, Outcome
from ..sample import Sample
from .ordering import sort_runs
from .repeats import repeated_rows
from .tie_breaks import Runs, jumps_along_runs, jumps_among_labels


class PredictorOrder(NamedTuple):
    order: Array
    begins: Array | None  # Where runs of tied x begin; `None` if ties do not matter.


class ResponseRanks(NamedTuple):
    R: Array  # In row order.
    scale: Array  # 2 sum l_i (n - l_i) / n; for a nominal y, n G.
    climb: Array  # The sum of jumps if x = y.


def chatterjee(be: Backend, sample: Sample, *noise: Array, **options: Any) -> Outcome:
    """Equation (1.1). `noise` breaks ties at random."""
    return coefficient_and_order(be, sample, *noise, **options)[0]


def coefficient_and_order(
    be: Backend, sample: Sample, *noise: Array, ties: str, unordered: bool, normalize: bool
) -> tuple[Outcome, Array, PredictorOrder]:
    """The coefficient as asked for, the same before `normalize`, and the order of x."""
    by_x, y_runs = be.loops.together(
        sample.y.shape[-1],
        lambda: order_predictor(be, sample, sample.x, ties, *noise),
        lambda: sort_runs(be, sample, sample.y),
    )
    R, scale, climb = _ranks_from_runs(be, sample, *y_runs)
    may_repeat = y_runs[1] is not None and (by_x.begins is not None or ties != "average")
    flags = repeated_rows(be, sample) if may_repeat else {}
    del y_runs
    R = be.take(R, by_x.order)
    jumps = sum_of_jumps(be, sample, R, by_x.begins, unordered)
    xi = from_jumps(be, jumps, scale, None)
    if not normalize:
        return Outcome((xi,), flags), xi, by_x
    flags = {**flags, Flag.NO_NORMALIZER: scale <= climb}
    return Outcome((from_jumps(be, jumps, scale, climb),), flags), xi, by_x


def from_jumps(be: Backend, jumps: Array, scale: Array, climb: Array | None) -> Array:
    """Equation (1.1); with `climb`, over its value at x = y."""
    if climb is None:
        return 1 - jumps / scale
    return be.xp.where(scale > climb, (scale - jumps) / (scale - climb), be.xp.nan)


def sum_of_jumps(
    be: Backend, sample: Sample, R: Array, begins: Array | None, unordered: bool
) -> Array:
    """sum |R_(i+1) - R_i| for `R` in the order of x; with `begins`, its mean over tie-breaks.

    For a nominal y each change of class is a jump of 1, as in (U.4).
    """
    xp, nominal = be.xp, sample.nominal
    if unordered:
        begins = be.full(R.shape, True, xp.bool) if begins is None else begins
        return jumps_among_labels(be, R, Runs.of(be, sample, begins), nominal)
    jumps = xp.abs(R[:, 1:] - R[:, :-1])
    jumps = xp.minimum(jumps, 1) if nominal else jumps
    plain = be.total(jumps if sample.valid is None else xp.where(sample.valid[:, 1:], jumps, 0))
    if begins is None:
        return plain
    del jumps
    tied = ~xp.all(begins, axis=-1, keepdims=True)
    return be.loops.when(
        tied, lambda: (jumps_along_runs(be, R, Runs.of(be, sample, begins), nominal),), (plain,)
    )[0]


def order_predictor(
    be: Backend, sample: Sample, x: Array, ties: str, noise: Array | None = None
) -> PredictorOrder:
    argsort = be.sorting.argsort
    if noise is not None:
        shuffle = argsort(sample.masked(be, noise[:, : x.shape[-1]], RANDOM_LIMIT))
        return PredictorOrder(be.take(shuffle, argsort(be.take(x, shuffle))), None)
    if ties == "stable":
        return PredictorOrder(argsort(x), None)
    return PredictorOrder(*sort_runs(be, sample, x))


def rank_response(be: Backend, sample: Sample) -> ResponseRanks:
    return _ranks_from_runs(be, sample, *sort_runs(be, sample, sample.y))


def _ranks_from_runs(
    be: Backend, sample: Sample, order: Array, begins: Array | None
) -> ResponseRanks:
    n = be.to_real(sample.count)
    if begins is None:
        R = be.sorting.unsort(order, be.places(order.shape[-1] + 1, be.rank_dtype)[:, 1:])
        return ResponseRanks(R, n - 1 if sample.nominal else (n**2 - 1) / 3, n - 1)
    start, stop = be.sorting.run_bounds(begins)
    if sample.nominal:
        scale = sample.mean(be, n - be.to_real(stop - start))
        climb = be.to_real(be.count(sample.masked(be, begins, False))) - 1
    else:
        below = be.to_real(start)  # n - l_i
        scale, climb = 2 * sample.mean(be, below * (n - below)), n - be.to_real(stop[:, :1])
    R = be.sorting.unsort(order, be.xp.astype(stop, be.rank_dtype, copy=False))
    return ResponseRanks(R, scale, climb)
