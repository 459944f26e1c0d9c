"""Fill a matrix of predictors by responses, block by block."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

from .._backend import Array, Arrays, Backend, DType
from .._core.null.draws import shuffler
from .._core.ranks.repeats import repeated_rows
from .._core.sample import complete_sample
from .._inference.independence import on_scale
from .._inputs.columns import Kind, present
from .._inputs.notices import listed, notice
from .._inputs.options import check_integer
from .._inputs.roles import notice_gaps
from .._run.evaluate import evaluate
from .._run.gradients import without_steps
from .._run.messages import report
from .._run.progress import following, progress_bar
from .block import Block
from .job import Job
from .shared import Group, Splitter
from .table import Table, Traits, even_parts

CONSTANT = "The result is NaN for columns that are constant or have under 2 values"


def fill_cells(
    be: Backend, x: Table, y: Table, job: Job, dtype: DType, progress: bool | None
) -> Arrays:
    """The statistic; then its standard error, or its p-value and the number of complete pairs."""
    if x.tracks_gradient or y.tracks_gradient:  # The shared paths would not say.
        without_steps(*job.plan(x.load([0]), y.load([0])))
    x, y, job = _fix_randomness(be, x, y, job)
    x, y = _without_shared_gaps(be, x, y, job)
    _look_over(be, x, y, job)
    y_blocks = list(y.blocks(lambda traits: _block_width(be, job, traits, y.n)))
    widest = max(len(block) * (y.traits[block[0]].entries or y.n) for block in y_blocks)
    x_blocks = list(x.blocks(lambda _: _dense_elements(be) // max(widest, x.n)))

    def load_response(number: int) -> Block:
        return Block(be, y, y_blocks[number], job)

    held = sum(traits.entries or y.n for traits in y.traits)
    if len(x_blocks) > 1 and 48 * held <= be.settings.memory:
        load_response = functools.cache(load_response)
    unit, repeats = "pairs", 1
    if job.permutes:
        unit, resamples = "permutations", job.options.get("n_resamples", 9999)
        repeats = check_integer("n_resamples", resamples, least=1)
    splitter = Splitter(y.width * repeats, shuffler(be, x.n))
    y_order, bands = _inverse(be, y_blocks), []
    constant: dict[str, None] = {}
    with be.quiet(), progress_bar(progress, x.width * y.width * repeats, unit) as advance:
        for positions in x_blocks:
            predictors, cells = Block(be, x, positions, job), []
            groups = functools.cache(functools.partial(splitter.groups, predictors))
            for number, others in enumerate(y_blocks):
                with following(advance, len(positions) * len(others) * repeats, unit):
                    responses = load_response(number)
                    results = _block_cells(predictors, responses, groups)
                    cells.append(_finished(predictors, responses, results, dtype))
                    constant |= predictors.constant_titles | responses.constant_titles
            bands.append(_joined(be, cells, y_order, axis=1))
    if constant:
        notice(f"{CONSTANT}: {listed(list(constant))}.")
    return _joined(be, bands, _inverse(be, x_blocks), axis=0)


def _dense_elements(be: Backend) -> int:
    """A block of pairs is also one step of the progress bar, so it is well within the budget."""
    return max(1, be.settings.memory // 128)


def _block_width(be: Backend, job: Job, traits: Traits, n: int) -> int:
    if traits.kind is Kind.UNORDERED:  # Splits take nominal responses one at a time.
        return 1 if be.can_read else _dense_elements(be) // n
    if traits.entries is not None:
        return _dense_elements(be) // 4 // traits.entries
    crosses = job.crossing(Kind.NUMBER) is not None
    return (min(_dense_elements(be), be.loops.tile) if crosses else _dense_elements(be)) // n


def _look_over(be: Backend, x: Table, y: Table, job: Job) -> None:
    """Warn of what the shared paths would pass over."""
    for table in (x, y) if job.nan_policy == "propagate" else ():
        gaps = [i for i, traits in enumerate(table.traits) if traits.usable and not traits.complete]
        if gaps and table.labels is not None:
            notice_gaps(table.listed(gaps))
    if not (be.warns and (job.test or job.name == "chatterjee")):
        return

    def sound(table: Table) -> Iterator[int]:
        return (i for i, traits in enumerate(table.traits) if traits.usable and traits.complete)

    columns = [t.load([i]).values for t in (x, y) for i in itertools.islice(sound(t), 3)]
    if len(columns) > 1:
        *predictors, last = map(be.orderable, columns)
        sample = complete_sample(be, last)._replace(predictors=tuple(predictors))
        for flag, mask in repeated_rows(be, sample).items():
            report(be, flag, mask)


def _fix_randomness(be: Backend, x: Table, y: Table, job: Job) -> tuple[Table, Table, Job]:
    """Draw from `rng` once, so that no result depends on how the columns fall into blocks."""
    if job.options.get("ties") != "random" and not job.permutes:
        return x, y, job
    options = {**job.options, "rng": be.random.seed(job.options.get("rng"))}
    if options.get("ties") == "random":
        rows = be.sorting.argsort(be.random.integers(options["rng"], 0, (1, x.n)))[0, :]
        x, y, options["ties"] = x.with_rows(be, rows), y.with_rows(be, rows), "stable"
    return x, y, job._replace(options=options)


def _without_shared_gaps(be: Backend, x: Table, y: Table, job: Job) -> tuple[Table, Table]:
    """Drop the rows that the only predictor lacks, so that the work on it can be shared."""
    if (
        x.width > 1
        or x.traits[0].complete
        or job.nan_policy != "omit"
        or job.permutes
        or not be.can_read
    ):
        return x, y
    (rows,) = be.xp.nonzero(present(be, x.load([0]))[0, :])
    if rows.shape[0] < 4:
        return x, y
    traits = [x.traits[0]._replace(complete=True)]
    return replace(x.with_rows(be, rows), traits=traits), y.with_rows(be, rows)


def _block_cells(x: Block, y: Block, groups: Callable[[], list[Group]]) -> Arrays:
    be, job = x.be, x.job
    if not (x.traits.usable and y.traits.usable):
        return (be.full((x.width, y.width), be.xp.nan),) * job.results
    # Ranks are quicker than splits for a response that has to be read in full.
    by_ranks = x.crossing is not None and y.traits.entries is None and not y.nominal
    found = groups() if y.traits.complete and not by_ranks else []
    numbers = [group.numbers for group in found]
    parts = [group.cells(y) for group in found]
    if rest := sorted(set(range(x.width)).difference(*numbers)):
        others, most = x.only(rest), _dense_elements(be) // (len(rest) * x.table.n)
        pieces = [_unshared(others, y.only(part)) for part in even_parts([*range(y.width)], most)]
        numbers, parts = [*numbers, rest], [*parts, _joined(be, pieces, None, axis=1)]
    return _joined(be, parts, _inverse(be, numbers), axis=0)


def _unshared(x: Block, y: Block) -> Arrays:
    complete = x.traits.complete and y.traits.complete
    if x.crossing and complete and not y.nominal and x.table.n >= 4:
        return x.be.loops.call(x.crossing.cross, x.ranked_predictors, y.ranked_responses)
    rows = x.column.reshaped(lambda array: array[:, None, :])
    results = evaluate(*x.job.plan(rows, y.column.reshaped(lambda array: array[None, ...])))
    return tuple(map(x.be.to_real, results))


def _finished(x: Block, y: Block, results: Arrays, dtype: DType) -> Arrays:
    be, xp, job, defined = x.be, x.be.xp, x.job, x.varies & y.varies.T
    results = tuple(xp.astype(xp.where(defined, result, xp.nan), dtype) for result in results)
    if not job.test:
        return results
    counts = be.full((x.width, y.width), x.table.n, be.index)
    if not (x.traits.complete and y.traits.complete):
        parts = even_parts([*range(y.width)], _dense_elements(be) // x.table.n)
        x_present = be.to_real(present(be, x.column))
        y_present = (be.to_real(present(be, y.only(part).column)) for part in parts)
        counts = be.to_index(
            xp.concat([be.numerics.matmul(x_present, p.T) for p in y_present], axis=1)
        )
    return results[0], on_scale(be, results[1], not job.permutes, job.log), counts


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
