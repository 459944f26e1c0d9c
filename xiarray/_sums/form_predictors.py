"""Each statistic's side of x in (Q.1), for one complete column. A part is made when first used."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, Self

from .._backend import Array, Backend
from .forms import Adjacency, LowRankForm, PredictorForm, RunForm
from .ranks import PredictorOrder, Segments, joint_classes, order_predictor, run_flags
from .sample import Sample
from .spectra import bin_x, binned_summary
from .summaries import MatrixSummary, class_summary, runs_summary
from .weights import Geometry, Smoothing, SortedX, make_geometry, sort_x

# The multiscale test starts at twice Silverman's bandwidth, and halves it five times.
SCALES = 6
# The most points of x for which A is formed in full. The time grows with the cube of this.
_MOST_BINS = 512
# Draws take four bins to a bandwidth, and at least these. Half as many put the p-value of three
# events off by a factor of 2.
_FEWEST_BINS = 96


class PreparedPredictor(Protocol):
    """One complete column of x, ready for any number of responses or permutations."""

    @property
    def strictly_below(self) -> bool:
        """Whether the thresholds have Chatterjee's weights."""

    @property
    def by_rank(self) -> bool:
        """Whether only the order of x matters."""

    @property
    def exact(self) -> PredictorForm | None:
        """For the statistic itself. `None` if it has no form that is small enough."""

    @property
    def approximate(self) -> PredictorForm | None:
        """For draws. A statistic that is merely close serves, if the data are scored by it too."""

    @property
    def summary(self) -> MatrixSummary:
        """What the null distribution needs of A."""


def kernel_predictors(
    be: Backend, sample: Sample, *bandwidths: Array, smoothing: Smoothing, multiscale: bool = False
) -> list[PreparedPredictor]:
    """One for xi_plus, or one for each scale; none for several numeric coordinates."""
    if all(smoothing.classes):
        by_x = order_predictor(be, sample, joint_classes(be, sample.predictors), "average")
        return [_ByCounts(be, sample, by_x, "none")]
    if len(smoothing.classes) > 1:
        return []
    geometry = make_geometry(be, sample, smoothing, bandwidths)
    # A predictor that raises a flag gets no exact form, and so takes the route that reports it.
    sorted_x, is_sound = sort_x(be, geometry), not int(sample.status.code(be)[0, 0])
    factors = [narrowing(number) for number in range(SCALES)] if multiscale else [1.0]
    return [_Smoothed(be, geometry, sorted_x.narrowed(factor), is_sound) for factor in factors]


def narrowing(number: Array) -> Array:
    """Silverman's bandwidth over that of scale `number`."""
    return 2.0**number / 2


def chatterjee_predictors(
    be: Backend, sample: Sample, *noise: Array, ties: str, unordered: bool
) -> list[PreparedPredictor]:
    """The one for Chatterjee's coefficient. `noise` breaks ties at random."""
    return [
        runs_predictor(be, sample, order_predictor(be, sample, sample.x, ties, *noise), unordered)
    ]


def runs_predictor(
    be: Backend, sample: Sample, by_x: PredictorOrder, unordered: bool
) -> PreparedPredictor:
    """The same for an x that is sorted already."""
    return _ByCounts(be, sample, by_x, "any" if unordered else "next")


@dataclass
class _ByCounts:
    """A `PreparedPredictor` for classes, or for Chatterjee's coefficient."""

    be: Backend
    sample: Sample
    by_x: PredictorOrder
    adjacency: Adjacency
    by_rank = True

    @property
    def strictly_below(self) -> bool:
        return self.adjacency != "none"

    @cached_property
    def _runs(self) -> tuple[Array, Array]:
        """The order of the rows in the form, and flags where its runs begin."""
        be, (order, begins) = self.be, self.by_x
        if begins is None or self.adjacency == "next":
            return order, run_flags(be, order, begins)
        # Classes go by size, so that their names do not change the draws.
        start, stop = be.sorting.run_bounds(begins)
        by_size = be.sorting.argsort(stop - start)
        return be.take(order, by_size), be.take(begins, by_size)

    @cached_property
    def exact(self) -> PredictorForm:
        be, (order, begins) = self.be, self._runs
        form = RunForm.of(be, self.sample, begins, self.adjacency)
        return PredictorForm.of(be, form, order, be.sorting.positions(begins, self.sample.count))

    @property
    def approximate(self) -> PredictorForm:
        return self.exact

    @cached_property
    def summary(self) -> MatrixSummary:
        be, begins = self.be, self._runs[1]
        if self.strictly_below:
            return runs_summary(be, self.sample, begins, self.adjacency == "any")
        sizes = Segments.of(be, self.sample, begins).sizes
        return class_summary(be, be.to_real(self.sample.count), sizes)


