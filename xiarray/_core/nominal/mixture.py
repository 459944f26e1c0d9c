"""The sums (U.2), which say how mixed the classes are around a target.

They count rows that differ, not rows that agree, so a class that holds nearly all costs no digits.
"""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, Backend
from ..ranks.response import Response


class Mixture(NamedTuple):
    """Each array is (samples, targets)."""

    W: Array
    E: Array  # The sum of w_k (1 - p(y_k)).
    D: Array  # The sum of w_k w_l over the pairs whose classes differ.

    @classmethod
    def of_rows(cls, be: Backend, w: Array, response: Response) -> Mixture:
        """From the weights as (samples, targets, n)."""
        xp, start, running = be.xp, response.ranking.start, be.cumsum(w, initial=True)
        if start.shape[0] == 1:
            earlier = xp.take(running, start[0, :], axis=-1)
        else:
            places = xp.broadcast_to(start[:, None, :], w.shape)
            earlier = xp.take_along_axis(running, places, axis=-1)
        E = be.dot(w, response.unlike(be)[:, None, :])
        return cls(running[..., -1], E, 2 * be.dot(w, earlier))

    @classmethod
    def of_classes(cls, be: Backend, a: Array, unlike: Array) -> Mixture:
        """From each class's sum of weights, as (samples, classes, targets), and its 1 - p."""
        running = be.xp.cumulative_sum(a, axis=1)
        D = 2 * be.xp.sum(a[:, 1:, :] * running[:, :-1, :], axis=1)
        return cls(running[:, -1, :], be.xp.sum(a * unlike[..., None], axis=1), D)

    def joined(self, other: Mixture) -> Mixture:
        """With the sums over some other classes."""
        return Mixture(self.W + other.W, self.E + other.E, self.D + other.D + 2 * self.W * other.W)

    def profile(self, G: Array) -> Array:
        """The g of (U.1), over G."""
        return (2 * self.E - self.D / self.W) / (self.W * G) - 1
