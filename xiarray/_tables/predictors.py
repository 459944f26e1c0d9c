"""One call for the first question: what predicts this column?"""

import difflib
from typing import Any

import numpy as np

from .._backend import Array, Arrays, HashablePartial, dask, host_backend
from .._core.base.status import READINGS
from .._core.null.false_discovery import benjamini_hochberg
from .._core.null.finer_test import Tested, combined_pvalue
from .._core.statistics.spearman import spearman
from .._inference.independence import on_scale
from .._inference.intervals import normal_interval
from .._inputs.annotated import named_columns, obs_column, obs_columns, read_annotated
from .._inputs.columns import varies
from .._inputs.groups import find_groups, with_groups
from .._inputs.labels import Labels, make_frame
from .._inputs.options import as_entries, check_number, position_of, positions_of
from .._inputs.pairs import Pair, assemble
from .._inputs.types import Categorical
from .._inputs.warnings import UndefinedResultWarning, leaving_out, listed, public
from .._plans import debiased
from .._run.evaluate import evaluate
from .._run.messages import MESSAGES
from .._run.plan import Plan
from .._run.progress import progress_bar
from .._run.tidy import objects, on_host
from .cells import fill_cells
from .job import Job, read_job
from .notes import Outcome, note, scores_of_absence
from .roles import announce, as_given, as_predictors, as_responses, named_classes
from .sources import Tables, read_tables
from .table import Table


@public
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
        has no interval. Several numeric columns, or many classes, are first reduced to one by a
        regression. The p-values are those of `conditional_test`.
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
    (data,) = read_annotated(layer, data=data)
    tables, own, named = _read(data, target, given, groups)
    be, x, y, *_ = tables
    if x.n < 4:
        raise ValueError(f"`data` must have at least 4 rows, for p-values; got {x.n}.")
    classes = named_classes(categorical, x, y, tables.given)
    x = as_predictors(be, x, categorical, classes[0])
    y = as_responses(be, y, nominal, {0} if own in classes[0] else classes[1])
    announce(y, refuse=True)
    if not y.traits[0].usable or not be.xp.any(varies(be, y.load([0]))):
        raise ValueError(
            f"`target` cannot be predicted: {y.title(0)} is constant, empty or identifiers."
        )
    classes[2] |= {number for number, i in enumerate(named) if i in classes[0]}
    known, left_out = as_given(tables, categorical, classes[2]), [*named, own]
    tables = tables._replace(x=x.without(left_out), y=y, given=known)

    # A column's note says why it has no result, and how its rows were read.
    with leaving_out(UndefinedResultWarning, *(MESSAGES[flag] for flag in READINGS)):
        _, pvalue, n = fill_cells(tables, read_job("xi_plus", "test", "omit", {}), progress)
        found = pvalue, n, _directions(tables), *_estimates(tables, progress)
        by_absence = scores_of_absence(tables, fdr)
    pvalue, n, direction, *rest = (on_host(a)[:, 0] for a in found)
    lacking = [np.nan * pvalue] * (len(Tested._fields) - len(rest))
    host, tested = host_backend(), Tested(*rest, *lacking)
    estimate, alone = tested.xi, np.nan_to_num(tested.alone).astype(n.dtype)

    _, low, high, _ = normal_interval(host, level, *tested[:4])
    with host.quiet():
        pvalue = on_scale(host, combined_pvalue(host, pvalue, tested), is_log=False, log=False)
        # With groups, the test does not need the neighbours that the estimate may lack.
        pvalue = np.where(np.isnan(estimate) & (groups is None), np.nan, pvalue)
        qvalue = benjamini_hochberg(host, pvalue, log=False).astype(pvalue.dtype)
    readings = np.nan_to_num(tested.readings).astype(int) * READINGS[0]
    results = zip(estimate, qvalue, n, alone, readings, by_absence, strict=True)
    notes = [note(be, x, i, Outcome(*own), fdr) for i, own in enumerate(results)]

    # An estimate from a few rows can be large by chance, so significant columns come first.
    ranked = np.lexsort((-estimate, np.isnan(estimate) | ~(qvalue <= fdr)))
    order = [i for i in ranked.tolist() if i not in left_out]
    numbers = {"estimate": estimate, "low": low, "high": high, "pvalue": pvalue, "qvalue": qvalue}
    columns = {
        "column": objects(x.names)[order].tolist(),
        **{name: values[order] for name, values in numbers.items()},
        "n": (n - alone)[order],
        "note": [notes[i] for i in order],
        "spearman": direction[order],
    }
    return make_frame(columns, x.labels or y.labels)


