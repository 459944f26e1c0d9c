"""Kernel ridge regression on a few landmarks, with a metric that it learns from its gradients.

Points are (samples, rows, coordinates), and targets are (samples, rows, outputs). Both are centred.
"""

from functools import partial
from typing import NamedTuple

from .._backend import Array, Arrays, Backend, tree_map
from .folds import Subset

# These were set on the designs `CHOSEN_ON` of bench/studies/joint_designs.py.

# The metric is learnt in so many rounds, on so many rows at most, and with this penalty.
_ROUNDS, _MOST_ROWS, _PENALTY = 5, 4096, 3e-3
# Those rounds have so many landmarks times the root of the rows, up to a limit; the last fit, more.
_FEW, _MANY = (2.4, 128), (4.8, 320)
# The last fit chooses among these.
_PENALTIES = 1e-6, 1e-3, 0.05, 3.0
# A coordinate with this part of the largest relevance loses half of its own in each round.
_WEAK = 0.05
# The part of the metric that is kept diagonal. A direction that it had lost could never come back.
_DIAGONAL = 0.1


class Landmarks(NamedTuple):
    """The centres of the kernel (J.2)."""

    be: Backend
    points: Array
    used: Array  # 1 for each, and 0 for a spare slot.
    metric: Array

    def kernel(self, points: Array, weights: Array | None = None) -> Array:
        """Between each of `points` and each landmark, times the points' `weights`."""
        be, xp = self.be, self.be.xp

        def extended(each: Array) -> Arrays:
            turned = be.numerics.matmul(each, self.metric)
            squares = be.dot(turned, each)[..., None]
            return turned, squares, xp.ones_like(squares)

        # One product gives 1 + |a|² + |b|² - 2 a·b, with no further pass over its result.
        (turned, squares, ones), (_, own, one) = extended(points), extended(self.points)
        left = xp.concat([turned, squares + 1, ones], axis=-1)
        right = xp.concat([-2 * self.points, one, own], axis=-1)
        scale = 1.0 if weights is None else weights[..., None]
        return scale / be.numerics.matmul(left, xp.matrix_transpose(right))

    def moments(self, points: Array, targets: Array, rows: Subset) -> Arrays:
        """Over some `rows`, the products of the kernel with itself and with the `targets`."""
        be, xp, (samples, size) = self.be, self.be.xp, self.used.shape

        def of_tile(numbers: Array, weights: Array) -> Arrays:
            kernel = self.kernel(be.take_rows(points, numbers), weights)
            return self._products(kernel, be.take_rows(targets, numbers))

        nothing = tuple(be.full((samples, size, k), 0.0) for k in (size, targets.shape[-1]))
        length = self._tile_length(rows.rows.shape[-1])
        return be.loops.reduce_tiles(of_tile, partial(tree_map, xp.add), nothing, rows, length)

    def solutions(self, moments: Arrays, penalties: Array) -> Array:
        """The coefficients for each of `penalties`, as (samples, penalties, landmarks, outputs)."""
        be, xp, (gram, products), size = self.be, self.be.xp, moments, self.used.shape[-1]
        # Landmarks may coincide, and rounding must not leave the matrix singular.
        least = 64 * be.eps * (1 + be.sum(xp.linalg.diagonal(gram)))[..., None]
        roughness = (self.kernel(self.points) * self._in_use())[:, None, ...]
        gram = gram + least * xp.eye(size, dtype=be.real, device=be.device)
        matrices = gram[:, None, ...] + penalties[..., None, None] * roughness
        shape = *matrices.shape[:-1], products.shape[-1]
        right = xp.reshape(xp.broadcast_to(products[:, None, ...], shape), (-1, *shape[2:]))
        return xp.reshape(be.numerics.solve(xp.reshape(matrices, (-1, size, size)), right), shape)

    def fitted(self, points: Array, coefficients: Array) -> Array:
        """At all `points`."""
        be, xp = self.be, self.be.xp

        def of_tile(tile: Array) -> Arrays:
            found = be.numerics.matmul(self.kernel(xp.matrix_transpose(tile)), coefficients)
            return (xp.matrix_transpose(found),)

        length = self._tile_length(points.shape[1])
        (found,) = be.loops.map_tiles(of_tile, (xp.matrix_transpose(points),), length)
        return xp.matrix_transpose(found)

    def gradient_products(self, points: Array, weights: Array, targets: Array) -> Array:
        """The sum of the outer products of the gradients of a fit to `targets`, up to a factor."""
        be, xp, matmul = self.be, self.be.xp, self.be.numerics.matmul
        kernel, penalty = self.kernel(points, weights), be.full((1, 1), _PENALTY)
        coefficients = self.solutions(self._products(kernel, targets), penalty)[:, 0, ...]
        slopes = kernel * kernel

        def add_output(number: int, total: Array) -> Array:
            own = xp.matrix_transpose(be.loops.cut(xp.matrix_transpose(coefficients), number, 1))
            pull = matmul(slopes, own * self.points) - matmul(slopes, own) * points
            return total + matmul(xp.matrix_transpose(pull), pull)

        total = be.loops.fold(coefficients.shape[-1], add_output, xp.zeros_like(self.metric))
        return matmul(self.metric, matmul(total, self.metric))

    def _products(self, kernel: Array, targets: Array) -> Arrays:
        product = partial(self.be.numerics.matmul, self.be.xp.matrix_transpose(kernel))
        return product(kernel) * self._in_use(), product(targets) * self.used[..., None]

    def _in_use(self) -> Array:
        return self.used[:, None, :] * self.used[..., None]

    def _tile_length(self, rows: int) -> int:
        # Products of shorter tiles would be slow.
        samples, size = self.used.shape
        return max(self.be.loops.tile_length(rows, samples * size), min(rows, 2 * size))


