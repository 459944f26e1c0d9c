"""The notes of `rank_predictors`."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, Backend
from .._core.base.status import Flag
from .._inference.independence import plan_of_test
from .._inputs.columns import Column, Kind, present, varies
from .._inputs.groups import with_groups
from .._inputs.pairs import read_pair
from .._inputs.warnings import muted
from .._plans import debiased
from .._run.evaluate import evaluate
from .._run.tidy import on_host
from .sources import Tables
from .table import Table

NOT_SIGNIFICANT = "not significant"
_READINGS = {
    Flag.READ_AS_REPEATS: (
        "ties read as repeated rows (see `groups=`; for codes, pass `categorical=True`)"
    ),
    Flag.READ_AS_CODES: (
        "values read as codes (see `categorical=True`; for repeated rows, pass `groups=`)"
    ),
    Flag.READ_AS_DESIGN: "a fast cycle read as a design (for a clock, pass whole numbers)",
    Flag.READ_AS_CYCLE: (
        "a pattern read as a fast cycle (for a design, use `xi_debiased(adaptive=False)`)"
    ),
}
# A smaller score of a column's gaps is not worth a note, however sure it is.
_LEAST_BY_ABSENCE = 0.01


class Outcome(NamedTuple):
    """What was found for one column."""

    estimate: float
    qvalue: float
    n: int
    alone: int
    flags: int
    by_absence: float  # As `scores_of_absence` gives it.


def note(be: Backend, x: Table, i: int, outcome: Outcome, fdr: float) -> str:
    """For column `i` of `x`."""
    facts = [diagnostic.fact for diagnostic in x.diagnostics.get(i, ())]
    if not x.traits[i].usable:
        return "; ".join(facts)
    if outcome.by_absence >= _LEAST_BY_ABSENCE:
        facts.append(f"whether it is missing scores {outcome.by_absence:.2f}")
    if np.isnan(outcome.estimate) and not np.isnan(outcome.qvalue):
        facts.append("no estimate, since no two groups share a class")
    elif np.isnan(outcome.estimate) and outcome.n >= 2:
        constant = not be.xp.any(varies(be, x.load([i])))
        return "; ".join([*facts, "constant" if constant else "too little varies in its rows"])
    column = None if x.columns is None else x.columns[i]
    if column is not None and column.labels and column.kind is not Kind.NUMBER:
        facts.append(f"{len(column.labels):,} classes")
    elif x.traits[i].kind is Kind.UNORDERED:
        facts.append("classes")
    if outcome.alone:
        facts.append(f"{outcome.alone:,} left out as the only row of their class")
    facts += [fact for flag, fact in _READINGS.items() if outcome.flags & flag]
    if np.isnan(outcome.qvalue):
        facts.append("too few complete rows")
    return "; ".join([*facts, NOT_SIGNIFICANT] if outcome.qvalue > fdr else facts)


def scores_of_absence(tables: Tables, level: float) -> Array:
    """For each column, `xi_debiased` of whether it is missing; 0 unless that is significant.

    A column is judged on its complete rows, so nothing else would show this. The columns with gaps
    share the `level` of the tests.
    """
    be, x, scores = tables.be, tables.x, np.zeros(tables.x.width)
    with_gaps = [i for i, traits in enumerate(x.traits) if traits.usable and not traits.complete]
    for block in x.only(*with_gaps).blocks(lambda _: be.loops.tile // x.n) if with_gaps else ():
        positions = [with_gaps[i] for i in block]
        is_present = Column(present(be, x.load(positions)), Kind.ORDERED)
        pair = read_pair(is_present, tables.y.load([0]), axis=-1, nan_policy="omit")
        pair = with_groups(pair, tables.group_labels())
        with muted():
            xi = evaluate(pair, debiased.estimate(pair))[0]
            _, log_p = evaluate(pair, plan_of_test(pair, "xi_plus"))
        is_significant = np.exp(on_host(log_p)) * len(with_gaps) <= level
        scores[positions] = np.where(is_significant, on_host(xi), 0.0)
    return scores
