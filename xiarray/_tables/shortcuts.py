"""Ways through a block of pairs that prepare each column only once, and then combine them.

A pair that none of them takes goes to the runner of single calls.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

from .._backend import Array, Arrays, Backend, HashablePartial, Tree, tree_map
from .._data.columns import Column, Kind
from .._data.flags import Flag, report, warn_of
from .._data.tables import Tables
from .._inference.chatterjee_test import RankedPairs
from .._inference.conditional_test import (
    Neighbours,
    conditional_test_plan,
    fit_given,
    flag_misfit,
    flag_near_copies,
    is_fixed,
    residual_test,
)
from .._inference.draws import shuffler
from .._inference.grouped_test import (
    FeatureSums,
    flag_few_groups,
    product_sums,
    sparse_features,
    sums_test,
)
from .._inference.permutation import prepared_permutations
from .._inference.pvalues import Permuted, Tested, needs_float64, prepared_statistic, prepared_test
from .._inference.regression import Regression, residual_features
from .._inference.strata import has_classes
from .._run.evaluate import Plan, evaluate
from .._sums.features import COSINES, features, given_classes, unordered_classes
from .._sums.form_predictors import PreparedPredictor
from .._sums.forms import PreparedResponses, prepare_columns
from .._sums.ranks import Segments, take_features
from .._sums.response import sort_response
from .._sums.sample import complete_sample
from .blocks import Block, Job, joined

# Preparing a predictor costs about as much as taking this many pairs, or rows, one by one.
_FEWEST_PAIRS, _FEWEST_ROWS = 4, 2**13
# The same beside the compiled engine; but not for tests, where pairs also share their draws.
_FEWEST_COMPILED_PAIRS = 32


class Portion(NamedTuple):
    """The results of some predictors of a block with all the responses of another."""

    numbers: list[int]
    results: Tree


@dataclass(eq=False)
class Shortcut(ABC):
    tables: Tables
    job: Job

    @abstractmethod
    def parts(self, x: Block, y: Block) -> list[Portion]:
        """For as many of the predictors as it can take."""


def shortcuts_for(tables: Tables, job: Job) -> list[Shortcut]:
    """The quickest first. With `given`, the test is the conditional one."""
    if tables.given is not None:
        return [SharedRegression(tables, job)]
    if tables.x.n < 4 or job.is_serial:
        return []
    if tables.groups is not None:
        return [SharedFeatures(tables, job)]
    forms = SharedForms(tables, job)
    return [SharedRanks(tables, job), forms] if job.by_ranks else [forms]


class SharedRanks(Shortcut):
    """Chatterjee's coefficient between complete columns, each of which is sorted once."""

    def parts(self, x: Block, y: Block) -> list[Portion]:
        be, is_complete = x.be, x.traits.complete and y.traits.complete
        # A quadratic form is quicker for a response that need not be read in full.
        is_dense = y.traits.entries is None and not y.nominal
        if not (is_complete and is_dense) or (self.job.test and needs_float64(be, x.table.n)):
            return []
        if not (numbers := x.once(self._taken)):
            return []
        prepared = x.kept(numbers).once(self._predictors), y.once(self._responses)
        return [Portion(numbers, be.loops.call(self._steps(x).all_pairs, *prepared))]

    def _taken(self, x: Block) -> list[int]:
        """The predictors to score here. Tied ones are left to `SharedForms`, if it can take them.

        The mean over ties takes three sorts for each pair here, and none in a quadratic form.
        """
        be, options, everyone = x.be, self.job.options, [*range(x.width)]
        has_forms = be.on_host and options["ties"] == "average" and not options["normalize"]
        if not has_forms or self.tables.y.width < 4 * max(_FEWEST_PAIRS, _FEWEST_ROWS / x.table.n):
            return everyone
        begins = be.sorting.changes(be.sorting.sort(be.orderable(x.column.values)))
        return list(itertools.compress(everyone, be.to_list(be.xp.all(begins, axis=-1))))

    def _predictors(self, x: Block) -> Any:
        return x.be.loops.call(self._steps(x).predictors, x.column.values)

    def _responses(self, y: Block) -> Any:
        return y.be.loops.call(self._steps(y).responses, y.column.values)

    def _steps(self, block: Block) -> RankedPairs:
        assert self.job.statistic.ranked_pairs is not None
        return self.job.statistic.ranked_pairs(block.traits.kind, self.job.test, **self.job.options)


class _Alike(NamedTuple):
    """Predictors of a block that have the same quadratic forms."""

    numbers: list[int]
    scales: list[PreparedPredictor]
    positions: Array  # Of each one's rows in those.
    plan: Plan


