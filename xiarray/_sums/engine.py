"""The sums that an engine computes, and how a formula asks for them.

M is the response kernel, and w_k the weight of row k. No engine knows a statistic: it hands its
sums, a tile at a time, to the formulas that it is given.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

from .._backend import Array, Arrays, Backend, tree_map
from .._data.flags import Flag
from .response import Response, ResponseKernel, kernel_of, sort_response
from .sample import Sample
from .stencils import Resolution
from .weights import Geometry, Smoothing, SortedX, make_geometry, sort_x


class KernelSums(NamedTuple):
    """Sums over all rows at some points x. They are smooth in x, and all have one shape."""

    w: Array  # Of w_k.
    w2: Array | None  # Of w_k², if it was asked for.
    wwH: Array  # Of w_k w_l H_kl, where H is M with its rows and columns centred.


class RowSums(NamedTuple):
    """Sums over the neighbours k and l of some rows j. The arrays broadcast to one shape."""

    own: Array  # M_jj
    w: Array  # Of w_k.
    wM: Array  # Of w_k M_jk.
    ww: Array  # Of w_k w_l, over k != l.
    wwM: Array  # Of w_k w_l M_kl, over k != l.
    w_diagonal: Array  # Of w_k M_kk.
    w2_diagonal: Array  # Of w_k² M_kk.

    @classmethod
    def without_own(cls, own: Array, wM: Array, totals: Arrays) -> Self:
        """Leave out row j, from sums over all rows in which its weight is 1.

        `totals` are the sums of w_k, w_k M_kk, w_k², w_k² M_kk, and w_k w_l M_kl over all k and l.
        """
        w, w_diagonal, w2, w2_diagonal, all_pairs = totals
        others, w2_diagonal = w - 1, w2_diagonal - own
        ww, wwM = others * others - w2 + 1, all_pairs - 2 * wM + own - w2_diagonal
        return cls(own, others, wM - own, ww, wwM, w_diagonal - own, w2_diagonal)


# Each formula works entry by entry, so an engine may call it on tiles of any shape.
SmoothFormulas: TypeAlias = Sequence[Callable[[Backend, KernelSums], Array]]
RowFormulas: TypeAlias = Sequence[Callable[[Backend, RowSums], Array]]


class RowValues(NamedTuple):
    """Formulas of `RowSums` at every row."""

    values: Arrays  # One array for each formula.
    counted: Array  # False for padding, and for a row that has no neighbour.
    # If asked for, and in the order of y: the term mean_k C_k (1 - C_k) of (I.1), with each row's
    # y as the threshold. It is the variance of the indicator given x, averaged over x.
    conditional_variance: Array | None = None
    order: Array | None = None  # Each entry's position in the order of y, unless that is its own.

    def mean(self, be: Backend, values: Array) -> Array:
        """The mean of `values` over the rows that count."""
        return be.sum(be.xp.where(self.counted, values, 0.0)) / be.to_real(be.count(self.counted))

    def in_order_of_y(self, be: Backend) -> Self:
        """With each entry at its row's position in the order of y."""
        if self.order is None:
            return self
        values, counted = tree_map(partial(be.sorting.unsort, self.order), self[:2])
        return self._replace(values=values, counted=counted, order=None)


def empty_rows(be: Backend, formulas: RowFormulas, samples: int, n: int) -> Arrays:
    """Room for each formula's values, and for flags on the rows that are trusted.

    Each array is (samples, n + 1). The spare column takes the writes that are not wanted.
    """
    dtypes = *[be.real] * len(formulas), be.xp.bool
    return tuple(be.full((samples, n + 1), 0, dtype) for dtype in dtypes)


def stored(be: Backend, room: Arrays, found: Arrays) -> Arrays:
    """Write into `empty_rows`. `found` holds some rows' numbers, and then what to write."""
    pairs = zip(room, found[1:], strict=True)
    return tuple(be.sorting.scatter(old, found[0], new) for old, new in pairs)


