"""The steps of `foci`: which columns can be chosen, on which rows, and the best at each."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

from .._backend import Array, Backend
from .._core.base.status import Flag
from .._estimators.codec import codec_of_pair, tie_seed
from .._inputs.columns import Column, Kind, present, varies
from .._inputs.labels import Labels
from .._inputs.options import check_choice, check_flag, check_integer, check_number, positions_of
from .._inputs.pairs import assemble, refuse_missing
from .._inputs.types import NanPolicy, NeighborTies, Standardize
from .._inputs.warnings import InputWarning, leaving_out, warn
from .._run.messages import MESSAGES
from .._run.progress import progress_bar
from .cells import fill_cells
from .checks import warn_if_repeated
from .job import read_job
from .roles import in_roles, named_classes
from .scaling import scaled, warn_of_outliers
from .sources import Tables, read_tables
from .table import Table


def foci_positions(
    x: Any,
    y: Any,
    *,
    start: Iterable[Any],
    max_features: int | None,
    stop: bool,
    alpha: float | None,
    standardize: Standardize,
    n_neighbors: int,
    ties: NeighborTies | None,
    rng: Any,
    categorical: Any = None,
    nominal: bool | None = None,
    nan_policy: str = "omit",
    progress: bool | None = False,
) -> tuple[Array, Array, Labels | None]:
    if y is None:
        raise TypeError("`y` must be a column of responses; got None.")
    tables = read_tables(x, y)
    if not all(tables.be.is_concrete(part.load([0]).values) for part in (tables.x, tables.y)):
        raise ValueError(
            "`foci` chooses by the values of `x`, so it cannot be traced. Call it outside `jit`."
        )
    classes = named_classes(categorical, tables.x, tables.y)
    be, table, responses, dtype, *_ = in_roles(tables, categorical, nominal, classes, refuse=True)
    check_flag("stop", stop)
    alpha = None if alpha is None else check_number("alpha", alpha, 0, 1)
    if isinstance(standardize, str):
        check_choice("standardize", standardize, ["rank"])
    else:
        standardize = check_flag("standardize", standardize)
    forced = positions_of(start, table.names, "start")
    limit = table.width
    if max_features is not None:
        limit = check_integer("max_features", max_features, least=max(1, len(forced)))
    with be.quiet():
        table, responses, candidates = _usable_part(be, table, responses, forced, nan_policy)
        # Each response but the last helps to predict those after it.
        *earlier, last = (responses.load([j]) for j in range(responses.width))
        targets = [*(scaled(be, c, standardize) for c in earlier), scaled(be, last, False)]
        if standardize is True and be.warns:
            warn_of_outliers(be, table, candidates)
        if be.warns:
            warn_if_repeated(be, table, responses)
    seed = tie_seed(be, ties, rng)

    def feature(position: int) -> Column:
        return scaled(be, table.load([position]), standardize)

    def score(columns: list[Column]) -> float:
        pair = assemble({"x": columns, "y": targets}, nan_policy="propagate")
        with leaving_out(MESSAGES[Flag.REPEATED_ROWS]):  # A few columns alone may well repeat.
            return float(codec_of_pair(pair, 0, len(columns), n_neighbors, seed))

    def allowed() -> list[int]:
        if alpha is None or not candidates:
            return candidates
        own = Tables(be, table.only(*candidates), responses, be.real, table.only(*selected))
        with leaving_out(MESSAGES[Flag.FIXED_BY_GIVEN]):  # Such a column rightly stays out.
            pvalues = fill_cells(own, read_job("xi_plus", "test", nan_policy, {}), False)[1]
        found = be.xp.any(pvalues <= alpha / math.prod(pvalues.shape), axis=1)
        return list(itertools.compress(candidates, be.to_list(found)))

    selected: list[int] = []
    chosen: list[Column] = []
    scores: list[float] = []
    with be.quiet(), progress_bar(progress, None, "candidates") as advance:
        while len(selected) < limit:
            is_forced = len(selected) < len(forced)
            best, best_score = None, -math.inf
            for position in [forced[len(selected)]] if is_forced else allowed():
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


def _usable_part(
    be: Backend, table: Table, responses: Table, forced: list[int], nan_policy: str
) -> tuple[Table, Table, list[int]]:
    """The rows to use, and the columns that can be chosen."""
    xp = be.xp

    def varying() -> list[int]:
        usable = (i for i, traits in enumerate(table.traits) if traits.usable)
        return [i for i in usable if bool(xp.any(varies(be, table.load([i]))))]

    sources = [("y", responses, j) for j in range(responses.width)]
    if check_choice("nan_policy", nan_policy, NanPolicy) == "raise":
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
    advice = "Fill in the missing values, or leave out the columns that have most."
    if rows.shape[0] < 2:
        raise ValueError(f"Only {rows.shape[0]} rows of `x` and `y` are complete. {advice}")
    if be.warns and rows.shape[0] < table.n / 2:
        warn(
            f"`foci` uses only the {rows.shape[0]} complete rows of {table.n}. {advice}",
            InputWarning,
        )
    table = table.with_rows(be, rows).known_complete({*candidates, *forced})
    return table, responses.with_rows(be, rows).known_complete(range(responses.width)), varying()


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
