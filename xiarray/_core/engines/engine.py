"""What every engine offers, and how a statistic gets one."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from ..._backend import Array, Arrays, Backend
from ..base.design import Design, Smoothing, make_design
from ..base.response import Response, sort_response
from ..base.response_kernel import ResponseKernel, kernel_of
from ..base.sample import Sample
from ..base.sorted_x import SortedX, sort_x
from ..base.status import Status
from .grid.resolution import Resolution
from .sums import RowFormulas, RowValues, SmoothFormulas


class Smoother(NamedTuple):
    """The weights and the engine for them, chosen before any value is seen. It is hashable."""

    smoothing: Smoothing
    engine: type["Engine"]
    resolution: Resolution | None = None  # For the grid.
    subsample: "Smoother | None" = None  # For a subsample of rows in chunks, if one is wanted.

    def prepare(
        self, be: Backend, sample: Sample, bandwidths: Arrays = (), response: Response | None = None
    ) -> "Engine":
        """The engine for these samples. Pass the sorted `response` if it is at hand."""
        return self.engine.of(be, sample, self, bandwidths, response)


@dataclass(frozen=True)
class Engine(ABC):
    """Kernel sums for a chunk of samples. It flags those that it cannot serve, and gives NaN."""

    be: Backend
    design: Design  # In the order of y.
    response: Response
    S: Array  # The variance of the response's indicators.
    resolution: Resolution | None = None
    sorted_x: SortedX | None = None  # If it has been sorted already.

    @classmethod
    def of(
        cls,
        be: Backend,
        sample: Sample,
        smoother: Smoother,
        bandwidths: Arrays,
        response: Response | None,
    ) -> "Engine":
        """Do the work that all requests share."""
        be.loops.expect(math.prod(sample.y.shape))
        parts = sorted_parts(be, sample, smoother.smoothing, bandwidths, response)
        return cls(be, *parts, smoother.resolution)

    @abstractmethod
    def mean(self, formulas: SmoothFormulas, squares: bool = False) -> Arrays:
        """For each formula of `KernelSums`, its mean over the rows' own x, as (samples, 1).

        `squares` asks for the sum of w².
        """

    @abstractmethod
    def leave_one_out(self, formulas: RowFormulas, conditional_variance: bool = False) -> RowValues:
        """Each formula of `RowSums` at every row, with the other rows as its neighbours."""

    @property
    def sample(self) -> Sample:
        """The samples, with their rows in the order in which they came."""
        return self.design.sample

    @property
    def kernel(self) -> ResponseKernel:
        """The response kernel M."""
        return kernel_of(self.be, self.response)

    @cached_property
    def diagonal(self) -> Array:
        """M_kk for each row."""
        return self.kernel.diagonal()

    @property
    def length(self) -> int:
        """The most rows that a sample has."""
        return int(self.sample.y.shape[-1])

    def points(self) -> SortedX:
        """The only predictor, sorted, but with no order."""
        return self.sorted_x or sort_x(self.be, self.design, with_order=False)

    def class_sizes(self) -> Array:
        """If all predictors are classes: the rows of each, or 0, as (samples, classes)."""
        raise NotImplementedError

    def narrowed(self, factor: Any) -> Self:
        """With every bandwidth divided by `factor`, and with a status of its own."""
        (smoothing, _, sample), sorted_x = self.design, self.sorted_x
        each = self.design.with_kinds()
        scaled = tuple(values if is_class else values * factor for is_class, values in each)
        design = Design(smoothing, scaled, replace(sample, status=Status()))
        return replace(self, design=design, sorted_x=sorted_x and sorted_x.stretched(factor))

    def using(self, other: type["Engine"]) -> Any:
        """Another engine for the same samples."""
        return other(self.be, self.design, self.response, self.S, None, self.sorted_x)


def sorted_parts(
    be: Backend, sample: Sample, smoothing: Smoothing, bandwidths: Arrays, response: Response | None
) -> tuple[Design, Response, Array]:
    """The design in the order of y, the response, and S. Sorting and scaling run side by side."""

    def of_y() -> tuple[Response, Array]:
        sorted_y = response or sort_response(be, sample)
        return sorted_y, kernel_of(be, sorted_y).variance()

    (sorted_y, S), design = be.loops.together(
        sample.y.shape[-1], of_y, lambda: make_design(be, sample, smoothing, bandwidths)
    )
    return design.reordered(be, sorted_y.order), sorted_y, S
