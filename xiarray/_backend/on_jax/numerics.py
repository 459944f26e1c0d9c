"""Products at full precision, native scatters and special functions, and safe solvers."""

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


def _solved(solve: Callable[[Array], Any], matrices: Array) -> Any:
    """On a CPU one matrix at a time, under `vmap` too.

    jaxlib hands a batch to its thread pool and waits. If several devices or threads do so at
    once, they are the pool, and wait for ever.
    """
    alone = sequential_vmap(lambda matrix: solve(matrix))
    in_turn = alone if matrices.ndim == 2 else partial(lax.map, alone)
    return lax.platform_dependent(lax.stop_gradient(matrices), cpu=in_turn, default=solve)
