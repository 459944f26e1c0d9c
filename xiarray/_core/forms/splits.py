"""Each statistic's side of x in (Q.1), for one complete column. A part is made when first used."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from ..._backend import Array, Backend
from ..held_out.losses import rank_bandwidth
from ..kernel.bins import bin_x, closed_gaps
from ..kernel.design import Design, Smoothing, make_design
from ..kernel.panels import SortedX, sort_x
from ..null.kernel_summaries import binned_summary
from ..null.rank_summaries import class_summary, runs_summary
from ..null.summary import Summary
from ..ranks.chatterjee import PredictorOrder, order_predictor
from ..ranks.ordering import joint_classes
from ..sample import Sample
from .factor import Factor
from .form import Predictor
from .groups import Adjacency, Groups
from .spectrum import TOLERANCE, Points, debiased_factor, xi_plus_factor

# The multiscale test starts at twice Silverman's bandwidth, and halves it five times.
SCALES = 6
_MOST_BINS = 512


class Split(Protocol):
    @property
    def strict(self) -> bool:
        """Whether the thresholds have Chatterjee's weights."""

    @property
    def by_rank(self) -> bool:
        """Whether only the order of x matters."""

    @property
    def exact(self) -> Predictor | None:
        """For the statistic itself. `None` if it has no form that is small enough."""

    @property
    def drawn(self) -> Predictor | None:
        """For draws. A statistic that is merely close serves, if the data are scored by it too."""

    @property
    def law(self) -> Summary: ...


def kernel_splits(
    be: Backend, sample: Sample, *bandwidths: Array, smoothing: Smoothing, multiscale: bool = False
) -> list[Split]:
    """One for xi_plus, or one for each scale; none for a vector of numbers."""
    if all(smoothing.classes):
        by_x = order_predictor(be, sample, joint_classes(be, sample.predictors), "average")
        return [_Counted(be, sample, by_x, "none")]
    if len(smoothing.classes) > 1:
        return []
    design, flags = make_design(be, sample, smoothing, bandwidths)
    sorted_x, is_sound = sort_x(be, design), not any(bool(mask[0, 0]) for mask in flags.values())
    stretches = [stretch(number) for number in range(SCALES)] if multiscale else [1.0]
    return [_Smoothed(be, design, sorted_x.stretched(s), is_sound) for s in stretches]


def stretch(number: Array) -> Array:
    """Silverman's bandwidth over that of a scale."""
    return 2.0**number / 2


def chatterjee_splits(
    be: Backend, sample: Sample, *noise: Array, ties: str, unordered: bool
) -> list[Split]:
    return [runs_split(be, sample, order_predictor(be, sample, sample.x, ties, *noise), unordered)]


def runs_split(be: Backend, sample: Sample, by_x: PredictorOrder, unordered: bool) -> Split:
    return _Counted(be, sample, by_x, "any" if unordered else "next")


def debiased_splits(be: Backend, sample: Sample) -> list[Split]:
    h = rank_bandwidth(be.to_real(sample.count), 1)
    design, _ = make_design(be, sample, Smoothing("gaussian", (False,), True), (h,))
    return [_HeldOut(be, design, sort_x(be, design), True)]


@dataclass
class _Counted:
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
        be, (order, begins) = self.be, self.by_x
        if begins is None:
            return order, be.full(order.shape, True, be.xp.bool)
        if self.adjacency == "next":
            return order, begins
        # Classes go by size, so that their names do not change the draws.
        start, stop = be.sorting.run_bounds(begins)
        by_size = be.sorting.argsort(stop - start)
        return be.take(order, by_size), be.take(begins, by_size)

    @cached_property
    def exact(self) -> Predictor:
        be, (order, begins) = self.be, self._runs
        form = Groups.of(be, self.sample, begins, self.adjacency)
        return Predictor.of(be, form, order, be.sorting.positions(begins, self.sample.count))

    @property
    def drawn(self) -> Predictor:
        return self.exact

    @cached_property
    def law(self) -> Summary:
        be, begins = self.be, self._runs[1]
        if self.strict:
            return runs_summary(be, self.sample, begins, self.adjacency == "any")
        start, stop = be.sorting.run_bounds(begins)
        return class_summary(be, self.sample, begins, be.to_real(stop - start))


@dataclass
class _Smoothed:
    be: Backend
    design: Design
    sorted_x: SortedX
    is_sound: bool  # Nothing about x calls for a warning.
    strict = False

    @property
    def by_rank(self) -> bool:
        return self.design.smoothing.rank_x

    @cached_property
    def exact(self) -> Predictor | None:
        be, points = self.be, Points.of(self.be, self.sorted_x)
        size, is_gaussian = points.x.shape[-1], self.design.smoothing.kernel == "gaussian"
        if not self.is_sound:
            return None
        if size <= (min(points.nodes, _MOST_BINS) if is_gaussian else _MOST_BINS):
            return self._binned(size, TOLERANCE)
        if is_gaussian and points.fit(be):
            return self._predictor(xi_plus_factor(be, points), self.sorted_x.starts)
        return None

    @cached_property
    def drawn(self) -> Predictor:
        wanted = math.ceil(4 * float(self.be.total(closed_gaps(self.be, self.sorted_x, 0.5))[0, 0]))
        bins = min(max(wanted, 96), _MOST_BINS, int(self.sorted_x.size[0, 0]))
        return self._binned(bins, None)

    @cached_property
    def law(self) -> Summary:
        assert self.exact is not None
        assert isinstance(self.exact.form, Factor)
        trace, length = self.exact.form.trace(self.be), self.sorted_x.order.shape[-1]
        return binned_summary(self.be, self.design, self.sorted_x, trace, length)[0]

    def _binned(self, count: int, least: float | None) -> Predictor:
        be, xp = self.be, self.be.xp
        starts, counts, V, _ = bin_x(be, self.design, self.sorted_x, count)
        core = be.numerics.matmul(V[0, ...].T, V[0, ...])
        basis = xp.eye(count, dtype=be.real, device=be.device) / xp.sqrt(xp.maximum(counts, 1.0))
        least = least or 3e-3 * min(1.0, float(xp.sum(V * V)))
        return self._predictor(Factor.of(be, basis, core, least)._replace(G=None), starts)

    def _predictor(self, factor: Factor, starts: Array) -> Predictor:
        """`starts` has the place at which each row of the factor begins to serve."""
        be, n = self.be, self.sorted_x.order.shape[-1]
        if factor.F.shape[0] < n:
            point = be.sorting.searchsorted(starts, be.places(n), "right") - 1
            factor = factor._replace(point=point)
        return Predictor.of(be, factor, self.sorted_x.order, self.sorted_x.starts)


class _HeldOut(_Smoothed):
    @cached_property
    def exact(self) -> Predictor | None:
        points = Points.of(self.be, self.sorted_x)
        found = debiased_factor(self.be, points) if points.fit(self.be) else None
        if found is None:
            return None
        predictor = self._predictor(found[0], self.sorted_x.starts)
        assert isinstance(predictor.form, Factor)
        return predictor._replace(linear=predictor.form.by_place(self.be, found[1]))