def _estimates(tables: Tables, progress: bool | None) -> Arrays:
    """The first fields of `Tested`, each as (columns, 1): with `given` one, with groups four."""
    be, x, y, dtype, given, groups = tables
    if given is None:
        tested = Job.of_plan(debiased.with_finer_test, len(Tested._fields))
        return fill_cells(tables, Job.of_plan(debiased.interval, 4) if groups else tested, progress)
    known, none = [given.load([i]) for i in range(given.width)], be.full((1,), be.xp.nan, dtype)

    def estimate(position: int) -> Array:
        if not (x.traits[position].usable and be.xp.any(varies(be, x.load([position])))):
            return none
        columns = {"given": known, "x": [x.load([position])], "y": [y.load([0])]}
        pair = with_groups(assemble(columns, axis=-1, nan_policy="omit"), tables.group_labels())
        return be.xp.astype(evaluate(pair, debiased.given_in_a_table(pair))[0], dtype)

    found = []
    with progress_bar(progress, x.width, "columns") as advance:
        for position in range(x.width):
            found.append(estimate(position))
            advance(1)
    return (be.xp.stack(found),)


def _directions(tables: Tables) -> Array:
    """Spearman's correlation of each column with the target, whatever is given."""
    be = tables.be

    def with_order(table: Table) -> Table:
        labels = table.unordered()
        return table.without({i for i in labels if be.xp.any(varies(be, table.load([i]), 3))})

    def plan(pair: Pair) -> Plan:
        return Plan(HashablePartial.of(spearman), 2 * pair.n, if_constant=(np.nan,))

    ordered = tables._replace(x=with_order(tables.x), y=with_order(tables.y), given=None)
    return fill_cells(ordered, Job.of_plan(plan, 1), progress=False)[0]


def _read(data: Any, target: Any, given: Any, groups: Any) -> tuple[Tables, int | None, list[int]]:
    """The tables, and where the first has the target and `given`, if it does."""
    data = data.compute() if dask.is_lazy(data) else data
    is_short = isinstance(given, list | tuple) and len(given) < np.shape(data)[0]
    are_names = given is not None and (is_short or np.isscalar(given))
    given_names = as_entries(given, _names_of(data)) if are_names else []
    is_also_given = np.isscalar(groups) and groups in given_names
    groups, (rest, _) = find_groups(groups, {"data": data, "target": target})
    data = data if is_also_given else rest
    names = _names_of(data)
    is_name = np.ndim(target) == 0 or (isinstance(target, tuple) and target in names)
    if is_name and target in given_names:
        raise ValueError(f"`given` must not hold the target, {target!r}.")

    in_obs = [name for name in obs_columns(data) if name not in names]
    if is_name and target in in_obs:
        target, is_name = obs_column(data, target), False
    own_names = [name for name in given_names if name not in in_obs]
    if are_names:
        of_obs = [name for name in given_names if name in in_obs]
        given = named_columns(data, [*own_names, *of_obs], "given") if of_obs else None
    tables = read_tables(data, None if is_name else target, given, groups, ("data", "target"))
    known = positions_of(own_names, tables.x.names, "given")
    if known and given is None:
        tables = tables._replace(given=tables.x.only(*known))
    if not tables.be.is_concrete(tables.x.load([0]).values):
        raise ValueError("`rank_predictors` makes a frame of values. Call it outside `jit`.")
    if not is_name:
        if tables.y.width != 1:
            raise ValueError(f"`target` must be one column; got {tables.y.width}.")
        return tables, None, known
    if names and names.count(target) != 1:
        words = {str(name).lower(): str(name) for name in names}
        close = [
            words[word] for word in difflib.get_close_matches(str(target).lower(), words) or words
        ]
        raise ValueError(
            f"`target` must name one column of `data`; {names.count(target)} are called "
            f"{target!r}. It has {listed(list(map(repr, close)))}."
        )
    own = names.index(target) if names else position_of(target, tables.x.width, "target")
    if own in known:
        raise ValueError(f"`given` must not hold the target, {target!r}.")
    return tables._replace(y=tables.x.only(own)), own, known


def _names_of(data: Any) -> list[Any]:
    labels = Labels.of(data)
    return [] if labels is None else list(labels.names)
