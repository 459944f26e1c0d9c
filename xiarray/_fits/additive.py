"""An additive model: a curve for each column, and an effect for each class.

Tables here are (samples, rows, columns). A signal is (samples, rows), with a mean of 0.
"""

import math
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np

from .._backend import Array, Arrays, Backend
from .._sums.ranks import Segments
from .._sums.sample import complete_sample

# The terms are looked up at so many ranks, which is much quicker than working them out.
_GRID = 4096
# The columns share so many terms, since the time grows with the cube of their number.
MOST_TERMS, _MOST_OF_A_COLUMN = 280, 65
# The steps of the search for the variances of (J.1). One that keeps falling ends near 0.
_STEPS = 5
# Above 1, this drops weak terms. What they fit of the noise would mislead the next regression.
_SPARSITY = 3.0


def _terms() -> Array:
    """At each rank u of the grid: its normal score z, u itself, z², and cosines of u."""
    u = (np.arange(_GRID) + 0.5) / _GRID
    z = np.array([NormalDist().inv_cdf(each) for each in u])
    waves = np.cos(math.pi * u[:, None] * np.arange(1, _MOST_OF_A_COLUMN - 2))
    terms = np.column_stack([z, u, z * z, waves])
    return (terms - terms.mean(axis=0)) / terms.std(axis=0)


def _bands(width: int) -> Array:
    """1 for two terms that share a variance: the cosines of one octave."""
    band = np.array([0, 1, 2, *(k.bit_length() + 2 for k in range(2, _MOST_OF_A_COLUMN - 1))])
    return band[:width, None] == band[:width]


class AdditiveModel(NamedTuple):
    """What all signals on the same rows share. The rows to learn from come first."""

    be: Backend
    u: Array  # The mid-ranks over n.
    classes: Array  # (samples, columns): which hold classes, or codes that have their own effects.
    weights: Array  # Of the rows to learn from.
    terms: Array  # Of those rows, centred.
    gram: Array
    design_effect: Array  # So many rows tell as much as an independent one.

    @classmethod
    def of(
        cls, be: Backend, u: Array, classes: Array, weights: Array, design_effect: Array
    ) -> Self:
        xp, (samples, length) = be.xp, weights.shape
        cells = xp.reshape(be.to_index(u[:, :length, :] * _GRID), (-1,))
        terms = xp.reshape(xp.take(_table(be, u), cells, axis=0), (samples, length, -1))
        terms -= be.numerics.matmul(weights[:, None, :], terms) / _count(be, weights)[..., None]
        terms *= weights[..., None]
        gram = be.numerics.matmul(xp.matrix_transpose(terms), terms)
        return cls(be, u, classes, weights, terms, gram, design_effect)

    def components(self, signal: Array) -> Array:
        """What each column adds to the fit of `signal`, at all rows."""
        be, xp, (samples, _, columns) = self.be, self.be.xp, self.u.shape
        coefficients = xp.reshape(self._coefficients(signal), (samples, columns, -1))
        curves = be.numerics.matmul(coefficients, _table(be, self.u).T)
        cells = xp.reshape(xp.matrix_transpose(self.u), (samples * columns, -1)) * _GRID
        found = be.take(xp.reshape(curves, (-1, _GRID)), be.to_index(cells))
        found = xp.reshape(found, (samples, columns, -1))

        def with_effects(column: int, found: Array) -> Array:
            def effects() -> Array:
                labels = be.loops.cut(xp.matrix_transpose(self.u), column, 1)[:, 0, :]
                return self._effects(
                    labels, signal - xp.sum(found[..., : signal.shape[-1]], axis=1)
                )

            own = be.loops.cut(found, column, 1)
            is_class = be.loops.cut(self.classes, column, 1)
            added = be.loops.when(is_class, effects, xp.zeros_like(own[:, 0, :]))
            return be.loops.paste(found, column, own + added[:, None, :])

        if not be.loops.holds_nowhere(self.classes):
            found = be.loops.fold(columns, with_effects, found)
        return xp.matrix_transpose(found)

    def _coefficients(self, signal: Array) -> Array:
        """Equation (J.1), a ridge regression whose variances follow MacKay's updates."""
        be, xp, matmul = self.be, self.be.xp, self.be.numerics.matmul
        (samples, size, _), columns = self.gram.shape, self.u.shape[-1]
        bands = be.constant(_bands, size // columns)
        identity = xp.eye(size, dtype=be.real, device=be.device)
        products = matmul(signal[:, None, :], self.terms)[:, 0, :]
        n, squares = _count(be, self.weights), be.sum(self.weights * signal**2)
        lengths, floor = xp.linalg.diagonal(self.gram), be.eps**0.5 * (squares / n + be.eps)

        def in_bands(values: Array) -> Array:
            sums = matmul(xp.reshape(values, (samples, columns, -1)), bands)
            return xp.reshape(sums, (samples, size))

        def step(_: int, state: Arrays) -> Arrays:
            penalties = state[1]
            matrix = self.gram + identity * penalties[:, None, :]
            found = be.numerics.solve(matrix, products[..., None])[..., 0]
            # The degrees of freedom that each term would use if the terms were orthogonal.
            used = lengths / (lengths + penalties)
            left = squares - be.sum(found * (products + penalties * found))
            noise = self.design_effect * xp.maximum(left / xp.maximum(n - be.sum(used), 1.0), floor)
            variances = in_bands(found**2) / xp.maximum(_SPARSITY * in_bands(used), be.eps)
            return found, noise / (variances + floor / n) + be.eps**0.5 * n

        # At first the bands share equally a variance of twice the noise.
        ones = be.full((samples, size), 1.0)
        first = self.design_effect * in_bands(ones) * be.sum(1 / in_bands(ones)) / 2
        return be.loops.fold(_STEPS, step, (ones, first))[0]

    def _effects(self, labels: Array, rest: Array) -> Array:
        """At each row, the mean of `rest` in its class, shrunk as a random effect is."""
        be, xp, weights, n = self.be, self.be.xp, self.weights, _count(self.be, self.weights)
        classes = Segments.of_labels(be, complete_sample(be, labels), labels)
        held_out = be.full((labels.shape[0], labels.shape[-1] - rest.shape[-1]), 0.0)
        rest = weights * (rest - be.sum(weights * rest) / n)
        weights, rest = (xp.concat([each, held_out], axis=-1) for each in (weights, rest))
        sizes, sums = xp.maximum(classes.totals(be, weights), 1.0), classes.totals(be, rest)
        between, count = be.sum(rest * sums / sizes), be.sum(weights / sizes)
        noise = self.design_effect * (be.sum(rest**2) - between) / xp.maximum(n - count, 1.0)
        variance = xp.maximum(between - count * noise, 0.0) / n
        return variance * sums / xp.maximum(variance * sizes + noise, be.eps)


def _table(be: Backend, u: Array) -> Array:
    """The terms that each column of `u` gets."""
    return be.constant(_terms)[:, : min(max(MOST_TERMS // u.shape[-1], 1), _MOST_OF_A_COLUMN)]


def _count(be: Backend, weights: Array) -> Array:
    return be.xp.maximum(be.sum(weights), 1.0)
