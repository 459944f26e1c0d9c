"""Each statistic's side of x in (Q.1), for one complete column. A part is made when first used."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from ..._backend import Array, Backend
from ..base.design import Design, Smoothing, make_design
from ..base.ranks import Runs, joint_classes, run_flags
from ..base.sample import Sample
from ..base.scales import rank_bandwidth
from ..base.sorted_x import SortedX, sort_x
from ..statistics.chatterjee import PredictorOrder, order_predictor
from ..summaries.bins import bin_x
from ..summaries.matrix import MatrixSummary
from ..summaries.of_kernels import binned_summary
from ..summaries.of_ranks import class_summary, runs_summary
from .form import PredictorForm
from .low_rank import LowRankForm
from .runs import Adjacency, RunForm
from .spectrum import TOLERANCE, DistinctValues, debiased_factor, xi_plus_factor

# The multiscale test starts at twice Silverman's bandwidth, and halves it five times.
SCALES = 6
# The most points of x for which A is formed in full. The time grows with the cube of this.
_MOST_BINS = 512


class PreparedPredictor(Protocol):
    """One complete column of x, ready for any number of responses or permutations."""

    @property
    def strict(self) -> bool:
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
    design = make_design(be, sample, smoothing, bandwidths)
    # A predictor that raises a flag gets no exact form, and so takes the route that reports it.
    sorted_x, is_sound = sort_x(be, design), not int(sample.status.code(be)[0, 0])
    factors = [narrowing(number) for number in range(SCALES)] if multiscale else [1.0]
    return [_Smoothed(be, design, sorted_x.stretched(factor), is_sound) for factor in factors]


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


def debiased_predictors(be: Backend, sample: Sample) -> list[PreparedPredictor]:
    """The one for xi_debiased, with a numeric x."""
    h = rank_bandwidth(be.to_real(sample.count), 1)
    design = make_design(be, sample, Smoothing("gaussian", (False,), True), (h,))
    return [_LeftOut(be, design, sort_x(be, design), True)]


@dataclass
class _ByCounts:
    """A `PreparedPredictor` for classes, or for Chatterjee's coefficient."""

    be: Backend
    sample: Sample
    by_x: PredictorOrder
    adjacency: Adjacency
    by_rank = True

    @property
    def strict(self) -> bool:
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
        if self.strict:
            return runs_summary(be, self.sample, begins, self.adjacency == "any")
        sizes = Runs.of(be, self.sample, begins).sizes
        return class_summary(be, be.to_real(self.sample.count), sizes)


@dataclass
class _Smoothed:
    """A `PreparedPredictor` for xi_plus with a kernel."""

    be: Backend
    design: Design
    sorted_x: SortedX
    is_sound: bool  # Nothing about x calls for a warning.
    strict = False

    @property
    def by_rank(self) -> bool:
        return self.design.smoothing.rank_x

    @cached_property
    def exact(self) -> PredictorForm | None:
        be, points = self.be, DistinctValues.of(self.be, self.sorted_x)
        size, is_gaussian = points.x.shape[-1], self.design.smoothing.kernel == "gaussian"
        if not self.is_sound:
            return None
        if size <= (min(points.nodes, _MOST_BINS) if is_gaussian else _MOST_BINS):
            return self._binned(size, TOLERANCE)
        if is_gaussian and points.fit(be):
            return self._predictor(xi_plus_factor(be, points), self.sorted_x.starts)
        return None

    @cached_property
    def approximate(self) -> PredictorForm:
        xp = self.be.xp
        wanted = math.ceil(4 * float(xp.sum(xp.minimum(self.sorted_x.gaps(self.be), 0.5))))
        bins = min(max(wanted, 96), _MOST_BINS, int(self.sorted_x.size[0, 0]))
        return self._binned(bins, None)

    @cached_property
    def summary(self) -> MatrixSummary:
        assert self.exact is not None
        assert isinstance(self.exact.form, LowRankForm)
        trace, length = self.exact.form.trace(self.be), self.sorted_x.order.shape[-1]
        return binned_summary(self.be, self.design, self.sorted_x, trace, length)[0]

    def _binned(self, count: int, least: float | None) -> PredictorForm:
        """The form from `count` bins, less eigenvalues under `least`; by default a rough one."""
        be, xp = self.be, self.be.xp
        bins = bin_x(be, self.design, self.sorted_x, count)
        starts, counts, V = bins.starts, bins.counts, bins.V(be, self.design)
        core = be.numerics.matmul(V[0, ...].T, V[0, ...])
        basis = xp.eye(count, dtype=be.real, device=be.device) / xp.sqrt(xp.maximum(counts, 1.0))
        least = least or 3e-3 * min(1.0, float(xp.sum(V * V)))
        return self._predictor(LowRankForm.of(be, basis, core, least)._replace(G=None), starts)

    def _predictor(self, factor: LowRankForm, starts: Array) -> PredictorForm:
        """Attach the rows. `starts` has the position at which each row of the factor begins."""
        be, n = self.be, self.sorted_x.order.shape[-1]
        if factor.F.shape[0] < n:
            point = be.sorting.searchsorted(starts, be.arange(n), "right") - 1
            factor = factor._replace(point=point)
        return PredictorForm.of(be, factor, self.sorted_x.order, self.sorted_x.starts)


class _LeftOut(_Smoothed):
    """A `PreparedPredictor` for xi_debiased."""

    @cached_property
    def exact(self) -> PredictorForm | None:
        points = DistinctValues.of(self.be, self.sorted_x)
        found = debiased_factor(self.be, points) if points.fit(self.be) else None
        if found is None:
            return None
        predictor = self._predictor(found[0], self.sorted_x.starts)
        assert isinstance(predictor.form, LowRankForm)
        return predictor._replace(linear=predictor.form.by_position(self.be, found[1]))
