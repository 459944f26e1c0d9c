"""The x axis in bins of one bandwidth, and windows of those that fit the memory."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ...._backend import Array, Backend
from ...base.compaction import closed_gaps
from ...base.design import Design
from ...base.scales import usual_span
from ...base.status import Flag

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


def cover(be: Backend, design: Design, on_ranks: bool) -> tuple[Any, Callable[[Any], RowWindow]]:
    """How many windows the rows need, and a function from a number to its window.

    With `on_ranks`, x is known to be ranks over the bandwidth of (D.1).
    """
    xp, sample, (samples, n) = be.xp, design.sample, design.sample.y.shape
    (x,), labels = design.split(be)

    def whole(origin: Array, span: float) -> tuple[int, Callable[[Any], RowWindow]]:
        window = RowWindow(x, origin, int(span) + 2, sample.count, sample.valid, sample.valid)
        return 1, lambda _: window

    if on_ranks and labels is None:
        return whole(be.full((samples, 1), 0.0), usual_span(n, 1, True, leaves_out=True))
    (low, high), size = be.extremes(x), _window_size(be, samples, n)
    if be.can_read and labels is None and (span := float(xp.max(high - low))) < size:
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
    size = min(size, last + 1) if be.can_read else size

    def window(number: Any) -> RowWindow:
        start, width = number * size - REACH, size + 2 * REACH
        weighs = sample.masked(be, (bins >= start) & (bins < start + width), False)
        own, within, rows, count = bins, fraction, None, sample.count
        if be.can_read and last >= size:
            rows, count = be.sorting.counted_positions(weighs, xp.full_like(count, n - 1))
            own, within = be.take(bins, rows), be.take(fraction, rows)
            weighs = be.arange(rows.shape[-1]) < count
        own, zero = own - start, be.clip(middle - start, 0, width - 1)
        answers = weighs & (own >= REACH) & (own < REACH + size)
        moved = xp.where(weighs, be.to_real(own - zero) + within, 0.0)
        return RowWindow(moved, -be.to_real(zero), width + 1, count, weighs, answers, rows)

    return last // size + 1, window


def _window_size(be: Backend, samples: int, n: int) -> int:
    """The most bins that a window answers for."""
    if not be.can_read:
        # A fixed shape pays for every bin. Under Silverman's rule, few samples need more.
        return max(8 * REACH, 2 * math.isqrt(n))
    budget = min(_MOST_BYTES, be.settings.memory // _SHARE)
    return max(8 * REACH, budget // (_BIN_BYTES * samples), n // _ROWS_TO_A_BIN)
