"""Fill a matrix of predictors by responses, block by block."""

import functools
import operator
from collections.abc import Callable

from .._backend import Array, Arrays, Backend, DType
from .._core.base.status import Flag
from .._core.null.draws import shuffler
from .._inference.independence import on_scale
from .._inputs.columns import Kind, present
from .._inputs.options import check_integer
from .._inputs.warnings import ConstantInputWarning, leaving_out, listed, warn
from .._run.evaluate import evaluate
from .._run.gradients import without_gradients
from .._run.messages import MESSAGES, report_columns
from .._run.progress import following, progress_bar
from .block import Block
from .checks import warn_of_problems
from .given import Given
from .grouped import grouped_cells, shares_features
from .job import Job
from .shared import Group, Grouper
from .sources import Tables
from .table import Table, Traits, even_parts


def fill_cells(tables: Tables, job: Job, progress: bool | None) -> Arrays:
    """The job's results. Those of a test end with the number of complete pairs.

    The tables have their roles. With `given`, the test is the conditional one.
    """
    if tables.x.tracks_gradient or tables.y.tracks_gradient:  # The shared routes would not say.
        pair, plan = job.plan(tables.x.load([0]), tables.y.load([0]))
        without_gradients(pair, plan.smooth)
    warn_of_problems(tables, job)
    tables, job = _fix_randomness(tables, job)
    tables = _without_shared_missing(tables, job)
    (be, x, y, dtype, *_), job = tables, job._replace(groups=tables.group_labels())
    given = None if tables.given is None else Given(be, tables.given, tables.groups)
    y_blocks = list(y.blocks(lambda traits: _block_width(be, job, traits, y.n)))
    widest = max(len(block) * (y.traits[block[0]].entries or y.n) for block in y_blocks)
    if given is None and job.groups is None and _is_traced(be):
        widest = x.n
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
    grouper = Grouper(y.width * repeats, shuffler(be, x.n))
    y_order, bands = _inverse(be, y_blocks), []
    constant: dict[str, None] = {}
    nearly: dict[str, None] = {}
    with be.quiet(), progress_bar(progress, x.width * y.width * repeats, unit) as advance:
        for positions in x_blocks:
            predictors, cells = Block(be, x, positions, job), []
            groups = functools.cache(functools.partial(grouper.groups, predictors))
            for number, others in enumerate(y_blocks):
                with following(advance, len(positions) * len(others) * repeats, unit):
                    responses = load_response(number)
                    results = _block_cells(predictors, responses, groups, given)
                    cells.append(_finished(predictors, responses, results, dtype))
                    constant |= predictors.constant_titles | responses.constant_titles
                    nearly |= predictors.nearly_constant_titles | responses.nearly_constant_titles
            bands.append(_joined(be, cells, y_order, axis=1))
    report_columns(Flag.FIXED_BY_GIVEN, list(given.fixed) if given else [])
    report_columns(Flag.NEARLY_CONSTANT, list(nearly))
    if constant:
        warn(
            "The result is NaN for columns that are constant or have under 2 values: "
            f"{listed(list(constant))}.",
            ConstantInputWarning,
        )
    return _joined(be, bands, _inverse(be, x_blocks), axis=0)


