"""Sorts of packed integers, and moves by flat indices."""

import numpy as np

from ..portable.part import Array
from ..portable.sorting import Sorting
from .loops import SHARED_MOVE, in_parts
from .packed_sort import packed_sort

# On fewer values, packing keys and positions takes more calls than its quicker sort saves. An
# estimate, from timing small calls.
_WORTH_PACKING = 3000


class NumpySorting(Sorting):
    def argsort(self, values: Array) -> Array:
        if values.dtype.itemsize <= 2 and values.dtype.kind in "iu":  # NumPy's radix sort.
            return values.argsort(axis=-1, kind="stable")
        return self.sort_runs(values)[0]

    def sort(self, values: Array) -> Array:
        return np.sort(values, axis=-1)

    def sort_runs(self, values: Array) -> tuple[Array, Array | None]:
        if values.shape[0] == 1 and values.size < _WORTH_PACKING and values.dtype.kind == "f":
            # With no ties, the quick order is the stable one.
            order = values.argsort()
            ascending = values.take(order)
            if not np.count_nonzero(ascending[:, 1:] == ascending[:, :-1]):
                return order, None
        if values.size >= 1024 and values.dtype.itemsize <= 8:
            return packed_sort(values)
        order = values.argsort(axis=-1, kind="stable")
        begins = self.changes(self.be.take(values, order))
        return order, None if begins.all() else begins

    def sort_within(self, groups: Array, values: Array) -> Array:
        value_bits = values.shape[-1].bit_length() + 1
        narrow = int(groups[:, -1].max()).bit_length() + value_bits < 32
        keys = groups.astype(np.int32 if narrow else np.int64)
        keys <<= value_bits
        keys |= values
        keys.sort(axis=-1)
        keys &= (1 << value_bits) - 1
        return keys

    def unsort(self, order: Array, values: Array) -> Array:
        result = np.empty(order.shape, dtype=values.dtype)
        if order.size < SHARED_MOVE or order.shape[0] > 1:
            return self.scatter(result, order, values)
        in_parts(self.be.loops, result[0].__setitem__, order[0], values[0])
        return result

    def scatter(self, target: Array, indices: Array, values: Array) -> Array:
        target.reshape(-1)[flat_indices(indices, target.shape[-1])] = values
        return target

    def stretch_numbers(self, starts: Array, length: int) -> Array:
        samples, count = starts.shape
        sizes = np.concatenate([starts[:, 1:], np.full((samples, 1), length)], axis=-1) - starts
        return (np.arange(starts.size) % count).repeat(sizes.reshape(-1)).reshape(samples, length)

    def positions(self, flags: Array, fill: Array) -> Array:
        if flags.shape[0] == 1:
            return np.append(np.flatnonzero(flags), fill)[None, :]
        counts = self.be.count(flags)
        slots = np.arange(counts.max() + 1)
        found = np.repeat(fill, slots.size, axis=-1)
        found[slots < counts] = np.flatnonzero(flags) % flags.shape[-1]
        return found

    def earlier_equals(self, values: Array) -> Array:
        loops = self.be.compiled("numerics", beside_the_sweep(values))
        return super().earlier_equals(values) if loops is None else loops.earlier_equals(values)

    def run_bounds(self, begins: Array) -> tuple[Array, Array]:
        starts = np.flatnonzero(begins)
        sizes = np.diff(starts, append=begins.size)
        starts %= begins.shape[-1]
        start, stop = np.repeat(starts, sizes), np.repeat(starts + sizes, sizes)
        return start.reshape(begins.shape), stop.reshape(begins.shape)


def beside_the_sweep(rows: Array) -> int:
    """The work of these rows' kernel sums. A loop that goes with those is compiled if they are."""
    return int(rows.size * (rows.shape[-1] - 64))


def flat_indices(indices: Array, n: int) -> Array:
    """Indices into rows of length `n`, as indices into all the rows end to end."""
    if indices.shape[0] == 1:
        return indices
    return indices + np.arange(0, indices.shape[0] * n, n)[:, None]
