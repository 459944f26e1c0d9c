"""The test on features for rows in groups: (G.3), with each group in the place of a row."""

import math
from typing import NamedTuple, Self

from .._backend import Array, Arrays, Backend, HashablePartial
from .._data.flags import Flag, Status
from .._data.pairs import Pair
from .._run.engines import check_work
from .._run.evaluate import Plan
from .._sums.features import cosines_of, feature_count, features, inner, outer, unordered_classes
from .._sums.ranks import Segments
from .._sums.response import sort_columns
from .._sums.sample import Sample
from .pvalues import Tested
from .squares_test import PRODUCT_SPEED, check_four_rows, squares_test, widening_factor

# With fewer groups, no way to flip their signs is as rare as 5%.
_FEWEST_GROUPS = 6


class FeatureSums(NamedTuple):
    """Each group's sums of one variable's features, and of their squared length."""

    total: Array  # (samples, features, groups)
    squares: Array  # (samples, 1, groups)

    @classmethod
    def of(cls, be: Backend, groups: Segments, f: Array) -> Self:
        """Here and below, features are (samples, features, n), in the order of `groups`."""
        return cls(groups.sums(be, f), groups.sums(be, be.xp.sum(f * f, axis=1, keepdims=True)))


class Retained(NamedTuple):
    """The a and b of (H.1): what a fit leaves of the variance within each group, and between."""

    within: Array | float
    between: Array


def _grouped_test(be: Backend, sample: Sample, *, classes: tuple[int, ...]) -> Tested:
    """The score and its log p. `classes` bounds those of each predictor, and last those of y."""
    groups = Segments.of_labels(be, sample, sample.groups)
    each = zip((*sample.predictors, sample.y), classes, strict=True)
    *of_x, s = (features(be, sample, be.take(v, groups.order), count) for v, count in each)
    r = be.xp.concat(of_x, axis=1)
    flag_few_groups(be, sample.status, groups)
    sums = FeatureSums.of(be, groups, r), FeatureSums.of(be, groups, s)
    return sums_test(be, groups.sizes, product_sums(be, groups, r, s), *sums)


def sparse_features(
    be: Backend, groups: Segments, values: Array, rows: Array
) -> tuple[Segments, Array]:
    """The features of columns as `sort_columns` takes them, less those of a zero.

    The first result puts each column's entries into `groups`. Its order has their positions there.
    """
    sorting, n = be.sorting, groups.order.shape[-1]
    positions = be.take(sorting.unsort(groups.order, be.arange(n)), rows)
    entries = sort_columns(be, values, positions, n)
    by_group, first_zero = sorting.argsort(entries.order), be.count(be.orderable(values) < 0)
    chosen = be.xp.concat([first_zero, by_group], axis=-1)
    start, stop = (be.to_real(be.take(end, chosen)) / n for end in (entries.start, entries.stop))
    found = cosines_of(be, (start + stop) / 2, stop - start)
    positions = be.take(entries.order, by_group)
    edges = be.xp.broadcast_to(groups.edges, (values.shape[0], groups.edges.shape[-1]))
    own = Segments(positions, None, sorting.searchsorted(positions, edges), None)
    return own, found[..., 1:] - found[..., :1]


def flag_few_groups(be: Backend, status: Status, groups: Segments) -> None:
    """Flag the samples whose test cannot reject at the usual level."""
    count = groups.occupied(be)
    status.flag(be, Flag.FEW_GROUPS, (count > 1) & (count < _FEWEST_GROUPS))


def product_sums(be: Backend, groups: Segments, r: Array, s: Array) -> Array:
    """Each group's sum of r ⊗ s, with one feature of `r` at a time to spare memory."""

    def of_feature(number: int) -> Arrays:
        return (groups.sums(be, be.loops.cut(r, number, 1) * s),)

    sums = be.xp.moveaxis(be.loops.stacked(r.shape[1], of_feature, s.shape[-1])[0], 0, 1)
    return be.xp.reshape(sums, (sums.shape[0], -1, sums.shape[-1]))


