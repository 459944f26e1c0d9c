"""What each column of a table adds to the others."""

import functools
import math
import operator
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, Backend, host_backend, tree_map
from .._data.columns import Column, present, varies
from .._data.labels import make_frame, objects, on_host
from .._data.options import Categorical, check_number
from .._data.tables import Tables
from .._data.warnings import public
from .._estimators.contrast import contrast
from .._estimators.losses import Estimate, Score
from .._estimators.variogram import Spacing
from .._inference.intervals import interval_around
from .._run.engines import check_work
from .._run.progress import progress_bar
from .._run.whole_call import handed_over
from .checks import warn_if_any_autocorrelated
from .subsets import Subsets
from .target import notes_on_classes, notes_on_rows, read_with_target

# In a joint score, a column takes about as long for each row as so many evaluations of a kernel.
_WORK_OF_A_VALUE = 200


@public
@handed_over
def importance(
    data: Any,
    target: Any,
    *,
    groups: Any = None,
    confidence_level: float = 0.95,
    categorical: Categorical | None = None,
    nominal: bool | None = None,
    layer: str | None = None,
    progress: bool | None = None,
) -> Any:
    """Measure what each column of a table tells of `target` alone, and what it adds to the others.

    A column that matters only with others has a small `alone` and a large `unique`. A redundant
    one has the reverse. The rows may be observations, or any sample of a simulator's inputs.

    Each column costs one joint score, so this suits up to some dozens. All are scored on the rows
    that are complete in every column.

    Parameters
    ----------
    data : frame | array_like
        A table, as in `rank_predictors`.
    target : str | int | array_like
        The name of one of its columns, or a column.
    groups : array_like | str
        One label for each row, or their name, as in `confidence_interval`.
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
        Of the library of `data`, or else of pandas, with a row for each other `column`, sorted by
        `unique`.

        - `alone` is `xi_debiased` of the column: its first-order index. In a design, it leaves
          out fine structure that `unique` does not bear out.
        - `unique` is that of all columns less that of all the others: its total effect. It can be
          slightly negative. `low` and `high` bound it.
        - `joint` is that of all columns, the same in each row.
        - `n` counts the rows, and `note` says how the column was read, or why it has no result.

    Examples
    --------
    >>> import pandas as pd
    >>> data = pd.DataFrame(np.random.default_rng(0).normal(size=(1000, 3)), columns=[*"abc"])
    >>> table = xa.importance(data, data["a"] * data["b"] > 0).set_index("column").sort_index()
    >>> print(table["alone"].max() < 0.02, (table["unique"] > 0.8).to_dict())
    True {'a': True, 'b': True, 'c': False}
    """
    level = check_number("confidence_level", confidence_level, 0, 1)
    tables, left_out = read_with_target(data, target, None, groups, categorical, nominal, layer)
    be, x, y = tables[:3]
    _check_width(tables)
    loaded = {i: x.load([i]) for i, traits in enumerate(x.traits) if traits.usable}
    columns = {i: column for i, column in loaded.items() if be.xp.any(varies(be, column))}
    n = _complete_rows(tables, columns)
    if be.inspects_data and tables.groups is None:
        warn_if_any_autocorrelated(be, x, y)

    joint, found = _effects(tables, columns, progress)
    listed = [i for i in range(x.width) if i not in left_out]
    effects = tree_map(lambda *each: np.array(each), *(found.get(i, _NO_EFFECT) for i in listed))
    unique, low, high, _ = interval_around(host_backend(), effects.unique, level)
    numbers = {"alone": effects.alone, "unique": unique, "low": low, "high": high}
    flags, order = effects.flags.tolist(), np.argsort(-unique, kind="stable")
    result = {
        "column": objects(x.names)[listed][order].tolist(),
        **{name: values[order] for name, values in numbers.items()},
        "joint": np.full(len(listed), joint),
        "n": np.full(len(listed), n),
        "note": [_note(tables, listed[k], columns.get(listed[k]), flags[k]) for k in order],
    }
    return make_frame(result, x.labels or y.labels)


