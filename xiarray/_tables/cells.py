"""Fill a matrix of predictors by responses, block by block."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

from .._backend import Array, Arrays, Backend, DType
from .._inputs.columns import Column, Kind
from .._inputs.notices import notice
from .._run.progress import progress_bar
from .job import Job
from .table import Table, present, varies

CONSTANT = "The result is NaN for columns that are constant or have under 2 values."


@dataclass
class _Block:
    """Some like columns of a table, with what is computed once for them."""

    be: Backend
    table: Table
    positions: list[int]
    job: Job

    def __post_init__(self) -> None:
        self.traits = self.table.traits[self.positions[0]]
        self.column: Column = self.table.load(self.positions)
        self.varies = varies(self.be, self.column)
        self.crossing: Any = self.job.crossing(self.column.kind)
        if self.be.warns and self.be.loops.maybe(~self.varies):
            notice(CONSTANT)

    @functools.cached_property
    def as_predictors(self) -> Any:
        return self.be.loops.call(self.crossing.predictors, self.column.values)

    @functools.cached_property
    def as_responses(self) -> Any:
        return self.be.loops.call(self.crossing.responses, self.column.values)


def fill_cells(
    be: Backend, x: Table, y: Table, job: Job, dtype: DType, progress: bool | None
) -> Arrays:
    """The statistic; for a test also the p-value and the number of complete pairs."""
    x, y, job = _fix_randomness(be, x, y, job)
    unordered = [
        repr(name) for name, traits in zip(y.names, y.traits, strict=True) if not traits.ordered
    ]
    if unordered:
        notice(
            "The result is NaN where the response has labels with no order: "
            f"{', '.join(unordered)}. Order them, or use them as predictors."
        )
    # A block of pairs is also one step of the progress bar, so it is kept well within the budget.
    elements = max(1, be.settings.memory // 128)
    crosses = job.crossing(Kind.NUMBER) is not None
    y_blocks = list(y.blocks((min(elements, be.loops.tile) if crosses else elements) // x.n))
    x_blocks = list(x.blocks(elements // (x.n * max(map(len, y_blocks)))))

    def load_response(number: int) -> _Block:
        return _Block(be, y, y_blocks[number], job)

    if 32 * y.n * y.width <= be.settings.memory:
        load_response = functools.cache(load_response)
    y_order, bands = _inverse(be, y_blocks), []
    with be.quiet(), progress_bar(progress, x.width * y.width, "pairs") as advance:
        for positions in x_blocks:
            predictors, cells = _Block(be, x, positions, job), []
            for number, others in enumerate(y_blocks):
                cells.append(_block_cells(be, predictors, load_response(number), dtype))
                advance(len(positions) * len(others))
            bands.append(_joined(be, cells, y_order, axis=1))
    return _joined(be, bands, _inverse(be, x_blocks), axis=0)


def _fix_randomness(be: Backend, x: Table, y: Table, job: Job) -> tuple[Table, Table, Job]:
    """Draw from `rng` once, so that no result depends on how the columns fall into blocks."""
    if job.options.get("ties") != "random" and job.options.get("method") != "permutation":
        return x, y, job
    options = {**job.options, "rng": be.random.seed(job.options.get("rng"))}
    if options.get("ties") == "random":
        rows = be.sorting.argsort(be.random.integers(options["rng"], 0, (1, x.n)))[0, :]
        x, y, options["ties"] = x.with_rows(be, rows), y.with_rows(be, rows), "stable"
    return x, y, job._replace(options=options)


def _block_cells(be: Backend, x: _Block, y: _Block, dtype: DType) -> Arrays:
    xp, job, n = be.xp, x.job, x.table.n
    shape, complete = (len(x.positions), len(y.positions)), x.traits.complete and y.traits.complete
    if not y.traits.ordered:
        results = (be.full(shape, xp.nan),) * (1 + job.test)
    elif x.crossing and complete and n >= 4:
        results = be.loops.call(x.crossing.cross, x.as_predictors, y.as_responses)
    else:
        rows = x.column.reshaped(lambda array: array[:, None, :])
        results = job.pair_by_pair(rows, y.column.reshaped(lambda array: array[None, ...]))
    defined = x.varies & y.varies.T
    results = tuple(xp.astype(xp.where(defined, result, xp.nan), dtype) for result in results)
    if not job.test:
        return results
    counts = be.full(shape, n, be.index)
    if not complete:
        x_present, y_present = (be.to_real(present(be, block.column)) for block in (x, y))
        counts = be.to_index(be.numerics.matmul(x_present, y_present.T))
    return results[0], xp.maximum(results[1], float(xp.finfo(dtype).smallest_normal)), counts


def _inverse(be: Backend, blocks: list[list[int]]) -> Array | None:
    """What puts the blocks' columns back in order; `None` if they are."""
    positions = [position for block in blocks for position in block]
    order = sorted(range(len(positions)), key=positions.__getitem__)
    return None if order == positions == sorted(positions) else be.asarray(order, be.index)


def _joined(be: Backend, parts: list[Arrays], order: Array | None, axis: int) -> Arrays:
    wholes = (be.xp.concat(pieces, axis=axis) for pieces in zip(*parts, strict=True))
    return tuple(
        whole if order is None else be.xp.take(whole, order, axis=axis) for whole in wholes
    )
