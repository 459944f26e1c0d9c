"""The test for time series: one pair, one against its past, or many that are stacked."""

import math
from collections.abc import Iterable
from typing import Any

from .._backend import Array, Arrays, Backend, HashablePartial
from .._data.columns import Column, missing_mask
from .._data.flags import Flag
from .._data.groups import find_groups, with_groups
from .._data.options import Dimensions, as_entries, check_flag, check_integer
from .._data.pairs import Pair, read_pair
from .._data.warnings import UndefinedResultWarning, leaving_out, public
from .._run.evaluate import Plan, evaluate
from .._run.labelled import takes_frames
from .._sums.features import (
    cosines_of,
    feature_count,
    features,
    inner,
    outer,
    summed,
    unordered_classes,
)
from .._sums.ranks import Segments, argsort_again, joint_classes, take_features
from .._sums.sample import Sample
from .grouped_test import (
    FeatureSums,
    Retained,
    flag_few_groups,
    group_weights,
    product_sums,
    sums_test,
)
from .pvalues import IndependenceResult, Tested
from .squares_test import check_four_rows
from .tails import log_harmonic_mean, log_tail
from .time_index import check_spacing

MISSING_IN_SERIES = (
    "A serial test needs evenly spaced rows, and dropping some would join rows that lie apart. Cut "
    "off the missing values at either end, and fill the others or test one unbroken stretch."
)


@public
def serial_test(
    x: Any,
    y: Any = None,
    *,
    lags: int | Iterable[int] | None = None,
    groups: Any = None,
    axis: int = 0,
    dim: Dimensions | None = None,
    categorical: bool | None = None,
    nominal: bool | None = None,
    log: bool = False,
) -> IndependenceResult:
    """Test whether two time series are independent, or whether one depends on its own past.

    Each series may be autocorrelated, or a random walk, and may hold ties or labels. A trend or a
    calendar cycle that both share counts as dependence, so remove those first.

    The rows must be evenly spaced. A missing value is an error, or under `jit` gives NaN. A long
    jump in an index of times is an error too; weekends and months of unequal length pass. In a
    batch, a series with no value at all gets NaN.

    Parameters
    ----------
    x : array_like | frame
        The series that comes first. Each column of a data frame is one.
    y : array_like | frame
        The series that follows; the two broadcast. Without it, `x` is tested against its own past,
        and the null hypothesis is that its rows are independent draws.
    lags : int | sequence of int
        `y[t]` is paired with `x[t - lag]`. By default 0, or with no `y`, 1. A sequence gives the
        results a last axis; multiply the least p-value by its length to judge them together.
    groups : array_like | str
        For stacked series: a label for each row, or the name of a column or an index level. Each
        group is one series, with its rows in time order. The test then looks for a dependence
        within series that they have in common, and needs 6 of them to reject.
    axis
        The axis of time.
    dim : str
        For xarray input, the dimension of time.
    categorical
        Whether each distinct value of `x` is a class, as in `xi_plus`.
    nominal
        Whether the values of `y` are classes with no order, as in `xi_plus`.
    log
        Give the natural logarithm of the p-value, which does not underflow.

    Returns
    -------
    IndependenceResult
        `(statistic, pvalue)`. The statistic counts standard deviations above its null mean.

    Examples
    --------
    >>> x, y = np.random.default_rng(1).normal(size=(2, 500)).cumsum(axis=1)
    >>> print(xa.serial_test(x, y).pvalue < 0.05)
    False
    >>> print(xa.serial_test(x, y + np.roll(x, 2), lags=range(4)).pvalue < 0.001)
    [False False  True False]
    """
    alone, log = y is None, check_flag("log", log)
    entries = read_lags(int(alone) if lags is None else lags, alone)
    many = isinstance(lags, Iterable) and getattr(lags, "ndim", 1) > 0
    # The default axis gives way to the dimension of a single named series.
    where: dict[str, Any] = {"dim": dim} | ({"axis": axis} if check_integer("axis", axis) else {})
    groups, (x, y) = find_groups(groups, {"x": x, "y": y})
    check_spacing({"x": x, "y": y}, groups, **where)

    def test(x: Any, y: Any, *, axis: int = 0) -> IndependenceResult:
        roles = {"categorical": categorical, "nominal": categorical if alone else nominal}
        with leaving_out(UndefinedResultWarning):  # Its advice is to drop rows.
            pair = with_groups(read_pair(x, y, axis=axis, **roles), groups)  # type: ignore[arg-type]
        _refuse_gaps(pair)
        plan = serial_plan(pair, lags=entries if many else entries[0], alone=alone)
        return evaluate(pair, plan).result(pair.backend, log)

    labelled: Any = takes_frames(test, **({"lag": entries} if many else {}))
    return labelled(x, x if alone else y, **where)


