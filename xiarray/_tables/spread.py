"""All pairs of two tables, here or, for Dask tables, block by block on its workers."""

import math
import numbers
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from .._backend import Backend, Tree, backend_of, dask, host_backend, physical_memory, tree_leaves
from .._data.groups import find_groups
from .._data.labels import Labels
from .._data.tables import Tables, in_roles, named_classes, read_tables
from .._data.warnings import Gathered, muted, warn
from .._inference.time_index import check_spacing
from .._run.progress import progress_bar
from .blocks import Job, joined
from .loop import score_pairs

# A narrow table is cut into this many blocks, so that several workers have a share.
_FEWEST_BLOCKS = 8


class Side(NamedTuple):
    """What the layout of a result needs to know of a table."""

    width: int
    labels: Labels | None
    is_column: bool

    @property
    def names(self) -> Any:
        return range(self.width) if self.labels is None else self.labels.names


class AllPairs:
    """Column i of `x` against column j of `y`, which by default is `x`."""

    def __init__(self, x: Any, y: Any, given: Any = None, groups: Any = None) -> None:
        self.groups, (x, y) = find_groups(groups, {"x": x, "y": y})
        self._data = x, x if y is None else y
        self._given = given = given.compute() if dask.is_lazy(given) else given
        is_lazy = any(map(dask.is_lazy, self._data))
        self._read = None if is_lazy else read_tables(x, y, given, self.groups)
        if self._read is None:
            self.x, self.y = map(_side, self._data)
        else:
            self.x, self.y = (Side(t.width, t.labels, t.is_column) for t in self._read[1:3])
        self.y = self.x if y is None else self.y

    def score(self, job: Job, progress: bool | None, swap: bool = False) -> tuple[Backend, Tree]:
        _check_size(self.x.width, self.y.width, job)
        if job.is_serial:
            check_spacing(dict(zip("xy", self._data, strict=True)), self.groups)
        step = -1 if swap else 1
        given = None if self._given is None else Side(0, Labels.of(self._given), False)
        classes = named_classes(job.categorical, self.x, self.y, given)
        classes[:2] = classes[:2][::step]
        refuse = self.y.is_column and not swap
        if self._read is None:
            return _on_workers(
                self._data[::step], (self._given, self.groups), classes, job, refuse, progress
            )
        x, y = self._read[1:3][::step]
        return self._read.be, _scored(self._read._replace(x=x, y=y), classes, job, refuse, progress)


def _check_size(rows: int, columns: int, job: Job) -> None:
    """The blocks of a result and the whole of it are in memory at the same time."""
    needed = 8 * rows * columns * (3 if job.test else 1)
    if 2 * needed > physical_memory():
        raise ValueError(
            f"`x` and `y` have {rows:,} and {columns:,} columns, so the result needs "
            f"{needed / 1e9:,.0f} GB, over half of this machine's memory. Pass some of the columns "
            "as `y` at a time, and keep what you need of each result."
        )


def _scored(
    tables: Tables, classes: Sequence[set[int]], job: Job, refuse: bool, progress: bool | None
) -> Tree:
    tables = in_roles(tables, job.categorical, job.nominal, classes, refuse)
    return score_pairs(tables, job, progress)


def _side(data: Any) -> Side:
    if not dask.is_lazy(data):
        table = read_tables(data, None)[1]
        return Side(table.width, table.labels, table.is_column)
    width = 1 if data.ndim == 1 else data._meta.shape[1] or data.shape[1]
    if data.ndim > 2 or not width >= 1:
        raise ValueError(f"A Dask table must have a known number of columns; got {data.shape}.")
    return Side(width, Labels.of(data._meta), data.ndim == 1)


def _on_workers(
    data: Sequence[Any],
    shared: Sequence[Any],
    classes: Sequence[set[int]],
    job: Job,
    refuse: bool,
    progress: bool | None,
) -> tuple[Backend, Tree]:
    """`shared` holds `given` and `groups`, which every worker gets whole."""
    rng = job.options.get("rng")
    if (job.permutes or rng is not None) and not isinstance(rng, numbers.Integral):
        job = job._replace(options={**job.options, "rng": host_backend().random.seed(rng)})
    task = dask.delayed_task(partial(_on_one_worker, job, shared, classes, refuse))
    x_blocks = _column_blocks(data[0], _FEWEST_BLOCKS)
    # Each task prepares its predictors anew, so they meet as many responses as fit.
    y_blocks = _column_blocks(data[1], math.ceil(_FEWEST_BLOCKS / len(x_blocks)))
    tasks = [task(*first, *second) for first in x_blocks for second in y_blocks]
    with progress_bar(progress, len(tasks), "blocks") as advance:
        found = dask.computed(tasks, advance)
    for notice in (notice for _, gathered in found for notice in gathered.values()):
        warn(*notice)
    parts, across = [results for results, _ in found], len(y_blocks)
    be = backend_of({"x": tree_leaves(parts[0])[0]})
    bands = [joined(be, parts[i : i + across], axis=1) for i in range(0, len(parts), across)]
    return be, joined(be, bands, axis=0)


def _column_blocks(data: Any, fewest: int) -> list[tuple[int, Any]]:
    """Each with the position of its first column."""
    if not dask.is_lazy(data) or data.ndim == 1:
        return [(0, dask.in_one_block(data))]
    width, size = _side(data).width, data.nbytes if hasattr(data, "numblocks") else math.nan
    # The work on a block takes several times its size, which a frame does not know.
    needed = _FEWEST_BLOCKS if math.isnan(size) else 8 * size / host_backend().settings.memory
    count = max(fewest, needed)
    step, columns = math.ceil(width / count), getattr(data, "iloc", data)
    return [(i, dask.in_one_block(columns[:, i : i + step])) for i in range(0, width, step)]


def _on_one_worker(
    job: Job,
    shared: Sequence[Any],
    classes: Sequence[set[int]],
    refuse: bool,
    i: int,
    x: Any,
    j: int,
    y: Any,
) -> tuple[Tree, Gathered]:
    own = [
        {position - first for position in each}
        for first, each in zip((i, j, 0), classes, strict=True)
    ]
    with muted() as gathered:
        return _scored(read_tables(x, y, *shared), own, job, refuse, False), gathered