def regress(
    be: Backend, points: Array, targets: Array, count: Array, detail: float, effort: float
) -> Array:
    """Fit the `targets` at the first `count` of the `points`, and predict them at all.

    `detail` is the mean squared distance of two rows. The number of landmarks grows with `effort`.
    """
    xp, start, length = be.xp, 0 * count, targets.shape[1]

    def landmarks(density: float, most: int) -> Landmarks:
        wanted = be.clip(be.to_index(effort * density * xp.sqrt(be.to_real(count))), 1, most)
        limit = min(int(effort * density * length**0.5) + 1, most)
        chosen = Subset.evenly(be, start, count, wanted, limit)
        return Landmarks(be, be.take_rows(points, chosen.rows), chosen.weights, None)

    some = Subset.evenly(be, start, count, _MOST_ROWS, min(length, _MOST_ROWS))
    many = landmarks(*_MANY)._replace(
        metric=_metric(landmarks(*_FEW), points, targets, some, detail)
    )

    # Each half of the rows scores the other's fits. A group's rows are adjacent, so it stays whole.
    halves = [
        many.moments(points, targets, Subset.evenly(be, first, size, length, length // 2 + 1))
        for first, size in ((start, count // 2), (count // 2, count - count // 2))
    ]
    penalties, errors = be.constant(tuple, _PENALTIES)[None, :], be.full((1, 1), 0.0)
    for own, (gram, products) in zip(halves, halves[::-1], strict=True):
        found = many.solutions(own, penalties)
        excess = be.numerics.matmul(gram[:, None, ...], found) - 2 * products[:, None, ...]
        errors = errors + xp.sum(found * excess, axis=(2, 3))
    best = be.take(penalties, be.to_index(xp.argmin(errors, axis=-1, keepdims=True)))
    return many.fitted(points, many.solutions(tree_map(xp.add, *halves), best)[:, 0, ...])


def _metric(
    landmarks: Landmarks, points: Array, targets: Array, rows: Subset, detail: float
) -> Array:
    """Equation (J.3): each round stretches the directions in which the last fit changed."""
    be, xp, matmul = landmarks.be, landmarks.be.xp, landmarks.be.numerics.matmul
    at, values = rows.of(be, points), rows.of(be, targets)
    across = xp.matrix_transpose(at)
    identity = xp.eye(at.shape[-1], dtype=be.real, device=be.device)
    covariance = matmul(across, at) / xp.maximum(be.sum(rows.weights), 1.0)[..., None]

    def scaled(metric: Array) -> Array:
        total = 2 * xp.sum(metric * covariance, axis=(-2, -1), keepdims=True)
        return xp.where(total > be.tiny**0.5, detail * metric / total, 0.0)

    def improved(_: int, metric: Array) -> Array:
        metric = landmarks._replace(metric=metric).gradient_products(at, rows.weights, values)
        relevance = xp.maximum(xp.linalg.diagonal(metric * covariance), 0.0)
        kept = xp.sqrt(relevance / (relevance + _WEAK * be.extremes(relevance)[1] + be.tiny))
        metric = metric * kept[:, None, :] * kept[..., None]
        return scaled(metric * (1 - _DIAGONAL + _DIAGONAL * identity))

    # The mean slope and curvature show a pure interaction that a plain metric would drown.
    moments = xp.concat([matmul(across, values), matmul(across, at * values[..., :1])], axis=-1)
    first = (scaled(identity) + scaled(matmul(moments, xp.matrix_transpose(moments)))) / 2
    return be.loops.fold(_ROUNDS, improved, first)
