"""The nearest-neighbour coefficient (N.2) of Azadkia and Chatterjee."""

from dataclasses import replace
from functools import partial
from typing import Any

from .._backend import Array, Backend, HashablePartial
from .._data.columns import Column, Kind, missing_mask
from .._data.flags import Flag
from .._data.options import Dimensions, NanPolicy, NeighborTies, Seed, check_choice, check_integer
from .._data.pairs import Pair, read_conditional
from .._data.warnings import PerformanceWarning, public, warn
from .._run.engines import check_work
from .._run.evaluate import ALONE, Plan, evaluate, without_gradients
from .._sums.neighbors import (
    MOST_INDICATORS,
    Axis,
    Draws,
    Space,
    drop,
    mean_drops,
    suits_tree,
    sum_over_rows,
)
from .._sums.response import ranks_of, sort_response
from .._sums.sample import Sample
from .._sums.scales import finite_values, from_offset, magnitude, power_of_two
from .losses import Loss, share_explained
from .repeated_rows import flag_repeated_rows
from .xi_chatterjee import JumpScale

# A CPU takes some seconds for so many pairs of rows, and a tree under a tenth of one.
_WORTH_A_COPY = 10**9


@public
def codec(
    x: Any,
    y: Any,
    *,
    given: Any = None,
    n_neighbors: int = 1,
    ties: NeighborTies | None = None,
    rng: Seed | None = None,
    nominal: bool | None = None,
    dim: Dimensions | None = None,
    nan_policy: NanPolicy = "propagate",
) -> Array:
    """Measure how far `y` is a function of `x`, beyond `given`, by nearest neighbours (CODEC).

    It needs no bandwidth, and takes O(n log n) time on the host, but is noisier than
    `xi_conditional`. On a device, two or more columns need all pairs of rows, so
    outside `jit` a long sample is copied to the host, with a warning.
    Distances are Euclidean, with classes coded one-hot, so put the columns on one scale first.

    Parameters
    ----------
    x : array_like | frame
        Shape (n,) or (n, p), or a data frame. Batch with `jax.vmap`.
    y : array_like | frame
        Shape (n,), or (n, q) for the extension of Ansari and Fuchs to several responses. Each
        response then also serves as a predictor of the later ones, so their order matters.
    given : array_like | frame
        The variables to condition on, in the same form as `x`.
    n_neighbors
        How many neighbours to average over. More give less noise and more bias.
    ties
        For equally near neighbours: `"average"` gives the exact mean over all choices, and
        `"random"` draws one. By default the first, unless `rng` is given.
    rng : int | generator | key
        For `ties="random"`.
    nominal
        Whether the values of `y` are classes with no order, as in `xi_plus`.
    dim : str
        For xarray input, the dimension of the observations.
    nan_policy
        As in `xi_plus`. A row is missing if any of its entries is.

    Examples
    --------
    >>> a, b = np.random.default_rng(0).uniform(size=(2, 5000))
    >>> y = (a + b) % 1
    >>> print(f"{abs(xa.codec(a, y)):.1f} {xa.codec(a, y, given=b):.1f}")
    0.0 1.0
    """
    pair = read_conditional(x, y, given, dim, nominal, nan_policy, vectors=True)
    return codec_of_pair(pair, n_neighbors, tie_seed(pair.backend, ties, rng))


def tie_seed(be: Backend, ties: NeighborTies | None, rng: Any) -> Any:
    """`None` for the mean over equally near neighbours."""
    if ties is None:
        ties = "average" if rng is None else "random"
    is_random = check_choice("ties", ties, NeighborTies) == "random"
    return be.random.seed(rng) if is_random else None


def codec_of_pair(pair: Pair, n_neighbors: int, seed: Any) -> Array:
    """For input that has been read. Each response but the last is also a predictor."""
    be, classes = pair.backend, pair.with_predictors(*pair.columns[:-1]).classes
    if check_integer("n_neighbors", n_neighbors, least=1) >= pair.n:
        raise ValueError(f"`n_neighbors` must be below the {pair.n} rows; got {n_neighbors}.")
    is_line, numbers = len(classes) == 1, classes.count(False)
    on_host = pair.worker.on_host
    if not (is_line or on_host) and _needs_the_host(pair, numbers):
        return _on_host(pair, n_neighbors, seed)
    columns, levels = zip(*(_one_hot(pair, column) for column in pair.columns[:-1]), strict=True)
    pair = pair.with_columns(*columns, pair.response)
    if not (is_line or (on_host and suits_tree(be, pair.n, numbers, levels))):
        is_read = on_host and pair.is_concrete
        way_out = "Give at most 256 classes" if is_read else "Call it outside `jit` and `vmap`"
        check_work(pair, pair.n**2, f"{way_out}, so that a k-d tree on the host can search, or")
    nominal = tuple(c.kind is Kind.UNORDERED for c in (*pair.other_responses, pair.response))
    formula = HashablePartial.of(_estimate, levels=levels, nominal=nominal, k=int(n_neighbors))
    return evaluate(pair, Plan(formula, ALONE, seed=seed))


