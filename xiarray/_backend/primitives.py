"""Array operations that the standard lacks, written with the standard alone."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import array_api_extra as xpx

from .settings import Settings

Array: TypeAlias = Any
DType: TypeAlias = Any


@dataclass(frozen=True)
class Primitives:
    """One library on one device. Operations act along the last axis of (samples, n) arrays."""

    xp: Any
    device: Any
    real: DType  # The widest float on the device; all sums use it.
    index: DType
    settings: Settings

    @property
    def eps(self) -> float:
        return float(self.xp.finfo(self.real).eps)

    @property
    def tiny(self) -> float:
        return float(self.xp.finfo(self.real).smallest_normal)

    @property
    def has_float64(self) -> bool:
        return self.eps < 1e-10

    @property
    def rank_dtype(self) -> DType:
        """An integer type for ranks that are moved about, but not used as indices."""
        return self.index

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        return self.xp.asarray(values, dtype=dtype, device=self.device)

    def to_real(self, values: Array) -> Array:
        return self.xp.astype(values, self.real, copy=False)

    def to_index(self, values: Array) -> Array:
        return self.xp.astype(values, self.index, copy=False)

    def is_float(self, values: Array) -> bool:
        return self.xp.isdtype(values.dtype, "real floating")

    def orderable(self, values: Array) -> Array:
        """`values` in a type that sorts and subtracts, with the same differences."""
        if values.dtype == self.xp.bool:
            return self.xp.astype(values, self.xp.int8)
        return values

    def contiguous(self, values: Array) -> Array:
        """`values`, laid out by rows where the library minds."""
        return values

    def places(self, n: int, dtype: DType = None) -> Array:
        """0, 1, ... n - 1 as one row."""
        dtype = self.index if dtype is None else dtype
        return self.xp.arange(n, dtype=dtype, device=self.device)[None, :]

    def full(self, shape: tuple[int, ...], value: float, dtype: DType = None) -> Array:
        dtype = self.real if dtype is None else dtype
        return self.xp.full(shape, value, dtype=dtype, device=self.device)

    def clip(self, values: Array, low: Array | float, high: Array | float) -> Array:
        # The standard `clip` waits for the device on CuPy.
        return self.xp.minimum(self.xp.maximum(values, low), high)

    def total(self, values: Array) -> Array:
        return self.xp.sum(values, axis=-1, keepdims=True, dtype=self.real)

    def count(self, flags: Array) -> Array:
        return self.xp.sum(self.to_index(flags), axis=-1, keepdims=True, dtype=self.index)

    def dot(self, first: Array, second: Array) -> Array:
        return self.xp.sum(first * second, axis=-1)

    def matmul(self, first: Array, second: Array) -> Array:
        return self.xp.matmul(first, second)

    def cumsum(self, values: Array, *, initial: bool = False) -> Array:
        """Running sums; `initial` puts a zero before them."""
        sums = self.xp.cumulative_sum(values, axis=-1)
        if not initial:
            return sums
        return self.xp.concat([self.full((*sums.shape[:-1], 1), 0, sums.dtype), sums], axis=-1)

    def gaussian(self, sources: Array, targets: Array) -> Array:
        """exp(-d² / 2) between every target and source: (samples, targets, sources)."""
        distance = sources[:, None, :] - targets[:, :, None]
        return self.xp.exp(distance * distance * -0.5)

    def chebyshev_sums(self, positions: Array, mass: Array, count: int) -> Array:
        """The sums of `mass` times T_0 ... T_(count - 1) at `positions`, for an even `count`."""
        # 2 T_j T_k = T_(j+k) + T_(j-k), so half the polynomials give all the sums.
        table = self._chebyshev_table(positions, self.xp.sqrt(mass), count // 2 + 1)
        lower, upper = table[:-1, ...], table[1:, ...]
        products = self.xp.stack([self.dot(lower, lower), self.dot(lower, upper)], axis=1)
        return self.xp.reshape(2 * products - products[:1, ...], (count, -1)).T

    def _chebyshev_table(self, positions: Array, factor: Array, count: int) -> Array:
        terms, doubled = [factor, factor * positions], 2 * positions
        while len(terms) < count:
            terms.append(doubled * terms[-1] - terms[-2])
        return self.xp.stack(terms)

    def take(self, values: Array, indices: Array) -> Array:
        """Gather in-bounds `indices`; either argument may be one row for all samples."""
        xp = self.xp
        if values.shape[0] == 1:
            flat = xp.take(values[0, :], xp.reshape(indices, (-1,)))
            return xp.reshape(flat, indices.shape)
        indices = xp.broadcast_to(indices, (values.shape[0], indices.shape[-1]))
        return xp.take_along_axis(values, indices, axis=-1)

    def unsort(self, order: Array, values: Array) -> Array:
        """The array that `order`, a permutation, gathers into `values`."""
        return self.take(values, self.argsort(order))

    def scatter(self, target: Array, indices: Array, values: Array) -> Array:
        """Write `values` into `target`, which is used up. Of repeated indices any one wins."""
        order = self.argsort(indices)
        ascending = self.take(indices, order)
        places = self.xp.broadcast_to(self.places(target.shape[-1]), target.shape)
        found = self.xp.minimum(self.searchsorted(ascending, places), indices.shape[-1] - 1)
        written = self.take(ascending, found) == places
        return self.xp.where(written, self.take(values, self.take(order, found)), target)

    def argsort(self, values: Array) -> Array:
        """The stable order of `values`, which hold no NaN."""
        return self.to_index(self.xp.argsort(values, axis=-1, stable=True))

    def sort(self, values: Array) -> Array:
        return self.xp.sort(values, axis=-1, stable=False)

    def sort_runs(self, values: Array) -> tuple[Array, Array | None]:
        """The stable order, and flags where a run of equal values begins in that order.

        A backend that can tell for free that nothing is tied gives `None` for the flags.
        """
        order = self.argsort(values)
        return order, self.changes(self.take(values, order))

    def sort_within(self, groups: Array, values: Array) -> Array:
        """Sort `values`, in 0..n, within each stretch of ascending `groups`."""
        if self.xp.iinfo(self.index).bits == 64:
            stride = values.shape[-1] + 1
            return self.sort(groups * stride + self.to_index(values)) - groups * stride
        order = self.argsort(values)
        return self.take(values, self.take(order, self.argsort(self.take(groups, order))))

    def changes(self, values: Array) -> Array:
        """Flag the first entry, and each that differs from the one before."""
        first = self.full((values.shape[0], 1), True, self.xp.bool)
        return self.xp.concat([first, values[:, 1:] != values[:, :-1]], axis=-1)

    def positions(self, flags: Array, fill: Array) -> Array:
        """Where `flags` hold, ascending, then `fill` at least once. No flag is past `fill`."""
        found = self.sort(self.xp.where(flags, self.places(flags.shape[-1]), fill))
        return self.xp.concat([found, fill], axis=-1)

    def run_bounds(self, begins: Array) -> tuple[Array, Array]:
        """For each entry, where its run starts and where it stops (exclusive)."""
        samples, n = begins.shape
        edges = self.positions(begins, self.full((samples, 1), n, self.index))
        run = self.cumsum(self.to_index(begins))
        return self.take(edges, run - 1), self.take(edges, run)

    def searchsorted(self, ascending: Array, queries: Array, side: Any = "left") -> Array:
        if ascending.shape[0] == 1:
            return self.to_index(self.xp.searchsorted(ascending[0, :], queries, side=side))
        if queries.shape[-1] <= 2:
            rows, edges = ascending[:, None, :], queries[:, :, None]
            return self.count(rows < edges if side == "left" else rows <= edges)[..., 0]
        return self.to_index(xpx.searchsorted(ascending, queries, side=side, xp=self.xp))

    def eigenvalues(self, symmetric: Array) -> Array:
        """Ascending eigenvalues of a stack of small symmetric matrices."""
        return self.xp.linalg.eigvalsh(symmetric)

    def erfc(self, values: Array) -> Array:
        # A midpoint rule on erfc's integral over a Gaussian, plus the residue of its pole.
        xp, step = self.xp, 0.5
        size = xp.minimum(xp.abs(values), 30.0)
        nodes = ((self.places(14, self.real)[0, :] + 0.5) * step) ** 2
        rule = xp.sum(xp.exp(-nodes) / (nodes + size[..., None] ** 2), axis=-1)
        decay = xp.exp(-2 * math.pi / step * size)
        residue = xp.where(size < math.pi / step, 2 * decay / (1 + decay), 0.0)
        upper = 2 * step / math.pi * size * xp.exp(-(size**2)) * rule + residue
        return xp.where(values < 0, 2 - upper, upper)

    def constant(self, values: Array) -> Array:
        """`values`, with no derivative."""
        return values