class Route(NamedTuple):
    """The weights and the engine for them, chosen before any value is seen. It is hashable."""

    smoothing: Smoothing
    engine: type["Engine"]
    resolution: Resolution | None = None  # For the grid.
    subsample: "Route | None" = None  # For a subsample of rows in chunks, if one is wanted.

    def prepare(
        self, be: Backend, sample: Sample, bandwidths: Arrays = (), response: Response | None = None
    ) -> "Engine":
        """The engine for these samples. Pass the sorted `response` if it is at hand."""
        return self.engine.of(be, sample, self, bandwidths, response)


@dataclass(frozen=True)
class Engine(ABC):
    """Kernel sums for a chunk of samples. It flags those that it cannot serve, and gives NaN."""

    be: Backend
    geometry: Geometry  # In the order of y.
    response: Response
    S: Array  # The variance of the response's indicators.
    resolution: Resolution | None = None
    sorted_x: SortedX | None = None  # If it has been sorted already.

    # What the runner must know of it.
    in_chunks: ClassVar[bool] = False  # The rows of its one sample stay on their workers.
    visits_all_pairs: ClassVar[bool] = False  # That takes long, but its sums do not cancel.
    error: ClassVar[float] = 0.0  # Beyond rounding, how far two equal coefficients may differ.

    @staticmethod
    def scratch(n: int, route: Route) -> int:
        """The elements of one scratch array, for one sample of `n` rows."""
        return 2 * n

    @staticmethod
    def watched(smoothing: Smoothing) -> tuple[Flag, ...]:
        """The flags of its own that are worth a wait for a device."""
        return ()

    @staticmethod
    def is_compiled(be: Backend) -> bool:
        """Whether Numba or CUDA kernels give its sums for these arrays."""
        return False

    @classmethod
    def of(
        cls,
        be: Backend,
        sample: Sample,
        route: Route,
        bandwidths: Arrays,
        response: Response | None,
    ) -> "Engine":
        """Do the work that all requests share."""
        be.loops.expect(math.prod(sample.y.shape))
        parts = sorted_parts(be, sample, route.smoothing, bandwidths, response)
        return cls(be, *parts, route.resolution)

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
        return self.geometry.sample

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
        return self.sorted_x or sort_x(self.be, self.geometry, with_order=False)

    def class_sizes(self) -> Array:
        """If all predictors are classes: the rows of each, or 0, as (samples, classes)."""
        raise NotImplementedError

    def mean_of_weights(self, function: Callable[[Array], Arrays]) -> Arrays:
        """The rows' means of a function of their weights, as in `DenseEngine.map_weights`."""
        raise NotImplementedError

    def narrowed(self, factor: Any) -> Self:
        """With every bandwidth divided by `factor`, and with a status of its own."""
        each, sorted_x = self.geometry.with_kinds(), self.sorted_x
        scaled = tuple(values if is_class else values * factor for is_class, values in each)
        geometry = Geometry(self.geometry.smoothing, scaled, self.sample.with_own_status())
        return replace(self, geometry=geometry, sorted_x=sorted_x and sorted_x.narrowed(factor))

    def using(self, other: type["Engine"]) -> Any:
        """Another engine for the same samples."""
        return other(self.be, self.geometry, self.response, self.S, None, self.sorted_x)


def sorted_parts(
    be: Backend, sample: Sample, smoothing: Smoothing, bandwidths: Arrays, response: Response | None
) -> tuple[Geometry, Response, Array]:
    """The design in the order of y, the response, and S. Sorting and scaling run side by side."""

    def of_y() -> tuple[Response, Array]:
        sorted_y = response or sort_response(be, sample)
        return sorted_y, kernel_of(be, sorted_y).variance()

    (sorted_y, S), geometry = be.loops.together(
        sample.y.shape[-1], of_y, lambda: make_geometry(be, sample, smoothing, bandwidths)
    )
    return geometry.reordered(be, sorted_y.order), sorted_y, S
