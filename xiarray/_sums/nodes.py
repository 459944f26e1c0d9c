"""The lattice's nodes: which rows weigh on them, and the sums (W.1) and (W.2) there.

The x axis is cut into bins of one bandwidth, and those into windows that fit the memory.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._backend import Array, Arrays, Backend
from .._data.flags import Flag
from .dense import DenseEngine
from .engine import Engine, RowFormulas, RowValues
from .ranks import counted_positions
from .response import Response
from .scales import usual_span
from .stencils import Resolution
from .weights import Geometry, closed_gaps

# Four nodes to a bandwidth, and 40 for each polynomial, give even a lone Gaussian to 1e-10. The
# sums are mixtures of Gaussians, so no data can make them rougher.
DENSITY, POWERS = 4, 8
# A row weighs on the nodes within so many bandwidths. Beyond, its weight is under 2e-14.
REACH = 8
# A window takes about this many bytes for each bin. It gets a 64th of the budget, since many
# threads may each hold one, and no more than fits a CPU's caches.
_BIN_BYTES, _SHARE, _MOST_BYTES = 2**11, 64, 2**24
# Each window looks through all rows for its own. To keep them few, a window has at least one bin
# for every so many rows of the sample, whatever the budget.
_ROWS_TO_A_BIN = 32


class RowWindow(NamedTuple):
    """The rows that weigh on some bins, in the order of y. All of `x` lies within the bins."""

    x: Array  # In bandwidths.
    origin: Array  # A whole number, at which bin 0 begins.
    bins: int
    count: Array  # No row from here on has weight.
    weighs: Array | None  # Flags on the rows that have weight; `None` if all.
    answers: Array | None  # The same for those whose neighbours are all here.
    rows: Array | None = None  # The position of each row in the whole sample, unless all are here.

    def chosen(self, be: Backend, values: Array) -> Array:
        """The window's entries of `values`, which has one for each row of the whole sample."""
        return values if self.rows is None else be.take(values, self.rows)


def row_windows(be: Backend, geometry: Geometry) -> tuple[Any, Callable[[Any], RowWindow]]:
    """How many windows the rows need, and a function from a number to its window."""
    xp, sample, (samples, n) = be.xp, geometry.sample, geometry.sample.y.shape
    (x,), labels = geometry.split(be)

    def whole(origin: Array, span: float) -> tuple[int, Callable[[Any], RowWindow]]:
        window = RowWindow(x, origin, int(span) + 2, sample.count, sample.valid, sample.valid)
        return 1, lambda _: window

    if geometry.smoothing.leaves_out and labels is None:
        return whole(be.full((samples, 1), 0.0), usual_span(n, 1, True, leaves_out=True))
    (low, high), size = be.extremes(x), _window_size(be, samples, n)
    if be.is_eager and labels is None and (span := float(xp.max(high - low))) < size:
        return whole(xp.floor(low), span)

    # Only a bandwidth that has underflowed leaves x with no finite values.
    is_finite = xp.isfinite(low) & xp.isfinite(high)
    sample.status.flag(be, Flag.NARROW_BANDWIDTH, ~is_finite)
    x = xp.where(is_finite, x, 0.0)
    floor = xp.floor(x)
    if labels is None:
        is_wide = ~(high - low < size - 1)
        plain = be.to_index(xp.where(is_wide, 0.0, floor - xp.floor(low)))
        (bins,) = be.loops.when(
            is_wide, lambda: (closed_gaps(be, floor, None, REACH + 1),), (plain,)
        )
    else:
        bins = closed_gaps(be, floor, labels, REACH + 1)
    last, fraction = be.loops.largest(bins), x - floor
    # Float32 keeps the most digits near 0, so the middle of the rows goes there.
    middle = be.to_index(sample.mean(be, be.to_real(bins)))
    size = min(size, last + 1) if be.is_eager else size

    def window(number: Any) -> RowWindow:
        start, width = number * size - REACH, size + 2 * REACH
        weighs = sample.masked(be, (bins >= start) & (bins < start + width), False)
        own, within, rows, count = bins, fraction, None, sample.count
        if be.is_eager and last >= size:
            rows, count = counted_positions(be, weighs, xp.full_like(count, n - 1))
            own, within = be.take(bins, rows), be.take(fraction, rows)
            weighs = be.arange(rows.shape[-1]) < count
        own, zero = own - start, be.clip(middle - start, 0, width - 1)
        answers = weighs & (own >= REACH) & (own < REACH + size)
        moved = xp.where(weighs, be.to_real(own - zero) + within, 0.0)
        return RowWindow(moved, -be.to_real(zero), width + 1, count, weighs, answers, rows)

    return last // size + 1, window


def _window_size(be: Backend, samples: int, n: int) -> int:
    """The most bins that a window answers for."""
    if not be.is_eager:
        # A fixed shape pays for every bin. Under Silverman's rule, few samples need more.
        return max(8 * REACH, 2 * math.isqrt(n))
    budget = min(_MOST_BYTES, be.settings.memory // _SHARE)
    return max(8 * REACH, budget // (_BIN_BYTES * samples), n // _ROWS_TO_A_BIN)


RESOLUTION = Resolution(1 / DENSITY, support=REACH * DENSITY, degree=POWERS - 1, stencil=40)


class NodeSums(NamedTuple):
    """Sums over the rows of a window, each as (samples, nodes)."""

    pairs: Array  # Of w_k w_l M_kl, over all k and l.
    w: Array
    wf: Array  # Of w_k times the lattice's factor.
    w2: Array | None = None  # The same two with w_k², if they were asked for.
    w2f: Array | None = None
    # If asked for, (samples, rows): at each row j, the sum of w_k (M_jk - M_kk).
    own: Array | None = None


@dataclass
class Lattice(ABC):
    """The nodes of one window.

    The `diagonal` of M and the `factor` have an entry for each row of the whole sample. The factor
    multiplies the weights in `NodeSums.wf`: M's row means for (M.3), and its diagonal for (D.4).
    """

    be: Backend
    window: RowWindow
    response: Response
    S: Array
    diagonal: Array
    factor: Array

    @abstractmethod
    def sums(self, squares: bool, own: bool = False) -> NodeSums:
        """For `own`, the factor must be the diagonal, and the `squares` are needed too."""

    @abstractmethod
    def interpolant(self, values: Array) -> Callable[[Array], Arrays]:
        """A function from some of the window's x to each of `values`, (samples, sums, nodes)."""

    def quadrature(self) -> tuple[Array, Array | None]:
        """Points and weights that sum a smooth function over the rows that the window answers for.

        With no weights, each point counts once.
        """
        return self.window.x, self.window.answers

    @staticmethod
    def completed(engine: Engine, formulas: RowFormulas, found: Arrays) -> RowValues:
        """With exact sums for the rows that are not trusted, as `DenseEngine.completed` does."""
        return engine.using(DenseEngine).completed(formulas, found, engine.sample.count < 0)

    @staticmethod
    def conditional_variance(engine: Engine) -> Array:
        """`RowValues.conditional_variance`."""
        return engine.using(DenseEngine).conditional_variance()
