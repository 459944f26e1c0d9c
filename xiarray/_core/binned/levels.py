"""The profile g at the nodes: from the blocks, and for the check from the same merged twice."""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, Arrays, Backend
from ..ranks.response import Response
from .blocks import Blocks, Cut, Form, pair_sums, untied_blocks
from .table import Table


class BlockLevels(NamedTuple):
    """The blocks of all levels lie end to end, the finest first."""

    blocks: Blocks
    form: Form
    members: Array  # (levels, blocks): 1 for the blocks of each level.
    rests: Array  # (samples, levels, finest blocks): `Form.rest` of the block that each is in.

    @classmethod
    def of(cls, be: Backend, response: Response, cut: Cut, checked: bool) -> BlockLevels:
        xp, blocks, (samples, count) = be.xp, cut.blocks, cut.centres.shape
        sizes = (1, 2, 4) if checked else (1,)
        if checked and response.ranking.tied:
            merged = blocks.merged(be)
            each = zip(blocks, merged, merged.merged(be), strict=True)
            blocks = Blocks(*(xp.concat(arrays, axis=-1) for arrays in each))
        elif checked:
            low = xp.concat([cut.edges[:, :-1:size] for size in sizes], axis=-1)
            high = xp.concat([cut.edges[:, size::size] for size in sizes], axis=-1)
            blocks = untied_blocks(be, low, high, response.n)[1]
        form = blocks.form(be)
        rests = be.take(form.rest, be.to_index(be.constant(_holders, count, sizes)))
        members = be.constant(_members, count, sizes)
        return cls(blocks, form, members, xp.reshape(rests, (samples, -1, count)))

    def profiles(self, be: Backend, table: Table, rests: Array, n: Array) -> Arrays:
        """W, and g by each level, as (samples, 1 or levels, nodes). `rests` sum `Form.rest` w²."""
        xp, (samples, count, nodes) = be.xp, table.a.shape
        shares, L = (self.blocks.m / n)[..., None], self.blocks.L[..., None]
        factors = self.form.factors(be, self.members)

        def tile(a: Array, f: Array) -> Arrays:
            W, parts, start = xp.sum(a, axis=1, keepdims=True), [(a, f)], 0
            while len(parts) < self.members.shape[0]:
                end = start + a.shape[1]
                (a, a_2), (f, f_2) = ((each[:, ::2, :], each[:, 1::2, :]) for each in (a, f))
                first, merged = L[:, start:end:2, :], L[:, end : end + a.shape[1], :]
                f = f + f_2 + (first - merged) * a + (L[:, start + 1 : end : 2, :] - merged) * a_2
                a, start = a + a_2, end
                parts.append((a, f))
            if len(parts) > 1:
                a, f = (xp.concat(each, axis=1) for each in zip(*parts, strict=True))
            # The centred sums of a level add to 0, so one running sum serves all the levels.
            return W, pair_sums(be, factors, a, f, a - shares * W)

        length = be.loops.tile_length(nodes, 3 * samples * count)
        W, sums = be.loops.map_tiles(tile, table[:2], length)
        W = xp.maximum(W, 1e-6)  # No row is interpolated from a node this far out.
        return W, (sums + rests) / W**2


def _members(count: int, sizes: tuple[int, ...]) -> list[list[bool]]:
    return [[own == size for size in sizes for _ in range(count // size)] for own in sizes]


def _holders(count: int, sizes: tuple[int, ...]) -> list[list[int]]:
    return [[2 * (count - count // size) + i // size for size in sizes for i in range(count)]]
