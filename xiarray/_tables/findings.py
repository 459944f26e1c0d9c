"""All that a ranking finds of each column, in one pass over the table."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from .._backend import Array, Arrays, Backend, HashablePartial, tree_map
from .._data.columns import Column, Kind, present, varies
from .._data.flags import READINGS, Flag
from .._data.labels import on_host
from .._data.pairs import Pair
from .._data.tables import Tables
from .._estimators.adaptive import WIDTHS, of_repeats
from .._estimators.kernel_loss import adapted_score, kernel_score
from .._estimators.losses import Estimate
from .._estimators.xi_conditional import added_share
from .._estimators.xi_debiased import debiased_interval_plan, debiased_plan
from .._inference.grouped_test import grouped_test_plan
from .._inference.independence import plan_of_test
from .._inference.kernel_test import with_pvalue
from .._inference.pvalues import Tested
from .._run.engines import choose_engine, plan_for
from .._run.evaluate import Outcome, Plan, run
from .._sums.by_class import ClassEngine
from .._sums.engine import Route
from .._sums.ranks import mid_ranks, rank
from .._sums.sample import Sample
from .._sums.weights import Smoothing
from .blocks import Block, joined, read_job
from .loop import PairwiseResult, Scorer
from .subsets import Subsets

# The finer test's share of the level. The usual test loses up to 2 points of power by giving it up.
_FINER_SHARE = 0.1


class Scores(NamedTuple):
    """An estimate, and tests that read the rows as it does."""

    estimate: Estimate
    finer_log_p: Array  # At the estimate's own bandwidth. NaN for classes, and if rows repeat.
    # If rows repeat, the test with the repeats as groups, which replaces the usual one. Else NaN.
    grouped_log_p: Array
    alone: Array  # How many rows were left out as the only one of their class.


_NO_SCORES = Scores(Estimate(*[math.nan] * 5), math.nan, math.nan, math.nan)


class Findings(NamedTuple):
    """Each array has a row for each column."""

    usual: PairwiseResult  # The test of `screen`.
    scores: Scores
    flags: Array  # Those of the estimate.
    direction: Array
    by_absence: Array  # The debiased coefficient of whether the column is missing,
    absence_log_p: Array  # and its test.

    @classmethod
    def of(cls, tables: Tables, progress: bool | None) -> Self:
        """As 1-d arrays on the host. `tables.y` is the target."""
        be, scorer = tables.be, Scorer.of(tables, read_job("xi_plus", "test", "omit", {}))
        target, subsets = Block(be, tables.y, [0]), Subsets(tables)

        def of_block(x: Block, y: Block) -> "Findings":
            # The scorer may have dropped rows that its test cannot use.
            whole = x if x.table is tables.x else Block(be, tables.x, x.positions)
            scores, flags = _NO_SCORES, None
            if x.traits.usable and tables.given is None:
                scores, flags = _scores(scorer, x, y)
            elif x.traits.usable:
                scores, flags = _given_scores(subsets, whole)
            flags = be.full((x.width, 1), 0, be.index) if flags is None else flags
            return cls(
                scorer.score(x, y),
                scorer.finished(x, y, scores),
                be.to_index(flags),
                scorer.finished(whole, target, _directions(tables, whole, target)),
                *_of_absence(tables, whole, target),
            )

        return tree_map(lambda array: on_host(array)[:, 0], scorer.over_blocks(of_block, progress))

    def pvalues(self) -> Array:
        """Equation (A.5). The data chose the finer test from a few, so those split its share."""
        from scipy.special import stdtr  # It is slow to import.

        (xi, error, *_, freedom), finer_log_p, grouped_log_p, _ = self.scores
        usual, finer = self.usual.pvalue, np.exp(finer_log_p)
        repeats = grouped_log_p <= 0
        usual = np.where(repeats, np.exp(grouped_log_p), usual)
        # With repeated rows, the finer test is the one-sided t test of the estimate.
        finer = np.where(repeats, stdtr(np.maximum(freedom, 1), -xi / error), finer)
        shares = np.log1p(-usual) / (1 - _FINER_SHARE), np.log1p(-finer) / (_FINER_SHARE / WIDTHS)
        pvalue = np.where(np.isnan(finer), usual, -np.expm1(np.maximum(*shares)))
        return np.maximum(pvalue, np.finfo(pvalue.dtype).smallest_normal)


def _scores(scorer: Scorer, x: Block, y: Block) -> Outcome:
    if scorer.tables.groups is None:
        return scorer.pair_by_pair(x, y, _scores_plan)
    estimate, flags = scorer.pair_by_pair(x, y, debiased_interval_plan)
    return Outcome(_NO_SCORES._replace(estimate=estimate), flags)


def _scores_plan(pair: Pair) -> Plan:
    route = choose_engine(pair, Smoothing.leaving_out(pair.classes), "auto", needs_rows=True)
    formula = partial(_with_tests, grouped_test=grouped_test_plan(pair).formula)
    return plan_for(pair, formula, route)._replace(watched=READINGS)


def _with_tests(
    be: Backend, sample: Sample, *, route: Route, grouped_test: Callable[..., Tested]
) -> Scores:
    engine, zero = route.prepare(be, sample), be.full(sample.count.shape, 0.0)
    none = zero * be.xp.nan
    if all(route.smoothing.classes):
        alone = be.sum(be.to_real(engine.class_sizes() == 1))
        return Scores(kernel_score(engine).estimate, none, none, alone)

    def in_groups(be: Backend, sample: Sample, pattern: Array) -> Scores:
        log_p = grouped_test(be, sample).log_p
        return Scores(
            of_repeats(be, sample, pattern), log_p * math.nan, log_p, be.xp.zeros_like(log_p)
        )

    adapted, (of_rows, *_) = adapted_score(engine)
    labels = adapted.rivals.slices.labels(adapted.choice.double_width)
    sliced = sample.with_predictors(be.sorting.unsort(engine.response.order, labels))
    # Where the estimate kept the kernel, draws would seldom lift this test over the usual one.
    may_draw = adapted.choice.is_narrowed
    finer = with_pvalue(ClassEngine.of_slices(engine, labels, sliced), may_draw=may_draw)
    found = adapted.where_repeated(in_groups, Scores(of_rows, finer.log_p, none, zero))
    return found._replace(estimate=adapted.allowing_for_codes(of_rows, found.estimate))


def _given_scores(subsets: Subsets, x: Block) -> Outcome:
    """Each column needs a fit of its own. The complete ones share that of `given`."""
    be, given, found = x.be, subsets.tables.given_columns(), []
    for one, has_values in zip(x.parts(1), be.to_list(x.varies[:, 0]), strict=True):
        estimate, flags = _NO_SCORES.estimate, be.full((1, 1), 0, be.index)
        if has_values:
            both, flags = subsets.score([*given, one.column])
            known = subsets.of_given if x.traits.complete else subsets.score(given, [one.column])[0]
            estimate, is_determined = subsets.call(added_share, both, known)
            estimate = tree_map(partial(be.xp.where, is_determined, math.nan), estimate)
            flags = flags | be.to_index(is_determined) * Flag.DETERMINED.value
        found.append(Outcome(tree_map(lambda each: each + be.full((1, 1), 0.0), estimate), flags))
        be.loops.advance("pairs", 1)
    estimate, flags = joined(be, found, 0)
    return Outcome(_NO_SCORES._replace(estimate=estimate), flags)


def _directions(tables: Tables, x: Block, y: Block) -> Array:
    """Spearman's correlation, whatever is given. Three labels with no order have none."""
    be = tables.be

    def has_order(block: Block) -> Array:
        if block.traits.kind is Kind.UNORDERED:
            return ~varies(be, block.column, 3)
        return be.full((block.width, 1), True, be.xp.bool)

    if not x.traits.usable or be.loops.holds_nowhere(ordered := has_order(x) & has_order(y)):
        return math.nan
    plan = Plan(HashablePartial.of(_spearman), 2 * x.table.n, if_constant=math.nan)
    found = run(tables.pair(x.column, y.column, "omit"), plan).results
    return be.xp.where(ordered, found[:, None], math.nan)


def _spearman(be: Backend, sample: Sample) -> Array:
    u, v = (mid_ranks(be, sample, rank(be, sample, each)) - 0.5 for each in (sample.x, sample.y))
    return be.clip(be.sum(u * v) / be.xp.sqrt(be.sum(u * u) * be.sum(v * v)), -1.0, 1.0)


def _of_absence(tables: Tables, x: Block, y: Block) -> Arrays:
    """A column is judged on its complete rows, so nothing else would show what its gaps tell."""
    be = tables.be
    if not x.traits.usable or all(x.table.traits[i].complete for i in x.positions):
        return (be.full((x.width, 1), 0.0),) * 2
    pair = tables.pair(Column(present(be, x.column), Kind.ORDERED), y.column, "omit")
    tested = run(pair, plan_of_test(pair, "xi_plus")).results
    return run(pair, debiased_plan(pair)).results[:, None], tested.log_p[:, None]