class _Effect(NamedTuple):
    """Of one column, as numbers on the host."""

    alone: float
    unique: Estimate
    flags: int  # How the rows were read.


_NO_EFFECT = _Effect(math.nan, Estimate(*[math.nan] * 5), 0)


def _effects(
    tables: Tables, columns: dict[int, Column], progress: bool | None
) -> tuple[float, dict[int, _Effect]]:
    """The joint score, and the effect of each of the `columns`."""
    subsets, found = Subsets(tables), {}
    gaps = [column for i, column in columns.items() if not tables.x.traits[i].complete]
    even = [i for i, column in columns.items() if _may_be_design(tables.be, column)]

    def effect(i: int, joint: Score) -> _Effect:
        own, flags = subsets.score([columns[i]], gaps)
        others, _ = subsets.score([column for j, column in columns.items() if j != i], gaps)
        alone, unique = (
            _number(own.estimate.value),
            tree_map(_number, subsets.call(contrast, joint, others)),
        )
        if i in even and len(even) > 1 and alone > unique.value:
            # The inputs of a design are independent, so none tells more alone than it adds.
            # Beyond that, what the plain kernel does not see is the design's pattern.
            plain, _ = subsets.score([columns[i]], gaps, adaptive=False)
            alone = min(alone, max(unique.value, _number(plain.estimate.value)))
        return _Effect(alone, unique, _number(flags))

    with progress_bar(progress, len(columns), "columns") as advance:
        joint, joint_flags = subsets.score([*columns.values()])
        for i in columns:
            found[i] = effect(i, joint)
            advance(1)
    shared = _number(joint_flags)
    if not any(each.flags & shared for each in found.values()):
        # Only the columns together show how the rows repeat, so the note goes to each.
        found = {i: each._replace(flags=each.flags | shared) for i, each in found.items()}
    return _number(joint.estimate.value), found


def _may_be_design(be: Backend, column: Column) -> bool:
    known = present(be, column)
    ascending = be.sorting.sort(be.xp.where(known, be.to_real(column.values), math.inf))
    with be.quiet():
        return bool(Spacing(be, ascending, be.count(known)).may_be_design[0, 0])


def _check_width(tables: Tables) -> None:
    x, y = tables.x, tables.y.load([0])
    width = sum(traits.usable for traits in x.traits)
    check_work(
        tables.pair(y, y, "omit"),
        _WORK_OF_A_VALUE * x.n * width**2,
        "Pass fewer rows, or the columns that `rank_predictors` or `foci` picks, or",
        f"`data` has {width:,} columns of {x.n:,} rows",
    )


def _complete_rows(tables: Tables, columns: dict[int, Column]) -> int:
    """How many there are. Too few are an error."""
    be, x, y, _, _, groups = tables
    if not columns:
        raise ValueError("`data` must have a column that varies, beside the target.")
    needed = *columns.values(), *(table.load([0]) for table in (y, groups) if table)
    n = int(be.count(functools.reduce(operator.and_, (present(be, c) for c in needed)))[0, 0])
    if n < 4:
        gaps = [i for i in columns if not x.traits[i].complete]
        raise ValueError(
            f"`data` must have at least 4 rows that are complete in every column; got {n}. Values "
            f"are missing in {x.listed(gaps) or '`target` or `groups`'}. Leave out the emptiest."
        )
    return n


def _number(array: Array) -> Any:
    return on_host(array)[0, 0]


def _note(tables: Tables, i: int, column: Column | None, flags: int) -> str:
    """For column `i`, which is `None` if it was not scored."""
    be, x = tables.be, tables.x
    facts = [diagnostic.fact for diagnostic in x.diagnostics.get(i, ())]
    if column is None:
        return "; ".join([*facts, "constant"] if x.traits[i].usable else facts)
    if missing := int(be.count(~present(be, column))[0, 0]):
        facts.append(f"missing in {missing:,} rows, which are left out for all columns")
    return "; ".join([*facts, *notes_on_classes(x, i), *notes_on_rows(flags)])
