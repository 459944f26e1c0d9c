"""One call for the first question: what predicts this column?"""

from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np

from .._backend import Backend, host_backend
from .._data.columns import varies
from .._data.flags import READINGS, Flag
from .._data.labels import make_frame, objects
from .._data.options import Categorical, check_number
from .._data.tables import (
    Table,
    Tables,
)
from .._data.warnings import UndefinedResultWarning, leaving_out, public
from .._inference.intervals import interval_around
from .._inference.pvalues import benjamini_hochberg
from .._run.whole_call import handed_over
from .findings import Findings
from .target import notes_on_classes, notes_on_rows, read_with_target


@public
@handed_over
def rank_predictors(
    data: Any,
    target: Any,
    *,
    given: Any = None,
    groups: Any = None,
    fdr: float = 0.05,
    confidence_level: float = 0.95,
    categorical: Categorical | None = None,
    nominal: bool | None = None,
    layer: str | None = None,
    progress: bool | None = None,
) -> Any:
    """Rank the columns of a table by how far `target` is a function of each.

    Columns may hold numbers, dates, text or classes, with missing values. Each is judged alone, on
    the rows that it shares with the target. The rows must be independent draws, or come in
    `groups`.

    Parameters
    ----------
    data : frame | array_like
        A table, as in `pairwise`.
    target : str | int | array_like
        The name of one of its columns, or a column. In an array a position serves as the name; in
        an AnnData, so does a column of `obs`.
    given : str | list | array_like | frame
        Columns to allow for: their names, or a table. `estimate` is then `xi_conditional`, which
        takes a fit for each column. The p-values are those of `conditional_test`.
    groups : array_like | str
        One label for each row, or their name, as in `screen`. The p-values are then those of
        `screen` alone, and miss fast oscillation.
    fdr
        A column whose q-value is above this has a note that says so.
    confidence_level
        Of the intervals.
    categorical : bool | list
        Which columns are classes, as in `pairwise`.
    nominal
        Whether the values of the target are classes with no order, as in `xi_plus`.
    layer
        The layer of an AnnData to read, as in `pairwise`.
    progress
        Whether to show a bar, as in `pairwise`.

    Returns
    -------
    frame
        Of the library of `data`, or else of pandas, with a row for each other column. The
        significant ones come first, and each part is sorted by `estimate`.

        - `estimate` is `xi_debiased`, and `low` and `high` bound it.
        - `pvalue` joins the test of `screen` with one at the estimate's own bandwidth. Rows that
          the estimate reads as repeated are groups in both. `qvalue` adjusts it for the number of
          columns.
        - `n` counts the rows that the estimate used.
        - `note` takes the place of warnings. It says how `column` and its rows were read, whether
          its gaps predict the target, or why it has no result.
        - `spearman` is Spearman's correlation with the target, whatever is `given`. Its sign is
          the direction, and it is small if the relation is not monotone. Two labels are taken in
          sorted order; more, with no order, give NaN.

    Examples
    --------
    >>> import pandas as pd
    >>> hour, noise = np.random.default_rng(0).uniform(0, 24, size=(2, 500))
    >>> shift = np.array(["night", "early", "late"])[(hour // 8).astype(int)]
    >>> data = pd.DataFrame({"noise": noise, "hour": hour, "site": 1, "shift": shift})
    >>> xa.rank_predictors(data, "shift")[["column", "estimate", "note"]].round(1)
      column  estimate             note
    0   hour       1.0
    1  noise       0.0  not significant
    2   site       NaN         constant
    """
    fdr = check_number("fdr", fdr, 0, 1, closed=True)
    level = check_number("confidence_level", confidence_level, 0, 1)
    tables, left_out = read_with_target(data, target, given, groups, categorical, nominal, layer)
    # A column's note says why it has no result, and how its rows were read.
    with leaving_out(UndefinedResultWarning, *READINGS):
        found = Findings.of(tables, progress)
    return make_frame(
        _ranking(tables, found, left_out, fdr, level), tables.x.labels or tables.y.labels
    )


def _ranking(
    tables: Tables, found: Findings, left_out: Container[int | None], fdr: float, level: float
) -> dict[str, Any]:
    """The columns of the result."""
    host, x, n = host_backend(), tables.x, found.usual.n
    estimate, low, high, _ = interval_around(host, found.scores.estimate, level)
    with host.quiet():
        # With groups, the test does not need the neighbours that the estimate may lack.
        pvalue = np.where(np.isnan(estimate) & (not tables.groups), np.nan, found.pvalues())
        qvalue = benjamini_hochberg(host, pvalue, log=False).astype(pvalue.dtype)
    alone = np.nan_to_num(found.scores.alone).astype(n.dtype)
    # The columns with gaps share the level of their tests.
    with_gaps = sum(traits.usable and not traits.complete for traits in x.traits)
    by_absence = np.where(np.exp(found.absence_log_p) * with_gaps <= fdr, found.by_absence, 0.0)
    verdicts = zip(estimate, qvalue, n, alone, found.flags, by_absence, strict=True)
    notes = [_note(tables.be, x, i, _Verdict(*verdict), fdr) for i, verdict in enumerate(verdicts)]

    # An estimate from a few rows can be large by chance, so significant columns come first.
    ranked = np.lexsort((-estimate, np.isnan(estimate) | ~(qvalue <= fdr)))
    order = [i for i in ranked.tolist() if i not in left_out]
    numbers = {"estimate": estimate, "low": low, "high": high, "pvalue": pvalue, "qvalue": qvalue}
    return {
        "column": objects(x.names)[order].tolist(),
        **{name: values[order] for name, values in numbers.items()},
        "n": (n - alone)[order],
        "note": [notes[i] for i in order],
        "spearman": found.direction[order],
    }


# The notes.


NOT_SIGNIFICANT = "not significant"
# A smaller score of a column's gaps is not worth a note, however sure it is.
_LEAST_BY_ABSENCE = 0.01


class _Verdict(NamedTuple):
    """What was found for one column."""

    estimate: float
    qvalue: float
    n: int
    alone: int
    flags: int
    by_absence: float  # The score of whether it is missing, if that is significant.


def _note(be: Backend, x: Table, i: int, verdict: _Verdict, fdr: float) -> str:
    """For column `i` of `x`."""
    facts = [diagnostic.fact for diagnostic in x.diagnostics.get(i, ())]
    if not x.traits[i].usable:
        return "; ".join(facts)
    if verdict.by_absence >= _LEAST_BY_ABSENCE:
        facts.append(f"whether it is missing scores {verdict.by_absence:.2f}")
    if verdict.flags & Flag.DETERMINED:
        return "; ".join([*facts, "`given` fixes the target"])
    if np.isnan(verdict.estimate) and not np.isnan(verdict.qvalue):
        facts.append("no estimate, since no two groups share a class")
    elif np.isnan(verdict.estimate) and verdict.n >= 2:
        constant = not be.xp.any(varies(be, x.load([i])))
        return "; ".join([*facts, "constant" if constant else "too little varies in its rows"])
    facts += notes_on_classes(x, i)
    if verdict.alone:
        facts.append(f"{verdict.alone:,} left out as the only row of their class")
    facts += notes_on_rows(verdict.flags)
    if np.isnan(verdict.qvalue):
        facts.append("too few complete rows")
    return "; ".join([*facts, NOT_SIGNIFICANT] if verdict.qvalue > fdr else facts)
