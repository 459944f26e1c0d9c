"""The summary of A for a kernel, which needs the eigenvalues of a small matrix."""

from typing import NamedTuple

from .._backend import Array, Arrays, Backend
from .slices import work_of_kernel
from .summaries import MatrixSummary, leverage_peaks
from .weights import Geometry, SortedX, kernel_weights, weights

# A scalar x in bins along its axis, and the kernel weights between them.


class Bins(NamedTuple):
    """Each array has a row for each sample."""

    starts: Array  # How many rows lie before each bin, and before the end.
    counts: Array
    centres: Array  # In widened bandwidths.
    widening: Array  # The factor by which the kernel was widened.

    def V(self, be: Backend, geometry: Geometry) -> Array:
        """The normalised weights less 1 / n, times the roots of both bins' counts."""
        xp, n, roots = be.xp, be.to_real(geometry.sample.count), be.xp.sqrt(self.counts)
        w = kernel_weights(be, geometry.smoothing, self.centres, self.centres)
        totals = be.dot(w, self.counts[:, None, :])[..., None]
        V = (w / xp.where(totals > 0, totals, 1.0) - 1 / n[..., None]) * roots[:, None, :]
        V = V * roots[:, :, None]
        # Entries this small change no digit, and their products would be slow subnormal numbers.
        return xp.where(xp.abs(V) > be.eps**2, V, 0.0)


def _widest_bin(geometry: Geometry) -> float:
    """In bandwidths: about half of the kernel's standard deviation."""
    return 0.5 if geometry.smoothing.kernel == "gaussian" else 0.25


