"""How fine a grid of nodes is, and the small matrices between its cells and its nodes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

from .._backend import Array, Backend

# How fine a grid is.
#
# Finer cells, higher degrees and more blocks all trade time for accuracy. The numbers here were set
# on the designs of bench/studies/binned.py and bench/timings/chunks.py, whose tables give the
# errors.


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


# From the moments of cells to values at nodes, and back to a polynomial in each cell.
#
# A row lies at u in [-1/2, 1/2) of its cell. Its weight on a node is a polynomial in u that depends
# only on the distance from the cell to the node, so one small matrix serves every section of cells.


# The weight of the node `offset` cells above the lower edge of a row's cell.
Weight = Callable[[Resolution, int, float], float]


def gaussian(resolution: Resolution, offset: int, u: float) -> float:
    """The kernel, as a `Weight`."""
    return math.exp(-0.5 * (resolution.spacing * (offset - 0.5 - u)) ** 2)


def squared_gaussian(resolution: Resolution, offset: int, u: float) -> float:
    """Its square."""
    return gaussian(resolution, offset, u) ** 2


def lagrange(resolution: Resolution, offset: int, u: float) -> float:
    """The weight of the node when a value is interpolated to the row."""
    nodes = range(1 - resolution.margin, resolution.margin + 1)
    if offset not in nodes:
        return 0.0
    return math.prod((u + 0.5 - node) / (offset - node) for node in nodes if node != offset)


def to_nodes(be: Backend, moments: Array, resolution: Resolution, weight: Weight) -> Array:
    """(B.1): sums of `weight` at the nodes, as (samples, grids, nodes).

    `moments` is (samples, grids, cells..., powers).
    """
    xp, support = be.xp, resolution.support
    matrix = be.constant(_matrix, weight, Resolution(*resolution[:4]), moments.shape[-1])

    def along_last(values: Array) -> Array:
        parts = be.numerics.matmul(xp.reshape(values, (-1, matrix.shape[0])), matrix)
        return _overlapped(
            be, xp.reshape(parts, (-1, parts.shape[0] // _lines(values), 3, support))
        )

    lines = xp.reshape(moments, (*moments.shape[:-2], -1))
    return xp.reshape(_on_each_axis(be, along_last, lines), (*moments.shape[:2], -1))


def to_cells(
    be: Backend, values: Array, resolution: Resolution, shape: tuple[int, ...], powers: int
) -> Array:
    """Interpolate, from (samples, grids, nodes) to (samples, grids, cells, coefficients).

    `shape` has the cells on each axis.
    """
    xp, leading, support = be.xp, values.shape[:2], resolution.support
    matrix = be.constant(_interpolation, Resolution(*resolution[:4]), powers)

    def along_last(values: Array) -> Array:
        sections = _padded(be, xp.reshape(values, (_lines(values), -1, support)))
        near = xp.concat([sections[:, :-2, :], sections[:, 1:-1, :], sections[:, 2:, :]], axis=-1)
        return be.numerics.matmul(xp.reshape(near, (-1, 3 * support)), matrix)

    found = _on_each_axis(be, along_last, xp.reshape(values, (*leading, *shape)))
    return xp.reshape(found, (*leading, math.prod(shape), -1))


def _on_each_axis(be: Backend, along_last: Callable[[Array], Array], values: Array) -> Array:
    """Apply `along_last` to each of the one or two axes of `values` after the second."""
    if values.ndim == 3:
        return along_last(values)
    for _ in range(2):
        values = be.xp.matrix_transpose(be.xp.reshape(along_last(values), values.shape))
    return values


def _lines(values: Array) -> int:
    """How many lines along the last axis `values` has."""
    return math.prod(values.shape[:-1])


def _padded(be: Backend, sections: Array) -> Array:
    """`sections`, (lines, sections, cells), with a section of zeros at each end."""
    blank = be.full((sections.shape[0], 1, sections.shape[2]), 0.0)
    return be.xp.concat([blank, sections, blank], axis=1)


def _overlapped(be: Backend, parts: Array) -> Array:
    """Add up `parts`, (lines, sections, 3, cells): what each gives itself and its neighbours."""
    blank = be.full((parts.shape[0], 1, parts.shape[3]), 0.0)
    sums = be.xp.concat([parts[:, 1:, 0, :], blank], axis=1)
    sums += parts[:, :, 1, :]
    sums += be.xp.concat([blank, parts[:, :-1, 2, :]], axis=1)
    return sums


def polynomials(weight: Weight, resolution: Resolution, powers: int) -> dict[int, list[float]]:
    """For each offset within the support, the coefficients of `weight` as a polynomial in u."""
    points = [math.cos(math.pi * (i + 0.5) / powers) / 2 for i in range(powers)]
    basis = [_through(point, points) for point in points]

    def coefficients(offset: int) -> list[float]:
        values = [weight(resolution, offset, point) for point in points]
        sums = (math.fsum(map(float.__mul__, values, terms)) for terms in zip(*basis, strict=True))
        # The least change no digit, and their products would be slow subnormal numbers.
        return [value if abs(value) > 1e-17 else 0.0 for value in sums]

    offsets = range(1 - resolution.support, resolution.support + 1)
    return {offset: coefficients(offset) for offset in offsets}


def _matrix(weight: Weight, resolution: Resolution, powers: int) -> list[list[float]]:
    """From each cell of a section and each power of u, to the nodes of three sections."""
    support = resolution.support
    weight = weight if resolution.degree else partial(_for_splines, weight)
    taps = polynomials(weight, resolution, powers)
    return [
        [
            taps[node - cell][k] if node - cell in taps else 0.0
            for node in range(-support, 2 * support)
        ]
        for cell in range(support)
        for k in range(powers)
    ]


def _interpolation(resolution: Resolution, powers: int) -> list[Any]:
    """From the nodes of three sections to each cell of a section and each power of u."""
    return list(zip(*_matrix(lagrange, resolution, powers), strict=True))


def _for_splines(weight: Weight, resolution: Resolution, offset: int, _: float) -> float:
    """The B-splines' coefficients for `weight`, with errors that average out over a cell."""
    # A series in the second difference D: (1 + D² / 720) / (1 + D / 6).
    terms = (
        ((-6.0) ** -k * (1.05 if k > 1 else 1))
        * ((-1) ** (k + j) * math.comb(2 * k, k + j) * weight(resolution, offset + j, -0.5))
        for k in range(resolution.margin)
        for j in range(-k, k + 1)
    )
    return math.fsum(terms)


def _through(point: float, points: list[float]) -> list[float]:
    """The coefficients of the polynomial that is 1 at `point` and 0 at the other `points`."""
    terms = [1.0]
    for other in points:
        if other != point:
            pairs = zip([0.0, *terms], [*terms, 0.0], strict=True)
            terms = [(shifted - other * term) / (point - other) for shifted, term in pairs]
    return terms
