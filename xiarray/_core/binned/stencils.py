"""From the moments of cells to values at nodes, and back to a polynomial in each cell.

A row lies at u in [-1/2, 1/2) of its cell. Its weight on a node is a polynomial in u that depends
only on the distance from the cell to the node, so one small matrix serves every page of cells.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from ..._backend import Array, Backend
from .grain import Grain

# The weight of the node `offset` cells above the lower edge of a row's cell.
Shape = Callable[[Grain, int, float], float]


def gaussian(grain: Grain, offset: int, u: float) -> float:
    return math.exp(-0.5 * (grain.spacing * (offset - 0.5 - u)) ** 2)


def squared_gaussian(grain: Grain, offset: int, u: float) -> float:
    return gaussian(grain, offset, u) ** 2


def lagrange(grain: Grain, offset: int, u: float) -> float:
    nodes = range(1 - grain.margin, grain.margin + 1)
    if offset not in nodes:
        return 0.0
    return math.prod((u + 0.5 - node) / (offset - node) for node in nodes if node != offset)


def to_nodes(be: Backend, moments: Array, grain: Grain, shape: Shape) -> Array:
    """(B.1): from (samples, tables, cells..., powers) to (samples, tables, nodes)."""
    xp, page = be.xp, grain.page
    matrix = be.constant(_matrix, shape, Grain(*grain[:4]), moments.shape[-1])

    def along_last(values: Array) -> Array:
        parts = be.numerics.tall_matmul(xp.reshape(values, (-1, matrix.shape[0])), matrix)
        return _overlapped(be, xp.reshape(parts, (-1, parts.shape[0] // _lines(values), 3, page)))

    lines = xp.reshape(moments, (*moments.shape[:-2], -1))
    return xp.reshape(_on_each_axis(be, along_last, lines), (*moments.shape[:2], -1))


def to_cells(
    be: Backend,
    values: Array,
    cells: tuple[int, ...],
    grain: Grain,
    powers: int,
    rougher: tuple[tuple[int, int], ...] = (),
) -> Array:
    """Interpolate, from (samples, tables, nodes) to (samples, tables, cells, coefficients).

    Each `rougher` rule, with so many fewer nodes and powers, adds its own coefficients.
    """
    xp, page, leading = be.xp, grain.page, values.shape[:2]
    matrix = be.constant(_interpolation, Grain(*grain[:4]), powers, rougher)

    def along_last(values: Array) -> Array:
        pages = _padded(be, xp.reshape(values, (_lines(values), -1, page)))
        near = xp.concat([pages[:, :-2, :], pages[:, 1:-1, :], pages[:, 2:, :]], axis=-1)
        return be.numerics.tall_matmul(xp.reshape(near, (-1, 3 * page)), matrix)

    found = _on_each_axis(be, along_last, xp.reshape(values, (*leading, *cells)))
    return xp.reshape(found, (*leading, math.prod(cells), -1))


def _on_each_axis(be: Backend, along_last: Callable[[Array], Array], values: Array) -> Array:
    """Of the one or two axes after the second."""
    if values.ndim == 3:
        return along_last(values)
    for _ in range(2):
        values = be.xp.matrix_transpose(be.xp.reshape(along_last(values), values.shape))
    return values


def _lines(values: Array) -> int:
    return math.prod(values.shape[:-1])


def _padded(be: Backend, pages: Array) -> Array:
    blank = be.full((pages.shape[0], 1, pages.shape[2]), 0.0)
    return be.xp.concat([blank, pages, blank], axis=1)


def _overlapped(be: Backend, parts: Array) -> Array:
    """Each page's sum of what it gave itself and what its two neighbours gave it."""
    blank = be.full((parts.shape[0], 1, parts.shape[3]), 0.0)
    sums = be.xp.concat([parts[:, 1:, 0, :], blank], axis=1)
    sums += parts[:, :, 1, :]
    sums += be.xp.concat([blank, parts[:, :-1, 2, :]], axis=1)
    return sums


def _matrix(shape: Shape, grain: Grain, powers: int) -> list[list[float]]:
    """From each cell of a page and each power of u, to the nodes of three pages."""
    page, shape = grain.page, shape if grain.degree else partial(_for_splines, shape)
    points = [math.cos(math.pi * (i + 0.5) / powers) / 2 for i in range(powers)]
    basis = [_through(point, points) for point in points]

    def coefficients(offset: int) -> list[float]:
        values = [shape(grain, offset, point) for point in points]
        sums = (math.fsum(map(float.__mul__, values, terms)) for terms in zip(*basis, strict=True))
        # The least change no digit, and their products would be slow subnormal numbers.
        return [value if abs(value) > 1e-17 else 0.0 for value in sums]

    taps = {offset: coefficients(offset) for offset in range(1 - page, page + 1)}
    return [
        [taps[node - cell][k] if node - cell in taps else 0.0 for node in range(-page, 2 * page)]
        for cell in range(page)
        for k in range(powers)
    ]


def _interpolation(grain: Grain, powers: int, rougher: tuple[tuple[int, int], ...]) -> list[Any]:
    """From the nodes of three pages to each cell of a page, each rule and each power of u."""
    rules = [
        (_matrix(lagrange, grain._replace(stencil=grain.stencil - nodes), powers - fewer), fewer)
        for nodes, fewer in ((0, 0), *rougher)
    ]
    columns = [
        matrix[cell * (powers - fewer) + k] if k < powers - fewer else [0.0] * 3 * grain.page
        for cell in range(grain.page)
        for matrix, fewer in rules
        for k in range(powers)
    ]
    return list(zip(*columns, strict=True))


def _for_splines(shape: Shape, grain: Grain, offset: int, _: float) -> float:
    """The B-splines' coefficients that follow `shape`, with errors that average out over a cell."""
    # A series in the second difference D: (1 + D² / 720) / (1 + D / 6).
    terms = (
        ((-6.0) ** -k * (1.05 if k > 1 else 1))
        * ((-1) ** (k + j) * math.comb(2 * k, k + j) * shape(grain, offset + j, -0.5))
        for k in range(grain.margin)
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
