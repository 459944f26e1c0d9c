"""Fill a matrix of predictors by responses, block by block."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._backend import Array, Arrays, Backend, Bound, DType
from .._estimators.xi_chatterjee import check_ties, xi_chatterjee
from .._estimators.xi_debiased import xi_debiased
from .._estimators.xi_plus import xi_plus
from .._inference.independence import OPTIONS, independence_test
from .._inputs.columns import Column, Kind
from .._inputs.notices import notice
from .._inputs.options import check_choice, check_flag, check_known
from .._inputs.pairs import NAN_POLICIES
from .._inputs.progress import progress_bar
from . import ranked_pairs
from .table import Table, present, varies

_ESTIMATORS: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "chatterjee": (xi_chatterjee, ("ties", "rng", "normalize")),
    "xi_plus": (xi_plus, ("categorical", "kernel", "bandwidth", "rank_x", "method")),
    "debiased": (xi_debiased, ("categorical", "method")),
}
CONSTANT = "The result is NaN for columns that are constant or have under 2 values."


class Job(NamedTuple):
    """What to compute for each pair. `ranked` says that complete columns may be sorted once."""

    function: Callable[..., Any]
    options: dict[str, Any]
    test: bool
    ranked: bool


def read_job(statistic: str, test: bool, nan_policy: str, options: dict[str, Any]) -> Job:
    options = dict(options)
    check_choice("statistic", statistic, OPTIONS if test else _ESTIMATORS)
    function, allowed = independence_test, ("method", "n_resamples", "rng")
    if test:
        own = (name for name in OPTIONS[statistic] if name not in ("feature_axis", "keepdims"))
        check_known(options, (*allowed, *own), f"{statistic!r} on a table")
        options["statistic"] = statistic
    else:
        function, allowed = _ESTIMATORS[statistic]  # type: ignore[assignment]
        check_known(options, allowed, f"{statistic!r} on a table")
    bandwidth = options.get("bandwidth")
    if isinstance(bandwidth, list | tuple) or len(getattr(bandwidth, "shape", ())) > 0:
        raise ValueError(f"On a table, `bandwidth` must be one number; got {bandwidth!r}.")
    if statistic in ("xi_plus", "general"):
        options.setdefault("rank_x", True)
    if statistic == "chatterjee":
        options["ties"] = check_ties(options.get("ties", "average"), options.get("rng"))
        options["normalize"] = check_flag("normalize", options.get("normalize", False))
    options["nan_policy"] = check_choice("nan_policy", nan_policy, NAN_POLICIES)
    ranked = statistic == "chatterjee" and options.get("method", "asymptotic") == "asymptotic"
    return Job(function, options, test, ranked)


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
        self.unordered = (
            self.column.kind is Kind.UNORDERED and self.job.options.get("ties") == "average"
        )
        if self.be.warns and self.be.loops.maybe(~self.varies):
            notice(CONSTANT)

    @functools.cached_property
    def as_predictors(self) -> Any:
        options = {"ties": self.job.options["ties"], "unordered": self.unordered}
        prepare = Bound.of(ranked_pairs.prepare_predictors, test=self.job.test, **options)
        return self.be.loops.call(prepare, self.column.values)

    @functools.cached_property
    def as_responses(self) -> Any:
        prepare = Bound.of(ranked_pairs.prepare_responses, test=self.job.test)
        return self.be.loops.call(prepare, self.column.values)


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
    y_blocks = list(y.blocks(min(elements, be.loops.tile if job.ranked else elements) // x.n))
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
    elif job.ranked and complete and n >= 4:
        options = {"unordered": x.unordered, "normalize": job.options["normalize"]}
        results = be.loops.call(
            Bound.of(ranked_pairs.cross, **options), x.as_predictors, y.as_responses
        )
    else:
        rows, columns = (
            x.column.reshaped(lambda a: a[:, None, :]),
            y.column.reshaped(lambda a: a[None, ...]),
        )
        result = job.function(rows, columns, axis=-1, **job.options)
        results = tuple(result) if job.test else (result,)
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
