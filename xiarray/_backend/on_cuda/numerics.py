"""What CuPy and PyTorch share on a GPU."""

import math
from collections.abc import Callable
from typing import Any

from ..portable.numerics import Numerics
from ..portable.part import Array, Arrays


def has_few_rows(values: Array, axis: Any, long_row: int) -> bool:
    """Whether each row should get the whole device, at the cost of a call of its own.

    That pays if a row is `long_row` times as long as the stack is high.
    """
    rows = math.prod(values.shape[:-1])
    is_few = rows == 1 or 0 < rows * long_row <= values.shape[-1]
    return is_few and axis in (-1, values.ndim - 1)


def row_by_row(xp: Any, function: Callable[[Array], Array], values: Array) -> Array:
    """The 1-d routines of CUB and Thrust, for each row. Their results go along the last axis."""
    if values.shape[:-1] == (1,):
        return function(values[0]).reshape(1, -1)
    results = [function(row) for row in values.reshape(-1, values.shape[-1])]
    return xp.stack(results).reshape(*values.shape[:-1], -1)


class CudaNumerics(Numerics):
    def slice_sums(
        self, rows: Arrays, count: Array, widths: Array, offsets: Array, tied: bool
    ) -> Arrays:
        """One sort for all the cuts of a tile, between two kernels."""
        be, xp, kernels, (samples, n) = self.be, self.xp, self.be.kernels, rows[0].shape
        if kernels is None:
            return super().slice_sums(rows, count, widths, offsets, tied)
        ranks, levels, weights = xp.broadcast_arrays(*rows)
        bits, walks = (2 * n).bit_length(), -(-n // kernels.WALK)

        def tile(widths: Array, offsets: Array) -> Arrays:
            cuts = widths.shape[-1]
            keys = be.empty((samples * cuts, n), be.index)
            cutting = ranks, levels, count, widths, offsets, bits
            kernels.launch("slice_keys", samples * cuts * n, *cutting, keys)
            keys = xp.reshape(be.sorting.sort(xp.reshape(keys, (1, -1))), keys.shape)
            sums = be.empty((5, samples, cuts, walks))
            summing = keys, levels, weights, count, bits
            kernels.launch("slice_sums", samples * cuts * walks, *summing, sums)
            return (be.sum(sums)[..., 0],)

        length = be.loops.tile_length(widths.shape[-1], samples * n)
        (sums,) = be.loops.map_tiles(tile, (widths, offsets), length)
        counted, slices, alone, distance, differing = xp.unstack(sums)
        return counted, slices, be.sum(weights) - alone, distance, differing
