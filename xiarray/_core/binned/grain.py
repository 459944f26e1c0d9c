"""How fine a table is."""

from __future__ import annotations

import math
from typing import NamedTuple

# Numbers alive at once for each block and node of a window.
_LIVE = 6


class Grain(NamedTuple):
    spacing: float  # The width of a cell, in bandwidths. Its lower edge is a node.
    page: int  # Cells. The kernel is cut off beyond one page.
    degree: int  # Of the polynomial that stands for a weight within a cell; 0 for splines.
    stencil: int  # The nodes that a row is interpolated from, on each axis.
    blocks: int = 0
    span: float = 0  # The bandwidths that an ordinary sample covers, on each axis.
    memory: int = 0  # Bytes for a window.
    most_cells: float = math.inf  # A sample that needs more is not served.

    @property
    def margin(self) -> int:
        """The cells that interpolation needs beyond the outermost row."""
        return self.stencil // 2

    @property
    def halo(self) -> int:
        """The cells on each side of a row that its result depends on."""
        return self.page + self.margin

    @property
    def last_weight(self) -> float:
        return math.exp(-0.5 * (self.page * self.spacing) ** 2)

    @property
    def usual_cells(self) -> int:
        return self.whole_pages(self.span / self.spacing + 1 + 2 * self.margin)

    @property
    def least_cells(self) -> int:
        """The shortest window that has cells of its own between its halos."""
        return self.whole_pages(2 * self.halo + self.page)

    @property
    def node_bytes(self) -> int:
        return 8 * _LIVE * self.blocks

    def least_bytes(self, dimensions: int) -> int:
        return int(self.node_bytes * self.least_cells**dimensions)

    def whole_pages(self, cells: float) -> int:
        return math.ceil(cells / self.page) * self.page

    def with_blocks(self, blocks: float) -> Grain:
        """Rounded up, so that blocks can be merged twice and still be summed in lanes."""
        return self._replace(blocks=32 * math.ceil(blocks / 32))


def checked_grain(n: int, span: float, held_out: bool) -> Grain:
    """For one coordinate, and errors near 1e-9. A table dearer than the walk is refused."""
    # Wider cells fail more often in sparse tails, which count for less in a long sample.
    grain = Grain(1 / 3, 21, 5, 24) if span < 170 else Grain(0.4, 18, 5, 24)
    grain = (Grain(0.25, 28, 5, 32) if held_out else grain)._replace(span=span)
    # The noise that a block hides falls with the rows in a bandwidth.
    grain = grain.with_blocks(max(2048 * (n / 1e5) ** -0.3, 1024, (4 if held_out else 2.4) * span))
    return grain._replace(most_cells=max(1.5 * grain.usual_cells, n / grain.blocks))


def nominal_grain(span: float) -> Grain:
    """For one coordinate, and errors under 1e-8 with no check. A few classes are held at once."""
    return Grain(1 / 12, 84, 5, 20, blocks=32, span=span)


def unchecked_grain(n: int, span: float, held_out: bool, dimensions: int) -> Grain:
    """For errors under 1e-5, or with `held_out` under 2e-4."""
    if dimensions == 1:
        grain, blocks = Grain(0.25, 22, 3, 16), 512
    elif held_out:
        # The more neighbours a row has, the less the error in its own term matters.
        spacing = min(0.5, round(1.2 * span**0.45) / 20)
        grain, blocks = Grain(spacing, math.ceil(5.5 / spacing), 0, 16), 256 if n < 2000 else 192
    else:
        grain, blocks = Grain(0.3, 20, 0, 16), 512 if n < 2000 else 256
    return grain._replace(span=span).with_blocks(min(max(blocks, 1.5 * span * held_out), 2 * n))


def chunked_grain(span: float, blocks: int, memory: int) -> Grain:
    """For rows in chunks. Each window costs a pass over them, so they may be only a few."""
    grain = Grain(0.25, 24, 0, 12) if span < 1000 else Grain(0.5, 12, 0, 16)
    grain = grain._replace(blocks=blocks, span=span, memory=memory)
    return grain._replace(most_cells=max(2**16, 4 * grain.usual_cells))
