"""Conditional tests of a table's columns, which share one regression on `given`."""

import functools
from dataclasses import dataclass, field, replace

from .._backend import Array, Arrays, Backend, HashablePartial
from .._core.base.sample import complete_sample
from .._core.base.status import Status
from .._core.residual_tests.conditional_test import fit_given, residual_test
from .._core.residual_tests.grouped_test import flag_few_groups
from .._core.residual_tests.misfit import Neighbours, flag_misfit, is_fixed
from .._core.residual_tests.regression import Regression, residual_features
from .._inputs.columns import Column
from .._inputs.groups import with_groups
from .._inputs.pairs import assemble
from .._plans import features
from .._run.evaluate import evaluate
from .._run.messages import report
from .block import Block
from .table import Table, even_parts


@dataclass
class Given:
    be: Backend
    table: Table
    groups: Table | None
    fixed: dict[str, None] = field(default_factory=dict)  # The titles of those with nothing left.
    _residuals: dict[int, Array] = field(default_factory=dict)  # Of the narrower table's columns.

    def cells(self, x: Block, y: Block) -> Arrays:
        """The test treats both alike, so the wider table's block goes against each other column."""
        xp, swap = self.be.xp, y.table.width > x.table.width
        many, few = (y, x) if swap else (x, y)
        parts = list(even_parts([*range(many.width)], self.be.loops.tile // (8 * self.table.n)))
        found = [
            [self._tests(many.only(part), few.only([j])) for part in parts]
            for j in range(few.width)
        ]
        columns = [[xp.concat(each) for each in zip(*row, strict=True)] for row in found]
        return tuple(xp.stack(each, axis=0 if swap else 1) for each in zip(*columns, strict=True))

    @functools.cached_property
    def _columns(self) -> list[Column]:
        return [self.table.load([i]) for i in range(self.table.width)]

    @functools.cached_property
    def _classes(self) -> tuple[int, ...]:
        return features.given_classes(self.be, self._columns)

    @functools.cached_property
    def _fit(self) -> Regression:
        be, rows = self.be, self.be.arange(self.table.n)
        values = tuple(be.orderable(column.values) for column in self._columns)
        labels = self.groups and be.orderable(self.groups.load([0]).values)
        task = HashablePartial.of(_regress, classes=self._classes)
        return be.loops.call(task, rows, values, labels)

    @functools.cached_property
    def _neighbours(self) -> Neighbours:
        return Neighbours.of(self.be, self._fit)

    def _tests(self, many: Block, one: Block) -> Arrays:
        be, columns = self.be, {"given": self._columns, "x": [many.column], "y": [one.column]}
        pair = assemble(columns, axis=-1, nan_policy=one.job.nan_policy)
        pair, shared = with_groups(pair, one.job.groups), filter(None, (self.table, self.groups))
        plan = features.conditional(pair, self.table.width, 1)
        involved = many.traits, one.traits, *(traits for t in shared for traits in t.traits)
        if not all(traits.complete for traits in involved):
            # Missing values leave each column its own rows, and so its own regression.
            return tuple(map(be.to_real, evaluate(pair, plan)))
        (position,), r = one.positions, self._residuals_of(many.column)
        if position not in self._residuals:
            self._residuals[position] = self._residuals_of(one.column)
        s = self._residuals[position]
        test = HashablePartial.of(residual_test, by_stratum=any(self._classes))
        score, log_p = be.loops.call(test, self._fit, r, s)
        status = Status()
        flag_misfit(be, status, self._fit, r, s, log_p, lambda: self._neighbours, many.table.width)
        for block, rest in ((many, r), (one, s)) if be.warns else ():
            self.fixed |= block.titles(is_fixed(be, rest, block.varies))
        if self._fit.grouping is not None:
            flag_few_groups(be, status, self._fit.grouping.groups)
        report(be, status.code(be))
        return score[:, 0], log_p[:, 0]

    def _residuals_of(self, column: Column) -> Array:
        task = HashablePartial.of(_features, classes=features.unordered_classes(self.be, column))
        return self.be.loops.call(task, self._fit, column.values)


def _regress(
    be: Backend, rows: Array, given: Arrays, groups: Array | None, *, classes: tuple[int, ...]
) -> Regression:
    sample = replace(complete_sample(be, rows), predictors=given, groups=groups)
    return fit_given(be, sample, classes)


def _features(be: Backend, fit: Regression, values: Array, *, classes: int) -> Array:
    return residual_features(be, complete_sample(be, values), fit, values, classes=classes)
