"""The conditional dependence coefficient of Azadkia and Chatterjee."""

from dataclasses import replace
from typing import Any

from .._backend import Array, Backend, HashablePartial, host_backend
from .._core.neighbors import codec as core
from .._core.neighbors.search import MOST_INDICATORS, suits_tree
from .._inputs.columns import Column, Kind, missing_mask
from .._inputs.options import check_choice, check_integer
from .._inputs.pairs import Pair, read_conditional
from .._inputs.types import Dimensions, NanPolicy, NeighborTies, Seed
from .._inputs.warnings import PerformanceWarning, public, warn
from .._plans.engines import check_work
from .._run.evaluate import evaluate
from .._run.gradients import without_gradients
from .._run.plan import Plan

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
    `xi_conditional`. On JAX and on devices, two or more columns need all pairs of rows, so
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
    pair, n_given, n_x = read_conditional(x, y, given, dim, nominal, nan_policy, vectors=True)
    return codec_of_pair(pair, n_given, n_x, n_neighbors, tie_seed(pair.backend, ties, rng))


def tie_seed(be: Backend, ties: NeighborTies | None, rng: Any) -> Any:
    """`None` for the mean over equally near neighbours."""
    if ties is None:
        ties = "average" if rng is None else "random"
    is_random = check_choice("ties", ties, NeighborTies) == "random"
    return be.random.seed(rng) if is_random else None


def codec_of_pair(pair: Pair, n_given: int, n_x: int, n_neighbors: int, seed: Any) -> Array:
    """The predictors of `pair` are `given`, then `x`, then all responses but the last."""
    be, span, numbers = pair.backend, (n_given, n_given + n_x), pair.classes.count(False)
    if check_integer("n_neighbors", n_neighbors, least=1) >= pair.n:
        raise ValueError(f"`n_neighbors` must be below the {pair.n} rows; got {n_neighbors}.")
    is_line = len(pair.classes) == 1
    if not (is_line or be.on_host) and _needs_the_host(pair):
        return _on_host(pair, n_given, n_x, n_neighbors, seed)
    columns, levels = zip(*(_one_hot(be, column) for column in pair.predictors), strict=True)
    if not (is_line or (be.on_host and suits_tree(be, pair.n, numbers, levels))):
        way_out = "Give at most 256 classes" if be.on_host else "Call it outside `jit` and `vmap`"
        check_work(pair, pair.n**2, f"{way_out}, so that a k-d tree on the host can search, or")
    nominal = tuple(c.kind is Kind.UNORDERED for c in (*columns[span[1] :], pair.response))
    function = HashablePartial.of(
        core.codec, levels=levels, n_given=n_given, nominal=nominal, k=int(n_neighbors)
    )
    # The core takes one sample at a time, so each must fill a tile.
    plan = Plan(function, max(pair.n, be.loops.tile), seed=seed, tested=span)
    return evaluate(replace(pair, predictors=columns), plan)[0]


def _needs_the_host(pair: Pair) -> bool:
    """Whether a tree would save far more than the copy costs. With no limit on work, data stay."""
    be, limit = pair.backend, pair.backend.settings.max_pairs
    if limit is None or pair.n**2 <= min(limit, _WORTH_A_COPY):
        return False
    is_concrete = all(be.is_concrete(column.values) for column in (*pair.predictors, pair.response))
    return is_concrete and suits_tree(be, pair.n, pair.classes.count(False), ())


def _on_host(pair: Pair, n_given: int, n_x: int, n_neighbors: int, seed: Any) -> Array:
    be, host = pair.backend, host_backend()
    warn(
        f"The {pair.n:,} rows were copied to the host, where a k-d tree finds their neighbours in "
        "near-linear time. Pass NumPy data to spare the copy, or compare all pairs on the device "
        "under `xiarray.config(max_pairs=None)`.",
        PerformanceWarning,
    )
    pair = without_gradients(pair, smooth=False)
    *predictors, y = (c.reshaped(be.to_host) for c in (*pair.predictors, pair.response))
    copy = replace(pair, backend=host, predictors=tuple(predictors), response=y, dtype=host.real)
    seed = None if seed is None else int(be.random.integers(seed, 0, (1,))[0])
    return be.asarray(float(codec_of_pair(copy, n_given, n_x, n_neighbors, seed)), pair.dtype)


def _one_hot(be: Backend, column: Column) -> tuple[Column, int]:
    """The column with codes for its classes, and how many indicators they need."""
    if column.kind is Kind.NUMBER or column.labels is not None:
        return column, 0 if column.kind is Kind.NUMBER else len(column.labels or ())
    if column.values.dtype == be.xp.bool:
        return column, 2
    if not (be.on_host and be.is_concrete(column.values)):
        return column, MOST_INDICATORS + 1
    missing = missing_mask(be, column.values, column.missing)
    values = column.values if missing is None else be.xp.where(missing, 0, column.values)
    distinct, codes = be.xp.unique_inverse(values)
    return replace(column, values=codes, missing=missing), distinct.shape[0]
