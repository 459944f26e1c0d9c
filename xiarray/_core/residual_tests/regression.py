"""The regression on `given`, for one sample. It is fitted once, and serves any column."""

import math
from typing import NamedTuple

from ..._backend import Array, Backend
from ..base.groups import Groups
from ..base.ranks import joint_classes
from ..base.sample import Sample
from ..base.scales import from_offset, magnitude
from .features import features, inner, normal_scores, shares
from .grouped_test import Retained
from .strata import Strata

# More polynomials follow a faster confounder, but with no limit the time would grow as n^(5/3).
_MOST_POLYNOMIALS = 128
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
    overall: Array | None  # Orthonormal over all rows, and orthogonal to those.
    m: Array  # 1 - leverage.
    cosines: Array  # 1, and a cosine along each numeric column.
    points: Array  # Coordinates in which near rows are alike in `given`.
    root: Array  # The root of each row's weight. Terms and residuals have this factor.
    grouping: Grouping | None = None

    def residuals(self, be: Backend, values: Array) -> Array:
        """What the fit leaves of `values`, (..., features, slots): the M of (G.1) times them."""
        (strata, local, overall), values = self[:3], values * self.root
        values = values - strata.times(be, strata.inner(be, values, local), local)
        if overall is None:
            return values
        return values - be.numerics.matmul(inner(be, values, overall), overall)


def term_count(dimensions: int) -> int:
    """How many terms each stratum has, with so many numeric columns."""
    return (dimensions + 1) * (dimensions + 2) // 2 + dimensions


def regress(
    be: Backend,
    sample: Sample,
    classes: tuple[int, ...],
    weights: Array | None = None,
    design_effect: Array | float = 1.0,
) -> Regression:
    """(G.1) on the first predictors. `classes` bounds those of each, and is 0 for numbers.

    The strata and the polynomials are sized for n / `design_effect` independent rows.
    """
    xp, n = be.xp, sample.y.shape[-1]
    given = list(zip(sample.predictors, classes, strict=False))
    numbers = [values for values, count in given if not count]
    labels = joint_classes(be, (be.full((1, n), 0, be.index), *(v for v, c in given if c)))
    labels, u = sample.masked(be, labels, n + 1), [shares(be, sample, z)[0] for z in numbers]
    strata = Strata.of(
        be, sample, labels, tuple(u), math.prod(filter(None, classes)), design_effect
    )

    ones, points = be.to_real(strata.filled), strata.laid(be, 100 * be.to_real(labels))
    root = ones if weights is None else strata.laid(be, xp.sqrt(weights))
    if not numbers:
        fit = Regression(strata, _orthonormal(be, root, strata), None, ones, ones, points, root)
    else:
        z = strata.laid(be, xp.concat([_bounded(be, sample, values) for values in numbers]))
        laid_u = strata.laid(be, xp.concat(u) - 0.5) + 0.5
        scores = normal_scores(be, laid_u)
        local = _orthonormal(be, _local_terms(be, strata, scores, z) * root, strata)
        cosines = xp.concat([ones, xp.cos(math.pi * laid_u) / math.sqrt(len(u))])
        fit = Regression(strata, local, None, ones, cosines, xp.concat([points, scores]), root)
        polynomials = fit.residuals(be, _polynomials(be, sample, laid_u, design_effect))
        fit = fit._replace(overall=_orthonormal(be, polynomials, strata, within=False))
    leverage = sum(xp.sum(b * b, axis=0, keepdims=True) for b in fit[1:3] if b is not None)
    return fit._replace(m=xp.maximum(1 - leverage, 1e-6 if be.has_float64 else 1e-3))


def residual_features(
    be: Backend, sample: Sample, fit: Regression, values: Array, *, classes: int
) -> Array:
    """The r of (G.2) for the columns `values`, (columns, n), as (columns, features, slots)."""
    xp, strata, values = be.xp, fit.strata, be.orderable(values)
    if not classes:
        u, width = shares(be, sample, values)
        rest = fit.residuals(be, strata.laid(be, normal_scores(be, u))[:, None, :])[:, 0, :]
        # On this lattice, rows that differ by rounding alone stay tied.
        steps = 2.0**20 if be.has_float64 else 2.0**14
        rest = xp.round(rest / (xp.sqrt(fit.m) * fit.root) * steps)
        is_tied = xp.max(width, axis=-1, keepdims=True) > _MOST_TIED * (1 + 1e-6)
        values = sample.masked(be, xp.where(is_tied, u, strata.in_rows(be, rest)), xp.inf)
    whole = strata.laid(be, features(be, sample, values, classes))
    rest = fit.residuals(be, whole)
    left, before = (xp.sum(be.sum(a * a), axis=1, keepdims=True) for a in (rest, whole))
    return xp.where(left > 1e3 * be.eps * before + be.eps, rest, 0.0)


def _bounded(be: Backend, sample: Sample, values: Array) -> Array:
    """One column, (1, n), scaled into [-1, 1]. An infinite value counts by its rank alone."""
    xp, known = be.xp, sample.masked(be, be.xp.isfinite(values), False)
    some = be.take(values, xp.argmax(be.to_index(known), axis=-1, keepdims=True))
    values = from_offset(be, xp.where(known, values, xp.where(xp.isfinite(some), some, 0)))
    return be.to_real(values / magnitude(be, values))


def _local_terms(be: Backend, strata: Strata, scores: Array, z: Array) -> Array:
    """In each stratum: 1, the normal `scores` and their products, and `z`, as (terms, slots)."""
    xp, d = be.xp, z.shape[0]
    linear = xp.concat([scores, z])
    linear = linear - strata.means(be, linear)
    linear = linear / xp.sqrt(xp.maximum(strata.means(be, linear * linear), be.tiny))
    squares = (linear[j : j + 1, :] * linear[j:d, :] for j in range(d))
    return xp.concat([be.to_real(strata.filled), linear, *squares])


def _polynomials(be: Backend, sample: Sample, u: Array, design_effect: Array | float) -> Array:
    """Chebyshev's polynomials in each row of the mid-ranks `u`, as (terms, slots)."""
    xp, (d, slots), scale = be.xp, u.shape, 2 / math.sqrt(u.shape[0]) * (1 - 1e-6)
    most = min(math.ceil(scale * sample.y.shape[-1] ** (1 / 3)), max(2, _MOST_POLYNOMIALS // d))
    lower = be.arange(most, be.real).T
    wanted = lower < scale * (be.to_real(sample.count) / design_effect) ** (1 / 3)
    terms = xp.cos((lower + 1) * xp.acos(2 * u - 1)[:, None, :]) * be.to_real(wanted)
    return xp.reshape(terms, (-1, slots))


def _orthonormal(be: Backend, terms: Array, strata: Strata, within: bool = True) -> Array:
    """`terms`, (terms, slots), made orthonormal in each stratum, or else over all rows.

    What the other terms nearly span becomes 0.
    """
    xp, rows = be.xp, strata.sizes if within else be.xp.sum(strata.sizes)
    # In float32, a second pass mends the rounding of the first.
    for least in (1e-9 * rows,) if be.has_float64 else (1e-4 * rows, 0.25):
        gram = strata.inner(be, terms, terms) if within else inner(be, terms, terms)[None, ...]
        values, vectors = be.numerics.eigensystem(gram)
        lengths = xp.sqrt(xp.where(values[..., None] > least, values[..., None], xp.inf))
        turn = xp.matrix_transpose(vectors) / lengths
        terms = strata.times(be, turn, terms) if within else be.numerics.matmul(turn[0, ...], terms)
    return terms