class SharedForms(Shortcut):
    """Complete columns by (Q.1). On ranks, all predictors with no ties share their forms."""

    def __init__(self, tables: Tables, job: Job) -> None:
        super().__init__(tables, job)
        self.untied: dict[Kind, list[PreparedPredictor]] = {}
        self.shuffled = shuffler(tables.be, tables.x.n)
        self.be = tables.be.for_work(tables.x.n * tables.x.width * tables.y.width * job.repeats)

    def parts(self, x: Block, y: Block) -> list[Portion]:
        be = x.be
        if not (be.is_eager and be.has_float64 and x.traits.complete and y.traits.complete):
            return []
        return [Portion(each.numbers, self._combined(each, y)) for each in x.once(self._predictors)]

    def _combined(self, x: _Alike, y: Block) -> Tree:
        be, job, (_, scales, positions, plan) = self.be, self.job, x
        responses = y.once(self._responses, scales[0].strictly_below)
        if job.test and not job.permutes:
            return prepared_test(be, scales, positions, responses, self.shuffled)
        values = prepared_statistic(be, scales, positions, responses)
        if not job.permutes:
            return values
        draws = job.repeats, y.table.n, plan.seed
        return Permuted(values, prepared_permutations(be, scales, positions, responses, *draws))

    def _responses(self, y: Block, strictly_below: bool) -> PreparedResponses:
        be, test = y.be, self.job.test
        if not y.nominal:
            return prepare_columns(be, *y.entries, y.table.n, strictly_below, test)
        sample = complete_sample(be, be.orderable(y.column.values), nominal=True)
        return PreparedResponses.of(be, sort_response(be, sample), strictly_below, test)

    def _predictors(self, x: Block) -> list[_Alike]:
        """Those that have an exact form, and meet enough responses to repay it."""
        be, xp, n, job = x.be, x.be.xp, x.table.n, self.job
        plan = job.plan(self.tables.pair(x.column, Column(be.arange(n)), job.nan_policy))
        is_quick = plan.engine.is_compiled(be) and not job.test
        pairs = max(_FEWEST_COMPILED_PAIRS if is_quick else _FEWEST_PAIRS, _FEWEST_ROWS / n)
        fewest = pairs / (self.tables.y.width * job.repeats)  # Predictors that repay one form.
        if (prepare := plan.prepare) is None or x.table.width < fewest:
            return []
        values = be.orderable(x.column.values)

        def exact_scales(number: int) -> list[PreparedPredictor]:
            sample = complete_sample(be, values[number : number + 1, :])
            scales = prepare(be, sample, *(xp.reshape(extra, (1, -1)) for extra in plan.extras))
            return scales if all(scale.exact is not None for scale in scales) else []

        order, begins = be.sorting.sort_runs(values)
        are_untied = [True] * x.width if begins is None else be.to_list(xp.all(begins, axis=-1))
        untied = list(itertools.compress(range(x.width), are_untied))
        found, alone = [], set(range(x.width))
        if untied and len(untied) >= fewest:
            scales = self.untied.get(x.traits.kind) or exact_scales(untied[0])
            if scales and scales[0].by_rank:
                self.untied[x.traits.kind], alone = scales, alone - set(untied)
                order = xp.take(order, be.asarray(untied, be.index), axis=0)
                found.append(_Alike(untied, scales, be.sorting.unsort(order, be.arange(n)), plan))
        for number in sorted(alone) if fewest <= 1 else []:
            scales = exact_scales(number) if bool(x.varies[number, 0]) else []
            if scales and (form := scales[0].exact) is not None:
                found.append(_Alike([number], scales, form.positions, plan))
        return found


def _wider_first(x: Block, y: Block, tests: Callable[[Block, Block], Tested]) -> list[Portion]:
    """For a test that takes the wider table's columns as x, whichever argument holds them."""
    if y.table.width <= x.table.width:
        return [Portion([*range(x.width)], tests(x, y))]
    return [Portion([*range(x.width)], tree_map(lambda result: result.T, tests(y, x)))]


