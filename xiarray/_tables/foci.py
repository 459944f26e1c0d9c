"""Forward selection of features by conditional dependence."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from .._backend import Array, Backend
from .._core.kernel.scales import common_offset, deviation
from .._core.sample import complete_sample
from .._estimators.codec import codec_of_columns
from .._inputs.columns import Column, Kind
from .._inputs.frames import Labels
from .._inputs.notices import notice, public
from .._inputs.options import check_choice, check_flag, check_integer
from .._inputs.pairs import NAN_POLICIES, refuse_missing
from .._run.progress import progress_bar
from .table import Table, present, read_tables, varies


class Selection(NamedTuple):
    """The outcome of `foci`: the columns in the order chosen, and the coefficient after each."""

    selected: Any
    scores: Any


@public
def foci(
    x: Any,
    y: Any,
    *,
    start: Iterable[Any] = (),
    max_features: int | None = None,
    stop: bool = True,
    standardize: bool = True,
    n_neighbors: int = 1,
    rng: Any = None,
    nan_policy: str = "omit",
    progress: bool | None = None,
) -> Selection:
    """Select the columns of `x` that `y` depends on, by Azadkia and Chatterjee's FOCI.

    Each step adds the column that most raises `codec` of the chosen ones. No model is assumed.
    Constant columns, and those that repeat a chosen column's order or classes, are never added.
    The steps depend on the values, so this function cannot run under `jit`.

    Parameters
    ----------
    x : array_like | frame
        A table, as in `pairwise`. Classes are coded one-hot.
    y : array_like | frame
        One response, or several as in `codec`.
    start : sequence of int or str
        Columns that are kept, and come first: positions, or names for a data frame.
    max_features
        The most columns to select, those of `start` included.
    stop
        Stop when no column raises the coefficient. If False, rank all that can be added.
    standardize
        Scale numeric columns to unit standard deviation.
    n_neighbors
        How many neighbours `codec` averages over.
    rng : int | generator | key
        Chooses evenly among tied neighbours.
    nan_policy
        `"omit"` drops each row that has a gap in `y` or in a candidate column, so that all
        candidates are judged on the same rows. Under `"propagate"` a column with gaps is skipped.
    progress
        As in `pairwise`.

    Returns
    -------
    Selection
        `(selected, scores)`. `selected` holds positions, or a list of names for a data frame.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(2000, 10))
    >>> selected, scores = xa.foci(x, x[:, 2] * x[:, 5], rng=0)
    >>> sorted(selected.tolist())
    [2, 5]
    """
    positions, scores, labels = foci_positions(
        x,
        y,
        start=start,
        max_features=max_features,
        stop=stop,
        standardize=standardize,
        n_neighbors=n_neighbors,
        rng=rng,
        nan_policy=nan_policy,
        progress=progress,
    )
    if labels is None:
        return Selection(positions, scores)
    names = [labels.names[position] for position in positions.tolist()]
    return Selection(names, Labels(labels.library, names).vector(scores, "score"))


def foci_positions(
    x: Any,
    y: Any,
    *,
    start: Iterable[Any],
    max_features: int | None,
    stop: bool,
    standardize: bool,
    n_neighbors: int,
    rng: Any,
    nan_policy: str = "omit",
    progress: bool | None = False,
) -> tuple[Array, Array, Labels | None]:
    if y is None:
        raise TypeError("`y` must be a column of responses; got None.")
    be, table, responses, dtype = read_tables(x, y)
    if not all(be.is_concrete(part.load([0]).values) for part in (table, responses)):
        raise ValueError(
            "`foci` chooses by the values of `x`, so it cannot be traced. Call it outside `jit`."
        )
    check_flag("stop", stop)
    check_flag("standardize", standardize)
    forced = _positions(table, start)
    limit = table.width
    if max_features is not None:
        limit = check_integer("max_features", max_features, least=max(1, len(forced)))
    with be.quiet():
        table, responses, candidates = _usable_part(be, table, responses, forced, nan_policy)
    targets = [responses.load([j]).reshaped(lambda a: a[0, :]) for j in range(responses.width)]
    seed = be.random.seed(rng)

    def feature(position: int) -> Column:
        return _feature(be, table.load([position]), standardize)

    def score(columns: list[Column]) -> float:
        return float(codec_of_columns([], columns, targets, n_neighbors, seed, "propagate"))

    selected: list[int] = []
    chosen: list[Column] = []
    scores: list[float] = []
    with be.quiet(), progress_bar(progress, None, "candidates") as advance:
        while len(selected) < limit:
            is_forced = len(selected) < len(forced)
            best, best_score = None, -math.inf
            for position in [forced[len(selected)]] if is_forced else candidates:
                value = score([*chosen, feature(position)])
                if is_forced or value > best_score:
                    best, best_score = position, value
                advance(1)
            if best is None or (stop and not is_forced and best_score <= [0.0, *scores][-1]):
                break
            selected.append(best)
            chosen.append(feature(best))
            scores.append(best_score)
            candidates = [
                i for i in candidates if not _repeats(be, table.load([i]), table.load([best]))
            ]

    return be.asarray(selected, be.index), be.asarray(scores, dtype), table.labels


def _positions(table: Table, start: Any) -> list[int]:
    start = start.tolist() if hasattr(start, "tolist") else start
    if isinstance(start, str) or not isinstance(start, Iterable):
        start = [start]
    names, positions = list(table.names), []
    for entry in start:
        if isinstance(entry, bool) or names.count(entry) > 1:
            raise ValueError(
                f"`start` must name columns without doubt; got {entry!r}. Use positions."
            )
        if entry in names:
            positions.append(names.index(entry))
        elif isinstance(entry, numbers.Integral) and -table.width <= int(entry) < table.width:
            positions.append(int(entry) % table.width)
        else:
            raise ValueError(
                f"`start` must hold names or positions of columns of `x`; got {entry!r}."
            )
    if len(set(positions)) < len(positions):
        raise ValueError(f"`start` must hold each column once; got {start!r}.")
    return positions


def _usable_part(
    be: Backend, table: Table, responses: Table, forced: list[int], nan_policy: str
) -> tuple[Table, Table, list[int]]:
    """The rows to use, and the columns that can be chosen."""
    xp = be.xp

    def varying() -> list[int]:
        return [i for i in range(table.width) if bool(xp.any(varies(be, table.load([i]))))]

    sources = [("y", responses, j) for j in range(responses.width)]
    if check_choice("nan_policy", nan_policy, NAN_POLICIES) == "raise":
        for name, source, position in (*sources, *(("x", table, i) for i in range(table.width))):
            refuse_missing(be, source.load([position]), name)
    candidates = varying()
    complete = be.full((1, table.n), True, xp.bool)
    for _, source, position in (*sources, *(("x", table, i) for i in {*candidates, *forced})):
        if nan_policy == "omit" and not source.traits[position].complete:
            complete = complete & present(be, source.load([position]))
    (rows,) = xp.nonzero(complete[0, :])
    if rows.shape[0] == table.n:
        return table, responses, candidates
    advice = "Fill the gaps, or leave out the columns that have most."
    if rows.shape[0] < 2:
        raise ValueError(f"Only {rows.shape[0]} rows of `x` and `y` are complete. {advice}")
    if be.warns and rows.shape[0] < table.n / 2:
        notice(f"`foci` uses only the {rows.shape[0]} complete rows of {table.n}. {advice}")
    table = table.with_rows(be, rows)
    return table, responses.with_rows(be, rows), varying()


def _feature(be: Backend, block: Column, standardize: bool) -> Column:
    values = be.orderable(block.values)
    if standardize and block.kind is Kind.NUMBER and bool(be.xp.all(be.xp.isfinite(values))):
        values = be.to_real(values - common_offset(be, values))
        block = replace(block, values=values / deviation(be, complete_sample(be, values), values))
    return block.reshaped(lambda array: array[0, :])


def _repeats(be: Backend, column: Column, chosen: Column) -> bool:
    """Whether `column` is a monotone function of `chosen`, or for classes a relabelling."""
    xp, new, old = be.xp, be.orderable(column.values), be.orderable(chosen.values)

    def follows(first: Array, second: Array) -> tuple[bool, Array]:
        order = be.sorting.argsort(xp.where(first == first, first, 0))
        ordered = be.take(second, order)
        same_runs = be.sorting.changes(be.take(first, order)) == be.sorting.changes(ordered)
        return bool(xp.all(same_runs)), ordered

    same_runs, ordered = follows(old, new)
    if not same_runs:
        return False
    if column.kind is not Kind.NUMBER and chosen.kind is not Kind.NUMBER:
        return follows(new, old)[0]
    return bool(
        xp.all(ordered[:, 1:] >= ordered[:, :-1]) | xp.all(ordered[:, 1:] <= ordered[:, :-1])
    )
