"""A stable NumPy argsort by one integer sort of keys that end in their row number.

NumPy sorts plain integers with SIMD instructions, several times faster than it argsorts.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .primitives import Array


def packed_sort(values: Array) -> tuple[Array, Array | None]:
    """The stable order of each row, and where runs begin in it (`None` if nothing is tied)."""
    n = values.shape[-1]
    row_bits = (n - 1).bit_length()
    keys, key_bits = _unsigned_keys(values)
    dropped = max(0, key_bits + row_bits - 64)
    if dropped:
        keys >>= dropped
    elif key_bits + row_bits <= 32:
        keys = keys.astype(np.uint32)
    keys <<= row_bits
    keys |= np.arange(n, dtype=keys.dtype)
    keys.sort(axis=-1)

    begins = np.empty(values.shape, dtype=bool)
    begins[:, 0] = True
    np.greater_equal(keys[:, 1:] ^ keys[:, :-1], 1 << row_bits, out=begins[:, 1:])
    keys &= (1 << row_bits) - 1
    order = keys.view(np.int64) if keys.dtype == np.uint64 else keys.astype(np.int64)
    if dropped and not begins.all():
        _repair(values, order, begins)
    return order, None if begins.all() else begins


def _unsigned_keys(values: Array) -> tuple[Array, int]:
    """Fresh uint64 keys that start at 0 and sort as `values` do, and the bits they use."""
    if values.dtype.kind == "f":
        narrow = values.dtype.itemsize <= 4
        # Adding zero turns -0.0 into 0.0.
        keys = np.add(values, 0.0, dtype=np.float32 if narrow else np.float64, order="C")
        keys = keys.view(np.int32 if narrow else np.int64)
        # Negative floats sort backwards as integers, until their magnitudes are flipped.
        flip = keys >> (8 * keys.itemsize - 1)
        flip &= np.iinfo(keys.dtype).max
        keys ^= flip
        keys = keys.astype(np.int64, copy=False)
        low, high = int(keys.min()), int(keys.max())
    else:
        low, high = int(values.min()), int(values.max())
        keys = values.astype(np.int64, order="C")
    keys = keys.view(np.uint64)
    keys -= np.uint64(low % 2**64)
    return keys, (high - low).bit_length()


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