def _dense_elements(be: Backend) -> int:
    """A block of pairs is also one step of the progress bar, so it is well within the budget."""
    return max(1, be.settings.memory // 128)


def _is_traced(be: Backend) -> bool:
    """Under `jit` each block of pairs would be compiled anew, so the blocks are made wide.

    The memory budget still holds, since a batch of pairs is run in parts that fit it.
    """
    return not be.can_read and not be.is_concrete(be.full((1, 1), 0.0))


def _block_width(be: Backend, job: Job, traits: Traits, n: int) -> int:
    if traits.kind is Kind.UNORDERED:  # Quadratic forms take nominal responses one at a time.
        return 1 if be.can_read else _dense_elements(be) // n
    if traits.entries is not None:
        return _dense_elements(be) // 4 // traits.entries
    crosses = job.ranked_pairs(Kind.NUMBER) is not None and not _is_traced(be)
    return (min(_dense_elements(be), be.loops.tile) if crosses else _dense_elements(be)) // n


def _fix_randomness(tables: Tables, job: Job) -> tuple[Tables, Job]:
    """Draw from `rng` once, so that no result depends on how the columns fall into blocks."""
    if job.options.get("ties") != "random" and not job.permutes:
        return tables, job
    be, x, y = tables[:3]
    options = {**job.options, "rng": be.random.seed(job.options.get("rng"))}
    if options.get("ties") == "random":
        rows = be.sorting.argsort(be.random.integers(options["rng"], 0, (1, x.n)))[0, :]
        x, y, options["ties"] = x.with_rows(be, rows), y.with_rows(be, rows), "stable"
    return tables._replace(x=x, y=y), job._replace(options=options)


def _without_shared_missing(tables: Tables, job: Job) -> Tables:
    """Drop the rows that no pair can use, so that the work on a lone column can be shared."""
    be, x, y, _, given, groups = tables
    shared = [x] if x.width == 1 else []
    if given or groups:
        shared += [*filter(None, (given, groups)), *([y] if y.width == 1 else [])]
    columns = [t.load([i]) for t in shared for i in range(t.width) if not t.traits[i].complete]
    if not columns or job.nan_policy != "omit" or job.permutes:
        return tables
    if not (be.can_read or (given and all(be.is_concrete(column.values) for column in columns))):
        return tables
    complete = functools.reduce(operator.and_, (present(be, column) for column in columns))
    (rows,) = be.xp.nonzero(complete[0, :])
    if rows.shape[0] < 4:
        return tables

    def cut(table: Table) -> Table:
        is_shared = any(table is each for each in shared)
        return table.with_rows(be, rows).known_complete(range(table.width) if is_shared else ())

    return tables._replace(
        x=cut(x), y=cut(y), given=given and cut(given), groups=groups and cut(groups)
    )


def _block_cells(
    x: Block, y: Block, groups: Callable[[], list[Group]], given: Given | None
) -> Arrays:
    be, job = x.be, x.job
    if not (x.traits.usable and y.traits.usable):
        return (be.full((x.width, y.width), be.xp.nan),) * job.results
    if given is not None:
        return given.cells(x, y)
    if shares_features(x, y):
        return grouped_cells(x, y)
    # Ranks are quicker than quadratic forms for a response that has to be read in full.
    by_ranks = x.ranked_pairs is not None and y.traits.entries is None and not y.nominal
    found = groups() if y.traits.complete and not by_ranks else []
    numbers = [group.numbers for group in found]
    parts = [group.cells(x, y) for group in found]
    if rest := sorted(set(range(x.width)).difference(*numbers)):
        others, most = x.only(rest), _dense_elements(be) // (len(rest) * x.table.n)
        most = y.width if _is_traced(be) else most
        pieces = [_unshared(others, y.only(part)) for part in even_parts([*range(y.width)], most)]
        numbers, parts = [*numbers, rest], [*parts, _joined(be, pieces, None, axis=1)]
    return _joined(be, parts, _inverse(be, numbers), axis=0)


def _unshared(x: Block, y: Block) -> Arrays:
    complete = x.traits.complete and y.traits.complete
    if x.ranked_pairs and complete and not y.nominal and x.table.n >= 4:
        return x.be.loops.call(x.ranked_pairs.all_pairs, x.ranked_predictors, y.ranked_responses)
    rows = x.column.reshaped(lambda array: array[:, None, :])
    # A complete column that is constant, or any that nearly is, is named once for the whole table.
    # Repeated rows are looked for in whole rows, since a pair alone may well repeat.
    named = MESSAGES[Flag.REPEATED_ROWS], MESSAGES[Flag.NEARLY_CONSTANT]
    with leaving_out(*named, *[ConstantInputWarning] if complete else []):
        results = evaluate(*x.job.plan(rows, y.column.reshaped(lambda array: array[None, ...])))
    return tuple(map(x.be.to_real, results))


def _finished(x: Block, y: Block, results: Arrays, dtype: DType) -> Arrays:
    be, xp, job, defined = x.be, x.be.xp, x.job, x.varies & y.varies.T
    results = tuple(xp.astype(xp.where(defined, result, xp.nan), dtype) for result in results)
    if not job.test:
        return results
    counts = be.full((x.width, y.width), x.table.n, be.index)
    if not (x.traits.complete and y.traits.complete and job.has_all_labels(be)):
        parts = even_parts([*range(y.width)], _dense_elements(be) // x.table.n)
        x_present = be.to_real(present(be, x.column) & (not job.groups or present(be, job.groups)))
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