def _refuse_gaps(pair: Pair) -> None:
    """A series with no value at all, such as land on a map of the sea, has no gap."""
    be, xp = pair.backend, pair.backend.xp
    columns = {"x": pair.predictors[0], "y": pair.response, "groups": pair.groups}
    for name, column in columns.items():
        absent = column and missing_mask(be, column.values, column.missing)
        if column is None or absent is None or not be.is_concrete(absent):
            continue
        is_empty = xp.all(absent, axis=-1, keepdims=True) & (math.prod(pair.batch) > 1)
        if bool(xp.any(absent & ~is_empty)):
            title = column.title or f"`{name}`"
            raise ValueError(f"{title} has missing values. {MISSING_IN_SERIES}")


def read_lags(lags: Any, alone: bool) -> list[int]:
    entries = [check_integer("lags", lag) for lag in as_entries(lags, ())]
    if not entries or len(set(entries)) < len(entries):
        raise ValueError(f"`lags` must hold at least one lag, and each once; got {lags!r}.")
    if alone and min(entries) < 1:
        raise ValueError(f"With no `y`, `lags` must be positive; got {min(entries)}.")
    return entries


def serial_plan(pair: Pair, *, lags: int | list[int] = 0, alone: bool = False) -> Plan:
    """A list of lags gives the results an axis."""
    be, entries = pair.backend, lags if isinstance(lags, list) else [lags]
    check_four_rows(pair)
    rows = pair.n if pair.groups is None else _longest_series(be, pair.groups)
    if 2 * max(map(abs, entries)) > rows:
        raise ValueError(
            f"`lags` must be at most half of the {rows} rows of a series; got "
            f"{max(entries, key=abs)}."
        )
    classes = tuple(unordered_classes(be, column) for column in (*pair.predictors, pair.response))
    test = _one_series_test if pair.groups is None else _stacked_test
    formula = HashablePartial.of(test, classes=classes, alone=alone, many=isinstance(lags, list))
    extra = be.asarray(entries, be.index)[(*[None] * len(pair.batch), ...)]
    size = feature_count(classes[0]) * feature_count(classes[1])
    axes = (len(lags),) if isinstance(lags, list) else ()
    return Plan(formula, size * max(pair.n // 2, size), (extra,), fields=Tested, axes=axes)


def one_lag(*, lags: Any = 0, **others: Any) -> dict[str, Any]:
    """A table has one test for each pair."""
    if isinstance(lags, Iterable):
        raise ValueError(f"On a table, `lags` must be one number; got {lags!r}. Call it for each.")
    return {"lags": check_integer("lags", lags), **others}


def _longest_series(be: Backend, groups: Column) -> int:
    """Under a transform, only the number of all rows may be known."""
    if not be.is_concrete(groups.values):
        return int(groups.values.shape[-1])
    labels = be.sorting.sort(be.orderable(be.xp.reshape(groups.values, (1, -1))))
    start, stop = be.sorting.run_bounds(be.sorting.changes(labels))
    return int(be.xp.max(stop - start))


# The test of independence between two time series, or of one from its past.


def _one_series_test(
    be: Backend, sample: Sample, lags: Array, *, classes: tuple[int, int], alone: bool, many: bool
) -> Tested:
    """The score of (S.2) and its log p; if `many`, with an axis for the lags."""
    F = features(be, sample, sample.x, classes[0])
    if alone:
        tests = [_at_lags(be, F, F, lags, _covariance_of_noise(be, F))]
    else:
        G = features(be, sample, sample.y, classes[1])
        pairs = (F, G), (_whitened(be, F), _whitened(be, G))
        tests = [_at_lags(be, *pair, lags, _bartletts_covariance(be, *pair)) for pair in pairs]
    return _joined_tests(be, tests, many)


def _joined_tests(be: Backend, tests: list[Arrays], many: bool) -> Tested:
    """One result from those of the plain features and the whitened ones, each (samples, lags)."""
    xp = be.xp
    scores, log_p = (xp.stack(each, axis=-1) for each in zip(*tests, strict=True))
    results = xp.max(scores, axis=-1), xp.minimum(log_harmonic_mean(be, log_p)[..., 0], 0.0)
    return Tested(*(result[:, None, :] if many else result for result in results))


def _whitened(be: Backend, F: Array) -> Array:
    """Each feature of `F`, (samples, features, n), less its regression on the row before."""
    xp, before = be.xp, be.xp.maximum(be.sum(F * F), be.tiny)
    rest = F[..., 1:] - be.sum(F[..., 1:] * F[..., :-1]) / before * F[..., :-1]
    rest = rest - xp.mean(rest, axis=-1, keepdims=True)
    return rest * xp.sqrt(before / xp.maximum(be.sum(rest * rest), be.eps * before + be.tiny))


def _bartletts_covariance(be: Backend, F: Array, G: Array) -> Array:
    """(S.1) by Parseval's identity, as (samples, products, products)."""
    xp, n, size = be.xp, F.shape[-1], F.shape[1] * G.shape[1]

    def part(first: Array, second: Array, weights: Array) -> Array:
        both = outer(be, xp.conj(first) * weights, second)
        return sum(inner(be, half, half) for half in (1 * xp.real(both), 1 * xp.imag(both)))

    # All but the highest frequency stand for their mirror images too.
    weights = xp.sqrt(1 + be.to_real(2 * be.arange(n // 2 + 1) < n))
    spectra = (xp.fft.rfft(a, axis=-1) / math.sqrt(n) for a in (F, G))
    return summed(be, part, (*spectra, weights), (F.shape[0], size, size)) / (n - 1)


def _covariance_of_noise(be: Backend, F: Array) -> Array:
    """What (S.1) estimates if the rows are independent."""
    each, size = inner(be, F, F) / F.shape[-1], F.shape[1] ** 2
    return be.xp.reshape(each[:, :, None, :, None] * each[:, None, :, None, :], (-1, size, size))


def _at_lags(be: Backend, F: Array, G: Array, lags: Array, S: Array) -> Arrays:
    """The score (S.2) of the features `F` and `G` and its log p, each as (samples, lags)."""
    xp, (samples, width, n) = be.xp, F.shape
    F2, G2 = (xp.sum(a * a, axis=1) for a in (F, G))
    usual = be.sum(F2) / n * (be.sum(G2) / n)
    weights = be.numerics.eigenvalues(S)
    mean, sd = be.sum(weights), xp.sqrt(2 * be.sum(weights**2))

    def some(lags: Array) -> Arrays:
        count, positions = lags.shape[-1], be.arange(n) - lags.T
        inside, positions = (positions >= 0) & (positions < n), xp.reshape(positions % n, (-1,))
        past = xp.reshape(xp.take(F, positions, axis=-1), (samples, width, count, n))
        past = xp.moveaxis(xp.where(inside, past, 0.0), 1, 2)
        pairs = be.to_real(n - xp.abs(lags))
        value = xp.sum(inner(be, past, G[:, None, ...]) ** 2, axis=(2, 3)) / pairs
        crowding = be.dot(xp.sum(past * past, axis=2), G2[:, None, :]) / (pairs * usual)
        score = (value / _bennetts_factor(be, crowding) - mean) / sd
        each = xp.broadcast_to(weights[:, None, :], (samples, count, weights.shape[-1]))
        log_p = log_tail(be, score[..., None], each)[..., 0]
        return xp.where(sd > 0, score, 0.0), xp.where(sd > 0, log_p, 0.0)

    length = be.loops.tile_length(lags.shape[-1], samples * width * n)
    return be.loops.map_tiles(some, (lags[:1, :],), length)


def _bennetts_factor(be: Backend, crowding: Array) -> Array:
    """Where rare events meet `crowding` times too often, it turns the tail into Poisson's."""
    excess = be.xp.maximum(crowding - 1, 0.01)
    factor = excess**2 / (2 * ((1 + excess) * be.xp.log1p(excess) - excess))
    return be.xp.where(crowding > 1.01, factor, 1.0)


# The serial test for many series, one in each group. The series are independent of each other.


# Series are compared with about so many others of like length. Fewer would cost degrees of freedom,
# and more would match the lengths less well. bench/studies/groups.py measures the size.
_PEERS = 12


def _stacked_test(
    be: Backend, sample: Sample, lags: Array, *, classes: tuple[int, int], alone: bool, many: bool
) -> Tested:
    """As for one series, by (H.5)."""
    xp, series = be.xp, Segments.of_labels(be, sample, sample.groups)
    flag_few_groups(be, sample.status, series)
    n, lengths = sample.y.shape[-1], series.sizes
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
        sums = time_points.sums(be, take_features(be, F * shares[:, None, :], time_points.order))
        shared = take_features(be, sums, time_points.row_numbers(be))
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
        return _joined_tests(be, [at_lags(F, F)], many)
    G = own_features(sample.y, classes[1])
    pairs = (F, G), (_whitened_in_series(be, F, time > 0), _whitened_in_series(be, G, time > 0))
    return _joined_tests(be, [at_lags(*map(centred, pair)) for pair in pairs], many)


def _within_series(
    be: Backend, sample: Sample, series: Segments, values: Array, classes: int
) -> Array:
    """The `features` of each series alone. Here and below, rows are in the order of `series`."""
    if classes:
        return series.centred(be, features(be, sample, values, classes))
    sorting, order = be.sorting, be.sorting.argsort(values)
    order = argsort_again(be, order, series.number)
    begins = sorting.changes(series.number) | sorting.changes(be.take(values, order))
    first, length = (be.take(each, series.number) for each in (series.edges, series.sizes))
    ends = sorting.run_bounds(begins)
    start, stop = (be.to_real(sorting.unsort(order, end - first)) for end in ends)
    return cosines_of(be, (start + stop) / (2 * length), (stop - start) / length)


def _time_points(
    be: Backend, sample: Sample, series: Segments, time: Array, length: Array
) -> tuple[Segments, Array]:
    """The rows that lie equally far along series of like length.

    Also, for each row, about how many of those are from its own series.
    """
    xp, count = be.xp, be.to_index(series.occupied(be))
    ascending = be.sorting.sort(series.sizes)
    empty = ascending.shape[-1] - count
    shorter = be.sorting.searchsorted(ascending, length) - empty
    peers = xp.minimum(shorter // _PEERS, xp.maximum(count // _PEERS, 1) - 1)
    usual = be.take(ascending, empty + peers * _PEERS + xp.minimum(count, _PEERS) // 2)
    # The quarter changes no floor, and keeps rounding from deciding at a whole number.
    steps = be.to_index(((time + 0.5) * usual + 0.25) / length)
    time_points = Segments.of_labels(be, sample, joint_classes(be, (peers, steps)))
    return time_points, xp.maximum(length / usual, 1.0)


def _whitened_in_series(be: Backend, F: Array, follows: Array) -> Array:
    """Each feature less its regression on the row before, where it `follows` one of its series."""
    xp, follows = be.xp, be.to_real(follows)[:, None, :]
    before, squares = xp.roll(F, 1, axis=-1) * follows, xp.maximum(be.sum(F * F), be.tiny)
    rest = F * follows - be.sum(F * before) / xp.maximum(be.sum(before * before), be.tiny) * before
    return rest * xp.sqrt(squares / xp.maximum(be.sum(rest * rest), be.eps * squares + be.tiny))
