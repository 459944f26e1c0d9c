"""Columns of y, prepared once for any number of predictors."""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, Backend
from ..null.rank_summaries import response_summary
from ..null.summary import Summary
from ..ranks.levels import column_levels
from .arms import Arm, Arms, arms_of


class Responses(NamedTuple):
    arms: Arms
    law: Summary | None


def prepare_responses(
    be: Backend,
    values: Array,
    rows: Array | None,
    n: int,
    *,
    strict: bool,
    test: bool,
    nominal: bool,
) -> Responses:
    """For complete columns, as `column_levels` takes them. A nominal one comes alone, and whole."""
    xp, (width, entries) = be.xp, values.shape
    length = be.loops.tile_length(width, entries)

    def tile(first: int) -> Responses:
        part = slice(first, min(first + length, width))
        levels = column_levels(be, values[part, :], None if rows is None else rows[part, :], n)
        levels = levels._replace(nominal=nominal)
        law = response_summary(be, levels, strict=strict) if test else None
        return Responses(arms_of(be, levels, strict), law)

    def joined(arrays: tuple[Array, ...]) -> Array:
        longest = max(array.shape[-1] for array in arrays)
        zeros = [be.full((a.shape[0], longest - a.shape[-1]), 0, a.dtype) for a in arrays]
        return xp.concat([xp.concat(pair, axis=-1) for pair in zip(arrays, zeros, strict=True)])

    if nominal:
        return tile(0)
    arms, laws = zip(*be.loops.each(tile, range(0, width, length)), strict=True)
    return Responses(
        tuple(Arm(*map(joined, zip(*side, strict=True))) for side in zip(*arms, strict=True)),
        Summary(*map(joined, zip(*laws, strict=True))) if test else None,
    )
