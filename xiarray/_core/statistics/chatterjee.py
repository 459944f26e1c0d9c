"""Chatterjee's coefficient (1.1): 1 - n sum |R_(i+1) - R_i| / (2 sum l_i (n - l_i))."""

from typing import NamedTuple, Self

from ..._backend import RANDOM_LIMIT, Array, Arrays, Backend
from ..base.ranks import Runs, run_flags, sort_runs
from ..base.response import Response, sort_response
from ..base.response_kernel import kernel_of
from ..base.sample import Sample
from ..base.status import Flag
from .repeats import flag_repeated_rows
from .tie_breaks import jumps_along_runs, jumps_among_labels


class PredictorOrder(NamedTuple):
    """The rows in the order of x."""

    order: Array
    begins: Array | None  # Where runs of tied x begin; `None` if ties do not matter.


class JumpScale(NamedTuple):
    """What a sum of jumps is measured against."""

    by_chance: Array  # 2 sum l_i (n - l_i) / n; for a nominal y, n G.
    least: Array  # The sum of jumps if x = y.

    @classmethod
    def of(cls, be: Backend, response: Response) -> Self:
        """For each sample of the response."""
        n = response.n
        if response.nominal:
            classes = be.to_real(be.count(response.sizes(be) > 0))
            return cls(n * kernel_of(be, response).variance(), classes - 1)
        if not response.tied:
            return cls((n**2 - 1) / 3, n - 1)
        below = be.to_real(response.start)  # n - l_i
        return cls(2 * be.sum(below * (n - below)) / n, n - be.to_real(response.stop[:, :1]))

    def coefficient(self, be: Backend, jumps: Array, normalize: bool = False) -> Array:
        """Equation (1.1); with `normalize`, over its value at x = y."""
        by_chance, least = self
        if not normalize:
            return 1 - jumps / by_chance
        return be.xp.where(by_chance > least, (by_chance - jumps) / (by_chance - least), be.xp.nan)


def chatterjee(
    be: Backend, sample: Sample, *noise: Array, ties: str, unordered: bool, normalize: bool
) -> Arrays:
    """Equation (1.1) for each sample. `noise` breaks ties at random."""
    by_x, response = sort_both(be, sample, ties, *noise)
    scale, R = JumpScale.of(be, response), ranks_of(be, response)
    del response
    R = be.take(R, by_x.order)
    jumps = sum_of_jumps(be, sample, R, by_x.begins, unordered)
    return (reported(be, sample, scale, jumps, normalize),)


def reported(be: Backend, sample: Sample, scale: JumpScale, jumps: Array, normalize: bool) -> Array:
    """The coefficient as the user asked for it. It is flagged where it cannot be normalised."""
    if normalize:
        sample.status.flag(be, Flag.NO_NORMALIZER, scale.by_chance <= scale.least)
    return scale.coefficient(be, jumps, normalize)


def sort_both(
    be: Backend, sample: Sample, ties: str, *noise: Array
) -> tuple[PredictorOrder, Response]:
    """Sort x and y side by side. If both have ties, look for copied rows."""
    by_x, response = be.loops.together(
        sample.y.shape[-1],
        lambda: order_predictor(be, sample, sample.x, ties, *noise),
        lambda: sort_response(be, sample),
    )
    if response.tied and (by_x.begins is not None or ties != "average"):
        flag_repeated_rows(be, sample)
    return by_x, response


def order_predictor(
    be: Backend, sample: Sample, x: Array, ties: str, noise: Array | None = None
) -> PredictorOrder:
    """Sort `x`. Ties go by the random integers `noise`, or else as the option `ties` says."""
    argsort = be.sorting.argsort
    if noise is not None:
        shuffle = argsort(sample.masked(be, noise[:, : x.shape[-1]], RANDOM_LIMIT))
        return PredictorOrder(be.take(shuffle, argsort(be.take(x, shuffle))), None)
    if ties == "stable":
        return PredictorOrder(argsort(x), None)
    return PredictorOrder(*sort_runs(be, sample, x))


def ranks_of(be: Backend, response: Response) -> Array:
    """R_i, the number of rows with Y_k <= Y_i, in row order."""
    return be.sorting.unsort(response.order, be.xp.astype(response.stop, be.rank_dtype, copy=False))


def sum_of_jumps(
    be: Backend, sample: Sample, R: Array, begins: Array | None, unordered: bool
) -> Array:
    """sum |R_(i+1) - R_i| for `R` in the order of x; with `begins`, its mean over tie-breaks.

    If x is `unordered`, the mean also runs over the orders of its labels. For a nominal y, each
    change of class is a jump of 1, as in (U.2).
    """
    xp, nominal = be.xp, sample.nominal
    if unordered:
        return jumps_among_labels(be, R, Runs.of(be, sample, run_flags(be, R, begins)), nominal)
    jumps = xp.abs(R[:, 1:] - R[:, :-1])
    jumps = xp.minimum(jumps, 1) if nominal else jumps
    plain = be.sum(jumps if sample.valid is None else xp.where(sample.valid[:, 1:], jumps, 0))
    if begins is None:
        return plain
    del jumps
    tied = ~xp.all(begins, axis=-1, keepdims=True)
    return be.loops.when(
        tied, lambda: (jumps_along_runs(be, R, Runs.of(be, sample, begins), nominal),), (plain,)
    )[0]
