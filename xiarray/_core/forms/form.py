"""The side of x in (Q.1): a matrix A that is known by its sums over sets of rows."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from ..._backend import Array, Arrays, Backend
from .arms import Arm, Arms
from .pieces import Pieces


class Form(Protocol):
    """A, with its rows in the sorted order of x, so that the order of the data does not matter."""

    @property
    def cost(self) -> float:
        """The time for one row, roughly, in units of one sort's."""

    def prefix_sums(self, be: Backend, places: Array) -> Array:
        """The S_j of (Q.1): the sum of A over the first j of `places`, which are distinct."""


class Predictor(NamedTuple):
    """Columns of x whose A is the same but for the order of their rows."""

    form: Form
    places: Array  # The place of each row in the form, as (columns, n).
    commonest: range  # The places of the longest run of ties.
    linear: Array | None = None  # A term for each place, counted if it is above the threshold.

    @classmethod
    def of(cls, be: Backend, form: Form, order: Array, starts: Array) -> Predictor:
        """`order` sorts each column, and `starts` has the edges of the runs that they share."""
        run = int(be.xp.argmax(starts[0, 1:] - starts[0, :-1]))
        commonest = range(int(starts[0, run]), int(starts[0, run + 1]))
        return cls(form, be.sorting.unsort(order, be.places(order.shape[-1])), commonest)


def form_values(be: Backend, x: Predictor, arms: Arms) -> Array:
    """Equation (Q.1) for each predictor with each response, as (predictors, responses)."""
    if isinstance(arms, Pieces):  # Summed over all classes, a linear term is 0.
        return arms.values(be, x.form, be.take(x.places, arms.order[:, : arms.length]))
    xp, (height, n) = be.xp, x.places.shape

    def of_arm(arm: Arm, sign: int) -> Array:
        width, length = arm.rows.shape
        if not be.loops.maybe(arm.length > 0):
            return be.full((1, height * width), 0.0)

        def tile(pairs: Array) -> Arrays:
            i, j = pairs[0, :] // width, pairs[0, :] % width
            places = be.take(flat, xp.take(arm.rows, j, axis=0) + i[:, None] * n)
            sums = x.form.prefix_sums(be, places)
            if x.linear is not None:
                sums = sums + sign * be.cumsum(be.take(x.linear, places))
            return (be.dot(sums, xp.take(arm.weights, j, axis=0))[None, :],)

        at_once = be.loops.tile_length(height * width, 2 * length)
        return be.loops.map_tiles(tile, (be.places(height * width),), at_once)[0]

    flat = xp.reshape(x.places, (1, -1))
    return xp.reshape(sum(map(of_arm, arms, (1, -1))), (height, -1))
