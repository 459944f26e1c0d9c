"""The test of independence given other variables, for one sample."""

from ..._backend import Array, Arrays, Backend
from ..base.sample import Sample
from ..base.status import Flag
from ..null.assemble import with_enough_rows
from ..null.saddlepoint import log_harmonic_mean
from ..statistics.repeats import flag_repeated_rows
from .conditions import Conditions, has_classes
from .cuts import signals_of
from .features import COSINES, inner, outer, summed
from .grouped_fit import regress_in_groups
from .grouped_test import FeatureSums, flag_few_groups, product_sums, sums_test
from .misfit import Neighbours, flag_misfit, flag_near_copies, is_fixed
from .regression import Regression, regress, residual_features
from .strata import Strata
from .sum_of_squares import squares_test, widening_factor


def conditional_test(
    be: Backend, sample: Sample, *, given: tuple[int, ...], x: tuple[int, ...], y: tuple[int, ...]
) -> Arrays:
    """The score and its log p. The options bound the classes of each column, in their order."""
    fit, columns = fit_given(be, sample, given, y[-1]), (*sample.predictors[len(given) :], sample.y)
    each = zip(columns, (*x, *y), strict=True)
    found = [residual_features(be, sample, fit, values, classes=count) for values, count in each]
    for values, rest in zip(columns, found, strict=True) if be.warns else ():
        fixed = is_fixed(be, rest, ~sample.is_constant(be, values))
        sample.status.flag(be, Flag.FIXED_BY_GIVEN, fixed)
    sides = found[: len(x)], found[len(x) :]
    r, s = (be.xp.concat(side, axis=1) if len(side) > 1 else side[0] for side in sides)
    score, log_p = residual_test(be, fit, r, s, by_stratum=has_classes(given, sample.y.shape[-1]))
    flag_misfit(be, sample.status, fit, r, s, log_p, lambda: Neighbours.of(be, fit))
    for values in columns[: len(x)]:
        flag_near_copies(be, sample, fit, values, sample.y, log_p)
    if fit.grouping is None:
        flag_repeated_rows(be, sample)
    else:
        flag_few_groups(be, sample.status, fit.grouping.groups)
    return score, with_enough_rows(be, sample, log_p)


def fit_given(be: Backend, sample: Sample, classes: tuple[int, ...], y_classes: int) -> Regression:
    """The regression on the first predictors, one for each of `classes`. y chooses its cuts."""
    fit = regress if sample.groups is None else regress_in_groups
    signals = signals_of(be, sample, sample.y, y_classes)
    return fit(be, sample, Conditions.of(be, sample, classes), signals)


def residual_test(be: Backend, fit: Regression, r: Array, s: Array, *, by_stratum: bool) -> Arrays:
    """(G.3) for each column of `r` with the one of `s`: the score and log p, as (columns, 1).

    `r` and `s` are (columns, features, slots), as from `residual_features`.
    """
    if fit.grouping is not None:
        return _by_group(be, fit, r, s)
    xp, strata = be.xp, fit.strata
    r2, s2 = (xp.sum(a * a, axis=1, keepdims=True) for a in (r, s))
    freedom = xp.maximum(strata.inner(be, fit.m, be.to_real(strata.filled)), 1.0)
    in_r, in_s = (strata.inner(be, a, be.to_real(strata.filled)) for a in (r2, s2))
    seen, expected = be.dot(r2, s2 / fit.m), xp.sum(in_r * in_s / freedom, axis=1)[..., 0]
    widening = widening_factor(be, seen, expected)

    def test(sums: Array, S: Array, own: Array, share: Array) -> Arrays:
        # The largest row keeps its own term, so that one row alone proves nothing.
        return squares_test(be, widening, sums, S, own, share, xp.max(own, axis=-1, keepdims=True))

    tests = [test(*_pooled(be, fit, r, s))]
    if by_stratum:
        tests.append(test(*_by_stratum(be, fit, r, s, freedom)))
    scores, log_p = (xp.concat(each, axis=-1) for each in zip(*tests, strict=True))
    varies = seen > be.eps * be.sum(r2)[..., 0] * be.sum(s2)[..., 0] / r.shape[-1]
    score, log_p = xp.max(scores, axis=-1, keepdims=True), log_harmonic_mean(be, log_p)
    return xp.where(varies, score, 0.0), xp.where(varies, xp.minimum(log_p, 0.0), 0.0)


def _pooled(be: Backend, fit: Regression, r: Array, s: Array) -> Arrays:
    """The arguments of `squares_test`, as if all rows were one stratum."""
    xp, root = be.xp, be.xp.sqrt(fit.m)

    def part(r: Array, s: Array, cosines: Array, root: Array) -> Array:
        v = outer(be, outer(be, cosines, s), r)
        return xp.concat([inner(be, v, root), inner(be, v, v)], axis=-1)

    # Rows of high leverage keep little signal and most of the misfit, so v is weighted by m.
    cosines, size = fit.cosines * root, fit.cosines.shape[0] * r.shape[1] * s.shape[1]
    sums = summed(be, part, (r, s, cosines, root), (r.shape[0], size, size + 1))[:, None, ...]
    own = xp.sum(r * r, axis=1) * xp.sum(s * s, axis=1) * xp.sum(cosines * cosines, axis=0)
    return sums[..., :1], sums[..., 1:], own, 1.0


def _by_stratum(be: Backend, fit: Regression, r: Array, s: Array, freedom: Array) -> Arrays:
    """The same with a sum for each stratum, which finds effects that change sign with the class."""
    xp, strata, root = be.xp, fit.strata, be.xp.sqrt(fit.m)
    counts = be.to_real(freedom > 2.5)
    r, s = (a[:, : min(COSINES, a.shape[1]), :] for a in (r, s))
    scale = strata.times(be, counts / xp.sqrt(freedom), 1 / root)

    def part(own: Strata, r: Array, s: Array, scale: Array, root: Array) -> Array:
        v = outer(be, r, s * scale)
        return xp.concat([own.inner(be, v, root), own.inner(be, v, v)], axis=-1)

    size = r.shape[1] * s.shape[1]
    sums = strata.summed(be, part, (r, s, scale, root), (r.shape[0], size, size + 1))
    # The residuals of a small stratum constrain each other, so its sum varies less than S says.
    share = xp.sum(counts * (1 - 1 / freedom) ** 1.5) / xp.maximum(xp.sum(counts), 1.0)
    own = xp.sum(r * r, axis=1) * xp.sum(s * s, axis=1) * scale**2
    return sums[..., :1], sums[..., 1:], own, share


def _by_group(be: Backend, fit: Regression, r: Array, s: Array) -> Arrays:
    """The test with one v for each group."""
    assert fit.grouping is not None
    xp, (groups, retained) = be.xp, fit.grouping
    slots, sizes = xp.take(fit.strata.slots, groups.order[0, :]), groups.sizes(be)
    r, s = (xp.take(rest / fit.root, slots, axis=-1) for rest in (r, s))
    cosines = xp.take(fit.cosines, slots, axis=-1)[None, ...]
    products = product_sums(be, groups, outer(be, cosines, r), s)
    sums = FeatureSums.of(be, groups, r), FeatureSums.of(be, groups, s)
    mean_cosines = groups.sums(be, cosines) / xp.maximum(sizes, 1.0)
    return sums_test(be, sizes, products, *sums, retained, mean_cosines)
