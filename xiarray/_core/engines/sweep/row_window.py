"""The x axis in bins of one bandwidth, and windows of those that fit the memory."""

from collections.abc import Callable
from typing import NamedTuple

from ...._backend import Array, Backend
from ...base.compaction import compact
from ...base.design import Design

# A window takes about this many bytes for each bin. It gets a 64th of the budget, since many
# threads may each hold one, and no more than fits a CPU's caches.
_BIN_BYTES, _SHARE, _MOST_BYTES = 2**11, 64, 2**24
# Each window looks through all rows for its own. To keep them few, a window has at least one bin
# for every so many rows of the sample, whatever the budget.
_ROWS_TO_A_BIN = 32


class RowWindow(NamedTuple):
    """The rows that weigh on some bins, in the order of y. Those from `count` on are padding."""

    x: Array  # In bandwidths.
    origin: Array  # Where bin 0 begins.
    count: Array
    wanted: Array  # (samples, bins): flags on the bins with rows that the window answers for.
    rows: Array | None  # The position of each row in the whole sample, unless all are here.

    @classmethod
    def cover(
        cls, be: Backend, design: Design, reach: int
    ) -> tuple[int, Callable[[int], "RowWindow"]]:
        """How many windows the rows need, and a function from a number to its window."""
        xp, (samples, n), count = be.xp, design.sample.y.shape, design.sample.count
        budget = min(_MOST_BYTES, be.settings.memory // _SHARE)
        size = max(budget // (_BIN_BYTES * samples), n // _ROWS_TO_A_BIN, 8 * reach)
        (values,), labels = design.split(be)
        x, low, span = compact(be, values, labels, reach + 1, size)
        bins, occupied_bins = int(span.max()) + 1, be.compiled("sweep").occupied_bins
        if bins <= size:
            return 1, lambda _: cls(x, low, count, occupied_bins(x, low, count, bins), None)
        position = design.sample.masked(be, x - low, -1.0)

        def window(number: int) -> RowWindow:
            first, stop = number * size, (number + 1) * size
            start = max(first - reach, 0)
            near = (position >= start) & (position < stop + reach)
            rows, length = be.sorting.counted_positions(near, xp.full_like(count, n - 1))
            # Taking off a whole number is exact, so two windows agree on the bin of a row.
            own = xp.where(be.arange(rows.shape[-1]) < length, be.take(position, rows) - start, 0.0)
            origin, numbers = xp.zeros_like(low), start + be.arange(stop + reach - start)
            wanted = occupied_bins(own, origin, length, numbers.shape[-1])
            return cls(own, origin, length, wanted & (numbers >= first) & (numbers < stop), rows)

        return -(-bins // size), window

    def chosen(self, be: Backend, values: Array) -> Array:
        """The window's entries of `values`, which has one for each row of the whole sample."""
        return values if self.rows is None else be.take(values, self.rows)

    def answers_for(self, be: Backend) -> Array:
        """Flags on the rows that lie in the wanted bins."""
        is_row = be.arange(self.x.shape[-1]) < self.count
        return be.take(self.wanted, be.to_index(self.x - self.origin)) & is_row
