"""Inner loops in the forms that XLA fuses. Some suit a CPU alone."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy import special

from ..portable.numerics import Numerics
from ..portable.part import Array, Arrays


class JaxNumerics(Numerics):
    def matmul(self, first: Array, second: Array) -> Array:
        return jnp.matmul(first, second, precision=lax.Precision.HIGHEST)

    def add_rows(self, table: Array, index: Array, columns: Iterable[Array]) -> Array:
        add = jax.vmap(lambda rows, at, new: rows.at[at].add(new, mode="promise_in_bounds"))
        return add(table, index, jnp.stack(list(columns), axis=-1))

    def eigenvalues(self, symmetric: Array) -> Array:
        return _solved(jnp.linalg.eigvalsh, symmetric)

    def eigensystem(self, symmetric: Array) -> Arrays:
        return tuple(_solved(jnp.linalg.eigh, symmetric))

    def log_ndtr(self, values: Array) -> Array:
        return special.log_ndtr(values, series_order=6)

    def ndtri(self, probabilities: Array) -> Array:
        return special.ndtri(probabilities)

    def _running_tile(
        self, sources: Array, a: Array, b: Array, targets: Array, start: Array, squares: bool
    ) -> Arrays:
        return lax.platform_dependent(
            *(sources, a, b, targets, start),
            cpu=partial(_tile_in_lanes, squares=squares),
            default=partial(super()._running_tile, squares=squares),
        )

    def chebyshev_sums(self, positions: Array, weights: Array, count: int) -> Array:
        # A loop, since XLA would redo an unrolled recurrence for every degree.
        def step(terms: Arrays, _: None) -> tuple[Arrays, Array]:
            even, odd = terms
            following = 2 * positions * odd - even
            sums = jnp.stack([even.sum(-1), odd.sum(-1)])
            return (following, 2 * positions * following - odd), sums

        sums = lax.scan(step, (weights, weights * positions), length=count // 2)[1]
        return sums.reshape(count, -1).T


def _tile_in_lanes(
    sources: Array, a: Array, b: Array, targets: Array, start: Array, squares: bool
) -> Arrays:
    """`_running_tile` as one fused loop over lanes of consecutive rows, side by side."""
    samples, length = sources.shape
    lanes = 8 if length <= 4096 else 64

    def deal(array: Array, fill: float) -> Array:
        padded = jnp.pad(array, [(0, 0), (0, -length % lanes)], constant_values=fill)
        return padded.reshape(samples, lanes, -1, 1).transpose(2, 0, 1, 3)

    def step(state: Arrays, row: Arrays) -> tuple[Arrays, None]:
        running, by_a, square_by_a, by_b, weight_squares = state
        weight = jnp.exp(-0.5 * (row[0] - targets[:, None, :]) ** 2)
        running = running + weight
        return (
            running,
            by_a + row[1] * running,
            square_by_a + row[1] * running**2,
            by_b + row[2] * running,
            weight_squares + weight**2 if squares else weight_squares,
        ), None

    rows = deal(sources, jnp.inf), deal(a, 0), deal(b, 0)
    zeros = jnp.zeros_like(targets, shape=(samples, lanes, targets.shape[-1]))
    totals, by_a, square_by_a, by_b, weight_squares = lax.scan(step, (zeros,) * 5, rows)[0]
    # Each lane ran from 0; now add what came before it.
    before = start[:, None, :] + jnp.cumsum(totals, axis=1) - totals
    square_by_a += before * (2 * by_a + before * rows[1].sum(axis=0))
    by_b += before * rows[2].sum(axis=0)
    return start + totals.sum(axis=1), *(
        sums.sum(axis=1) for sums in (square_by_a, by_b, weight_squares)
    )


def _solved(solve: Callable[[Array], Any], matrices: Array) -> Any:
    """On a CPU one matrix at a time, under `vmap` too.

    jaxlib hands a batch to its thread pool and waits. If several devices or threads do so at
    once, they are the pool, and wait for ever.
    """
    alone = sequential_vmap(lambda matrix: solve(matrix))
    in_turn = alone if matrices.ndim == 2 else partial(lax.map, alone)
    return lax.platform_dependent(lax.stop_gradient(matrices), cpu=in_turn, default=solve)
