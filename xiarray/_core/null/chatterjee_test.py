"""Chatterjee's test, for a chunk of samples."""

from functools import partial

from ..._backend import Array, Arrays, Backend
from ..base.response_kernel import kernel_of
from ..base.sample import Sample
from ..quadratic.predictors import chatterjee_predictors
from ..statistics.chatterjee import JumpScale, ranks_of, reported, sort_both, sum_of_jumps
from ..statistics.repeats import flag_alike_rows
from ..summaries.of_ranks import response_summary, runs_summary, untied_squares
from .assemble import assemble_test, with_enough_rows
from .prepared_tests import refinement_of_samples

# With no ties and up to so many rows, (R.2) never changes (P.3), and would take half of the call.
# tests/test_independence.py holds the two to the same values.
_MOST_PLAIN_ROWS = 10_000


def chatterjee_test(
    be: Backend, sample: Sample, *noise: Array, ties: str, unordered: bool, normalize: bool
) -> Arrays:
    """Equation (1.1) and the logarithm of its p-value, for each sample."""
    by_x, response = sort_both(be, sample, ties, *noise)
    scale, R = JumpScale.of(be, response), be.take(ranks_of(be, response), by_x.order)
    jumps = sum_of_jumps(be, sample, R, by_x.begins, unordered)
    statistic, xi = reported(be, sample, scale, jumps, normalize), scale.coefficient(be, jumps)
    is_plain = by_x.begins is None and not (response.tied or response.nominal or unordered)
    if is_plain and R.shape[-1] <= _MOST_PLAIN_ROWS:
        score = xi / be.xp.sqrt(untied_squares(response.n) / response.n)
        return statistic, with_enough_rows(be, sample, be.numerics.log_ndtr(-score))

    if by_x.begins is not None and not unordered:
        flag_alike_rows(be, sample)
    A = runs_summary(be, sample, by_x.begins, unordered)
    H = response_summary(be, response, strict=True)
    prepare = partial(chatterjee_predictors, be, ties=ties, unordered=unordered)
    refine = refinement_of_samples(be, sample, noise, prepare)
    # With small classes of y, the normal distribution (P.3) overstates the variance.
    may_be_normal = kernel_of(be, response).has_thresholds
    _, log_p = assemble_test(be, xi[None, ...], A, H, response.n, refine, may_be_normal)
    return statistic, with_enough_rows(be, sample, log_p)
