"""The conditional dependence coefficient of Azadkia and Chatterjee."""

from __future__ import annotations

from typing import Any

from .._backend import Array, Bound
from .._core.neighbors import codec as core
from .._core.neighbors.search import needs_all_pairs
from .._inputs.columns import Column, Kind
from .._inputs.frames import check_alignment
from .._inputs.notices import public
from .._inputs.options import check_integer
from .._inputs.pairs import assemble, read_variables
from .._run.evaluate import evaluate
from .._run.paths import check_work
from .._run.recipe import Recipe


@public
def codec(
    x: Any,
    y: Any,
    *,
    given: Any = None,
    n_neighbors: int = 1,
    rng: Any = None,
    nan_policy: str = "propagate",
) -> Array:
    """Measure how far `y` is a function of `x`, beyond `given`, by nearest neighbours (CODEC).

    It needs no bandwidth, and takes O(n log n) time on the host, but is noisier than
    `xi_conditional`. On JAX and on devices, two or more columns need all pairs of rows.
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
    rng : int | generator | key
        Chooses evenly among tied neighbours.
    nan_policy
        As in `xi_plus`. A row is missing if any of its entries is.

    Examples
    --------
    >>> a, b = np.random.default_rng(0).uniform(size=(2, 5000))
    >>> y = (a + b) % 1
    >>> print(f"{abs(xa.codec(a, y)):.1f} {xa.codec(a, y, given=b):.1f}")
    0.0 1.0
    """
    check_alignment({"x": x, "y": y, "given": given})
    known = [] if given is None else read_variables(given, "given")
    tested, responses = read_variables(x, "x"), read_variables(y, "y")
    return codec_of_columns(known, tested, responses, n_neighbors, rng, nan_policy)


def codec_of_columns(
    given: list[Column],
    x: list[Column],
    y: list[Column],
    n_neighbors: int,
    rng: Any,
    nan_policy: str,
) -> Array:
    pair = assemble({"given": given, "x": x, "y": y}, nan_policy=nan_policy)
    levels = tuple(map(_one_hot_levels, pair.predictors))
    if check_integer("n_neighbors", n_neighbors, least=1) >= pair.n:
        raise ValueError(f"`n_neighbors` must be below the {pair.n} rows; got {n_neighbors}.")
    if needs_all_pairs(pair.backend, levels):
        check_work(pair, pair.n**2, "Pass NumPy data with at most 256 classes, for a tree, or")
    function = Bound.of(
        core.codec, levels=levels, n_given=len(given), n_x=len(x), k=int(n_neighbors)
    )
    span = len(given), len(given) + len(x)
    # The core takes one sample at a time, so each must fill a tile.
    cost = max(pair.n, pair.backend.loops.tile)
    return evaluate(pair, Recipe(function, cost, seed=pair.backend.random.seed(rng), tested=span))[
        0
    ]


def _one_hot_levels(column: Column) -> int:
    """How many indicators code a column: none for numbers, two for booleans."""
    if column.kind is Kind.NUMBER:
        return 0
    return 2 if column.labels is None else len(column.labels)
