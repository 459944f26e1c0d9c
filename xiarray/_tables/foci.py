"""Forward selection of features by conditional dependence."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from .._backend import Array, Backend
from .._data.columns import Column, Kind, present, varies
from .._data.containers import read_annotated
from .._data.flags import Flag
from .._data.labels import Labels, Tidy, objects, on_host, prints_as_table
from .._data.options import (
    Categorical,
    NanPolicy,
    NeighborTies,
    Seed,
    Standardize,
    check_choice,
    check_flag,
    check_integer,
    check_number,
    positions_of,
)
from .._data.pairs import Pair, refuse_missing
from .._data.tables import Table, Tables, in_roles, named_classes, read_tables
from .._data.warnings import InputWarning, leaving_out, public, warn
from .._estimators.codec import codec_of_pair, tie_seed
from .._run.progress import progress_bar
from .._run.whole_call import handed_over
from .._sums.ranks import mid_ranks, rank
from .._sums.sample import complete_sample
from .._sums.scales import from_offset, standard_deviation
from .blocks import read_job
from .checks import warn_if_repeated
from .loop import score_pairs


@prints_as_table
class Selection(NamedTuple):
    """The outcome of `foci`: the columns in the order chosen, and the coefficient after each."""

    selected: Any
    scores: Any

    def to_frame(self) -> Any:
        """A row for each step, in a frame of the input's library, or else of pandas."""
        return self._tidy().frame()

    def _tidy(self) -> Tidy:
        columns, labels = Tidy.of({"scores": self.scores}, "selected")
        selected = on_host(self.selected) if labels is None else objects(self.selected)
        return Tidy(columns | {"selected": selected}, labels)


