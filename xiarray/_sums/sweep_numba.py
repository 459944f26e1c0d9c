"""Sums of Gaussian weights at equally spaced nodes, and their way back to the rows.

The x axis is cut into bins of width 1, and each bin that is in use into cells. A row lies at u in
[-1/2, 1/2) of its cell. A table such as `gaussian` is (powers, width): for each node that a row
reaches, its weight as a polynomial in u. A row of cell c reaches nodes c to c + width - 1, and lies
at their middle. There are as many powers as lanes, and a width is a multiple of that.

A loop over rows takes a `layout`, as `_locate` reads it. For sample i it visits the rows from
`first[i]` to `stop[i]`.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from .._backend import Array, Arrays
from .._backend.on_numba import LANES, compiled, in_whole_lanes, inlined, load, store, total, zeros
from .nodes import DENSITY

# It has `x`, (samples, n); the `origin` of bin 0, (samples, 1); and the `slots`, (samples, bins),
# which number the bins in use and are -1 for the others.
Layout: TypeAlias = tuple[Array, Array, Array]

# The table whose polynomials are 1, u, u², ...
_POWERS = np.eye(LANES)
# Chebyshev's points in a cell, and the table of Lagrange's polynomials through them.
_POINTS = np.cos(np.pi * (np.arange(LANES) + 0.5) / LANES) / 2
_THROUGH_POINTS = np.linalg.inv(np.vander(_POINTS, increasing=True))


@cache
def aligned_table(build: Callable[..., Any], *arguments: Any) -> Array:
    """As `Backend.constant`, for a table that is read by lanes."""
    return in_whole_lanes(np.array(build(*arguments)))


@cache
def factored_gaussian(width: int) -> tuple[Array, Array]:
    """The weights of a row at u = 0; and a table of two factors, which move them to any u.

    Node 8 b + i takes factor i of the first eight and factor b of the rest, so two polynomials do
    the work of one for each eight nodes.
    """

    def centred(count: int) -> Array:
        return (np.arange(count) - (count - 1) / 2) / DENSITY

    shift, coarse = _POINTS[:, None] / DENSITY, np.resize(LANES * centred(width // LANES), LANES)
    exponents = np.hstack([shift * (centred(LANES) - shift / 2), shift * coarse])
    return np.exp(-0.5 * centred(width) ** 2), _THROUGH_POINTS @ np.exp(exponents)


@inlined
def _locate(layout: Layout, i: int, k: int) -> tuple[int, float]:
    """The cell of row k of sample i, which is negative if its bin is not in use; and its u."""
    x, origin, slots = layout
    position = x[i, np.uint64(k)] - origin[i, 0]  # An unsigned index needs no check for wrapping.
    within = (position - np.floor(position)) * DENSITY
    cell = slots[i, np.uint64(int(position))] * DENSITY + int(within)
    return cell, within - np.floor(within) - 0.5


@inlined
def _polynomials(table: Array, j: int, u: float) -> Any:
    """The weights of the nodes from j on, by Horner's rule."""
    values = load(table, (LANES - 1, j))
    for power in range(LANES - 2, -1, -1):
        values = values * u + load(table, (power, j))
    return values


@inlined
def _summed_polynomials(table: Array, j: int, moments: Array, index: tuple[int, ...]) -> Any:
    """The same, summed over rows whose sums of the powers of u are `moments[index]`."""
    values = zeros()
    for power in range(LANES):
        values = values + load(table, (power, j)) * moments[(*index, power)]
    return values


@inlined
def _add(array: Array, index: tuple[int, ...], lanes: Any) -> None:
    store(array, index, load(array, index) + lanes)


@compiled
def occupied_bins(x: Array, origin: Array, count: Array, bins: int) -> Array:
    """Flags on the bins that hold any of a sample's first `count` rows, as (samples, bins)."""
    flags = np.zeros((len(x), bins), np.bool_)
    for i in range(len(x)):
        for k in range(count[i, 0]):
            flags[i, np.uint64(int(x[i, k] - origin[i, 0]))] = True
    return flags


