"""The loss of y given several predictors.

A kernel in several dimensions is wide, so its loss is too high. So is the loss given any function
of the predictors, if that was fitted on other rows. So we take the least of a few such losses.
"""

from dataclasses import replace
from functools import partial

from .._backend import Array, Arrays, Backend, tree_map
from .._data.flags import Flag
from .._fits.indices import Indices
from .._sums.engine import Engine, Route
from .._sums.response import sort_response
from .._sums.sample import Sample
from .contrast import contrast
from .grouped_losses import GroupedLosses
from .joint_rows import JointRows
from .kernel_loss import joint_kernel_score
from .losses import Estimate, Score, picked, student_quantile
from .repeated_rows import cells_repeat, flag_repeated_rows

_INDICES = 2

# The other constants were set on the designs `CHOSEN_ON` of bench/studies/joint_designs.py.

# A rival is clear if noise has a smaller chance than this to score so high. It is small, since each
# has already chosen among its widths. The single columns share the chance of one rival.
_CHANCE_OF_NOISE = 0.0002
# Beyond so many columns, a slice of them all holds few rows.
_MOST_SLICED = 3
# The step of (H.4) is about this part of the bias that it allows for.
_EXTRAPOLATED = 2 / 3
# Predictors are coarse if they have so many rows for each combination of their values.
_COARSE = 4
# A kernel is as precise as slices if two draws by a row's weights differ with this chance.
# On fewer rows than the second number, a fit misses more than any kernel's noise.
_MANY_NEIGHBOURS, _FEW_ROWS = 0.8, 200
# A precise kernel gives way to a gain with the first chance. Another must itself win with the
# second, since a lucky one would add all its noise.
_CHANCES = 0.025, 0.00135


def joint_score(
    be: Backend, sample: Sample, classes: tuple[bool, ...], outputs: int, route: Route | None
) -> Score:
    """Equation (J.4). The arguments are those of a `Scoring`."""
    xp, rows = be.xp, JointRows.of(be, sample, classes)
    own, count, reading = rows.sample, sample.count, rows.read_columns()
    groups, repeats = reading.groups, reading.repeats
    # Equal rows share a fold even if they are independent. Else a fit could memorise their y.
    kept_together = rows.with_ties(groups, rows.cells) if own.groups is None else groups

    u = xp.moveaxis(own.masked(be, be.to_real(rows.ranks) / be.to_real(2 * count)) + 0.5, 0, -1)
    has_effects = reading.codes | (be.arange(len(classes)) >= classes.count(False))
    *indices, optimism = Indices.of(be, own, u, has_effects, outputs, kept_together)
    first, second = (rows.alike_in_cells(index, kept_together) for index in indices)
    if own.groups is None:
        repeats = repeats | cells_repeat(be, first, rows.response, not all(classes))
        groups = xp.where(repeats, kept_together, groups)
        sample.status.flag(be, Flag.READ_AS_REPEATS, repeats)
        sample.status.flag(be, Flag.READ_AS_CODES, xp.any(reading.codes, axis=-1, keepdims=True))
        if all(classes) and be.loops.holds_nowhere(repeats):
            flag_repeated_rows(be, sample)

    losses = GroupedLosses.of(be, replace(own, predictors=(), groups=groups), ())
    # Near neighbours in a design are no evidence, so there no column may narrow its slices.
    patterns = xp.where(reading.is_design, xp.inf, reading.patterns)
    rivals = _rivals(losses, rows, (first, second), patterns)
    best, is_clear = _best(rows, rivals)
    fitted = xp.max(rivals.estimate.value[:_INDICES, ...], axis=0)
    # The gap between training and held-out error estimates the fit's bias. Noise has none.
    missed = xp.minimum(optimism * (1 - fitted), xp.maximum(fitted, 0.0))
    highest = xp.maximum(best.estimate.value, fitted + missed) + best.estimate.bias
    if route is not None:
        engine = route.prepare(be, own, response=rows.response)
        best = _against_kernel(engine, best, is_clear, repeats | reading.is_design)

    estimate = best.estimate._replace(bias=xp.maximum(highest - best.estimate.value, 0.0))
    by_y = be.take(be.sorting.argsort(rows.order), sort_response(be, sample).order)
    return Score(estimate, be.take(best.influence, by_y), count, be.take(groups, by_y))