@public
@handed_over
def foci(
    x: Any,
    y: Any,
    *,
    start: Iterable[Any] = (),
    max_features: int | None = None,
    stop: bool = True,
    alpha: float | None = None,
    standardize: Standardize = True,
    n_neighbors: int = 1,
    ties: NeighborTies | None = None,
    rng: Seed | None = None,
    categorical: Categorical | None = None,
    nominal: bool | None = None,
    nan_policy: NanPolicy = "omit",
    layer: str | None = None,
    progress: bool | None = None,
) -> Selection:
    """Select the columns of `x` that `y` depends on, by Azadkia and Chatterjee's FOCI.

    Each step adds the column that most raises `codec` of the chosen ones. No model is assumed.
    Constant columns, identifiers, and columns that repeat a chosen one's order or classes are never
    added. The steps depend on the values, so this function cannot run under `jit`.

    Parameters
    ----------
    x : array_like | frame
        A table, as in `pairwise`. Classes are coded one-hot.
    y : array_like | frame
        One response, or several as in `codec`. With an AnnData, their names will do.
    start : sequence of int or str
        Columns that are kept, and come first: positions, or names for a data frame.
    max_features
        The most columns to select, those of `start` included.
    stop
        Stop when no column raises the coefficient. If False, rank all that can be added.
    alpha
        Add a column only if `conditional_test`, given those before it, finds it at this level over
        the number of candidates. The chance of adding a needless one is then about `alpha`.
    standardize
        Scale numeric columns, and several responses, to unit standard deviation. `"rank"` first
        puts each on its mid-ranks, so that outliers and skew do not matter.
    n_neighbors
        How many neighbours `codec` averages over.
    ties
        What to do with equally near neighbours, as in `codec`.
    rng : int | generator | key
        For `ties="random"`.
    categorical : bool | list
        Which columns are classes, as in `pairwise`.
    nominal
        Whether the values of `y` are classes with no order, as in `xi_plus`.
    nan_policy
        `"omit"` drops each row that is missing in `y` or in a candidate column, so that all
        candidates are judged on the same rows. `"propagate"` skips columns with missing values.
    layer
        The layer of an AnnData to read, as in `pairwise`.
    progress
        As in `pairwise`.

    Returns
    -------
    Selection
        `(selected, scores)`. `selected` holds positions, or a list of names for a data frame. It
        prints as one table, which `to_frame()` gives too.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(2000, 10))
    >>> selected, scores = xa.foci(x, x[:, 2] * x[:, 5])
    >>> sorted(selected.tolist())
    [2, 5]
    """
    x, y = read_annotated(layer, x=x, y=y)
    positions, scores, labels = foci_positions(
        x,
        y,
        start=start,
        max_features=max_features,
        stop=stop,
        alpha=alpha,
        standardize=standardize,
        n_neighbors=n_neighbors,
        ties=ties,
        rng=rng,
        categorical=categorical,
        nominal=nominal,
        nan_policy=nan_policy,
        progress=progress,
    )
    if labels is None:
        return Selection(positions, scores)
    names = [labels.names[position] for position in positions.tolist()]
    for name, position in zip(names, positions.tolist(), strict=True):
        if list(labels.names).count(name) > 1:
            warn(
                f"`x` has duplicate columns named {name!r}, and `foci` selected the one at "
                f"position {position}. Give each column a name of its own.",
                InputWarning,
            )
    return Selection(names, Labels(labels.library, names).vector(scores, "score"))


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
        if standardize is True and be.inspects_data:
            _warn_of_outliers(be, table, candidates)
        if be.inspects_data:
            warn_if_repeated(be, table, responses)
    seed = tie_seed(be, ties, rng)

    def feature(position: int) -> Column:
        return scaled(be, table.load([position]), standardize)

    def score(columns: list[Column]) -> float:
        pair = Pair.of(be, columns, targets, "propagate")
        with leaving_out(Flag.REPEATED_ROWS):  # A few columns alone may well repeat.
            return float(codec_of_pair(pair, n_neighbors, seed))

    def allowed() -> list[int]:
        if alpha is None or not candidates:
            return candidates
        own = Tables(be, table.only(*candidates), responses, be.real, table.only(*selected))
        with leaving_out(Flag.FIXED_BY_GIVEN):  # Such a column rightly stays out.
            pvalues = score_pairs(own, read_job("xi_plus", "test", nan_policy, {}), False).pvalue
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
    if be.inspects_data and rows.shape[0] < table.n / 2:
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


def scaled(be: Backend, column: Column, standardize: Standardize) -> Column:
    """One column of a table, from (1, n) to (n,)."""
    values, is_number = be.orderable(column.values), column.kind is Kind.NUMBER
    if standardize == "rank" and is_number and bool(be.xp.all(present(be, column))):
        sample = complete_sample(be, values)
        values = mid_ranks(be, sample, rank(be, sample, values))
    if standardize and is_number and bool(be.xp.all(be.xp.isfinite(values))):
        column = replace(column, values=_in_deviations(be, values))
    return column.reshaped(lambda array: array[0, :])


def _warn_of_outliers(be: Backend, table: Table, positions: list[int]) -> None:
    """Of columns whose standard deviation is more than the range of all but their extreme rows."""

    def is_squeezed(position: int) -> bool:
        column, extreme = table.load([position]), table.n // 100 + 1
        if column.kind is not Kind.NUMBER or table.n < 20:
            return False
        values = be.sorting.sort(_in_deviations(be, be.orderable(column.values)))
        return bool(0 < values[0, -1 - extreme] - values[0, extreme] < 1)

    if squeezed := list(filter(is_squeezed, positions)):
        warn(
            f"A few extreme values set the scale of {table.listed(squeezed)}. The other rows then "
            'look alike, so the selection may be wrong. Use `standardize="rank"`.',
            InputWarning,
        )


def _in_deviations(be: Backend, values: Array) -> Array:
    values = from_offset(be, values)
    deviation = standard_deviation(be, complete_sample(be, values), values)
    return be.to_real(be.divide(values, deviation))
