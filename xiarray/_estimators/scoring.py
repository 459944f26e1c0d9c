"""One loss of y given any set of predictors, and which method gives it."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

from .._backend import Backend, HashablePartial, Tree
from .._data.columns import class_count
from .._data.flags import READINGS
from .._data.options import Method, check_choice, check_flag
from .._data.pairs import Pair
from .._fits.indices import MOST_OUTPUTS, WORK_OF_A_ROW
from .._run.engines import choose_engine, dense_work, is_over_limit
from .._run.evaluate import Plan
from .._sums.engine import Route
from .._sums.sample import Sample
from .._sums.weights import Smoothing
from .adaptive import Adapted, of_repeats
from .grouped_losses import grouped_debiased
from .joint_loss import joint_score
from .kernel_loss import adapted_score, kernel_score
from .losses import Estimate, Score
from .repeated_rows import tied_rows

# Up to so many rows, a kernel over all pairs takes no longer than the fits that it competes with.
_MOST_DENSE_ROWS = 10_000
# Where one predictor keeps its kernel, the allowance (A.4) is mostly noise, which would cost a
# contrast its power. This part of it is kept, or in a few rows all. Both numbers were set on the
# `PAIRS` of bench/studies/joint_designs.py.
_UNCLEAR_BIAS, _FEW_ROWS = 0.4, 200


class Scoring(NamedTuple):
    """How to score some predictors, chosen before any value is seen. It is hashable."""

    classes: tuple[bool, ...]  # For each coordinate, whether it holds them.
    adaptive: bool
    route: Route | None  # For the kernel, unless the rows are in groups or it would take long.
    outputs: int = 0  # For a fit to a nominal y, how many classes it tells apart.

    @classmethod
    def of(
        cls, pair: Pair, method: str = "auto", adaptive: bool = True, needs_rows: bool = True
    ) -> Self:
        """For the predictors of `pair`. The sums across groups are exact, whatever the `method`."""
        check_choice("method", method, Method)
        found = cls(pair.classes, check_flag("adaptive", adaptive), None)
        if found.is_joint and pair.nominal:
            count = class_count(pair.backend, pair.response)
            found = found._replace(outputs=min(max(count, 2), MOST_OUTPUTS))
        is_long = found.is_joint and (pair.n > _MOST_DENSE_ROWS or is_over_limit(pair))
        is_long = is_long and method == "auto" and pair.classes.count(False) > 1
        if pair.groups is not None or not pair.classes or is_long:
            return found
        smoothing = Smoothing.leaving_out(pair.classes)
        return found._replace(route=choose_engine(pair, smoothing, method, needs_rows=needs_rows))

    @property
    def is_joint(self) -> bool:
        return self.adaptive and len(self.classes) > 1

    @property
    def narrows(self) -> bool:
        return self.adaptive and self.classes == (False,)

    def estimate(self, be: Backend, sample: Sample) -> Estimate:
        """The debiased coefficient of the sample's predictors."""
        return self._scored(be, sample)[0].estimate

    def score(self, be: Backend, sample: Sample) -> Score:
        """The same, ready for a `contrast`."""
        found, adapted = self._scored(be, sample)
        if adapted is None:
            return found
        part = be.clip(_FEW_ROWS / be.to_real(sample.count), _UNCLEAR_BIAS, 1.0)
        bias = found.estimate.bias * be.xp.where(adapted.keeps_kernel, part, 1.0)
        found = found._replace(estimate=found.estimate._replace(bias=bias))
        if adapted.reading is None:
            return found

        def of_all_rows() -> Score:
            # The estimate drops plain copies, but a contrast needs the influence of every row.
            labels = tied_rows(be, sample.x, adapted.rivals.slices.response)
            own = replace(sample, groups=labels).with_own_status()
            grouped = grouped_debiased(be, own, classes=self.classes, adaptive=True)
            return grouped._replace(estimate=found.estimate)

        return be.loops.when(
            adapted.reading.repeats, of_all_rows, found._replace(groups=found.labels(be))
        )

    def _scored(self, be: Backend, sample: Sample) -> tuple[Score, Adapted | None]:
        if not self.classes:
            none = be.full(sample.count.shape, 0.0)
            estimate = Estimate(none, none, none, none, none + be.xp.inf)
            return Score(estimate, be.full(sample.y.shape, 0.0), sample.count), None
        if self.is_joint:
            return joint_score(be, sample, self.classes, self.outputs, self.route), None
        if self.route is None:
            return grouped_debiased(be, sample, classes=self.classes, adaptive=self.adaptive), None
        if not self.narrows:
            return kernel_score(self.route.prepare(be, sample)), None
        adapted, found = adapted_score(self.route.prepare(be, sample))
        repeated = adapted.where_repeated(of_repeats, found.estimate)
        return found._replace(
            estimate=adapted.allowing_for_codes(found.estimate, repeated)
        ), adapted


def plan_of(pair: Pair, formula: Callable[..., Tree], *scorings: Scoring) -> Plan:
    """For a formula that takes `scorings`. How they read the rows is worth a wait for a device."""
    routes, n = [each.route for each in scorings if each.route], pair.n
    fits = any(each.is_joint for each in scorings)
    costs = [WORK_OF_A_ROW * n if fits else 0, *(r.engine.scratch(n, r) for r in routes)]
    watched = [flag for route in routes for flag in route.engine.watched(route.smoothing)]
    reads = pair.groups is None and any(each.is_joint or each.narrows for each in scorings)
    return Plan(
        HashablePartial.of(formula, scorings=scorings),
        max(costs) or 4 * n,
        work=dense_work(pair, *routes),
        watched=(*{*watched}, *(READINGS if reads else ())),
        in_float64=fits,
    )
