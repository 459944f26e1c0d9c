"""A stable NumPy argsort by one integer sort of keys that end in their row number.

NumPy sorts plain integers with SIMD instructions, several times faster than it argsorts.
"""

import numpy as np
from numpy.typing import NDArray

from .arrays import Array

# The passes before and after the sort take this many columns at a time, and so stay in the cache.
_PIECE = 2**16


def packed_sort(values: Array) -> tuple[Array, Array | None]:
    """The stable order of each row, and where runs begin in it (`None` if nothing is tied)."""
    n = values.shape[-1]
    row_bits = (n - 1).bit_length()
    keys, lossy = _packed_keys(values, row_bits)
    keys.sort(axis=-1)

    begins = np.empty(values.shape, dtype=bool)
    begins[:, 0] = True
    for start in range(0, n, _PIECE):
        piece = keys[:, start : start + _PIECE + 1]
        differences = piece[:, 1:] ^ piece[:, :-1]
        np.greater_equal(differences, 1 << row_bits, out=begins[:, start + 1 : start + _PIECE + 1])
        piece[:, :_PIECE] &= (1 << row_bits) - 1
    order = keys.view(np.int64) if keys.dtype == np.uint64 else keys.astype(np.int64)
    if lossy and not begins.all():
        _repair(values, order, begins)
    return order, None if begins.all() else begins


def _packed_keys(values: Array, row_bits: int) -> tuple[Array, bool]:
    """Unsigned keys that sort as (value, row) do, and whether values lost their last bits."""
    n = values.shape[-1]
    # Each sample has its own range, or dates would push all the bits out of small integers.
    low, high = _as_integers(np.array([values.min(axis=-1), values.max(axis=-1)]))[..., None]
    value_bits = np.minimum(np.frexp(high - low)[1], 64)
    spare_bits = 64 - row_bits - int(value_bits.max())
    keys = np.empty(values.shape, dtype=np.uint32 if spare_bits >= 32 else np.uint64)
    for start in range(0, n, _PIECE):
        piece = _as_integers(values[:, start : start + _PIECE])
        piece -= low
        if spare_bits < 0:
            piece >>= np.maximum(value_bits + (row_bits - 64), 0).astype(np.uint64)
        piece <<= row_bits
        rows = np.arange(start, start + piece.shape[-1], dtype=np.uint64)
        np.bitwise_or(piece, rows, out=keys[:, start : start + _PIECE], casting="unsafe")
    return keys, spare_bits < 0


def _as_integers(values: Array) -> Array:
    """A fresh uint64 array that sorts as `values` do, once its smallest value's is subtracted."""
    if values.dtype.kind != "f":
        return values.astype(np.uint64, order="C")
    narrow = values.dtype.itemsize <= 4
    floats = values.astype(np.float32 if narrow else np.float64, copy=False)
    bits = floats.view(np.int32 if narrow else np.int64)
    # From a sign and a magnitude to two's complement, in which -0.0 is 0.
    keys = np.abs(bits, order="C")
    keys ^= bits & -(2 ** (8 * bits.itemsize - 1))
    return keys.astype(np.int64, copy=False).view(np.uint64)


def _repair(values: Array, order: NDArray[np.int64], begins: NDArray[np.bool_]) -> None:
    """Reorder, in place, the entries whose keys agreed once their last bits were dropped."""
    n = values.shape[-1]
    flat_order, flat_begins = order.reshape(-1), begins.reshape(-1)
    shared = ~flat_begins
    if values.shape[0] == 1 and np.count_nonzero(shared) > n // 4:
        # Heavy ties: one plain gather usually shows that they are all true ties.
        ordered = values[0].take(flat_order)
        if not np.any(shared[1:] & (ordered[1:] != ordered[:-1])):
            return
    shared[:-1] |= shared[1:]
    spots = np.flatnonzero(shared)
    samples, rows = spots // n, flat_order[spots]
    entries = values[samples, rows]
    if np.any((entries[1:] < entries[:-1]) & ~flat_begins[spots[1:]]):
        better = np.lexsort((entries, samples))
        flat_order[spots], entries = rows[better], entries[better]
    flat_begins[spots[1:]] |= entries[1:] != entries[:-1]
