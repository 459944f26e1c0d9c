"""How fine a grid is.

Finer cells, higher degrees and more blocks all trade time for accuracy. The numbers here were set
on the designs of bench/binned_study.py and bench/chunks.py, whose tables give the errors.
"""

import math
from typing import NamedTuple, Self

# Numbers alive at once for each block and node of a window: a, f, and the scratch made from them.
_LIVE = 6
# The standard deviation that `method="binned"` may add by sampling the rows with few neighbours.
# It is a fifth of the error that the method promises.
_BINNED_NOISE = 4e-5
# Between lumps of x, a grid's mean can be 2e-6 off, and a coefficient divides that by S. Under this
# S, as for rare events, the mean needs better sums.
LEAST_S = 0.1


class Resolution(NamedTuple):
    """The shape of a grid, and the limits on its size."""

    spacing: float  # The width of a cell, in bandwidths. Its lower edge is a node.
    support: int  # The kernel is cut off beyond this many cells. So many form one section.
    degree: int  # Of the polynomial that stands for a weight within a cell; 0 for splines.
    stencil: int  # The nodes that a row is interpolated from, on each axis.
    blocks: int = 0
    span: float = 0  # The bandwidths that an ordinary sample covers, on each axis.
    memory: int = 0  # Bytes for a window.
    most_cells: float = math.inf  # A sample that needs more is not served.
    noise: float = 0  # As in `DenseEngine.completed`.

    @property
    def margin(self) -> int:
        """The cells that interpolation needs beyond the outermost row."""
        return self.stencil // 2

    @property
    def halo(self) -> int:
        """The cells on each side of a row that its result depends on."""
        return self.support + self.margin

    @property
    def usual_cells(self) -> int:
        """The cells that an ordinary sample needs on each axis."""
        return self.whole_sections(self.span / self.spacing + 1 + 2 * self.margin)

    @property
    def least_cells(self) -> int:
        """The shortest window that has cells of its own between its halos."""
        return self.whole_sections(2 * self.halo + self.support)

    @property
    def node_bytes(self) -> int:
        """The memory that one node takes, over all blocks."""
        return 8 * _LIVE * self.blocks

    def least_bytes(self, dimensions: int) -> int:
        """The memory of the smallest window with so many axes."""
        return int(self.node_bytes * self.least_cells**dimensions)

    def whole_sections(self, cells: float) -> int:
        """`cells`, rounded up to a multiple of the support."""
        return math.ceil(cells / self.support) * self.support

    def finer(self) -> Self:
        """With three cells for each, and a kernel that reaches a sixth further."""
        spacing, support, most_cells = self.spacing / 3, self.support * 7 // 2, 3 * self.most_cells
        return self._replace(spacing=spacing, support=support, most_cells=most_cells)

    def with_blocks(self, blocks: float) -> Self:
        """Rounded up, so that blocks can be summed eight at a time, in equal groups."""
        return self._replace(blocks=32 * math.ceil(blocks / 32))


def binned_resolution(n: int, span: float, leaves_out: bool, dimensions: int) -> Resolution:
    """For errors under 1e-5, or if it `leaves_out` each row's own weight under 2e-4."""
    if dimensions == 1:
        found, blocks = Resolution(0.25, 22, 3, 16), 512
    elif leaves_out:
        # The more neighbours a row has, the less the error in its own term matters.
        spacing = min(0.5, round(1.2 * span**0.45) / 20)
        found = Resolution(spacing, math.ceil(5.5 / spacing), 0, 16)
        blocks = 256 if n < 2000 else 192
    else:
        found, blocks = Resolution(0.3, 20, 0, 16), 512 if n < 2000 else 256
    found = found._replace(span=span, noise=_BINNED_NOISE)
    return found.with_blocks(min(max(blocks, 1.5 * span * leaves_out), 2 * n))


def chunked_resolution(span: float, blocks: int, memory: int) -> Resolution:
    """For rows in chunks. Each window costs a pass over them, so there may be only a few."""
    found = Resolution(0.25, 24, 0, 12) if span < 1000 else Resolution(0.5, 12, 0, 16)
    found = found._replace(blocks=blocks, span=span, memory=memory)
    return found._replace(most_cells=max(2**16, 4 * found.usual_cells))
