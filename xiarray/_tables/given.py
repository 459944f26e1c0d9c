"""Conditional tests of a table's columns, which share one regression on `given`."""

import functools
from dataclasses import dataclass, field, replace

from .._backend import Array, Arrays, Backend, HashablePartial
from .._core.base.sample import complete_sample
from .._core.residual_tests.conditional_test import fit_given, residual_test
from .._core.residual_tests.conditions import has_classes
from .._core.residual_tests.grouped_test import flag_few_groups
from .._core.residual_tests.misfit import Neighbours, flag_misfit, flag_near_copies, is_fixed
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
class _Fit:
    """The regression whose cuts one column chose, and what it leaves of that column."""

    be: Backend
    regression: Regression
    residuals: Array

    @functools.cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours.of(self.be, self.regression)


@dataclass
class Given:
    be: Backend
    table: Table
    groups: Table | None
    fixed: dict[str, None] = field(default_factory=dict)  # The titles of those with nothing left.
    _fits: dict[int, _Fit] = field(default_factory=dict)  # For the narrower table's columns.

    def cells(self, x: Block, y: Block) -> Arrays:
        """The wider table's block goes against each other column, which takes the part of y."""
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

    def _fit(self, one: Block) -> _Fit:
        be, (position,) = self.be, one.positions
        if position not in self._fits:
            given = tuple(be.orderable(column.values) for column in self._columns)
            labels = self.groups and be.orderable(self.groups.load([0]).values)
            classes = features.unordered_classes(be, one.column)
            task = HashablePartial.of(_regress, classes=self._classes, y_classes=classes)
            fit = be.loops.call(task, be.orderable(one.column.values), given, labels)
            self._fits[position] = _Fit(be, fit, self._residuals(fit, one.column))
        return self._fits[position]

    def _tests(self, many: Block, one: Block) -> Arrays:
        be, columns = self.be, {"given": self._columns, "x": [many.column], "y": [one.column]}
        pair = assemble(columns, axis=-1, nan_policy=one.job.nan_policy)
        pair, shared = with_groups(pair, one.job.groups), filter(None, (self.table, self.groups))
        plan = features.conditional(pair, self.table.width, 1)
        involved = many.traits, one.traits, *(traits for t in shared for traits in t.traits)
        if not all(traits.complete for traits in involved):
            # Missing values leave each column its own rows, and so its own regression.
            return tuple(map(be.to_real, evaluate(pair, plan)))
        shared_fit = self._fit(one)
        fit, s = shared_fit.regression, shared_fit.residuals
        r = self._residuals(fit, many.column)
        test = HashablePartial.of(residual_test, by_stratum=has_classes(self._classes, pair.n))
        score, log_p = be.loops.call(test, fit, r, s)
        sample = complete_sample(be, one.column.values)
        status = sample.status
        flag_near_copies(be, sample, fit, many.column.values, sample.y, log_p)
        flag_misfit(be, status, fit, r, s, log_p, lambda: shared_fit.neighbours, many.table.width)
        for block, rest in ((many, r), (one, s)) if be.warns else ():
            self.fixed |= block.titles(is_fixed(be, rest, block.varies))
        if fit.grouping is not None:
            flag_few_groups(be, status, fit.grouping.groups)
        report(be, status.code(be))
        return score[:, 0], log_p[:, 0]

    def _residuals(self, fit: Regression, column: Column) -> Array:
        task = HashablePartial.of(_features, classes=features.unordered_classes(self.be, column))
        return self.be.loops.call(task, fit, column.values)


def _regress(
    be: Backend,
    y: Array,
    given: Arrays,
    groups: Array | None,
    *,
    classes: tuple[int, ...],
    y_classes: int,
) -> Regression:
    sample = replace(complete_sample(be, y), predictors=given, groups=groups)
    return fit_given(be, sample, classes, y_classes)


def _features(be: Backend, fit: Regression, values: Array, *, classes: int) -> Array:
    return residual_features(be, complete_sample(be, values), fit, values, classes=classes)
