"""The strips' sums by CUDA kernels."""

import math
from typing import Any

from ...._backend import Array, Arrays
from .strips import NODES, SegmentSums, Strips


class CudaStrips(Strips):
    """Nothing is padded, and no weight is ever in memory."""

    @property
    def length(self) -> int:
        """A strip and a segment are each walked in turn, so both should be short."""
        return max(128, math.isqrt(self.window.x.shape[-1]))

    def _segment_sums(self, squares: bool) -> tuple[SegmentSums, Any]:
        be, kernels, samples = self.be, self.be.kernels, self.window.x.shape[0]
        strips = be.empty((samples, self.most_strips, kernels.STRIP_SUMS, NODES))
        factor = self.window.chosen(be, self.factor)
        self._over_strips("strip_sums", kernels.STRIP_THREADS, factor, strips)
        sums = be.empty((kernels.SEGMENT_SUMS, samples, self.segments * NODES))
        joined = strips, self.entries.firsts, self.response.nominal
        kernels.launch("join_strips", samples * self.segments * NODES, *joined, sums)
        return SegmentSums(*sums), strips

    def _entry_distances(self, before: Any) -> Array:
        found = self.be.full(self.entries.order.shape, 0.0)
        self._over_strips("earlier_distances", NODES, before, found)
        return found

    def _evaluated(self, polynomials: Array, x: Array) -> Arrays:
        found, threads = self.be.empty((polynomials.shape[1], *x.shape)), math.prod(x.shape)
        self.be.kernels.launch("to_rows", threads, x, self.window.origin, polynomials, found)
        return tuple(found)

    def _over_strips(self, name: str, threads: int, *arguments: Array) -> None:
        """Launch a kernel with so many `threads` for each strip."""
        x, origin, *_ = self.window
        levels = self.be.xp.broadcast_to(self.levels, x.shape)
        layout = x, origin, levels, *self.entries, self.length, self.response.nominal
        self.be.kernels.launch(name, x.shape[0] * self.most_strips * threads, *layout, *arguments)
