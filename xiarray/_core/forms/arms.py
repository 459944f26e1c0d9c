"""The side of y in (Q.1): the rows outside its commonest level, from each end inwards.

A has zero row sums, so its sum over the rows above a threshold equals its sum over the rows
below. Each threshold takes the side that lacks the commonest level, whose rows are never visited.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

from ..._backend import Array, Backend
from ..ranks.levels import Levels
from .pieces import Pieces


class Arm(NamedTuple):
    rows: Array
    weights: Array  # Of the threshold after each row, over tr H. They are 0 past the arm's end.
    length: Array


# The arm from the top, and that from the bottom. A nominal y has no ends.
Arms: TypeAlias = tuple[Arm, ...] | Pieces


def arms_of(be: Backend, levels: Levels, strict: bool) -> Arms:
    if levels.nominal:
        return Pieces.of(be, levels)
    xp, (columns, entries) = be.xp, levels.rows.shape
    w, n = be.to_real(levels.weights(be, strict)), be.to_real(levels.count)
    below = be.to_real(levels.stop)
    w = w * n / be.total(w * below * (n - below))
    commonest = xp.broadcast_to(xp.argmax(levels.size, axis=-1, keepdims=True), (columns, 1))

    def arm(length: Array, from_top: bool) -> Arm:
        steps = be.places(be.loops.capacity(length, entries))
        places = entries - 1 - steps if from_top else steps
        weights = be.take(w, places - 1 if from_top else places)
        return Arm(be.take(levels.rows, places), xp.where(steps < length, weights, 0.0), length)

    return arm(entries - 1 - commonest, True), arm(be.take(levels.start, commonest), False)


def chosen_columns(be: Backend, arms: Arms, columns: Array) -> Arms:
    """Some of the columns, with each arm cut to the longest of theirs."""

    def cut(arm: Arm) -> Arm:
        length = be.xp.take(arm.length, columns, axis=0)
        end = be.loops.capacity(length, arm.rows.shape[-1])
        rows, weights = (be.xp.take(array[:, :end], columns, axis=0) for array in arm[:2])
        return Arm(rows, weights, length)

    return arms if isinstance(arms, Pieces) else tuple(map(cut, arms))
