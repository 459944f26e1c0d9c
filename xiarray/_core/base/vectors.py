"""A vector predictor as one array, (coordinates, samples, n), so that no loop runs over them.

With the coordinates first, a vector broadcasts with any array of a `Sample`. Each function here
also takes a plain column, (samples, n).
"""

from collections.abc import Callable

from ..._backend import Array, Backend


def coordinate_count(values: Array) -> int:
    """How many coordinates a predictor has."""
    return 1 if values.ndim == 2 else int(values.shape[0])


def packed(be: Backend, vector: Array) -> Array:
    """With the coordinates of each row side by side, as (..., n * coordinates)."""
    width, *batch, n = vector.shape
    return be.xp.reshape(be.xp.moveaxis(vector, 0, -1), (*batch, n * width))


def unpacked(be: Backend, values: Array, width: int) -> Array:
    """The vector of `width` coordinates that was `packed`."""
    return be.xp.moveaxis(be.xp.reshape(values, (values.shape[0], -1, width)), -1, 0)


def take_points(be: Backend, values: Array, rows: Array) -> Array:
    """`Backend.take` for all coordinates."""
    if values.ndim == 2:
        return be.take(values, rows)
    xp, (width, samples, n) = be.xp, values.shape
    flat = xp.reshape(rows + n * be.arange(samples).T, (-1,))
    points = xp.take(xp.reshape(packed(be, values), (-1, width)), flat, axis=0)
    return unpacked(be, xp.reshape(points, (samples, -1)), width)


def squares_to(be: Backend, values: Array) -> Callable[[Array], Array]:
    """A function from targets to their squared distances from the rows: (samples, targets, n).

    For a vector it is |a|² + |b|² - 2 a·b, by a matrix product. That cancels between near points,
    so those pairs are done again from their differences. Equal points are exactly 0 apart.
    """
    if values.ndim == 2:
        return lambda targets: (values[:, None, :] - targets[:, :, None]) ** 2
    xp, points = be.xp, be.xp.moveaxis(values, 0, -1)
    centre = be.stop_gradient(xp.mean(points, axis=1, keepdims=True))
    centred = points - centre
    norms = be.dot(centred, centred)[:, None, :]
    # The other pairs lose at most 14 bits of 53, or 4 of 24.
    near = 2.0**-14 if be.has_float64 else 2.0**-4

    def of_targets(targets: Array) -> Array:
        at = xp.moveaxis(targets, 0, -1)
        own = at - centre
        sizes = norms + be.dot(own, own)[..., None]
        squares = sizes - be.numerics.matmul(2 * own, xp.matrix_transpose(centred))
        doubtful = ~(squares > near * sizes)
        if be.can_read and not be.tracks_gradient(squares):
            return _from_differences(be, squares, doubtful, points, at)
        # This is 0, and has the derivative. A loop of unknown length could not give one.
        slope = xp.where(xp.isfinite(squares), squares - be.stop_gradient(squares), 0.0)
        squares, rows, at = map(be.stop_gradient, (squares, points, at))
        return _from_differences(be, squares, doubtful, rows, at) + slope

    return of_targets


def _from_differences(
    be: Backend, squares: Array, doubtful: Array, points: Array, targets: Array
) -> Array:
    """`squares`, with the `doubtful` entries replaced in place. Coordinates are the last axis."""
    xp, (samples, count, n), width = be.xp, squares.shape, points.shape[-1]
    points, targets = (xp.reshape(array, (-1, width)) for array in (points, targets))
    so_far, size = be.cumsum(be.to_index(xp.reshape(doubtful, (1, -1)))), samples * count * n
    length = be.loops.tile_length(be.loops.capacity(so_far[:, -1:], size), width)

    def replace_some(turn: int, flat: Array) -> Array:
        pairs = be.sorting.searchsorted(so_far, turn * length + be.arange(length), "right")
        pairs = xp.minimum(pairs, size - 1)[0, :]
        rows = pairs // (count * n) * n + pairs % n
        differences = xp.take(points, rows, axis=0) - xp.take(targets, pairs // n, axis=0)
        return be.sorting.scatter(flat, pairs[None, :], be.dot(differences, differences)[None, :])

    turns = (be.loops.largest(so_far[:, -1:], size) + length - 1) // length
    flat = be.loops.fold(turns, replace_some, xp.reshape(squares, (1, -1)))
    return xp.reshape(flat, squares.shape)
