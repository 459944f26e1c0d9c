"""Whether near neighbours in x are evidence of a relation, or only of how the rows were made."""

import functools
import math
import operator
from functools import partial
from typing import NamedTuple, Self

from .._backend import Array, Arrays, Backend
from .._data.flags import Flag
from .._sums.ranks import first_rows, least_within
from .._sums.response import Response, sort_response
from .._sums.sample import Sample, Variables, complete_sample, padded_sample
from .._sums.scales import rank_bandwidth
from .variogram import MOST_SHARE, Jump, Spacing, TiedRuns, Variogram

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
    may_be_design: Array  # The values of x are spread more evenly than chance allows.

    @classmethod
    def plain(cls, be: Backend, samples: int) -> Self:
        """For independent draws."""
        no = be.full((samples, 1), False, be.xp.bool)
        return cls(no, no, no, no, be.full((samples, 1), 0.0), no, no)


def read_rows(be: Backend, x: Array, response: Response) -> Reading:
    """For one numeric predictor."""
    variogram = Variogram.of(be, x, response)
    spacing = Spacing(be, variogram.x, variogram.count)
    pattern, is_periodic, may_be_design = design = _pattern(variogram, spacing)
    plain = Reading.plain(be, response.count.shape[0])
    without_jump = plain._replace(
        pattern=pattern, is_periodic=is_periodic, may_be_design=may_be_design
    )

    def of_ties() -> Reading:
        ties = variogram.ties(spacing.has_near_ties)
        jump = variogram.jump(ties)

        def of_jump() -> Reading:
            distinct = variogram.of_rows(ties.representatives(), ties.runs)
            values = Spacing(be, distinct.x, distinct.count)
            codes = _are_codes(variogram, ties, values, jump)
            may_be_codes = values.is_whole & ~(codes | jump.is_copied)
            of_distinct = be.loops.when(~codes, partial(_pattern, distinct, values), design)
            copies = ~codes & jump.is_total & ties.may_repeat(ties.longest)
            return Reading(~codes, codes, may_be_codes, copies, *of_distinct)

        return be.loops.when(jump.is_clear, of_jump, without_jump)

    return be.loops.when(spacing.has_ties, of_ties, without_jump)


def _are_codes(variogram: Variogram, ties: TiedRuns, values: Spacing, jump: Jump) -> Array:
    """No data tell codes from a join, so this is a convention. `values` are the distinct ones."""
    n = variogram.be.to_real(variogram.count)
    # The rows to a value. The most common value is left out, or many zeros would pass for codes.
    rows = (n - ties.longest) / variogram.be.to_real(ties.runs - 1)
    are_whole = values.is_whole & (rows >= _ROWS_OF_A_CODE)
    are_levels = values.is_even & (rows >= n * rank_bandwidth(n, 1))
    return (are_whole | are_levels) & ~_are_copies(variogram, jump)


def _are_copies(variogram: Variogram, jump: Jump) -> Array:
    """If exact copies of a continuous y explain the jump, the values have no own effect."""
    is_continuous = (jump.equal_across < _SELDOM_EQUAL) & (jump.equal_within < 0.5)
    return jump.is_copied & is_continuous & (not variogram.nominal)


def cells_repeat(be: Backend, index: Array, response: Response, has_numbers: bool) -> Array:
    """Whether rows that are equal in several predictors repeat each other. They tie in the `index`.

    Coarse columns tie by chance, and what a fit misses of each combination makes a jump too. So
    the combinations are codes, unless they have few rows and the index tells little beside them.
    """
    variogram = Variogram.of(be, index, response)
    ties = variogram.ties(response.count < 0)
    jump, are_few = variogram.jump(ties), response.count < _ROWS_OF_A_CODE * ties.runs
    is_unexplained = are_few & jump.outweighs_course & has_numbers
    return jump.is_clear & (is_unexplained | _are_copies(variogram, jump))


def _pattern(variogram: Variogram, spacing: Spacing) -> Arrays:
    """The `pattern`, `is_periodic` and `may_be_design` of a `Reading`."""
    be, may_be_design = variogram.be, spacing.may_be_design
    nothing = be.full(may_be_design.shape, 0.0), be.xp.zeros_like(may_be_design)
    fall, is_wave = be.loops.when(may_be_design, variogram.fall, nothing)
    pattern = be.xp.where(is_wave, 0.0, _GAIN_OVER_FALL * fall)
    return pattern, spacing.is_even & (fall > _CLEAR_FALL), may_be_design


def tied_rows(be: Backend, x: Array, response: Response) -> Array:
    """For each row, a label that only the rows which may repeat it share."""
    variogram = Variogram.of(be, x, response)
    ties = variogram.ties(Spacing(be, variogram.x, variogram.count).has_near_ties)
    return be.sorting.unsort(variogram.rows, ties.labels())


def merged_groups(be: Backend, labels: Array, others: Array, count: Array) -> Array:
    """Join the groups of `labels` that a group of `others` links, and give their `first_rows`.

    Two labellings that cross would link nearly all rows. Then the first stays as it is.
    """
    joined = least_within(be, labels, least_within(be, others, labels))
    start, stop = be.sorting.run_bounds(be.sorting.changes(be.sorting.sort(joined)))
    is_fine = be.to_real(be.extremes(stop - start)[1]) <= MOST_SHARE * be.to_real(count)
    return first_rows(be, be.xp.where(is_fine, joined, labels))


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
    labels = be.take(ties.labels(), positions)
    kept = Variables((be.take(sample.x, rows),), be.take(sample.y, rows), groups=labels)
    valid = slots < count if be.loops.may_hold(count < slots.shape[-1]) else None
    return padded_sample(be, kept, count, valid, sample.usable, sample.nominal)


