"""The regression on `given`, for one sample. It is fitted once, and serves any column."""

import math
from functools import partial
from typing import Any, NamedTuple

from ..._backend import Array, Arrays, Backend
from ..base.groups import Groups
from ..base.sample import Sample
from ..base.scales import from_offset, magnitude
from .conditions import Conditions, has_products
from .cuts import stratify
from .features import features, inner, normal_scores, shares, whitening
from .grouped_test import Retained
from .polynomials import Polynomials
from .strata import Strata

# A column is ranked again only if no value holds more than this share of the rows: the fit would
# spread a larger tie by `given`, and so bring it back in. bench/conditional_study.py measures the
# size with both.
_MOST_TIED = 0.05


class Grouping(NamedTuple):
    """The groups of a fit's rows, and what it leaves of each."""

    groups: Groups
    retained: Retained


class Regression(NamedTuple):
    """A weighted least-squares fit, as orthonormal terms. Each array is (features, slots)."""

    strata: Strata
    local: Array  # Orthonormal within each stratum.
    overall: Polynomials | None  # Orthonormal over all rows, and orthogonal to those.
    m: Array  # 1 - leverage.
    cosines: Array  # 1, and a cosine along each numeric column.
    points: Array  # Coordinates in which near rows are alike in `given`.
    root: Array  # The root of each row's weight. Terms and residuals have this factor.
    grouping: Grouping | None = None

    def residuals(self, be: Backend, values: Array) -> Array:
        """The M of (G.1) times `values`, (columns, features, slots): what the fit leaves."""
        (strata, local, overall), values = self[:3], values * self.root
        of_local = strata.inner(be, values, local)
        if overall is not None:
            plain, shares = overall.combined(be, overall.products(be, values, of_local))
            values -= plain
            of_local = of_local - shares
            del plain
        values -= strata.times(be, of_local, local)
        return values

    def overall_terms(self, be: Backend, choice: Array) -> Array:
        """The combinations `choice`, (some, terms), of the overall terms, as (some, slots)."""
        assert self.overall is not None
        plain, shares = self.overall.combined(be, choice[None, ...])
        return (plain - self.strata.times(be, shares, self.local))[0, ...]


def regress(
    be: Backend,
    sample: Sample,
    given: Conditions,
    signals: Array,
    weights: Array | None = None,
    design_effect: Array | float = 1.0,
) -> Regression:
    """(G.1), with strata that follow the steps of `signals`.

    The strata and the polynomials are sized for n / `design_effect` independent rows.
    """
    xp, numbers = be.xp, given.numbers
    ranks = tuple(shares(be, sample, values)[0] for values in numbers)
    strata = stratify(be, sample, given, ranks, signals, design_effect)

    ones, points = be.to_real(strata.filled), strata.laid(be, 100 * be.to_real(given.labels))
    root = ones if weights is None else strata.laid(be, xp.sqrt(weights))
    if not numbers:
        local, overall, cosines = _orthonormal(be, root, strata), None, ones
    else:
        u = strata.laid(be, xp.concat(ranks) - 0.5) + 0.5
        del ranks
        scores = normal_scores(be, u)
        z = (_bounded(be, sample, values) for values in numbers)
        local = _local_terms(be, sample, strata, scores, strata.laid(be, xp.concat([*z])))
        local = _orthonormal(be, local * root, strata)
        cosines = xp.concat([ones, xp.cos(math.pi * u) / math.sqrt(len(numbers))])
        points = xp.concat([points, scores])
        del scores
        overall = Polynomials.of(be, sample, u, root, design_effect).beside(be, strata, local)
    leverage = xp.sum(local * local, axis=0, keepdims=True)
    if overall is not None:
        overall, more = _orthonormal_overall(be, overall, strata, local)
        leverage += more
    m = xp.maximum(1 - leverage, 1e-6 if be.has_float64 else 1e-3)
    return Regression(strata, local, overall, m, cosines, points, root)


def residual_features(
    be: Backend, sample: Sample, fit: Regression, values: Array, *, classes: int
) -> Array:
    """The r of (G.2) for the columns `values`, (columns, n), as (columns, features, slots)."""
    xp, strata, values = be.xp, fit.strata, be.orderable(values)
    if not classes:
        u, width = shares(be, sample, values)
        rest = standardized_residuals(be, fit, normal_scores(be, u))
        is_tied = xp.max(width, axis=-1, keepdims=True) > _MOST_TIED * (1 + 1e-6)
        values = sample.masked(be, xp.where(is_tied, u, rest), xp.inf)
    whole = strata.laid(be, features(be, sample, values, classes))
    rest = fit.residuals(be, whole)
    left, before = (xp.sum(be.sum(a * a), axis=1, keepdims=True) for a in (rest, whole))
    return xp.where(left > 1e3 * be.eps * before + be.eps, rest, 0.0)


