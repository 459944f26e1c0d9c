"""From the moments of cells to values at nodes, and back to a polynomial in each cell.

A row lies at u in [-1/2, 1/2) of its cell. Its weight on a node is a polynomial in u that depends
only on the distance from the cell to the node, so one small matrix serves every section of cells.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from ...._backend import Array, Backend
from .resolution import Resolution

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
        parts = be.numerics.tall_matmul(xp.reshape(values, (-1, matrix.shape[0])), matrix)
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
        return be.numerics.tall_matmul(xp.reshape(near, (-1, 3 * support)), matrix)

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