def bin_x(be: Backend, geometry: Geometry, sorted_x: SortedX, bins: int) -> Bins:
    """Cut x into `bins`, which is exact if it has no more values. Wide bins get a wider kernel."""
    xp, gaps = be.xp, sorted_x.gaps(be)
    # A gap needs only one bin, so none counts for more than a bin's width.
    cap = be.full(sorted_x.size.shape, _widest_bin(geometry))
    for _ in range(4 if be.loops.may_hold(gaps > cap) else 1):
        cap = xp.maximum(be.sum(xp.minimum(gaps, cap)) / bins, cap)
    along = be.cumsum(xp.minimum(gaps, cap), initial=True)
    spacing, numbers = along[:, -1:] / bins, be.arange(bins + 1)
    even = be.sorting.searchsorted(along, spacing * be.to_real(numbers))
    even = xp.where(numbers < bins, even, sorted_x.size)
    is_exact = sorted_x.size <= bins
    edges = xp.minimum(xp.where(is_exact, numbers, even), sorted_x.size)
    widening = xp.where(is_exact, 1.0, xp.maximum(spacing / _widest_bin(geometry), 1.0))

    starts = be.take(sorted_x.starts, edges)
    counts = be.to_real(starts[:, 1:] - starts[:, :-1])
    middles = xp.minimum((edges[:, 1:] + edges[:, :-1]) // 2, sorted_x.size - 1)
    return Bins(starts, counts, be.take(sorted_x.points, middles) / widening, widening)


# Summaries of A = V'V, where V holds the normalised kernel weights less 1 / n.
#
# No n-by-n matrix is formed. The trace, which fixes the null mean, comes exactly from the pass that
# computes the statistic. The rest needs only a few digits, and comes from small matrices.


# The eigenvalues that are kept; the rest count through the multiplicity. More would cost time in
# every p-value. The size tables of bench/studies/inference.py use this number, and the counts
# below.
_LEADING_OF_A = 32
# A smaller trace comes only from a bandwidth that is wider than nearly all of x.
_LEAST_TRACE = 0.01


def _bin_count(n: int) -> int:
    """How many bins: one for each row of a small sample, then about what a Cauchy sample needs."""
    return n if n <= 128 else min(max(64, int(1.4 * n**0.55)), 512)


def _probe_count(n: int) -> int:
    """How many rows of V stand for all. Each costs a pass over all n² weights."""
    return min(n, 256 if n <= 4096 else 64)


def summary_size(n: int, dimensions: int) -> int:
    """The elements in the largest matrix of one sample's summary."""
    return _bin_count(n) ** 2 if dimensions == 1 else _probe_count(n) * n


def binned_summary(
    be: Backend, geometry: Geometry, sorted_x: SortedX, trace: Array, length: int
) -> tuple[MatrixSummary, Array]:
    """For a scalar x, from bins along it; exact if it has no more distinct values than bins.

    No sample has over `length` rows. Bins too wide for the kernel get a wider kernel, since under a
    narrow one widening only thins the spectrum evenly. The second result flags where that was done.
    """
    xp, n = be.xp, be.to_real(geometry.sample.count)
    bins = _bin_count(length)
    bins = min(bins, be.loops.capacity(sorted_x.size, bins))
    binned, is_exact = bin_x(be, geometry, sorted_x, bins), sorted_x.size <= bins
    counts, widening = binned.counts, binned.widening
    factor, on_diagonal = _gram_factor(be, geometry, binned, trace)
    eigenvalues = be.numerics.eigenvalues(be.numerics.matmul(xp.matrix_transpose(factor), factor))

    squares, binned_trace = be.sum(eigenvalues**2), be.sum(on_diagonal)
    ratio = xp.where(is_exact, 1.0, trace / binned_trace)
    # Centring removes one eigenvalue of 1 at any bandwidth, so that one is not thinned.
    widened = (squares + 1) * (trace + 1) / (binned_trace + 1) - 1
    squares = xp.where(widening > 1, widened, squares * ratio)
    diagonal = xp.minimum(be.sum(on_diagonal**2 / xp.maximum(counts, 1.0)) * ratio**2, squares)
    peaks = leverage_peaks(be, on_diagonal / xp.maximum(counts, 1.0) * ratio, counts)
    modal = xp.max(sorted_x.starts[:, 1:] - sorted_x.starts[:, :-1], axis=-1, keepdims=True)
    non_modal = n - be.to_real(modal)
    return _summary(be, trace, squares, diagonal, eigenvalues, peaks, non_modal), widening > 1


def _gram_factor(be: Backend, geometry: Geometry, bins: Bins, trace: Array) -> Arrays:
    """A matrix with the singular values of the bins' V, and the diagonal of V'V."""
    samples, size = bins.counts.shape
    is_gaussian = geometry.smoothing.kernel == "gaussian"
    work = max(samples * size**3 / 8, work_of_kernel(geometry.sample.y))
    loops = be.compiled(__name__, work) if is_gaussian else None
    # The compiled loop centres V'V and not V, which loses the digits of a small trace.
    if loops is None or be.loops.may_hold(geometry.sample.usable & (trace < _LEAST_TRACE)):
        V = bins.V(be, geometry)
        return V, be.xp.sum(V**2, axis=1)
    factor, diagonal = loops.gram_factor(bins.centres, bins.counts, min(size, _LEADING_OF_A))
    return be.xp.matrix_transpose(factor), diagonal


def probed_summary(be: Backend, geometry: Geometry, inverse_sizes: Array) -> MatrixSummary:
    """For any x, from the products of some rows of V with all; exact for up to 256 rows.

    `inverse_sizes` has the sum of w² over W² at each row.
    """
    xp, sample, (samples, n) = be.xp, geometry.sample, inverse_sizes.shape
    count = be.to_real(sample.count)
    norms = sample.masked(be, xp.maximum(inverse_sizes - 1 / count, 0.0))
    trace = be.sum(norms)

    # A row's share of the squares is nearly proportional to its norm, so draw rows that way,
    # evenly along the sorted norms.
    probes = _probe_count(n)
    order = be.sorting.argsort(norms)
    marks = (be.arange(probes, be.real) + 0.5) * trace / probes
    found = be.sorting.searchsorted(be.cumsum(be.take(norms, order)), marks)
    drawn = be.take(order, xp.minimum(found, n - 1))
    takes_all = sample.count <= probes
    rows = xp.where(takes_all, be.arange(probes), drawn)
    stands_for = trace / probes / xp.maximum(be.take(norms, drawn), be.tiny)
    stands_for = xp.where(takes_all, be.to_real(rows < sample.count), stands_for)

    weigh = weights(be, geometry)

    def rows_of_v(targets: Arrays) -> Array:
        w = weigh(targets)
        centred = w / be.sum(w) - 1 / count[..., None]
        return centred if sample.valid is None else xp.where(sample.valid[:, None, :], centred, 0.0)

    probed = rows_of_v(geometry.at(be, rows))
    probed = xp.matrix_transpose(probed * xp.sqrt(stands_for)[..., None])

    def step(sums: Arrays, counted: Array, *targets: Array) -> tuple[Arrays, Arrays]:
        factor = xp.where(counted[..., None] > 0, rows_of_v(targets), 0.0)
        squares = be.sum(xp.sum(be.numerics.matmul(factor, probed) ** 2, axis=1))
        return (sums[0] + squares, sums[1] + xp.sum(factor**2, axis=1)), ()

    counted = be.to_real(be.arange(n) < sample.count)
    length = max(8, be.loops.tile_length(n, samples * n))
    zeros = xp.zeros_like(trace), xp.zeros_like(norms)
    arrays = counted, *geometry.coordinates
    (squares, on_diagonal), _ = be.loops.scan_tiles(step, zeros, arrays, length)
    gram = be.numerics.matmul(xp.matrix_transpose(probed), probed)
    eigenvalues = be.numerics.eigenvalues(xp.where(xp.isfinite(gram), gram, 0.0))
    eigenvalues = xp.where(takes_all, eigenvalues, xp.minimum(eigenvalues, 1.0))
    diagonal, peaks = be.sum(on_diagonal**2), leverage_peaks(be, on_diagonal, counted + 0 * norms)
    return _summary(be, trace, squares, diagonal, eigenvalues, peaks, count - 1)


def _summary(
    be: Backend,
    trace: Array,
    squares: Array,
    diagonal: Array,
    spectrum: Array,
    peaks: Array,
    non_modal: Array,
) -> MatrixSummary:
    """Add to these the fields that follow from them. `spectrum` has the eigenvalues, ascending."""
    leading = spectrum[:, -min(_LEADING_OF_A, spectrum.shape[-1]) :]
    multiplicity = be.xp.maximum(squares / be.sum(leading**2), 1.0)
    skew, discreteness = diagonal / (trace * be.xp.sqrt(squares)), squares / trace**2
    return MatrixSummary(
        trace, squares, diagonal, leading, multiplicity, peaks, skew, discreteness, non_modal
    )