def standardized_residuals(be: Backend, fit: Regression, scores: Array) -> Array:
    """The x' of (G.2), from normal scores as (columns, n)."""
    rest = fit.residuals(be, fit.strata.laid(be, scores)[:, None, :])[:, 0, :]
    return fit.strata.in_rows(be, on_lattice(be, rest / (be.xp.sqrt(fit.m) * fit.root)))


def on_lattice(be: Backend, values: Array) -> Array:
    """`values` near 1 in size, so rounded that those stay tied which differ by rounding alone."""
    steps = 2.0**20 if be.has_float64 else 2.0**14
    return be.xp.round(values * steps) / steps


def _bounded(be: Backend, sample: Sample, values: Array) -> Array:
    """One column, (1, n), scaled into [-1, 1]. An infinite value counts by its rank alone."""
    xp, known = be.xp, sample.masked(be, be.xp.isfinite(values), False)
    some = be.take(values, xp.argmax(be.to_index(known), axis=-1, keepdims=True))
    values = from_offset(be, xp.where(known, values, xp.where(xp.isfinite(some), some, 0)))
    return be.to_real(be.divide(values, magnitude(be, values)))


def _local_terms(be: Backend, sample: Sample, strata: Strata, scores: Array, z: Array) -> Array:
    """In each stratum: 1, the normal `scores` and their products, and `z`, as (terms, slots)."""
    xp, d = be.xp, z.shape[0]
    linear = xp.concat([scores, z])
    linear = linear - strata.means(be, linear)
    linear = linear / xp.sqrt(xp.maximum(strata.means(be, linear * linear), be.tiny))
    terms = [be.to_real(strata.filled), linear]
    if has_products(d, sample.y.shape[-1]):
        # The complete rows may be too few after all.
        first = linear[:d, :] * be.to_real(has_products(d, be.to_real(sample.count)))
        terms += [first[j : j + 1, :] * linear[j:d, :] for j in range(d)]
    return xp.concat(terms)


def _orthonormal(be: Backend, terms: Array, strata: Strata) -> Array:
    """`terms`, (terms, slots), made orthonormal in each stratum."""
    for least in _thresholds(be, strata.sizes):
        terms = strata.times(be, whitening(be, strata.inner(be, terms, terms), least), terms)
    return terms


def _orthonormal_overall(
    be: Backend, terms: Polynomials, strata: Strata, local: Array
) -> tuple[Polynomials, Array]:
    """The same over all rows, for what `local` leaves of the polynomials; and their leverage."""
    matmul, arrays = be.numerics.matmul, (local, *terms.sources)

    def add_products(turn: Array | None, gram: Array, *tile: Any) -> tuple[Array, Arrays]:
        rest = terms.remainder(be, *tile)
        rest = rest if turn is None else matmul(turn, rest)
        return gram + inner(be, rest, rest), ()

    def leverage(_: None, *tile: Any) -> tuple[None, Arrays]:
        own = matmul(turn, terms.remainder(be, *tile))
        return None, (be.xp.sum(own * own, axis=0, keepdims=True),)

    turn, zeros = terms.turn, be.xp.zeros_like(terms.turn)
    for number, least in enumerate(_thresholds(be, be.xp.sum(strata.sizes))):
        step = partial(add_products, turn if number else None)
        gram = strata.scan(be, step, zeros, arrays, terms.size)[0]
        # At first `turn` only picks some terms, which it can do after the sum.
        gram = gram if number else matmul(matmul(turn, gram), turn)
        turn = matmul(whitening(be, gram[None, ...], least)[0, ...], turn)
    return terms._replace(turn=turn), strata.scan(be, leverage, None, arrays, terms.size)[1][0]


def _thresholds(be: Backend, rows: Array) -> tuple[Any, ...]:
    """For each pass, the `least` of `whitening`. In float32, a second mends the first."""
    return (1e-9 * rows,) if be.has_float64 else (1e-4 * rows, 0.25)