@compiled
def number_bins(occupied: Array, reach: int) -> tuple[Array, int]:
    """A layout's numbers for the bins within `reach` of an occupied one; and the most in use."""
    (samples, bins), most = occupied.shape, 1
    slots = np.full((samples, bins), -1)
    for i in range(samples):
        used = done = 0
        for number in range(bins):
            if occupied[i, number]:
                start, done = max(number - reach, done), min(number + reach + 1, bins)
                for near in range(start, done):
                    slots[i, near] = used
                    used += 1
        most = max(most, used)
    return slots, most


@compiled
def cell_moments(layout: Layout, first: Array, stop: Array, factor: Array, cells: int) -> Array:
    """The cells' sums of the powers of u, plain and times `factor`: (samples, cells, 2, powers)."""
    moments = np.zeros((len(first), cells, 2, LANES))
    for i in range(len(first)):
        for k in range(first[i], stop[i]):
            cell, u = _locate(layout, i, k)
            powers = _polynomials(_POWERS, 0, u)
            _add(moments, (i, cell, 0, 0), powers)
            _add(moments, (i, cell, 1, 0), powers * factor[i, k])
    return moments


@compiled
def to_nodes(moments: Array, table: Array) -> Array:
    """The two sums of the weights of `table` that `cell_moments` stand for: (samples, 2, nodes)."""
    (samples, cells, _, _), width = moments.shape, table.shape[1]
    sums = np.zeros((samples, 2, cells + width))
    for i in range(samples):
        for cell in range(cells):
            if moments[i, cell, 0, 0] == 0:
                continue
            for j in range(0, width, LANES):
                _add(sums, (i, 0, cell + j), _summed_polynomials(table, j, moments, (i, cell, 0)))
                _add(sums, (i, 1, cell + j), _summed_polynomials(table, j, moments, (i, cell, 1)))
    return sums


@compiled
def to_cells(values: Array, moments: Array, rule: Array) -> Array:
    """From `values` at the nodes, (samples, sums, nodes), to polynomials in each cell with rows.

    `rule` is (stencil, powers), and the result (samples, cells, sums, powers).
    """
    (samples, sums, nodes), cells, stencil = values.shape, moments.shape[1], len(rule)
    found = np.zeros((samples, cells, sums, LANES))
    for i in range(samples):
        for cell in range(cells):
            if moments[i, cell, 0, 0] == 0:
                continue
            start = cell + (nodes - cells - stencil) // 2
            for number in range(sums):
                polynomial = zeros()
                for j in range(stencil):
                    value = values[i, number, np.uint64(start + j)]
                    polynomial = polynomial + load(rule, (j, 0)) * value
                store(found, (i, cell, number, 0), polynomial)
    return found


@compiled
def cell_quadrature(layout: Layout, moments: Array) -> tuple[Array, Array]:
    """Points and weights that give the rows' sum of any polynomial in each cell."""
    (_, origin, slots), (samples, cells, _, _) = layout, moments.shape
    points, weights = np.zeros((2, samples, cells * LANES))
    for i, own in np.ndindex(slots.shape):
        for part in range(DENSITY if slots[i, own] >= 0 else 0):
            cell = slots[i, own] * DENSITY + part
            within = (load(_POINTS, (0,)) + (part + 0.5)) * (1 / DENSITY)
            store(points, (i, cell * LANES), within + float(own))
            found = _summed_polynomials(_THROUGH_POINTS, 0, moments, (i, cell, 0))
            store(weights, (i, cell * LANES), found)
    return points + origin, weights