def _rivals(losses: GroupedLosses, rows: JointRows, indices: Arrays, patterns: Array) -> Score:
    """Along a first axis: each index, each column, both indices, and all columns if few."""
    be, xp, (columns, samples, n) = rows.be, rows.be.xp, rows.ranks.shape
    each = xp.concat([xp.stack(indices), be.to_real(rows.ranks)])
    patterns = xp.concat([be.full((samples, _INDICES), 0.0), patterns], axis=-1)

    def scored(predictors: Arrays, pattern: Array) -> Arrays:
        score = losses.given(predictors).score(True, pattern)
        return *score.estimate, score.influence

    def alone(number: int) -> Arrays:
        return scored((each[number, ...],), be.loops.cut(patterns, number, 1))

    found = be.loops.stacked(each.shape[0], alone, samples * n)
    for together in [indices, xp.unstack(rows.ranks)] if columns <= _MOST_SLICED else [indices]:
        more = scored(together, be.extremes(patterns)[1])
        found = tree_map(lambda old, new: xp.concat([old, new[None, ...]]), found, more)
    return Score(Estimate(*found[:-1]), found[-1], rows.sample.count)


def _best(rows: JointRows, rivals: Score) -> tuple[Score, Array]:
    """Of the `rivals` that clearly predict y, the best, or else the first; and whether any does."""
    be, xp, columns = rows.be, rows.be.xp, rows.ranks.shape[0]
    (value, error, bias, _, freedom), influence, count, _ = rivals
    number, both_indices = be.arange(value.shape[0]).T[..., None], _INDICES + columns
    of_one, of_many = (
        student_quantile(be, _CHANCE_OF_NOISE / k, freedom) * error for k in (1, columns)
    )
    is_clear = value > xp.where((number >= _INDICES) & (number < both_indices), of_many, of_one)
    # Where most rows tie, one index tells the cells apart. Extrapolating two would overshoot.
    is_coarse = be.extremes(rows.sample.masked(be, rows.cells))[1] * _COARSE <= count
    is_clear = is_clear & ~(is_coarse & (number == both_indices))
    # A rival that is noisy, or is extrapolated far, would often be the best by luck.
    merits = xp.where(is_clear, value - error - _EXTRAPOLATED * bias, -xp.inf)
    best = be.to_index(xp.argmax(merits, axis=0))
    estimate, influence = tree_map(partial(picked, be, best), (rivals.estimate, influence))
    return Score(estimate, influence, count), xp.any(is_clear, axis=0)


def _against_kernel(engine: Engine, rival: Score, is_clear: Array, is_misled: Array) -> Score:
    """Equation (D.2) wherever it is as good as the `rival`."""
    be, xp, n = engine.be, engine.be.xp, engine.response.n
    kernel, counted, differing = joint_kernel_score(engine)
    gain = contrast(be, rival, kernel)
    to_lose, to_win = (student_quantile(be, p, n - 1) * gain.error for p in _CHANCES)
    # With few neighbours the kernel is the noisier of the two, and the burden of proof is its own.
    is_precise = (counted * differing >= _MANY_NEIGHBOURS) | (n < _FEW_ROWS)
    is_as_good = xp.where(is_precise, ~is_clear | (gain.value < to_lose), gain.value < -to_win)
    is_kept = is_as_good & ~is_misled & (counted >= 0.5) & xp.isfinite(kernel.estimate.value)
    return tree_map(lambda own, other: xp.where(is_kept, own, other), kernel, rival)
