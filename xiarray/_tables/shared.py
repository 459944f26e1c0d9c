"""Pairs of complete columns by (Q.1), with the work on each column done only once."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from .._backend import Array, Arrays
from .._core.forms.splits import Split
from .._core.null.draws import Shuffler
from .._core.null.permutation import split_permutations
from .._core.null.split_tests import split_statistic, split_test
from .._core.sample import complete_sample
from .._inputs.columns import Column, Kind
from .._run.recipe import Recipe
from .block import Block

# Splitting a predictor costs about as much as taking this many pairs, or rows, one by one.
_FEWEST_PAIRS, _FEWEST_ROWS = 4, 2**13


class Group(NamedTuple):
    """Columns of a block that have the same splits."""

    numbers: list[int]
    splits: list[Split]
    places: Array
    recipe: Recipe
    shuffled: Shuffler

    def cells(self, y: Block) -> Arrays:
        be, job, splits, places = y.be, y.job, self.splits, self.places
        responses = y.responses(splits[0].strict)
        if job.test and not job.permutes:
            return split_test(be, splits, places, responses, self.shuffled)
        values = split_statistic(be, splits, places, responses)
        if not job.permutes:
            return (values,)
        assert self.recipe.work is not None
        draws = self.recipe.work.amount, y.table.n, self.recipe.seed
        return values, split_permutations(be, splits, places, responses, *draws)


@dataclass
class Splitter:
    """On ranks, all predictors with no ties share their splits, through all the blocks."""

    uses: int  # How many times a predictor meets a response.
    shuffled: Shuffler
    untied: dict[Kind, list[Split]] = field(default_factory=dict)

    def groups(self, x: Block) -> list[Group]:
        """A column that is in no group must go pair by pair."""
        be, xp, n = x.be, x.be.xp, x.table.n
        if not (be.can_read and be.has_float64 and x.traits.complete and n >= 4):
            return []
        values = be.orderable(x.column.values)
        _, recipe = x.job.plan(x.column, Column(be.places(n)))
        if recipe.splits is None or not self._pays(x.table.width, n):
            return []

        def splits_of(number: int) -> list[Split]:
            assert recipe.splits is not None
            sample = complete_sample(be, values[number : number + 1, :])
            return recipe.splits(be, sample, *(xp.reshape(e, (1, -1)) for e in recipe.extras))

        order, begins = be.sorting.sort_runs(values)
        untied = [i for i in range(x.width) if begins is None or bool(xp.all(begins[i, :]))]
        groups, alone = [], set(range(x.width))
        if untied and self._pays(len(untied), n):
            splits = self.untied.get(x.traits.kind) or splits_of(untied[0])
            if splits and splits[0].by_rank and _are_exact(splits):
                self.untied[x.traits.kind], alone = splits, alone - set(untied)
                order = xp.take(order, be.asarray(untied, be.index), axis=0)
                groups.append(
                    Group(
                        untied,
                        splits,
                        be.sorting.unsort(order, be.places(n)),
                        recipe,
                        self.shuffled,
                    )
                )
        for number in sorted(alone) if self._pays(1, n) else []:
            splits = splits_of(number) if bool(x.varies[number, 0]) else []
            if splits and splits[0].exact is not None and _are_exact(splits):
                groups.append(
                    Group([number], splits, splits[0].exact.places, recipe, self.shuffled)
                )
        return groups

    def _pays(self, predictors: int, n: int) -> bool:
        return predictors * self.uses >= max(_FEWEST_PAIRS, _FEWEST_ROWS / n)


def _are_exact(splits: list[Split]) -> bool:
    return all(split.exact is not None for split in splits)