def _needs_the_host(pair: Pair, numbers: int) -> bool:
    """Whether a tree would save far more than the copy costs. With no limit on work, data stay."""
    be, limit = pair.backend, pair.backend.settings.max_pairs
    if limit is None or pair.n**2 <= min(limit, _WORTH_A_COPY):
        return False
    return pair.is_concrete and suits_tree(be, pair.n, numbers, ())


def _on_host(pair: Pair, n_neighbors: int, seed: Any) -> Array:
    be = pair.backend
    warn(
        f"The {pair.n:,} rows were copied to the host, where a k-d tree finds their neighbours in "
        "near-linear time. Pass NumPy data to spare the copy, or compare all pairs on the device "
        "under `xiarray.config(max_pairs=None)`.",
        PerformanceWarning,
    )
    copy = without_gradients(pair, is_differentiable=False).to_host()
    seed = None if seed is None else int(be.random.integers(seed, 0, (1,))[0])
    return be.asarray(float(codec_of_pair(copy, n_neighbors, seed)), pair.dtype)


def _one_hot(pair: Pair, column: Column) -> tuple[Column, int]:
    """The column with codes for its classes, and how many indicators they need."""
    be = pair.backend
    if column.kind is Kind.NUMBER or column.labels is not None:
        return column, 0 if column.kind is Kind.NUMBER else len(column.labels or ())
    if column.values.dtype == be.xp.bool:
        return column, 2
    if not (pair.worker.on_host and be.is_concrete(column.values)):
        return column, MOST_INDICATORS + 1
    missing = missing_mask(be, column.values, column.missing)
    values = column.values if missing is None else be.xp.where(missing, 0, column.values)
    distinct, codes = be.xp.unique_inverse(values)
    return replace(column, values=codes, missing=missing), distinct.shape[0]


def _estimate(
    be: Backend,
    sample: Sample,
    *,
    levels: tuple[int, ...],
    nominal: tuple[bool, ...],
    k: int,
    seed: Any = None,
) -> Array:
    """Equation (N.2). With no `seed`, its mean over the choices among equally near neighbours.

    `levels` has an entry for each column but the last, and `nominal` one for each response.
    """
    sample.status.flag(be, Flag.FEW_NEIGHBOURS, sample.count <= k)
    flag_repeated_rows(be, sample)
    axes, n_given, n_known = [], len(sample.given), len(sample.given) + len(sample.predictors)
    for values, count in zip(sample.columns[:-1], levels, strict=True):
        axes.append(Axis(sample.by_coordinate(be, partial(_finite, be, count), values), count))
    given, x, earlier = axes[:n_given], axes[n_given:n_known], axes[n_known:]

    with_x = without_x = be.full((1, 1), 0.0)
    for number, y in enumerate((*sample.other_y, sample.y)):
        own = replace(sample, y=y, nominal=nominal[number])
        response = sort_response(be, own)
        R, by_chance = ranks_of(be, response), JumpScale.of(be, response).by_chance
        del response
        sample.status.flag(be, Flag.CONSTANT_Y, by_chance == 0)
        known = given + earlier[:number]
        without_x = without_x + _neighbor_loss(be, own, known, R, by_chance, k, seed, 2 * number)
        with_x = with_x + _neighbor_loss(be, own, known + x, R, by_chance, k, seed, 2 * number + 1)
    return share_explained(be, sample, Loss(with_x), Loss(without_x), 0.0)


def _finite(be: Backend, levels: int, sample: Sample, values: Array) -> Array:
    """One column, ready for distances."""
    values = finite_values(be, sample, values, Flag.INFINITE_POINT)
    return values if levels else from_offset(be, values)


def _neighbor_loss(
    be: Backend,
    sample: Sample,
    axes: list[Axis],
    R: Array,
    by_chance: Array,
    k: int,
    seed: Any,
    stream: int,
) -> Array:
    """The loss (N.1), as (1, 1): how far the rank `R` drops from a row to its `k` neighbours."""
    xp, n = be.xp, R.shape[-1]
    if not axes:
        return xp.ones_like(by_chance)
    # One common scale keeps squared distances in range, and changes no neighbour.
    sizes = [
        xp.ones_like(by_chance) if levels else xp.reshape(xp.max(xp.abs(values)), (1, 1))
        for values, levels in axes
    ]
    scale = power_of_two(be, magnitude(be, xp.concat(sizes, axis=-1)))
    axes = [
        a if a.levels else Axis(be.to_real(be.stop_gradient(a.values / scale)), 0) for a in axes
    ]
    space, k = Space(axes, be.to_real(1 / scale), sample.valid), min(k, n - 1)

    def drops(rows: Array, neighbors: Array) -> Array:
        each = drop(be, be.take(R, rows), be.take(R, neighbors), sample.nominal)
        return xp.sum(each, axis=0, keepdims=True)

    if seed is None:
        total = mean_drops(be, space, R, k, sample.nominal)
    else:
        total = sum_over_rows(be, space, Draws.of(be, seed, stream, k, n), drops)
    return (1 if sample.nominal else 2) * total / k / by_chance
