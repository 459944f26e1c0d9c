"""The serial test for many series, one in each group. The series are independent of each other."""

from ..._backend import Array, Arrays, Backend
from ..base.groups import Groups, take_rows
from ..base.ranks import joint_classes
from ..base.sample import Sample
from ..base.status import Flag
from .features import cosines_of, features
from .grouped_test import (
    FeatureSums,
    Retained,
    flag_few_groups,
    group_weights,
    product_sums,
    sums_test,
)
from .serial_test import joined_tests

# Series are compared with about so many others of like length. Fewer would cost degrees of freedom,
# and more would match the lengths less well. bench/group_study.py measures the size.
_PEERS = 12


def stacked_test(
    be: Backend, sample: Sample, lags: Array, *, classes: tuple[int, int], alone: bool, many: bool
) -> Arrays:
    """As `serial_test`, by (H.5)."""
    xp, series = be.xp, Groups.of(be, sample, sample.groups)
    flag_few_groups(be, sample.status, series)
    n, lengths = sample.y.shape[-1], series.sizes(be)
    time = be.to_real(be.arange(n) - be.take(series.edges, series.number))
    length = be.take(lengths, series.number)
    weights = group_weights(be, length)
    time_points, repeats = _time_points(be, sample, series, time, length)
    shares = weights / time_points.totals(be, weights)
    leverage = series.sums(be, repeats * shares) / xp.maximum(lengths, 1.0)
    m = xp.maximum(1 - leverage, 0.0)[:, None, :]

    def own_features(values: Array, count: int) -> Array:
        return _within_series(be, sample, series, be.take(values, series.order), count)

    def centred(F: Array) -> Array:
        # Less what all series share at one time. Random walks are all most extreme at their ends.
        sums = time_points.sums(be, take_rows(be, F * shares[:, None, :], time_points.order))
        shared = take_rows(be, sums, time_points.row_numbers(be))
        rest = series.centred(be, F - shared)
        left, before = (be.sum(xp.sum(each * each, axis=1)) for each in (rest, F))
        is_flat = left <= 1e3 * be.eps * before + be.eps
        sample.status.flag(be, Flag.FLAT_SERIES, is_flat)
        return xp.where(is_flat[..., None], 0.0, rest)

    def at_lags(F: Array, G: Array) -> Arrays:
        def one(lag: Array) -> Arrays:
            inside = be.to_real((time >= lag) & (time - lag < length))[:, None, :]
            r = xp.take(F, ((be.arange(n) - be.to_index(lag)) % n)[0, :], axis=-1) * inside
            pairs, products = xp.maximum(lengths - xp.abs(lag), 0.0), product_sums(be, series, r, G)
            if alone:  # Ranks within one series add up to a constant, so any two of them disagree.
                chance = pairs / xp.maximum(lengths * (lengths - 1), 1.0)
                products = products + chance[:, None, :] * product_sums(be, series, F, F)
            sums = FeatureSums.of(be, series, r), FeatureSums.of(be, series, G * inside)
            return sums_test(be, pairs, products, *sums, Retained(m, m))

        return be.loops.map_tiles(one, (be.to_real(lags[:1, :]),), 1)

    F = own_features(sample.x, classes[0])
    if alone:
        F = centred(F)
        return joined_tests(be, [at_lags(F, F)], many)
    G = own_features(sample.y, classes[1])
    pairs = (F, G), (_whitened(be, F, time > 0), _whitened(be, G, time > 0))
    return joined_tests(be, [at_lags(*map(centred, pair)) for pair in pairs], many)


def _within_series(
    be: Backend, sample: Sample, series: Groups, values: Array, classes: int
) -> Array:
    """The `features` of each series alone. Here and below, rows are in the order of `series`."""
    if classes:
        return series.centred(be, features(be, sample, values, classes))
    sorting, order = be.sorting, be.sorting.argsort(values)
    order = sorting.argsort_again(order, series.number)
    begins = sorting.changes(series.number) | sorting.changes(be.take(values, order))
    first, length = (be.take(each, series.number) for each in (series.edges, series.sizes(be)))
    ends = sorting.run_bounds(begins)
    start, stop = (be.to_real(sorting.unsort(order, end - first)) for end in ends)
    return cosines_of(be, (start + stop) / (2 * length), (stop - start) / length)


def _time_points(
    be: Backend, sample: Sample, series: Groups, time: Array, length: Array
) -> tuple[Groups, Array]:
    """The rows that lie equally far along series of like length.

    Also, for each row, about how many of those are from its own series.
    """
    xp, count = be.xp, be.to_index(series.count(be))
    ascending = be.sorting.sort(series.sizes(be))
    empty = ascending.shape[-1] - count
    shorter = be.sorting.searchsorted(ascending, length) - empty
    peers = xp.minimum(shorter // _PEERS, xp.maximum(count // _PEERS, 1) - 1)
    usual = be.take(ascending, empty + peers * _PEERS + xp.minimum(count, _PEERS) // 2)
    # The quarter changes no floor, and keeps rounding from deciding at a whole number.
    steps = be.to_index(((time + 0.5) * usual + 0.25) / length)
    time_points = Groups.of(be, sample, joint_classes(be, (peers, steps)))
    return time_points, xp.maximum(length / usual, 1.0)


def _whitened(be: Backend, F: Array, follows: Array) -> Array:
    """Each feature less its regression on the row before, where it `follows` one of its series."""
    xp, follows = be.xp, be.to_real(follows)[:, None, :]
    before, squares = xp.roll(F, 1, axis=-1) * follows, xp.maximum(be.sum(F * F), be.tiny)
    rest = F * follows - be.sum(F * before) / xp.maximum(be.sum(before * before), be.tiny) * before
    return rest * xp.sqrt(squares / xp.maximum(be.sum(rest * rest), be.eps * squares + be.tiny))
