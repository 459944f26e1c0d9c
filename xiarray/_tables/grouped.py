"""Tests of a table's complete columns for rows in groups. A sparse one costs only its nonzeros."""

import functools

from .._backend import Array, Arrays
from .._core.base.groups import Groups, take_rows
from .._core.base.sample import complete_sample
from .._core.residual_tests.features import COSINES, features
from .._core.residual_tests.grouped_test import (
    FeatureSums,
    flag_few_groups,
    product_sums,
    sparse_features,
    sums_test,
)
from .._plans.features import unordered_classes
from .._run.messages import report
from .block import Block
from .table import even_parts


def shares_features(x: Block, y: Block) -> bool:
    """Whether `grouped_cells` serves these blocks."""
    be, job = x.be, x.job
    if job.groups is None or not job.test or job.is_serial or x.table.n < 4:
        return False
    return be.can_read and x.traits.complete and y.traits.complete and job.has_all_labels(be)


def grouped_cells(x: Block, y: Block) -> Arrays:
    """The test treats both alike, so the wider table's block goes against each other column."""
    assert x.job.groups is not None
    be, xp, n, swap = x.be, x.be.xp, x.table.n, y.table.width > x.table.width
    many, few = (y, x) if swap else (x, y)
    sample = complete_sample(be, be.orderable(x.job.groups.values)[None, :])
    groups = Groups.of(be, sample, sample.y)
    flag_few_groups(be, sample.status, groups)
    report(be, sample.status.code(be))

    def dense_features(block: Block) -> Array:
        values = be.take(be.orderable(block.column.values), groups.order)
        classes = unordered_classes(be, block.column)
        return features(be, complete_sample(be, values), values, classes)

    @functools.lru_cache(max(1, be.settings.memory // (256 * n)))
    def prepared(number: int) -> tuple[Array, FeatureSums]:
        s = dense_features(few.only([number]))
        return s, FeatureSums.of(be, groups, s)

    def of_part(numbers: list[int]) -> Arrays:
        block = many.only(numbers)
        values, rows = block.entries
        if rows is None:
            own, r = groups, dense_features(block)
        else:
            own, r = sparse_features(be, groups, values, rows)
        r_sums, found = FeatureSums.of(be, own, r), []
        for s, s_sums in map(prepared, range(few.width)):
            products = product_sums(be, own, r, s if rows is None else take_rows(be, s, own.order))
            found.append(sums_test(be, groups.sizes(be), products, r_sums, s_sums))
        return tuple(xp.concat(each, axis=1) for each in zip(*found, strict=True))

    cost = max(many.traits.entries or n, COSINES * groups.edges.shape[-1])
    parts = list(even_parts([*range(many.width)], be.loops.tile // cost))
    results = map(xp.concat, zip(*be.loops.each(of_part, parts), strict=True))
    return tuple(result.T if swap else result for result in results)