@compiled
def to_rows(layout: Layout, polynomials: Array) -> Array:
    """The `polynomials` of `to_cells` at all the rows, as (polynomials, samples, n).

    A row whose bin is not in use gets values that mean nothing.
    """
    samples, n = layout[0].shape
    values = np.empty((polynomials.shape[2], samples, n))
    for i in range(samples):
        for k in range(n):
            cell, u = _locate(layout, i, k)
            powers = _polynomials(_POWERS, 0, u)
            for number in range(len(values)):
                coefficients = load(polynomials, (i, max(cell, 0), number, 0))
                values[number, i, k] = total(powers * coefficients)
    return values


@compiled
def ordered_pairs(
    layout: Layout,
    first: Array,
    stop: Array,
    before: Array,
    lagrange: Array,
    own: Array,
    factored: tuple[Array, Array],
    L: Array,
) -> Array:
    """What these rows add to the sum of w_k w_l min(L_k, L_l), as (samples, nodes). L must fall.

    `before`, (samples, 2, nodes), has the sums of w and of w L over the earlier rows. Unless `own`
    is empty, each row j gets there the sum of w_k (L_j - L_k) over the rows before it.
    """
    running, pairs = before.copy(), np.zeros((len(first), before.shape[2]))
    (at_centre, factors), coarse = factored, np.empty(LANES)
    width, stencil = len(at_centre), lagrange.shape[1]
    for i in range(len(first)):
        for k in range(first[i], stop[i]):
            (cell, u), M = _locate(layout, i, k), L[i, k]
            if own.size:
                found, start = zeros(), cell + (width - stencil) // 2
                for j in range(0, stencil, LANES):
                    W, WL = load(running, (i, 0, start + j)), load(running, (i, 1, start + j))
                    found = found + _polynomials(lagrange, j, u) * (M * W - WL)
                own[i, k] = total(found)
            fine = _polynomials(factors, 0, u)
            store(coarse, (0,), _polynomials(factors, LANES, u))
            for j in range(0, width, LANES):
                w = load(at_centre, (j,)) * fine * coarse[np.uint64(j // LANES)]
                W = load(running, (i, 0, cell + j))
                _add(pairs, (i, cell + j), w * M * (2.0 * W + w))
                store(running, (i, 0, cell + j), W + w)
                if own.size:
                    _add(running, (i, 1, cell + j), w * M)
    return pairs


@compiled
def class_pairs(
    layout: Layout,
    first: Array,
    stop: Array,
    before: Array,
    lagrange: Array,
    own: Array,
    gaussian: Array,
    labels: Array,
    sums: Array,
) -> Array:
    """The same where M is -1 between two classes and 0 within one. A class is a run of `labels`.

    Here `own` gets the sum of w_k M_jk over all rows. `sums` is like `before`, over all rows.
    """
    nodes, width, stencil = before.shape[2], gaussian.shape[1], lagrange.shape[1]
    earlier, pairs = before.copy(), np.zeros((len(first), nodes))
    # Of the class at hand. There may be as many classes as rows, so only its own cells are visited.
    weights, moments, cells = np.zeros(nodes), np.zeros((nodes, LANES)), np.empty(nodes, np.int64)
    for i in range(len(first)):
        class_start, occupied = first[i], 0
        for last in range(first[i], stop[i]):
            cell, u = _locate(layout, i, last)
            if moments[cell, 0] == 0:
                cells[occupied] = cell
                occupied += 1
            _add(moments, (cell, 0), _polynomials(_POWERS, 0, u))
            if last + 1 < stop[i] and labels[i, last + 1] == labels[i, last]:
                continue

            for cell in cells[:occupied]:
                for j in range(0, width, LANES):
                    w = _summed_polynomials(gaussian, j, moments, (cell,))
                    _add(pairs, (i, cell + j), -2.0 * w * load(earlier, (i, 0, cell + j)))
                    _add(weights, (cell + j,), w)
            for k in range(class_start, last + 1 if own.size else 0):
                cell, u = _locate(layout, i, k)
                found, start = zeros(), cell + (width - stencil) // 2
                for j in range(0, stencil, LANES):
                    others = load(sums, (i, 0, start + j)) - load(weights, (start + j,))
                    found = found - _polynomials(lagrange, j, u) * others
                own[i, k] = total(found)
            for cell in cells[:occupied]:
                store(moments, (cell, 0), zeros())
                for j in range(0, width, LANES):
                    _add(earlier, (i, 0, cell + j), load(weights, (cell + j,)))
                    store(weights, (cell + j,), zeros())
            class_start, occupied = last + 1, 0
    return pairs


# Exact Gaussian sums at some rows of one sample, from only the rows that weigh on them.


# A row is left out if its weight is under 1e-16 of the nearest row's. This is twice that logarithm.
_NEIGHBOUR_REACH = 74.0


@inlined
def _weight(x: Array, j: int, k: int, nearest: float) -> float:
    return 0.0 if j == k else np.exp(-0.5 * ((x[k] - x[j]) ** 2 - nearest))


@compiled
def reaches(x: Array, labels: Array, targets: Array) -> Arrays:
    """Where the neighbours of each target begin and end, and the squared distance of the nearest.

    The rows are sorted by label and then by `x`, and `targets` are ascending positions among them.
    Both ends then ascend too. Rows with another label are no neighbours.
    """
    low, high = targets.copy(), targets + 1
    nearest = np.full(len(targets), np.inf)
    for t, j in enumerate(targets):
        for k in (j - 1, j + 1):
            if 0 <= k < len(x) and labels[k] == labels[j]:
                nearest[t] = min(nearest[t], (x[k] - x[j]) ** 2)
        reach = np.sqrt(nearest[t] + _NEIGHBOUR_REACH)
        while low[t] > 0 and labels[low[t] - 1] == labels[j] and x[j] - x[low[t] - 1] < reach:
            low[t] -= 1
        while high[t] < len(x) and labels[high[t]] == labels[j] and x[high[t]] - x[j] < reach:
            high[t] += 1
    return low, high, nearest


@compiled
def neighbour_sums(
    x: Array, first: Array, stop: Array, targets: Array, nearest: Array, L: Array, classes: Array
) -> Array:
    """Sums over the other rows, for M_kl = min(L_k, L_l), less 1 if the two `classes` differ.

    The rows come in the order of y. Row k weighs on the `targets` from `first[k]` to `stop[k]`, and
    weights are relative to the `nearest` row's. The result is (6, targets): the sums of w, of
    w M_jk, of w w and w w M_kl over distinct pairs, of w L and of w² L.
    """
    sums = np.zeros((6, len(targets)))
    current, earlier_classes = np.full(len(targets), -1), np.zeros(len(targets))
    for k in range(len(x)):
        for t in range(first[k], stop[k]):
            j, W = targets[t], sums[0, t]
            if current[t] != classes[k]:
                current[t], earlier_classes[t] = classes[k], W
            w = _weight(x, j, k, nearest[t])
            sums[0, t] += w
            sums[1, t] += w * (min(L[j], L[k]) - (classes[j] != classes[k]))
            sums[2, t] += 2 * w * W
            sums[3, t] += 2 * w * (L[k] * W - earlier_classes[t])
            sums[4, t] += w * L[k]
            sums[5, t] += w * w * L[k]
    return sums


@compiled
def variance_steps(x: Array, first: Array, stop: Array, targets: Array, nearest: Array) -> Array:
    """What each row adds to the targets' sum of C (1 - C), where C is the share of weight so far.

    The arguments are those of `neighbour_sums`.
    """
    totals, shares, steps = np.zeros(len(targets)), np.zeros(len(targets)), np.zeros(len(x))
    for k in range(len(x)):
        for t in range(first[k], stop[k]):
            totals[t] += _weight(x, targets[t], k, nearest[t])
    for k in range(len(x)):
        for t in range(first[k], stop[k]):
            added = _weight(x, targets[t], k, nearest[t]) / totals[t]
            steps[k] += added * (1 - 2 * shares[t] - added)
            shares[t] += added
    return steps