@dataclass
class _Smoothed:
    """A `PreparedPredictor` for xi_plus with a kernel."""

    be: Backend
    geometry: Geometry
    sorted_x: SortedX
    is_sound: bool  # Nothing about x calls for a warning.
    strictly_below = False

    @property
    def by_rank(self) -> bool:
        return self.geometry.smoothing.rank_x

    @cached_property
    def exact(self) -> PredictorForm | None:
        be, points = self.be, DistinctValues.of(self.be, self.sorted_x)
        size, is_gaussian = points.x.shape[-1], self.geometry.smoothing.kernel == "gaussian"
        if not self.is_sound:
            return None
        if size <= (min(points.nodes, _MOST_BINS) if is_gaussian else _MOST_BINS):
            return self._binned(size, TOLERANCE)
        if is_gaussian and points.fit(be):
            return self._predictor(_xi_plus_factor(be, points), self.sorted_x.starts)
        return None

    @cached_property
    def approximate(self) -> PredictorForm:
        xp = self.be.xp
        wanted = math.ceil(4 * float(xp.sum(xp.minimum(self.sorted_x.gaps(self.be), 0.5))))
        bins = min(max(wanted, _FEWEST_BINS), _MOST_BINS, int(self.sorted_x.size[0, 0]))
        return self._binned(bins, None)

    @cached_property
    def summary(self) -> MatrixSummary:
        assert self.exact is not None
        assert isinstance(self.exact.form, LowRankForm)
        trace, length = self.exact.form.trace(self.be), self.sorted_x.order.shape[-1]
        return binned_summary(self.be, self.geometry, self.sorted_x, trace, length)[0]

    def _binned(self, count: int, least: float | None) -> PredictorForm:
        """The form from `count` bins, less eigenvalues under `least`; by default a rough one."""
        be, xp = self.be, self.be.xp
        bins = bin_x(be, self.geometry, self.sorted_x, count)
        starts, counts, V = bins.starts, bins.counts, bins.V(be, self.geometry)
        core = be.numerics.matmul(V[0, ...].T, V[0, ...])
        basis = xp.eye(count, dtype=be.real, device=be.device) / xp.sqrt(xp.maximum(counts, 1.0))
        least = least or 3e-3 * min(1.0, float(xp.sum(V * V)))
        return self._predictor(LowRankForm.of(be, basis, core, least), starts)

    def _predictor(self, factor: LowRankForm, starts: Array) -> PredictorForm:
        """Attach the rows. `starts` has the position at which each row of the factor begins."""
        be, n = self.be, self.sorted_x.order.shape[-1]
        if factor.F.shape[0] < n:
            point = be.sorting.searchsorted(starts, be.arange(n), "right") - 1
            factor = factor._replace(point=point)
        return PredictorForm.of(be, factor, self.sorted_x.order, self.sorted_x.starts)


# The exact form of the Gaussian kernel, from the eigenvectors of the kernel's matrix K.
#
# A Gaussian is the convolution of two narrower ones, and the trapezoid rule integrates that to many
# digits. So K = L L', with a row of L for each distinct x and a column for each node of the rule.


# In bandwidths. The rule's error is 2 exp(-π² / (2 step²)), or 5e-11. The margin of nodes beyond
# the points, and the gap that no weight crosses, leave errors of about that size.
_STEP, _MARGIN, _WIDEST_GAP = 0.45, 3.6, 8.0
# The eigenvectors take the cube of this in time. Beyond it, pairs go one by one.
_MOST_NODES = 1536
# A coefficient moves by less than the largest eigenvalue that its factor drops.
TOLERANCE = 1e-9


class DistinctValues(NamedTuple):
    """The values of one x and their rows, (1, points), from 0 and with wide gaps closed."""

    x: Array
    counts: Array

    @classmethod
    def of(cls, be: Backend, sorted_x: SortedX) -> Self:
        """For one complete sample."""
        size = int(sorted_x.size[0, 0])
        x = be.cumsum(be.xp.minimum(sorted_x.gaps(be), _WIDEST_GAP), initial=True)[:, :size]
        starts = be.to_real(sorted_x.starts[:, : size + 1])
        return cls(x, starts[:, 1:] - starts[:, :-1])

    @property
    def nodes(self) -> int:
        """How many nodes the trapezoid rule needs."""
        return math.ceil((float(self.x[0, -1]) + 2 * _MARGIN) / _STEP) + 1

    def fit(self, be: Backend) -> bool:
        """Whether L is within the memory budget, and its eigenvectors are quick to find."""
        return (
            self.nodes <= _MOST_NODES and 32 * self.x.shape[-1] * self.nodes <= be.settings.memory
        )

    def features(self, be: Backend) -> Array:
        """L, as (points, nodes)."""
        nodes = be.arange(self.nodes, be.real) * _STEP - _MARGIN
        L = be.numerics.gaussian(nodes * math.sqrt(2), self.x * math.sqrt(2))[0, ...]
        L *= math.sqrt(_STEP * math.sqrt(2 / math.pi))
        return be.xp.where(L > be.eps**2, L, 0.0)  # Subnormal products would be slow.


def _gram(be: Backend, L: Array, weights: Array) -> Array:
    """L' diag(weights) L, for `weights` of shape (1, points)."""
    scaled = L * be.xp.sqrt(weights.T)
    return be.numerics.matmul(scaled.T, scaled)


def _xi_plus_factor(be: Backend, points: DistinctValues) -> LowRankForm:
    """A = K W⁻² K, centred, with W the row sums of K."""
    matmul, L, counts = be.numerics.matmul, points.features(be), points.counts
    # K = Q diag(values) Q' with Q = L U / sqrt(values), for the values that stand out from
    # rounding.
    values, U = be.numerics.eigensystem(_gram(be, L, counts))
    first = int(be.xp.count_nonzero(values < 64 * be.eps * values[-1]))
    U, roots = U[:, first:], be.xp.sqrt(values[first:])
    W = matmul(matmul(counts, L), L.T)
    core = matmul(matmul((U * roots).T, _gram(be, L, counts / W**2)), U * roots)
    F = matmul(L, LowRankForm.of(be, U / roots, core, TOLERANCE).F)
    F -= matmul(counts, F) / be.sum(counts)
    return LowRankForm(None, F)