def group_weights(be: Backend, sizes: Array) -> Array:
    """The weight of each group's rows.

    Equal weights would be best if the rows were independent, and 1 / size if they were copies.
    """
    return 1 / be.xp.sqrt(be.xp.maximum(sizes, 1.0))


def sums_test(
    be: Backend,
    sizes: Array,
    products: Array,
    r: FeatureSums,
    s: FeatureSums,
    retained: Retained | None = None,
    cosines: Array | None = None,
) -> Tested:
    """Equation (H.1): the score and its log p, as (samples, 1).

    The features need not be centred, and by default that is the only fit. If the `products` also
    have a first factor, whose first entry is 1, `cosines` has its mean in each group.
    """
    xp, sizes = be.xp, sizes[:, None, :]
    w, rows = group_weights(be, sizes), xp.maximum(sizes, 1.0)
    shares = w * sizes / be.sum(w * sizes)
    m = retained or Retained(1.0, 1 - shares)

    def of_means(first: Array, second: Array) -> Array:
        product = sizes * outer(be, first, second)
        return product if cosines is None else outer(be, cosines, product)

    means = [each.total / rows for each in (r, s)]
    centred = [mean - be.sum(shares * mean) for mean in means]
    within, between = w * (products - of_means(*means)), w * of_means(*centred)
    total = be.sum(m.within * within + m.between * between)
    u = m.within**0.5 * within + m.between**0.5 * between

    r_within, r_mean = _variances(be, sizes, shares, m.between, r, centred[0])
    s_within, s_mean = _variances(be, sizes, shares, m.between, s, centred[1])
    expected = m.within * (rows - 1) * r_within * s_within
    expected = expected + m.between**3 * sizes**2 * r_mean * s_mean
    without_cosines = u[:, : r.total.shape[1] * s.total.shape[1], :]
    seen = be.sum(xp.sum(without_cosines**2, axis=1))
    widening = widening_factor(be, seen, be.sum(w * w * expected)[:, 0, :])
    score, log_p = squares_test(be, widening, total, inner(be, u, u), xp.sum(u * u, axis=1))

    rounding = be.eps * be.sum(r.squares) * be.sum(s.squares) / be.sum(sizes)
    varies = seen > rounding[:, 0, :]
    # No p-value is below that of the two most extreme flips.
    least = (1 - be.to_real(be.count(sizes[:, 0, :] > 0))) * math.log(2)
    return Tested(xp.where(varies, score, 0.0), xp.where(varies, be.clip(log_p, least, 0.0), 0.0))


def _variances(
    be: Backend, sizes: Array, shares: Array, m: Array, sums: FeatureSums, centred: Array
) -> Arrays:
    """The variance of one variable within a group, and of each group's mean, by random effects."""
    xp, rows = be.xp, be.xp.maximum(sizes, 1.0)
    spread = sums.squares - xp.sum(sums.total**2, axis=1, keepdims=True) / rows
    within = be.sum(spread) / xp.maximum(be.sum(rows - 1), 1.0)
    of_means = be.sum(shares * xp.sum(centred**2, axis=1, keepdims=True))
    effects = of_means / xp.maximum(be.sum(shares * m), be.eps) - be.sum(shares * within / rows)
    return within, xp.maximum(effects + within / rows, 0.0)


def grouped_test_plan(pair: Pair) -> Plan:
    """The test of independence for rows in groups."""
    check_four_rows(pair)
    classes = tuple(unordered_classes(pair.backend, c) for c in (*pair.predictors, pair.response))
    size = sum(map(feature_count, classes[:-1])) * feature_count(classes[-1])
    cause = f"`x` has {len(pair.predictors):,} columns"
    check_work(pair, size**3 * 64 // PRODUCT_SPEED, "Give fewer columns, or", cause)
    formula = HashablePartial.of(_grouped_test, classes=classes)
    return Plan(formula, size * max(pair.n // 4, size), fields=Tested)
