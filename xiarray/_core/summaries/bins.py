"""A scalar x in bins along its axis, and the kernel weights between them."""

from typing import NamedTuple

from ..._backend import Array, Backend
from ..base.design import Design, kernel_weights
from ..base.sorted_x import SortedX


class Bins(NamedTuple):
    """Each array has a row for each sample."""

    starts: Array  # How many rows lie before each bin, and before the end.
    counts: Array
    centres: Array  # In widened bandwidths.
    widening: Array  # The factor by which the kernel was widened.

    def V(self, be: Backend, design: Design) -> Array:
        """The normalised weights less 1 / n, times the roots of both bins' counts."""
        xp, n, roots = be.xp, be.to_real(design.sample.count), be.xp.sqrt(self.counts)
        w = kernel_weights(be, design.smoothing, self.centres, self.centres)
        totals = be.dot(w, self.counts[:, None, :])[..., None]
        V = (w / xp.where(totals > 0, totals, 1.0) - 1 / n[..., None]) * roots[:, None, :]
        V = V * roots[:, :, None]
        # Entries this small change no digit, and their products would be slow subnormal numbers.
        return xp.where(xp.abs(V) > be.eps**2, V, 0.0)


def _widest_bin(design: Design) -> float:
    """In bandwidths: about half of the kernel's standard deviation."""
    return 0.5 if design.smoothing.kernel == "gaussian" else 0.25


def bin_x(be: Backend, design: Design, sorted_x: SortedX, bins: int) -> Bins:
    """Cut x into `bins`, which is exact if it has no more values. Wide bins get a wider kernel."""
    xp, gaps = be.xp, sorted_x.gaps(be)
    # An empty stretch needs only one bin, so no gap counts for more than a bin's width.
    cap = be.full(sorted_x.size.shape, _widest_bin(design))
    for _ in range(4 if be.loops.maybe(gaps > cap) else 1):
        cap = xp.maximum(be.sum(xp.minimum(gaps, cap)) / bins, cap)
    along = be.cumsum(xp.minimum(gaps, cap), initial=True)
    spacing, numbers = along[:, -1:] / bins, be.arange(bins + 1)
    even = be.sorting.searchsorted(along, spacing * be.to_real(numbers))
    even = xp.where(numbers < bins, even, sorted_x.size)
    is_exact = sorted_x.size <= bins
    edges = xp.minimum(xp.where(is_exact, numbers, even), sorted_x.size)
    widening = xp.where(is_exact, 1.0, xp.maximum(spacing / _widest_bin(design), 1.0))

    starts = be.take(sorted_x.starts, edges)
    counts = be.to_real(starts[:, 1:] - starts[:, :-1])
    middles = xp.minimum((edges[:, 1:] + edges[:, :-1]) // 2, sorted_x.size - 1)
    return Bins(starts, counts, be.take(sorted_x.points, middles) / widening, widening)
