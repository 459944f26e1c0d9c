"""The regression on `given`, for one sample. It is fitted once, and serves any column."""

import functools
import math
from functools import partial
from typing import Any, NamedTuple, Self

from .._backend import Array, Arrays, Backend
from .._sums.features import features, inner, normal_scores, shares, whitening
from .._sums.ranks import Segments, argsort_again
from .._sums.sample import Sample
from .._sums.scales import from_offset, magnitude
from .grouped_test import Retained, group_weights
from .strata import Conditions, Strata, has_products, stratify

# The regression's terms over all rows: Chebyshev's polynomials in each numeric column's mid-ranks.
#
# A table of them would take a kilobyte for each row. Where that exceeds the budget, they are made
# again for each tile, and only small matrices are kept.


# More polynomials follow a faster confounder, but with no limit the time would grow as n^(5/3).
_MOST_POLYNOMIALS = 128


class Polynomials(NamedTuple):
    """The terms P, each times the `root` of a row's weight.

    With the strata's own terms L, the rows of `turn` (P - `shares` L) are orthonormal.
    """

    u: Array  # The mid-ranks, as (columns, slots).
    root: Array
    turn: Array
    table: Array | None = None  # P itself, if the budget allows.
    shares: Array = None  # (strata, terms of L, terms of P)

    @classmethod
    def of(
        cls, be: Backend, sample: Sample, u: Array, root: Array, design_effect: Array | float
    ) -> Self:
        """Their degree suits n / `design_effect` rows. So far `turn` only picks those wanted."""
        (d, slots), scale = u.shape, 2 / math.sqrt(u.shape[0]) * (1 - 1e-6)
        most = math.ceil(scale * sample.y.shape[-1] ** (1 / 3))
        terms = be.arange(d * min(most, max(2, _MOST_POLYNOMIALS // d)))
        degree = scale * (be.to_real(sample.count) / design_effect) ** (1 / 3)
        made = cls(u, root, be.to_real((terms == terms.T) & (be.to_real(terms // d) < degree)))
        if 8 * made.size * slots > be.settings.memory // 4:
            return made
        length = made.tile_length(be)
        (table,) = be.loops.map_tiles(lambda *own: (made.values(be, *own),), (u, root), length)
        return made._replace(table=table)

    @property
    def size(self) -> int:
        """How many terms there are."""
        return int(self.turn.shape[-1])

    @property
    def sources(self) -> Arrays:
        """The arrays whose tiles `values` takes."""
        return (self.u, self.root) if self.table is None else (self.table,)

    def values(self, be: Backend, *tiles: Array) -> Array:
        """P in a tile of the `sources`, as (terms, slots)."""
        if self.table is not None:
            return tiles[0]
        u, root = tiles
        table = _chebyshev_table(be, 2 * u - 1, root, self.size // u.shape[0] + 1)
        return be.xp.reshape(table[1:, ...], (self.size, -1))

    def tile_length(self, be: Backend) -> int:
        """For products with P. A table that is kept needs no scratch, so its tiles are longer."""
        across = self.size if self.table is None else math.ceil(self.size / 4)
        return be.loops.tile_length(self.u.shape[-1], across)

    def beside(self, be: Backend, strata: Strata, local: Array) -> Self:
        """With the `shares` of the strata's orthonormal terms `local`."""

        def part(own: Strata, local: Array, *tiles: Array) -> Array:
            return own.inner(be, local, self.values(be, *tiles))[None, ...]

        shape = 1, local.shape[0], self.size
        return self._replace(shares=strata.summed(be, part, (local, *self.sources), shape)[0, ...])

    def products(self, be: Backend, values: Array, of_local: Array) -> Array:
        """The sums of `values`, (columns, features, slots), times each orthonormal term.

        `of_local` has those times the strata's terms, as (columns, strata, features, terms).
        """
        xp, shape = be.xp, (*values.shape[:-1], self.size)

        def part(values: Array, *tiles: Array) -> Array:
            return inner(be, values, self.values(be, *tiles))

        arrays, zeros = (values, *self.sources), be.full(shape, 0.0)
        total = be.loops.reduce_tiles(part, xp.add, zeros, arrays, self.tile_length(be))
        flat = xp.reshape(xp.moveaxis(of_local, 1, 2), (*shape[:2], -1))
        total = total - be.numerics.matmul(flat, xp.reshape(self.shares, (-1, self.size)))
        return inner(be, total, self.turn)

    def combined(self, be: Backend, factors: Array) -> Arrays:
        """The orthonormal terms times `factors`, (columns, features, terms), in two parts.

        The first is that of P. The second, shaped like `of_local`, is what L must take from it.
        """
        xp, (columns, features, _) = be.xp, factors.shape
        factors = be.numerics.matmul(factors, self.turn)

        def tile(*tiles: Array) -> Arrays:
            return (be.numerics.matmul(factors, self.values(be, *tiles)),)

        (plain,) = be.loops.map_tiles(tile, self.sources, self.tile_length(be))
        of_local = inner(be, factors, xp.reshape(self.shares, (-1, self.size)))
        return plain, xp.moveaxis(
            xp.reshape(of_local, (columns, features, *self.shares.shape[:2])), 2, 1
        )

    def remainder(self, be: Backend, strata: Strata, local: Array, *tiles: Array) -> Array:
        """P - `shares` L in a tile, whose strips `strata` describes."""
        shares = be.xp.matrix_transpose(be.xp.take(self.shares, strata.owner, axis=0))
        return self.values(be, *tiles) - strata.each_times(be, shares, local)


# The fit, and what it leaves of a column.


# A column is ranked again only if no value holds more than this share of the rows: the fit would
# spread a larger tie by `given`, and so bring it back in. bench/studies/conditional.py measures the
# size with both.
_MOST_TIED = 0.05


class Grouping(NamedTuple):
    """The groups of a fit's rows, and what it leaves of each."""

    groups: Segments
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
        rest = _standardized_residuals(be, fit, normal_scores(be, u))
        is_tied = xp.max(width, axis=-1, keepdims=True) > _MOST_TIED * (1 + 1e-6)
        values = sample.masked(be, xp.where(is_tied, u, rest), xp.inf)
    whole = strata.laid(be, features(be, sample, values, classes))
    rest = fit.residuals(be, whole)
    left, before = (xp.sum(be.sum(a * a), axis=1, keepdims=True) for a in (rest, whole))
    return xp.where(left > 1e3 * be.eps * before + be.eps, rest, 0.0)


def _standardized_residuals(be: Backend, fit: Regression, scores: Array) -> Array:
    """The x' of (G.2), from normal scores as (columns, n)."""
    rest = fit.residuals(be, fit.strata.laid(be, scores)[:, None, :])[:, 0, :]
    return fit.strata.in_rows(be, _rounded_alike(be, rest / (be.xp.sqrt(fit.m) * fit.root)))


def _rounded_alike(be: Backend, values: Array) -> Array:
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

    def products(turn: Array | None, *tile: Any) -> Array:
        rest = terms.remainder(be, *tile)
        rest = rest if turn is None else matmul(turn, rest)
        return inner(be, rest, rest)

    def leverage(*tile: Any) -> Arrays:
        own = matmul(turn, terms.remainder(be, *tile))
        return (be.xp.sum(own * own, axis=0, keepdims=True),)

    turn, zeros = terms.turn, be.xp.zeros_like(terms.turn)
    for number, least in enumerate(_thresholds(be, be.xp.sum(strata.sizes))):
        part = partial(products, turn if number else None)
        gram = strata.reduce(be, part, be.xp.add, zeros, arrays, terms.size)
        # At first `turn` only picks some terms, which it can do after the sum.
        gram = gram if number else matmul(matmul(turn, gram), turn)
        turn = matmul(whitening(be, gram[None, ...], least)[0, ...], turn)
    return terms._replace(turn=turn), strata.map(be, leverage, arrays, terms.size)[0]


def _thresholds(be: Backend, rows: Array) -> tuple[Any, ...]:
    """For each pass, the `least` of `whitening`. In float32, a second mends the first."""
    return (1e-9 * rows,) if be.has_float64 else (1e-4 * rows, 0.25)


# The same for rows in groups.


# The design effect's excess over 1 is multiplied by this. Otherwise a fit on two dozen groups would
# use most of their degrees of freedom, and leave the test no power. It was set on the designs
# `CONDITIONAL` of bench/studies/group_designs.py.
_CAUTION = 4


def regress_in_groups(be: Backend, sample: Sample, given: Conditions, signals: Array) -> Regression:
    """`regress`, with the weights of (H.1), and no finer than the groups allow."""
    groups = Segments.of_labels(be, sample, sample.groups)
    weights = groups.at_rows(be, group_weights(be, groups.sizes))
    effects = (_design_effect(be, sample, groups, values) for values in given.numbers)
    largest = functools.reduce(be.xp.maximum, effects, be.full((1, 1), 1.0))
    design_effect = 1 + _CAUTION * (largest - 1)
    fit = regress(be, sample, given, signals, weights / sample.mean(be, weights), design_effect)
    return fit._replace(grouping=Grouping(groups, _retained(be, sample, groups, fit)))


def _design_effect(be: Backend, sample: Sample, groups: Segments, values: Array) -> Array:
    """How many rows are worth one, for a fine fit on `values`: from 1 up to a group's size.

    The fastest cosine agrees within a group only if the column is nearly constant there.
    """
    cosine = sample.masked(be, features(be, sample, be.take(values, groups.order), 0)[:, -1, :])
    return be.sum(groups.sums(be, cosine) ** 2) / be.xp.maximum(be.sum(cosine**2), be.eps)


def _retained(be: Backend, sample: Sample, groups: Segments, fit: Regression) -> Retained:
    """1 - leverage, for the mean of each group and for the rest of it."""
    xp, sorting, strata, sizes = be.xp, be.sorting, fit.strata, groups.sizes
    # Within its group, each row joins the others of its stratum.
    slots = sample.masked(be, be.take(strata.slots[None, :], groups.order), fit.m.shape[-1] - 1)
    order = sorting.argsort(slots)
    slots = be.take(slots, argsort_again(be, order, groups.number))[0, :]
    begins = sorting.changes(groups.number) | sorting.changes(strata.of_slots(be, slots)[None, :])
    shared = Segments.of(be, sample, begins)

    def squared_sums(parts: Segments, terms: Array) -> Array:
        in_order = xp.take(terms * fit.root, slots, axis=-1)[None, ...]
        return xp.sum(parts.sums(be, in_order) ** 2, axis=1)

    local = squared_sums(shared, fit.local) / xp.maximum(shared.sizes, 1.0)
    fitted = groups.sums(be, be.take(local, shared.number))

    def add_terms(total: Array, choice: Array) -> tuple[Array, Arrays]:
        return total + squared_sums(groups, fit.overall_terms(be, choice.T)), ()

    if fit.overall is not None:
        terms = be.arange(fit.overall.size)
        # Each turn is a pass over all the polynomials, so it takes as many as the budget allows.
        at_once = max(2, be.settings.memory // (64 * fit.m.shape[-1]))
        fitted = be.loops.scan_tiles(add_terms, fitted, (be.to_real(terms == terms.T),), at_once)[0]
    of_mean = fitted / xp.maximum(groups.sums(be, xp.take(fit.root**2, slots, axis=-1)), be.tiny)
    of_rows = groups.sums(be, xp.take(1 - fit.m, slots, axis=-1))
    leverages = (of_rows - of_mean) / xp.maximum(sizes - 1, 1.0), of_mean
    return Retained(*(be.clip(1 - each, 0.0, 1.0)[:, None, :] for each in leverages))


def _chebyshev_table(be: Backend, positions: Array, factor: Array, count: int) -> Array:
    """`factor` times T_0 ... T_(count - 1) at `positions`, along a new first axis."""
    xp, doubled = be.xp, 2 * positions
    table = xp.stack(xp.broadcast_arrays(factor, factor * positions))
    # T_(m+j) = 2 T_m T_j - T_(m-j) doubles the degree m at each step.
    while (m := table.shape[0] - 1) < count - 1:
        more = min(m, count - 1 - m)
        higher = doubled * table[1 : more + 1, ...] - xp.flip(table[m - more : m, ...], axis=0)
        table, doubled = xp.concat([table, higher]), doubled * doubled - 2
    return table
