"""The one loop of all tables: each block of predictors meets each block of responses."""

import functools
import operator
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, Self

from .._backend import Array, Backend, Tree, tree_map
from .._data.columns import Kind, present
from .._data.flags import ABOUT_X, Flag, raised, warn_of
from .._data.labels import Tidy, prints_as_table
from .._data.pairs import Pair
from .._data.tables import Table, Tables, Traits
from .._run.evaluate import Outcome, Plan, run, without_gradients
from .._run.progress import following, progress_bar
from .blocks import Block, Job, joined
from .checks import check_tables, warn_if_constant
from .shortcuts import Portion, Shortcut, shortcuts_for

# A table is searched once for these, and a pair alone may well repeat.
_OF_WHOLE_TABLE = Flag.REPEATED_ROWS | Flag.NEARLY_CONSTANT


@prints_as_table
class PairwiseResult(NamedTuple):
    """The outcome of `pairwise_test`. `n` counts the complete rows of each pair."""

    statistic: Any
    pvalue: Any
    n: Any

    def to_frame(self) -> Any:
        """A row for each pair, in a frame of the input's library, or else of pandas."""
        return self._tidy().frame()

    def _tidy(self) -> Tidy:
        return Tidy.of(self._asdict(), "predictor", "response")


def score_pairs(tables: Tables, job: Job, progress: bool | None) -> Tree:
    """A matrix of estimates, or a `PairwiseResult`. The tables have their roles."""
    scorer = Scorer.of(tables, job)
    return scorer.over_blocks(scorer.score, progress)


