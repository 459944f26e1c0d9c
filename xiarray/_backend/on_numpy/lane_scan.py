"""Running sums of many columns for NumPy, whose own running sum adds one number at a time.

A tile's rows are dealt into lanes of a few consecutive rows. One matrix product sums along all
the lanes at once, which leaves a true running sum only over the lanes' totals.
"""

import itertools

import numpy as np

from ..portable.part import Array

# Rows that one small matrix product sums at once. Longer lanes do more arithmetic, and shorter ones
# leave more to NumPy's slow running sum.
_LANE = 8
_LOWER_ONES = np.tril(np.ones((_LANE, _LANE)))
# Rows this long are added faster one by one than in lanes.
_WORTH_A_CALL = 1024


def lane_norms(table: Array, indices: Array, tile: int) -> Array:
    """`Numerics.running_norms`, with the samples side by side."""
    (samples, length), width = indices.shape, table.shape[-1]
    indices = np.pad(indices.T, [(0, -length % _LANE), (0, 0)])
    norms = np.empty(indices.shape)
    group = max(1, tile // (_LANE * width))
    for first in range(0, samples, group):
        chosen, before = indices[:, first : first + group], 0.0
        step = max(1, tile // (chosen.shape[-1] * width * _LANE)) * _LANE
        for start in range(0, length, step):
            sums = table.take(chosen[start : start + step], axis=0, mode="clip")
            sums[0] += before
            sums = _running_down(sums)
            before = sums[-1]
            np.vecdot(sums, sums, out=norms[start : start + step, first : first + group])
    return norms[:length].T


def _running_down(rows: Array) -> Array:
    """The running sum along the first axis. `rows` is overwritten."""
    if rows[0].size >= _WORTH_A_CALL:
        for earlier, row in itertools.pairwise(rows):
            row += earlier
        return rows
    lanes = rows.reshape(-1, _LANE, rows[0].size)
    totals = np.add.reduce(lanes[:-1], axis=1)
    lanes[1:, 0] += np.add.accumulate(totals, out=totals)
    return (_LOWER_ONES @ lanes).reshape(rows.shape)
