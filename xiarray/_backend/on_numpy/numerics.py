"""Arithmetic in place, BLAS called by one thread at a time, and compiled loops for long work."""

import threading
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np

from ..portable.numerics import Numerics
from ..portable.part import Array, Arrays
from .lane_scan import lane_norms
from .sorting import beside_the_sweep, flat_indices

_blas_lock = threading.Lock()
# For a product of more multiplications than this, BLAS starts threads of its own.
_ONE_THREAD_PRODUCT = 2**18
# A wide factor is cut into bands of so many columns, to stay under that.
_NARROWEST = 32
# The portable `running_pair_sums` takes about as long for an entry as ten kernel evaluations,
# and draws call it at least twice.
_SORTS_OVER_KERNEL = 20
# Below this `exp` underflows, and takes ten times as long.
_LEAST_EXPONENT = -707.0


class NumpyNumerics(Numerics):
    def matmul(self, first: Array, second: Array) -> Array:
        with _blas_turn(first):
            return first @ second

    def tall_matmul(self, tall: Array, small: Array) -> Array:
        if 4 * len(small) > _ONE_THREAD_PRODUCT // _NARROWEST:
            return self.matmul(tall, small)
        if 4 * small.size > _ONE_THREAD_PRODUCT:
            starts = range(0, small.shape[1], _NARROWEST)
            return np.hstack([self.tall_matmul(tall, small[:, i : i + _NARROWEST]) for i in starts])
        strip = max(1, _ONE_THREAD_PRODUCT // small.size // 4) * 4
        result, whole = np.empty((len(tall), small.shape[1])), len(tall) - len(tall) % strip
        tall_strips, strips = (a[:whole].reshape(-1, strip, a.shape[1]) for a in (tall, result))
        np.matmul(tall_strips, np.ascontiguousarray(small), out=strips)
        np.matmul(tall[whole:], small, out=result[whole:])
        return result

    def add_rows(self, table: Array, index: Array, columns: Iterable[Array]) -> Array:
        rows = flat_indices(index, table.shape[1]).reshape(-1)
        for target, column in zip(table.reshape(-1, table.shape[2]).T, columns, strict=True):
            np.add.at(target, rows, column.reshape(-1))
        return table

    def segment_sums(self, values: Array, edges: Array) -> Array:
        starts = flat_indices(edges, values.shape[-1]).ravel()
        sums = np.add.reduceat(np.append(values, 0.0), starts).reshape(edges.shape)
        return np.where(edges[:, 1:] > edges[:, :-1], sums[:, :-1], 0.0)

    def eigenvalues(self, symmetric: Array) -> Array:
        with _blas_turn(symmetric):
            return np.linalg.eigvalsh(symmetric)

    def eigensystem(self, symmetric: Array) -> Arrays:
        with _blas_turn(symmetric):
            return np.linalg.eigh(symmetric)

    def log_ndtr(self, values: Array) -> Array:
        from scipy.special import log_ndtr  # It is slow to import.

        return log_ndtr(values)

    def ndtri(self, probabilities: Array) -> Array:
        from scipy.special import ndtri

        return ndtri(probabilities)

    def gaussian(self, sources: Array, targets: Array) -> Array:
        weights = sources[:, None, :] - targets[:, :, None]
        np.square(weights, out=weights)
        weights *= -0.5
        if not weights.min(initial=0) < _LEAST_EXPONENT:
            return np.exp(weights, out=weights)
        representable = weights > _LEAST_EXPONENT
        np.exp(np.maximum(weights, _LEAST_EXPONENT, out=weights), out=weights)
        return np.multiply(weights, representable, out=weights)

    def running_norms(self, table: Array, indices: Array) -> Array:
        loops = self.be.compiled("numerics", indices.size * table.shape[-1])
        # The compiled loop needs a padded copy of the table, which few indices would not repay.
        if loops is None or indices.size < len(table):
            return lane_norms(table, indices, self.be.loops.tile)
        padded = np.pad(table, [(0, 0), (0, -table.shape[-1] % loops.LANES)])
        return loops.running_norms(padded, indices)

    def running_pair_sums(
        self,
        items: Array,
        group_of: Array,
        alone: Array,
        within: Array | None,
        across: Array | None,
    ) -> Array:
        loops = self.be.compiled("numerics", _SORTS_OVER_KERNEL * items.size)
        if loops is None:
            return super().running_pair_sums(items, group_of, alone, within, across)
        zeros = np.zeros((1, alone.size + 1))
        terms = (zeros[0] if each is None else each[0] for each in (alone, within, across))
        return loops.running_pair_sums(items, group_of[0], *terms)

    def slice_sums(
        self, rows: Arrays, count: Array, widths: Array, offsets: Array, tied: bool
    ) -> Arrays:
        loops = self.be.compiled("numerics", beside_the_sweep(rows[0]))
        if loops is None:
            return super().slice_sums(rows, count, widths, offsets, tied)
        rows = tuple(
            each if len(each) == len(count) else each.repeat(len(count), 0) for each in rows
        )
        length = self.be.loops.tile_length(widths.shape[-1], rows[0].size)
        tile = partial(loops.slice_sums, *rows, count)
        return self.be.loops.map_tiles(tile, (widths, offsets), length)

    def signed_sums(self, values: Array, matrix: Array) -> Array:
        loops = self.be.compiled("numerics", values.size * len(matrix))
        if loops is None:
            return super().signed_sums(values, matrix)
        return loops.signed_sums(values, matrix)

    def combined_rows(self, table: Array, indices: Array, factors: Array) -> Array:
        from scipy.sparse import csr_array

        starts = np.arange(0, indices.size + 1, indices.shape[-1])
        shape = len(indices), len(table)
        return csr_array((factors.ravel(), indices.ravel(), starts), shape=shape) @ table

    def chebyshev_table(self, positions: Array, factor: Array, count: int) -> Array:
        table, doubled, m = np.empty((count, *positions.shape)), 2 * positions, 1
        table[0], table[1] = factor, factor * positions
        while len(higher := table[m + 1 : 2 * m + 1]):
            np.multiply(doubled, table[1 : len(higher) + 1], out=higher)
            higher -= table[m - len(higher) : m][::-1]
            doubled, m = doubled * doubled - 2, 2 * m
        return table


def _blas_turn(matrices: Array) -> AbstractContextManager[Any]:
    """BLAS threads large matrices itself, and crawls if two of our threads ask at once."""
    return _blas_lock if min(matrices.shape[-2:]) > 64 else nullcontext()