class Scorer(NamedTuple):
    """A job, and the tables with the rows that it uses."""

    tables: Tables
    job: Job
    shortcuts: list[Shortcut]

    @classmethod
    def of(cls, tables: Tables, job: Job) -> Self:
        """Do what all pairs share, and warn of what concerns whole columns or rows."""
        if tables.x.tracks_gradient or tables.y.tracks_gradient:  # A shortcut would not say.
            pair = tables.pair(tables.x.load([0]), tables.y.load([0]), job.nan_policy)
            without_gradients(pair, job.plan(pair).is_differentiable)
        check_tables(tables, job)
        tables, job = _fix_randomness(tables, job)
        tables = _without_shared_missing(tables, job)
        return cls(tables, job, shortcuts_for(tables, job))

    def over_blocks(self, score: Callable[[Block, Block], Tree], progress: bool | None) -> Tree:
        """Join the arrays, (predictors, responses), that `score` gives for each two blocks."""
        (be, x, y, _, given, groups), job = self.tables, self.job
        y_blocks = list(y.blocks(partial(_block_width, be, job.by_ranks and not groups, y.n)))
        widest = max(len(block) * (y.traits[block[0]].entries or y.n) for block in y_blocks)
        widest = x.n if _is_traced(be) and not (given or groups) else max(widest, x.n)
        x_blocks = list(x.blocks(lambda _: _dense_elements(be) // widest))

        def responses(number: int) -> Block:
            return Block(be, y, y_blocks[number])

        held = sum(traits.entries or y.n for traits in y.traits)
        if len(x_blocks) > 1 and 48 * held <= be.settings.memory:
            responses = cache(responses)
        unit, bands = "permutations" if job.permutes else "pairs", []
        with be.quiet(), progress_bar(progress, x.width * y.width * job.repeats, unit) as advance:
            for positions in x_blocks:
                predictors, found = Block(be, x, positions), []
                for block in map(responses, range(len(y_blocks))):
                    with following(advance, predictors.width * block.width * job.repeats, unit):
                        found.append(score(predictors, block))
                    predictors.once(warn_if_constant)
                    block.once(warn_if_constant)
                bands.append(joined(be, found, 1, y_blocks))
        return joined(be, bands, 0, x_blocks)

    def score(self, x: Block, y: Block) -> Tree:
        """The job's results for two blocks."""
        job = self.job
        is_usable = x.traits.usable and y.traits.usable
        results = self.finished(x, y, self._combined(x, y) if is_usable else job.blank)
        if not job.test:
            return results
        statistic, pvalue = results.result(x.be, job.log)
        return PairwiseResult(statistic, pvalue, self._counts(x, y))

    def finished(self, x: Block, y: Block, results: Tree) -> Tree:
        """In the type of the results, and NaN for a constant column. A number fills a matrix."""
        xp, defined = x.be.xp, x.varies & y.varies.T
        nothing = x.be.full((x.width, y.width), xp.nan)
        return tree_map(
            lambda result: xp.astype(xp.where(defined, result, nothing), self.tables.dtype), results
        )

    def pair_by_pair(self, x: Block, y: Block, plan_of: Callable[[Pair], Plan]) -> Outcome:
        """As a batch of single calls. A warning about a predictor names it."""
        be, rows = x.be, x.column.reshaped(lambda array: array[:, None, :])
        columns = y.column.reshaped(lambda array: array[None, ...])
        pair = self.tables.pair(rows, columns, self.job.nan_policy)
        results, flags = run(pair, plan_of(pair))
        if flags is None:
            return Outcome(results, None)
        flags = be.xp.where(x.varies & y.varies.T, flags & ~_OF_WHOLE_TABLE, 0)
        for flag in raised(be, flags):
            has_flag = be.xp.any(flags & flag.value != 0, axis=1, keepdims=True)
            can_name = flag in ABOUT_X and be.is_concrete(has_flag)
            warn_of(flag, x.titles(has_flag) if can_name else ())
        return Outcome(results, flags)

    def _combined(self, x: Block, y: Block) -> Tree:
        """Each shortcut takes the predictors that it can. Those that are left go pair by pair."""
        be, parts, rest = x.be, [], [*range(x.width)]
        for shortcut in self.shortcuts:
            found = shortcut.parts(x.kept(rest), y) if rest else []
            parts += [Portion([rest[i] for i in numbers], results) for numbers, results in found]
            rest = sorted(set(rest).difference(*(part.numbers for part in parts)))
        if rest:
            most = y.width if _is_traced(be) else _dense_elements(be) // (len(rest) * x.table.n)
            others = x.only(rest)
            found = [self.pair_by_pair(others, own, self.job.plan).results for own in y.parts(most)]
            parts = [*parts, Portion(rest, joined(be, found, axis=1))]
        return joined(be, [part.results for part in parts], 0, [part.numbers for part in parts])

    def _counts(self, x: Block, y: Block) -> Array:
        """The complete rows of each pair."""
        be, n, groups = x.be, x.table.n, self.tables.groups
        involved = x.traits, y.traits, *(groups.traits if groups else ())
        if all(traits.complete for traits in involved):
            return be.full((x.width, y.width), n, be.index)
        of_x = be.to_real(present(be, x.column) & (not groups or present(be, groups.load([0]))))
        of_y = (be.to_real(present(be, own.column)) for own in y.parts(_dense_elements(be) // n))
        return be.to_index(be.xp.concat([be.numerics.matmul(of_x, p.T) for p in of_y], axis=1))


def _dense_elements(be: Backend) -> int:
    """A block of pairs is also one step of the progress bar, so it is well within the budget."""
    return max(1, be.settings.memory // 128)


def _is_traced(be: Backend) -> bool:
    """Under `jit` each block of pairs would be compiled anew, so the blocks are made wide.

    The memory budget still holds, since a batch of pairs is run in parts that fit it.
    """
    return not be.is_eager and not be.is_concrete(be.full((1, 1), 0.0))


def _block_width(be: Backend, by_ranks: bool, n: int, traits: Traits) -> int:
    if traits.kind is Kind.UNORDERED:  # Quadratic forms take nominal responses one at a time.
        return 1 if be.is_eager else _dense_elements(be) // n
    if traits.entries is not None:
        return _dense_elements(be) // 4 // traits.entries
    crosses = by_ranks and not _is_traced(be)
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
    if not (be.is_eager or (given and all(be.is_concrete(column.values) for column in columns))):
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
