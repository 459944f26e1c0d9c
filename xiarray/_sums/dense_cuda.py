"""The Gaussian kernel's sums over all pairs, with no tile of weights."""

import cupy

from .._backend import Array
from .._backend.sorting_cuda import device_rawkernel, rawkernel, thread


@device_rawkernel
def _square(x: Array, i: int, j: int, k: int) -> float:
    """The squared distance between two rows of `x`, which is (coordinates, samples, n)."""
    square = (x[0, i, k] - x[0, i, j]) * (x[0, i, k] - x[0, i, j])
    if x.shape[0] > 1:  # Even an empty loop would take as long as all the rest.
        for axis in range(1, x.shape[0]):
            square += (x[axis, i, k] - x[axis, i, j]) * (x[axis, i, k] - x[axis, i, j])
    return square


@rawkernel
def dense_sums(
    x: Array,
    count: Array,
    levels: Array,
    diagonal: Array,
    factor: Array,
    nominal: bool,
    leaves_out: bool,
    rows: Array,
    out: Array,
) -> None:
    """A thread has one of `rows`, and walks over all. `out` is (7, samples, rows).

    It gets the sums of w, w M_jk, w w, w w M, w f, w² M_kk and w², as in `RowSums`; the second
    and third only if it `leaves_out` the own row. The nearest other then has a weight of 1.
    """
    i, own = thread() // out.shape[2], thread() % out.shape[2]
    if i < out.shape[1]:
        j, n, nearest = cupy.int32(rows[0, own]), cupy.int32(count[i, 0]), 0.0
        if leaves_out:
            nearest = cupy.inf
            for k in range(n):
                nearest = nearest if k == j else min(nearest, _square(x, i, j, k))
        total, wM, ww, wwM, wf, w2M, w2, below = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for k in range(n):
            w, M = cupy.exp(0.5 * (nearest - _square(x, i, j, k))), diagonal[i, k]
            if leaves_out:
                w, differs = 0.0 if k == j else w, levels[i, k] != levels[i, j]
                wM += w * (-cupy.float64(differs) if nominal else min(M, diagonal[i, j]))
                ww += w * total
            if nominal:
                below = total if levels[i, k] == k else below
            wwM += w * (-below if nominal else M * total)
            total += w
            wf += w * factor[i, k]
            w2M += w * w * M
            w2 += w * w
        out[0, i, own] = total
        out[1, i, own] = wM
        out[2, i, own] = 2 * ww
        out[3, i, own] = 2 * wwM
        out[4, i, own] = wf
        out[5, i, own] = w2M
        out[6, i, own] = w2