# A warning of repeated rows, for the statistics that keep their published formulas.
#
# In a copy, rows that tie in one column agree in all the others, though the rows next to them do
# not. A smooth function of a rounded variable does that too, but it does not zigzag.


# Of a long column, about this many rows are looked at. More would find sparser copies, and cost
# time in every test. The thresholds below were set on bootstrapped, rounded and discrete samples;
# tests/estimators/test_copies.py has cases of each.
_MOST_ROWS_FOR_COPIES = 2048
# Fewer long runs of ties than this are the levels of a discrete variable.
_MANY_RUNS = 12
# Gaps that are this many times under the usual one may be a jitter. A few come by chance.
_JITTER, _BY_CHANCE = 1024, 1 / 128


def flag_repeated_rows(be: Backend, sample: Sample) -> None:
    """Flag the samples if the first has copied rows. Rows on a device or in chunks are not read."""
    columns = _first_sample(be, sample)
    if any(_has_copies(be, key, columns) for key in (*columns[:-1][:3], *columns[-1:])):
        sample.status.flag(be, Flag.REPEATED_ROWS, sample.usable)


def flag_alike_rows(be: Backend, sample: Sample) -> None:
    """The same if its rows, though not copies, are repeats as `xi_debiased` reads them."""
    columns = _first_sample(be, sample)
    if len(columns) != 2 or not be.is_float(columns[0]):
        return
    rows = _some_rows(be, columns[0])
    x, y = (column[None, rows] for column in columns)
    # A quick look for ties and near ties. Whole numbers may be classes, which are meant to tie.
    n, gaps = rows.shape[0], x[0, 1:] - x[0, :-1]
    ties = be.xp.count_nonzero(gaps <= 2 * (x[0, 3 * n // 4] - x[0, n // 4]) / (n * _JITTER))
    if _BY_CHANCE * n + 1 < ties <= n - _MANY_RUNS and be.xp.any(x != be.xp.round(x)):
        response = sort_response(be, complete_sample(be, y, sample.nominal))
        sample.status.flag(be, Flag.REPEATED_ROWS, read_rows(be, x, response).repeats)


def _first_sample(be: Backend, sample: Sample) -> list[Array]:
    """Its 1-d columns, with y last; or none, if they are not to be looked at."""
    if not be.inspects_data or sample.chunks or (n := int(sample.count[0, 0])) < 8:
        return []
    each = (values[..., 0, :n] for values in sample.columns)
    return [column for values in each for column in ([values] if values.ndim == 1 else values)]


def _some_rows(be: Backend, key: Array) -> Array:
    """Rows in the order of `key`: from all over if those have many ties, else from its middle."""
    xp, step = be.xp, max(key.shape[0] // _MOST_ROWS_FOR_COPIES, 1)
    rows = xp.argsort(key[::step]) * step
    if step == 1:
        return rows
    begins = be.sorting.changes(key[None, rows])[0, :]
    values = key[rows[begins]]
    if xp.count_nonzero(begins[:-1] & ~begins[1:]) >= 8 * _MANY_RUNS or 2 * len(values) < len(rows):
        return rows
    low, high = values[len(values) // 2 :][: _MOST_ROWS_FOR_COPIES // step + 2][[0, -1]]
    rows = xp.nonzero((key >= low) & (key <= high))[0][: 2 * _MOST_ROWS_FOR_COPIES]
    return rows[xp.argsort(key[rows])]


def _has_copies(be: Backend, key: Array, columns: list[Array]) -> bool:
    """Whether rows that tie in `key` agree in all the 1-d `columns` far more often than chance."""
    xp, order = be.xp, _some_rows(be, key)
    tied = key[order[1:]] == key[order[:-1]]
    ties, pairs = int(xp.count_nonzero(tied)), tied.shape[0]
    runs = int(xp.count_nonzero(tied[1:] & ~tied[:-1]) + xp.count_nonzero(tied[:1]))
    if ties < pairs / 50 or runs < min(max(4, ties / 4), _MANY_RUNS):
        return False

    columns = [column[order] for column in columns if column is not key]
    alike = functools.reduce(operator.and_, (c[1:] == c[:-1] for c in columns), xp.ones_like(tied))
    agree = int(xp.count_nonzero(alike & tied)) / ties
    chance = (int(xp.count_nonzero(alike & ~tied)) + 1) / (pairs - ties + 2)
    if agree < max(0.9, chance):
        return False
    shares = (agree, chance), (1 - agree, 1 - chance)
    evidence = ties * sum(seen * math.log(seen / usual) for seen, usual in shares if seen)
    if evidence <= (min(1.5 * ties, 14) if ties < 0.6 * pairs else 14):
        return False
    return any(_zigzags(be, key[order], c) and _zigzags(be, c, key[order]) for c in columns)


def _zigzags(be: Backend, along: Array, values: Array) -> bool:
    """Whether `values` go up and down irregularly as `along` rises. Both are 1-d.

    With under four distinct values of `along`, smoothness cannot be judged, and the answer is yes.
    """
    order = be.xp.argsort(along)
    values = values[order[be.sorting.changes(along[None, order])[0, :]]]
    rises = (values[1:] > values[:-1])[values[1:] != values[:-1]]
    turns = int(be.xp.count_nonzero(rises[1:] != rises[:-1]))
    return values.shape[0] < 4 or turns >= max(2, values.shape[0] / 4)
