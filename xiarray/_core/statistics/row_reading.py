"""Whether near neighbours in x are evidence of a relation, or only of how the rows were made."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

from ..._backend import Array, Arrays, Backend
from ..base.response import Response, sort_response
from ..base.sample import Sample, padded_sample
from ..base.scales import rank_bandwidth
from .spacing import Spacing
from .variogram import Jump, Ties, Variogram

# Whole numbers with so many rows to a value are codes. With fewer, they are repeated rows.
_ROWS_OF_A_CODE = 8
# A y counts as continuous if a smaller share of the pairs at adjacent values of x are equal in it.
_SELDOM_EQUAL = 0.1
# The pattern of a design can lower a loss by up to about so many times the fall of its variogram.
_GAIN_OVER_FALL = 2.0
# A smaller fall may be chance, and is not worth a warning.
_CLEAR_FALL = 0.1


class Reading(NamedTuple):
    """How each sample's rows are to be read. Each field is (samples, 1)."""

    repeats: Array  # Rows that tie in x repeat one observation, as after a bootstrap or a join.
    codes: Array  # They would seem to, but x holds codes, each with an effect of its own.
    may_be_codes: Array  # They were read as repeats only since the codes would have few rows.
    copies: Array  # Each value of x is one row and its copies, and nothing else.
    pattern: Array  # How far a design may lower the loss of near neighbours. Usually 0.
    is_periodic: Array  # Along equal steps of x, y has a pattern: a design's, or a fast cycle.

    @classmethod
    def plain(cls, be: Backend, samples: int) -> Self:
        """For independent draws."""
        no = be.full((samples, 1), False, be.xp.bool)
        return cls(no, no, no, no, be.full((samples, 1), 0.0), no)


def read_rows(be: Backend, x: Array, response: Response) -> Reading:
    """For one numeric predictor."""
    variogram = Variogram.of(be, x, response)
    spacing = Spacing(be, variogram.x, variogram.count)
    pattern, is_periodic = design = _pattern(variogram, spacing)
    plain = Reading.plain(be, response.count.shape[0])
    without_jump = plain._replace(pattern=pattern, is_periodic=is_periodic)

    def of_ties() -> Arrays:
        ties = variogram.ties(spacing.has_near_ties)
        jump = variogram.jump(ties)

        def of_jump() -> Arrays:
            distinct = variogram.of_rows(ties.representatives(), ties.runs)
            values = Spacing(be, distinct.x, distinct.count)
            codes = _are_codes(variogram, ties, values, jump)
            may_be_codes = values.is_whole & ~(codes | jump.is_copied)
            of_distinct = be.loops.when(~codes, partial(_pattern, distinct, values), design)
            copies = ~codes & jump.is_total & ties.may_repeat(ties.longest)
            return Reading(~codes, codes, may_be_codes, copies, *of_distinct)

        return be.loops.when(jump.is_clear, of_jump, without_jump)

    return Reading(*be.loops.when(spacing.has_ties, of_ties, without_jump))


def _are_codes(variogram: Variogram, ties: Ties, values: Spacing, jump: Jump) -> Array:
    """No data tell codes from a join, so this is a convention. `values` are the distinct ones."""
    n = variogram.be.to_real(variogram.count)
    # The rows to a value. The most common value is left out, or many zeros would pass for codes.
    rows = (n - ties.longest) / variogram.be.to_real(ties.runs - 1)
    are_whole = values.is_whole & (rows >= _ROWS_OF_A_CODE)
    are_levels = values.is_even & (rows >= n * rank_bandwidth(n, 1))
    # If exact copies of a continuous y explain the jump, the values have no effect of their own.
    is_continuous = (jump.equal_across < _SELDOM_EQUAL) & (jump.equal_within < 0.5)
    return (are_whole | are_levels) & ~(jump.is_copied & is_continuous & (not variogram.nominal))


def _pattern(variogram: Variogram, spacing: Spacing) -> Arrays:
    """The `pattern` and `is_periodic` of a `Reading`."""
    be, is_even = variogram.be, spacing.is_even
    # Whole numbers in even steps are a clock, and a fall in their variogram is a cycle.
    may_be_design = spacing.is_spread & ~(spacing.is_whole & is_even)
    nothing = be.full(may_be_design.shape, 0.0), be.xp.zeros_like(may_be_design)
    fall, is_wave = be.loops.when(may_be_design, variogram.fall, nothing)
    pattern = be.xp.where(is_wave, 0.0, _GAIN_OVER_FALL * fall)
    return pattern, is_even & (fall > _CLEAR_FALL)


def with_repeats_as_groups(be: Backend, sample: Sample, copies: Array) -> Sample:
    """The samples with a label for each row, which it shares with those that it repeats.

    Of `copies`, one row is kept. The others would only give it more weight, and so add noise.
    """
    xp, variogram = be.xp, Variogram.of(be, sample.x, sort_response(be, sample))
    ties = variogram.ties(Spacing(be, variogram.x, variogram.count).has_near_ties)
    count = xp.where(copies, ties.runs, sample.count)
    slots = be.arange(be.loops.capacity(count, sample.y.shape[-1]))
    firsts = be.take(ties.edges, xp.minimum(slots, ties.runs - 1))
    positions = xp.where(copies, firsts, slots)
    rows = be.take(variogram.rows, positions)
    columns = be.take(ties.labels(), positions), be.take(sample.x, rows), be.take(sample.y, rows)
    valid = slots < count if be.loops.maybe(count < slots.shape[-1]) else None
    kept = padded_sample(be, columns, count, valid, sample.usable)
    return replace(kept, predictors=kept.predictors[1:], groups=kept.x, nominal=sample.nominal)
