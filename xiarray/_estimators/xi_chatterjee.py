"""Chatterjee's coefficient (1.1): 1 - n sum |R_(i+1) - R_i| / (2 sum l_i (n - l_i))."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from .._backend import RANDOM_LIMIT, Array, Backend, HashablePartial, Tree
from .._data.columns import Kind
from .._data.flags import Flag
from .._data.options import Dimensions, NanPolicy, Seed, Ties, check_choice, check_flag
from .._data.pairs import Pair, read_pair
from .._data.roles import has_small_classes, warn_of_small_classes
from .._run.evaluate import Plan, evaluate
from .._run.labelled import takes_frames
from .._sums.form_predictors import chatterjee_predictors
from .._sums.ranks import PredictorOrder, Segments, lagged, order_predictor, run_flags
from .._sums.response import Response, kernel_of, ranks_of, sort_response
from .._sums.sample import Sample, Variables, repeat_samples
from .losses import Estimate
from .repeated_rows import flag_repeated_rows


@takes_frames
def xi_chatterjee(
    x: Any,
    y: Any,
    *,
    axis: int | None = 0,
    dim: Dimensions | None = None,
    categorical: bool | None = None,
    nominal: bool | None = None,
    ties: Ties = "average",
    rng: Seed | None = None,
    normalize: bool = False,
    nan_policy: NanPolicy = "propagate",
    keepdims: bool = False,
) -> Array:
    """Measure how far `y` is a function of `x` by Chatterjee's rank correlation, (1.1).

    It sorts the rows by `x` and sums how far the rank of `y` jumps from each to the next. It is
    the cheapest estimator and needs no bandwidth, but it is noisy, and can be negative.
    For a nominal `y` it counts the changes of class. The other options are those of `xi_plus`.

    Parameters
    ----------
    ties
        How to order tied `x`. `"average"` gives the exact mean over all orders, and for labels
        with no order also over the orders of the labels. `"random"` draws one order of the
        rows. `"stable"` keeps the row order, as SciPy does, which misleads on sorted data.
    rng : int | generator | key
        For `ties="random"`: a seed, a NumPy `Generator`, or a key or generator of the data's
        library.
    normalize
        Divide by the value at `x = y`, so that a perfect relation gives 1 in small samples too.

    Examples
    --------
    >>> x = np.linspace(0, 20, 200)
    >>> print(f"{xa.xi_chatterjee(x, np.sin(x)):.2f} {xa.xi_chatterjee(np.sin(x), x):.2f}")
    0.91 -0.03
    """
    pair = read_pair(
        x,
        y,
        axis=axis,
        categorical=categorical,
        nominal=nominal,
        nan_policy=nan_policy,
        keepdims=keepdims,
    )
    plan = chatterjee_plan(pair, ties=ties, rng=rng, normalize=normalize)
    if not normalize:
        _warn_if_small_classes(pair)
    return evaluate(pair, plan)


# The formula.


class JumpScale(NamedTuple):
    """What a sum of jumps is measured against."""

    by_chance: Array  # 2 sum l_i (n - l_i) / n; for a nominal y, n G.
    least: Array  # The sum of jumps if x = y.

    @classmethod
    def of(cls, be: Backend, response: Response) -> Self:
        """For each sample of the response."""
        n = response.n
        if response.nominal:
            classes = be.to_real(be.count(response.sizes(be) > 0))
            return cls(n * kernel_of(be, response).variance(), classes - 1)
        if not response.tied:
            return cls((n**2 - 1) / 3, n - 1)
        below = be.to_real(response.start)  # n - l_i
        return cls(2 * be.sum(below * (n - below)) / n, n - be.to_real(response.stop[:, :1]))

    def coefficient(self, be: Backend, jumps: Array, normalize: bool = False) -> Array:
        """Equation (1.1); with `normalize`, over its value at x = y."""
        by_chance, least = self
        if not normalize:
            return 1 - jumps / by_chance
        return be.xp.where(by_chance > least, (by_chance - jumps) / (by_chance - least), be.xp.nan)


def _estimate(
    be: Backend, sample: Sample, *noise: Array, ties: str, unordered: bool, normalize: bool
) -> Array:
    """Equation (1.1) for each sample. `noise` breaks ties at random."""
    by_x, response = sort_both(be, sample, ties, *noise)
    scale, R = JumpScale.of(be, response), ranks_of(be, response)
    del response
    R = be.take(R, by_x.order)
    jumps = sum_of_jumps(be, sample, R, by_x.begins, unordered)
    return reported(be, sample, scale, jumps, normalize)


def reported(be: Backend, sample: Sample, scale: JumpScale, jumps: Array, normalize: bool) -> Array:
    """The coefficient as the user asked for it. It is flagged where it cannot be normalised."""
    if normalize:
        sample.status.flag(be, Flag.NO_NORMALIZER, scale.by_chance <= scale.least)
    return scale.coefficient(be, jumps, normalize)


def sort_both(
    be: Backend, sample: Sample, ties: str, *noise: Array
) -> tuple[PredictorOrder, Response]:
    """Sort x and y side by side. If both have ties, look for copied rows."""
    by_x, response = be.loops.together(
        sample.y.shape[-1],
        lambda: order_predictor(be, sample, sample.x, ties, *noise),
        lambda: sort_response(be, sample),
    )
    if response.tied and (by_x.begins is not None or ties != "average"):
        flag_repeated_rows(be, sample)
    return by_x, response


def sum_of_jumps(
    be: Backend, sample: Sample, R: Array, begins: Array | None, unordered: bool
) -> Array:
    """sum |R_(i+1) - R_i| for `R` in the order of x; with `begins`, its mean over tie-breaks.

    If x is `unordered`, the mean also runs over the orders of its labels. For a nominal y, each
    change of class is a jump of 1, as in (U.2).
    """
    xp, nominal = be.xp, sample.nominal
    if unordered:
        return _jumps_among_labels(
            be, R, Segments.of(be, sample, run_flags(be, R, begins)), nominal
        )
    jumps = xp.abs(R[:, 1:] - R[:, :-1])
    jumps = xp.minimum(jumps, 1) if nominal else jumps
    plain = be.sum(jumps if sample.valid is None else xp.where(sample.valid[:, 1:], jumps, 0))
    if begins is None:
        return plain
    del jumps
    tied = ~xp.all(begins, axis=-1, keepdims=True)
    return be.loops.when(
        tied, lambda: _jumps_along_runs(be, R, Segments.of(be, sample, begins), nominal), plain
    )


# The mean of sum |R_(i+1) - R_i| over all ways to break ties in x, in closed form.


def _ends(runs: Segments) -> Array:
    """The first position of each run plus its last, as (samples, runs)."""
    return runs.edges[:, :-1] + runs.edges[:, 1:] - 1


def _pair_distances(
    be: Backend, R: Array, nominal: bool, runs: Segments, groups: Array, ends: Array, weight: Array
) -> Array:
    """The weighted sum over groups of rows of the jumps between all pairs in the group.

    `ends` (its group's first position plus its last) and `weight` are given for each run.
    """
    sorting = be.sorting
    if nominal:  # Each row differs from the rows of its group that come before its class.
        begins = sorting.changes(groups)
        own = sorting.run_bounds(begins | sorting.changes(sorting.sort_within(groups, R)))[0]
        earlier = be.to_real(own - sorting.run_bounds(begins)[0])
        return be.dot(earlier, be.take(weight, runs.number))[:, None]
    # Sorted in its group, a value is added for each row before it, and subtracted for each after.
    multiple = be.to_real(2 * be.arange(runs.number.shape[-1]) - be.take(ends, runs.number))
    multiple *= be.take(weight, runs.number)
    ascending = be.to_real(sorting.sort_within(groups, R))
    if not be.has_float64:  # A shift changes no distance, and keeps the terms small.
        ascending = ascending - be.xp.mean(ascending, axis=-1, keepdims=True)
    return be.dot(multiple, ascending)[:, None]


def _jumps_along_runs(be: Backend, R: Array, runs: Segments, nominal: bool) -> Array:
    """Equation (T.1), in which each run is adjacent to the next.

    The pairs across two runs are those of their union, less those within each.
    """
    xp, inverse, ends = be.xp, runs.inverse_sizes(be), _ends(runs)
    m = runs.edges[:, 1:] - runs.edges[:, :-1]

    def after(values: Array) -> Array:
        return xp.concat([values[:, 1:], xp.zeros_like(values[:, :1])], axis=-1)

    def within() -> Array:
        weight = inverse * (2 - lagged(be, inverse) - after(inverse))
        return _pair_distances(be, R, nominal, runs, runs.number, ends, weight)

    def unions(parity: int) -> Array:
        leads = (be.arange(m.shape[-1]) + parity) % 2 == 0
        both = xp.where(leads, after(m), -lagged(be, m)) + ends
        weight = xp.where(leads, after(inverse), lagged(be, inverse)) * inverse
        return _pair_distances(be, R, nominal, runs, (runs.number + parity) >> 1, both, weight)

    own, even, odd = be.loops.together(R.shape[-1], within, lambda: unions(0), lambda: unions(1))
    return own + even + odd


def _jumps_among_labels(be: Backend, R: Array, runs: Segments, nominal: bool) -> Array:
    """Equation (T.1), in which any two runs are adjacent with chance 2 / (the number of runs)."""
    inverse = runs.inverse_sizes(be)
    chance = 2 / be.to_real(be.count(inverse > 0))
    weight = inverse * (2 - chance * inverse)
    within = _pair_distances(be, R, nominal, runs, runs.number, _ends(runs), weight)
    order = be.sorting.argsort(R)
    ascending, shares = be.take(R, order), be.take(inverse, be.take(runs.number, order))
    if nominal:
        start = be.sorting.run_bounds(be.sorting.changes(ascending))[0]
        return within + chance * be.sum(shares * be.take(be.cumsum(shares, initial=True), start))
    # A gap between consecutive ranks is crossed by every pair with one row on each side.
    share_below = be.cumsum(shares)
    crossings = share_below[:, :-1] * (share_below[:, -1:] - share_below[:, :-1])
    return within + chance * be.sum(be.to_real(ascending[:, 1:] - ascending[:, :-1]) * crossings)


# A standard error for Chatterjee's coefficient, for which the bootstrap fails.


# With so many, the standard error is itself uncertain by 3%, as 1 / sqrt(2 * 512) says.
_SUBSAMPLES = 512


def _with_error(be: Backend, sample: Sample, *, unordered: bool, rows: int, seed: Any) -> Estimate:
    """Equations (1.1) and (I.3). One shuffle is cut into m subsamples of m = sqrt(n) rows."""
    xp, (samples, n) = be.xp, sample.y.shape
    options: dict[str, Any] = {"ties": "average", "unordered": unordered, "normalize": False}
    xi = _estimate(be, sample, **options)
    side = max(2, math.isqrt(n))
    m = xp.maximum(be.count(be.arange(side + 1)[:, 1:] ** 2 <= sample.count), 2)
    grid = be.arange(side * side)
    positions = xp.minimum(grid // side * m + grid % side, n - 1)
    sizes = repeat_samples(be, m, side)

    def add_shuffle(stream: Any) -> Array:
        keys = sample.masked(be, be.random.integers(seed, stream, (1, rows))[:, :n], RANDOM_LIMIT)
        chosen = be.take(be.sorting.argsort(keys), positions)
        x, y = (xp.reshape(be.take(c, chosen), (-1, side)) for c in (sample.x, sample.y))
        # A subsample that has no coefficient gives NaN, and is left out.
        part = sample.resampled(be, Variables((x,), y), sizes)
        differences = xp.reshape(_estimate(be, part, **options), (samples, side)) - xi
        used = xp.isfinite(differences) & (be.arange(side) < m)
        differences = xp.where(used, differences, 0.0)
        return xp.concat(
            [be.sum(term) for term in (be.to_real(used), differences, differences**2)], axis=-1
        )

    shuffles = math.ceil(_SUBSAMPLES / math.isqrt(rows))
    sums = be.loops.reduce(shuffles, add_shuffle, xp.add, be.full((samples, 3), 0.0))
    used, total, squares = sums[:, :1], sums[:, 1:2], sums[:, 2:]
    defined = (used > 1) & (sample.count >= 4)
    variance = xp.maximum(squares - total**2 / used, 0.0) / (used - 1)
    # Short subsamples vary less than 1 / m would suggest.
    scale = be.to_real(m) + xp.sqrt(be.to_real(m)) / 2
    count = be.to_real(sample.count)
    found = Estimate.of_rows(be, xi, variance * scale / count, xp.ones_like(count), count)
    sample.status.flag(be, Flag.NO_SUBSAMPLES, ~defined)
    return found._replace(error=xp.where(defined, found.error, xp.nan))


# The plans.

# The stream of a seed that breaks ties. Resampling counts its streams from 0.
_TIE_STREAM = 2**31 - 1


def chatterjee_plan(pair: Pair, **options: Any) -> Plan:
    return plan_on_ranks(pair, _estimate, 2 * pair.n, **chatterjee_options(**options))


def chatterjee_interval_plan(pair: Pair, *, rng: Any) -> Plan:
    if pair.n < 4:
        raise ValueError(f"Subsampling needs `x` and `y` of at least 4 rows; got {pair.n}.")
    _warn_if_small_classes(pair)
    unordered = has_no_order(pair.predictors[0].kind, "average")
    formula = HashablePartial.of(_with_error, unordered=unordered, rows=pair.n)
    return Plan(formula, 2 * pair.n, seed=pair.backend.random.seed(rng))


def _warn_if_small_classes(pair: Pair) -> None:
    """For a value that is read as the size of the dependence. A test is not misled."""
    if has_small_classes(pair.backend, pair.predictors[0]):
        warn_of_small_classes(pair.predictors[0].title or "`x`")


def chatterjee_options(
    *, ties: Any = "average", rng: Any = None, normalize: Any = False, **others: Any
) -> dict[str, Any]:
    """The options, with their defaults."""
    if check_choice("ties", ties, Ties) == "random" and rng is None:
        raise ValueError("`ties='random'` needs `rng`: pass a seed, or use `ties='average'`.")
    return {"ties": ties, "rng": rng, "normalize": check_flag("normalize", normalize), **others}


def plan_on_ranks(
    pair: Pair, function: Callable[..., Tree], cost: int, *, ties: str, rng: Any, normalize: bool
) -> Plan:
    unordered, random = has_no_order(pair.predictors[0].kind, ties), pair.backend.random
    formula = HashablePartial.of(function, ties=ties, unordered=unordered, normalize=normalize)
    prepare = (
        None
        if normalize
        else HashablePartial.of(chatterjee_predictors, ties=ties, unordered=unordered)
    )
    if ties != "random":
        return Plan(formula, cost, prepare=prepare)
    noise = random.integers(random.seed(rng), _TIE_STREAM, (*pair.batch, pair.n))
    return Plan(formula, cost, (noise,), prepare=prepare)


def has_no_order(kind: Kind, ties: str) -> bool:
    """Whether the mean over tie-breaks also runs over the orders of the labels."""
    return ties == "average" and kind is Kind.UNORDERED
