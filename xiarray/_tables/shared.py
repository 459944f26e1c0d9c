"""Pairs of complete columns by (Q.1), with the work on each column done only once."""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

from .._backend import Array, Arrays
from .._core.base.sample import complete_sample
from .._core.null.draws import Shuffler
from .._core.null.permutation import prepared_permutations
from .._core.null.prepared_tests import prepared_statistic, prepared_test
from .._core.quadratic.predictors import PreparedPredictor
from .._inputs.columns import Column, Kind
from .._run.messages import report
from .._run.plan import Plan
from .block import Block
from .table import even_parts

# Preparing a predictor costs about as much as taking this many pairs, or rows, one by one.
_FEWEST_PAIRS, _FEWEST_ROWS = 4, 2**13
# The same beside the compiled engine; but not for tests, where pairs also share their draws.
_FEWEST_COMPILED_PAIRS = 32


class Group(NamedTuple):
    """Columns of a block that have the same quadratic forms."""

    numbers: list[int]
    scales: list[PreparedPredictor]
    positions: Array
    plan: Plan
    shuffled: Shuffler

    def cells(self, x: Block, y: Block) -> Arrays:
        be, job, scales, positions = y.be, y.job, self.scales, self.positions
        responses = y.responses(scales[0].strict)
        if job.test and not job.permutes:
            return prepared_test(be, scales, positions, responses, self.shuffled)
        values = prepared_statistic(be, scales, positions, responses)
        if not job.permutes:
            return (values if self.plan.revise is None else self._revised(values, x, y),)
        assert self.plan.work is not None
        draws = self.plan.work.amount, y.table.n, self.plan.seed
        return values, prepared_permutations(be, scales, positions, responses, *draws)

    def _revised(self, values: Array, x: Block, y: Block) -> Array:
        """A few responses at a time, since sparse ones must be written out."""
        be, revise, found = y.be, self.plan.revise, []
        assert revise is not None
        predictors = be.orderable(x.only(self.numbers).column.values)
        for part in even_parts([*range(y.width)], be.loops.tile // y.table.n):
            responses = complete_sample(be, be.orderable(y.only(part).column.values), y.nominal)
            found.append(revise(be, values[:, part[0] : part[-1] + 1], predictors, responses))
            report(be, responses.status.code(be), self.plan.watched)
        return be.xp.concat(found, axis=1)


@dataclass
class Grouper:
    """On ranks, all predictors with no ties share their forms, through all the blocks."""

    uses: int  # How many times a predictor meets a response.
    shuffled: Shuffler
    untied: dict[Kind, list[PreparedPredictor]] = field(default_factory=dict)

    def groups(self, x: Block) -> list[Group]:
        """A column that is in no group must go pair by pair."""
        be, xp, n = x.be, x.be.xp, x.table.n
        if not (be.can_read and be.has_float64 and x.traits.complete and n >= 4):
            return []
        values = be.orderable(x.column.values)
        _, plan = x.job.plan(x.column, Column(be.arange(n)))
        is_compiled = plan.interpolates and (be.kernels or be.compiled("sweep"))
        pairs = _FEWEST_COMPILED_PAIRS if is_compiled and not x.job.test else _FEWEST_PAIRS
        fewest = max(pairs, _FEWEST_ROWS / n) / self.uses  # Predictors that repay one form.
        if plan.prepare is None or x.table.width < fewest:
            return []

        def scales_of(number: int) -> list[PreparedPredictor]:
            assert plan.prepare is not None
            sample = complete_sample(be, values[number : number + 1, :])
            return plan.prepare(be, sample, *(xp.reshape(e, (1, -1)) for e in plan.extras))

        order, begins = be.sorting.sort_runs(values)
        are_untied = [True] * x.width if begins is None else be.to_list(xp.all(begins, axis=-1))
        untied = list(itertools.compress(range(x.width), are_untied))
        groups, alone = [], set(range(x.width))
        if untied and len(untied) >= fewest:
            scales = self.untied.get(x.traits.kind) or scales_of(untied[0])
            if scales and scales[0].by_rank and _are_exact(scales):
                self.untied[x.traits.kind], alone = scales, alone - set(untied)
                order = xp.take(order, be.asarray(untied, be.index), axis=0)
                groups.append(
                    Group(
                        untied,
                        scales,
                        be.sorting.unsort(order, be.arange(n)),
                        plan,
                        self.shuffled,
                    )
                )
        for number in sorted(alone) if fewest <= 1 else []:
            scales = scales_of(number) if bool(x.varies[number, 0]) else []
            if scales and scales[0].exact is not None and _are_exact(scales):
                groups.append(
                    Group([number], scales, scales[0].exact.positions, plan, self.shuffled)
                )
        return groups


def _are_exact(scales: list[PreparedPredictor]) -> bool:
    return all(scale.exact is not None for scale in scales)