class SharedFeatures(Shortcut):
    """Tests of complete columns for rows in groups. A sparse one costs only its nonzeros."""

    def parts(self, x: Block, y: Block) -> list[Portion]:
        assert self.tables.groups is not None
        involved = x.traits, y.traits, *self.tables.groups.traits
        is_complete = all(traits.complete for traits in involved)
        return _wider_first(x, y, self._tests) if x.be.is_eager and is_complete else []

    @cached_property
    def _groups(self) -> Segments:
        assert self.tables.groups is not None
        be = self.tables.be
        sample = complete_sample(be, be.orderable(self.tables.groups.load([0]).values))
        groups = Segments.of_labels(be, sample, sample.y)
        flag_few_groups(be, sample.status, groups)
        if be.inspects_data:
            report(be, sample.status.code(be))
        return groups

    def _features(self, block: Block) -> Array:
        be = block.be
        values = be.take(be.orderable(block.column.values), self._groups.order)
        classes = unordered_classes(be, block.column)
        return features(be, complete_sample(be, values), values, classes)

    def _tests(self, many: Block, few: Block) -> Tested:
        be, n, groups = many.be, many.table.n, self._groups

        @lru_cache(max(1, be.settings.memory // (256 * n)))
        def prepared(number: int) -> tuple[Array, FeatureSums]:
            s = self._features(few.only([number]))
            return s, FeatureSums.of(be, groups, s)

        def of_part(block: Block) -> Tested:
            values, rows = block.entries
            if rows is None:
                own, r = groups, self._features(block)
            else:
                own, r = sparse_features(be, groups, values, rows)
            r_sums, found = FeatureSums.of(be, own, r), []
            for s, s_sums in map(prepared, range(few.width)):
                at_entries = s if rows is None else take_features(be, s, own.order)
                products = product_sums(be, own, r, at_entries)
                found.append(sums_test(be, groups.sizes, products, r_sums, s_sums))
            return joined(be, found, axis=1)

        cost = max(many.traits.entries or n, COSINES * groups.edges.shape[-1])
        return joined(be, [*be.loops.each(of_part, many.parts(be.loops.tile // cost))], axis=0)


@dataclass
class _Fit:
    """The regression whose cuts one column chose, and what it leaves of that column."""

    be: Backend
    regression: Regression
    residuals: Array

    @cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours.of(self.be, self.regression)


class SharedRegression(Shortcut):
    """Conditional tests. The narrower table's columns each fit one regression on `given`."""

    def __init__(self, tables: Tables, job: Job) -> None:
        super().__init__(tables, job)
        self.given = tables.given_columns()
        self.classes = given_classes(tables.be, self.given)
        self.fits: dict[int, _Fit] = {}

    def parts(self, x: Block, y: Block) -> list[Portion]:
        return _wider_first(x, y, self._tests)

    def _tests(self, many: Block, few: Block) -> Tested:
        be, found = many.be, []
        first, *others = many.parts(be.loops.tile // (8 * many.table.n))
        for one in few.parts(1):
            test = partial(self._against, one=one)
            # The first part fits the regression, which the threads then share.
            found.append(joined(be, [test(first), *be.loops.each(test, others)], axis=0))
        return joined(be, found, axis=1)

    def _against(self, many: Block, one: Block) -> Tested:
        be, tables = many.be, self.tables
        pair = tables.pair(many.column, one.column, self.job.nan_policy, self.given)
        plan, shared = conditional_test_plan(pair), filter(None, (tables.given, tables.groups))
        involved = many.traits, one.traits, *(traits for t in shared for traits in t.traits)
        if not all(traits.complete for traits in involved):
            # Missing values leave each column its own rows, and so its own regression.
            return tree_map(lambda result: be.to_real(result)[:, None], evaluate(pair, plan))

        shared_fit = self._fit(one)
        fit, s = shared_fit.regression, shared_fit.residuals
        r = self._residuals(fit, many.column)
        test = HashablePartial.of(residual_test, by_stratum=has_classes(self.classes, pair.n))
        tested = Tested(*be.loops.call(test, fit, r, s))
        sample, log_p = complete_sample(be, one.column.values), tested.log_p
        status = sample.status
        flag_near_copies(be, sample, fit, many.column.values, sample.y, log_p)
        flag_misfit(be, status, fit, r, s, log_p, lambda: shared_fit.neighbours, many.table.width)
        if fit.grouping is not None:
            flag_few_groups(be, status, fit.grouping.groups)
        if be.inspects_data:
            report(be, status.code(be))
            for block, rest in ((many, r), (one, s)):
                if titles := block.titles(is_fixed(be, rest, block.varies)):
                    warn_of(Flag.FIXED_BY_GIVEN, titles)
        return tested

    def _fit(self, one: Block) -> _Fit:
        be, groups, (position,) = one.be, self.tables.groups, one.positions
        if position not in self.fits:
            given = tuple(be.orderable(column.values) for column in self.given)
            labels = groups and be.orderable(groups.load([0]).values)
            y_classes = unordered_classes(be, one.column)
            task = HashablePartial.of(_regress, classes=self.classes, y_classes=y_classes)
            fit = be.loops.call(task, be.orderable(one.column.values), given, labels)
            self.fits[position] = _Fit(be, fit, self._residuals(fit, one.column))
        return self.fits[position]

    def _residuals(self, fit: Regression, column: Column) -> Array:
        be = self.tables.be
        task = HashablePartial.of(_features, classes=unordered_classes(be, column))
        return be.loops.call(task, fit, column.values)


def _regress(
    be: Backend,
    y: Array,
    given: Arrays,
    groups: Array | None,
    *,
    classes: tuple[int, ...],
    y_classes: int,
) -> Regression:
    sample = replace(complete_sample(be, y), given=given, groups=groups)
    return fit_given(be, sample, classes, y_classes)


def _features(be: Backend, fit: Regression, values: Array, *, classes: int) -> Array:
    return residual_features(be, complete_sample(be, values), fit, values, classes=classes)
