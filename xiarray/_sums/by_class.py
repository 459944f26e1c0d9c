"""The class engine: exact sums from one sort, however many classes there are."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

from .._backend import Array, Arrays, Backend
from .dense import DenseEngine
from .engine import (
    Engine,
    KernelSums,
    Route,
    RowFormulas,
    RowSums,
    RowValues,
    SmoothFormulas,
    sorted_parts,
)
from .ranks import Segments, joint_classes
from .response import Response, centred
from .sample import Sample
from .weights import OF_CLASSES, Geometry


@dataclass(frozen=True)
class ClassEngine(Engine):
    """For predictors that all hold classes. A weight is 1 within a class, and 0 across classes."""

    classes: Segments = field(kw_only=True)  # Each is still sorted by y.

    @classmethod
    def of(
        cls,
        be: Backend,
        sample: Sample,
        route: Route,
        bandwidths: Arrays,
        response: Response | None,
    ) -> Engine:
        geometry, response, S = sorted_parts(be, sample, route.smoothing, (), response)
        return cls.of_labels(be, geometry, response, S, joint_classes(be, geometry.coordinates))

    @classmethod
    def of_labels(
        cls, be: Backend, geometry: Geometry, response: Response, S: Array, labels: Array
    ) -> Self:
        """For the classes that `labels` give, in the order of y."""
        classes = Segments.of_any_labels(be, geometry.sample, labels)
        return cls(be, geometry, response, S, classes=classes)

    @classmethod
    def of_slices(cls, engine: Engine, labels: Array, sample: Sample | None = None) -> Self:
        """For the y of another `engine`. A test needs the `sample` whose x is these `labels`."""
        geometry = Geometry(OF_CLASSES, (labels,), sample or engine.sample)
        return cls.of_labels(engine.be, geometry, engine.response, engine.S, labels)

    def class_sizes(self) -> Array:
        return self.classes.sizes

    def mean(self, formulas: SmoothFormulas, squares: bool = False) -> Arrays:
        be, kernel, classes = self.be, self.kernel, self.classes
        diagonal, m = kernel.diagonal(), be.xp.maximum(classes.sizes, 1.0)

        def pairs() -> Array:
            # (C.1) over m. Terms of one size keep the running sum accurate for small classes.
            terms = kernel.pair_terms(diagonal, classes)
            return m * classes.sums(be, terms * be.take(classes.inverse_sizes(be), classes.number))

        def means() -> Array:
            return classes.sums(be, be.take(kernel.row_means(diagonal), classes.order))

        wwM, w_means = be.loops.together(self.length, pairs, means)
        sums = KernelSums(m, m, centred(wwM, w_means, m, self.S))
        return tuple(
            be.sum(classes.sizes * formula(be, sums)) / self.response.n for formula in formulas
        )

    def mean_of_weights(self, function: Callable[[Array], Arrays]) -> Arrays:
        """As in the dense engine. One row of each class stands for all of it."""
        be, (order, _, edges, sizes) = self.be, self.classes
        rows = be.take(order, be.xp.minimum(edges[:, :-1], self.length - 1))
        targets, stop = self.geometry.at(be, rows), be.loops.largest(be.count(sizes > 0))
        found = self.using(DenseEngine).map_weights(function, targets, stop)
        return tuple(be.sum(sizes * each) / self.response.n for each in found)

    def leave_one_out(self, formulas: RowFormulas, conditional_variance: bool = False) -> RowValues:
        own, wM, m, diagonal, pairs = self._row_totals()
        sums = RowSums.without_own(own, wM, (m, diagonal, m, diagonal, pairs))
        return self._row_values(formulas, sums, m, conditional_variance)

    def with_own_row(self, formulas: RowFormulas, conditional_variance: bool = False) -> RowValues:
        """As `leave_one_out`, but with each row among its own neighbours."""
        own, wM, m, diagonal, pairs = self._row_totals()
        sums = RowSums(own, m, wM, m * (m - 1), pairs - diagonal, diagonal, diagonal)
        return self._row_values(formulas, sums, m, conditional_variance)

    def _row_totals(self) -> Arrays:
        """For each row j, by class: M_jj; and over its class the sums of M_jk, 1, M_kk and M_kl."""
        be, classes = self.be, self.classes
        own, wM = self.kernel.sums_in_classes(classes)
        pairs = classes.sizes * classes.sums(
            be, wM * be.take(classes.inverse_sizes(be), classes.number)
        )
        totals = classes.sizes, classes.sums(be, own), pairs
        return own, wM, *(be.take(total, classes.number) for total in totals)

    def _row_values(
        self, formulas: RowFormulas, sums: RowSums, m: Array, conditional_variance: bool
    ) -> RowValues:
        """Apply the formulas. `m` has the size of each row's class."""
        be, order, classes, counted = self.be, self.classes.order, self.classes, sums.w > 0
        values = tuple(formula(be, sums) for formula in formulas)
        if not conditional_variance:
            return RowValues(values, counted, None, order)
        # C (1 - C) is the weight of the pairs with one row on each side of the threshold. As the
        # threshold passes a row, its pairs with later rows begin to count, and those with earlier
        # rows cease to. Over the class, each pair has the weight ww / ((m - 1) w²).
        steps = (m - 1 - 2 * classes.earlier(be)) * sums.ww / ((m - 1) * sums.w**2)
        steps = be.sorting.unsort(order, be.xp.where(counted & (m > 1), steps, 0.0))
        total = self.response.at_thresholds(be, be.cumsum(steps))
        return RowValues(values, counted, total / be.to_real(be.count(counted)), order)
