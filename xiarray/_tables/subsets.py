"""The score of the target on any subset of the columns of some tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from .._backend import Array, Backend, HashablePartial, Tree
from .._data.columns import Column
from .._data.pairs import Pair
from .._data.tables import Tables
from .._estimators.losses import Score
from .._estimators.scoring import Scoring, plan_of
from .._run.evaluate import run
from .._sums.sample import Sample


@dataclass
class Subsets:
    """Each subset is a call of its own, so that a compiler meets few different programs."""

    tables: Tables

    def score(
        self, columns: Sequence[Column], others: Sequence[Column] = (), adaptive: bool = True
    ) -> tuple[Score, Array]:
        """On the rows that are complete in the `others` too; and its flags, as (1, 1)."""
        be, target, groups = self.tables.be, self.tables.y.load([0]), self.tables.group_labels()
        pair = Pair.of(be, columns, [target], "omit", others, groups)
        plan = plan_of(pair, _score, Scoring.of(pair, adaptive=adaptive))
        found, flags = run(pair, plan._replace(if_constant=None))
        return found, be.full((1, 1), 0, be.index) if flags is None else be.to_index(flags)[:, None]

    @cached_property
    def of_given(self) -> Score:
        return self.score(self.tables.given_columns())[0]

    def call(self, formula: Callable[..., Tree], *scores: Score) -> Tree:
        """`formula(be, *scores)`."""
        with self.tables.be.quiet():
            return self.tables.be.loops.call(HashablePartial.of(formula), *scores)


def _score(be: Backend, sample: Sample, *, scorings: tuple[Scoring]) -> Score:
    return scorings[0].score(be, sample.with_predictors(*sample.predictors))
