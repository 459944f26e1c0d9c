"""A small factor of V'V, for the V of a Gaussian smoother on weighted points, without forming V.

V_ij = r_i r_j (w_ij / W_i - 1 / n), where r² are the points' counts, n is the sum of those, w the
kernel and W_i = sum_j w_ij r_j². Its first term K is a band.
"""

import numpy as np

from .._backend import Array, Arrays
from .._backend.on_numba import compiled, inlined

# In bandwidths. A weight there is 1e-16.
_REACH = 8.6
# Columns are added until no diagonal entry of what is left is over this share of the largest.
_TOLERANCE = 1e-8


@inlined
def _add_multiple(target: Array, start: int, factor: float, source: Array, length: int) -> None:
    # Unsigned indices spare the check for negative ones, and so the loop vectorises.
    for k in range(length):
        target[np.uint64(start + k)] += factor * source[k]


@compiled
def gram_factor(points: Array, counts: Array, least_rank: int) -> Arrays:
    """F with F'F = V'V by Cholesky's method with pivots, and the diagonal of V'V.

    The ascending `points` and their `counts` are (samples, size). F is (samples, rank, size), and
    has rows of zeros where a sample's rank is lower than another's, or than `least_rank`.
    """
    samples, size = points.shape
    F, diagonals, most = np.empty((samples, size, size)), np.zeros((samples, size)), least_rank
    band, first, width = np.empty((size, size)), np.zeros(size, np.int64), np.zeros(size, np.int64)
    r, s, left, ranks = np.empty(size), np.empty(size), np.empty(size), np.zeros(samples, np.int64)
    for sample in range(samples):
        x, count, n, low, high = points[sample], counts[sample], 0.0, 0, 0
        for i in range(size):
            r[i], s[i], left[i], n = np.sqrt(count[i]), 0.0, 0.0, n + count[i]

        # Row i of `band` is that of K from column `first[i]` on, and s = K'r.
        for i in range(size):
            while x[i] - x[low] > _REACH:
                low += 1
            while high < size and x[high] - x[i] <= _REACH:
                high += 1
            first[i], width[i], W = low, high - low, 0.0
            for j in range(low, high):
                band[i, j - low] = r[j] * np.exp(-0.5 * (x[i] - x[j]) ** 2)
                W += r[j] * band[i, j - low]
            for j in range(low, high):
                band[i, j - low] *= r[i] / W if W else 0.0
                s[j] += band[i, j - low] * r[i]
                left[j] += band[i, j - low] ** 2
        largest = 0.0
        for j in range(size):
            diagonals[sample, j] = left[j] = max(left[j] + r[j] * (r[j] - 2 * s[j]) / n, 0.0)
            largest = max(largest, left[j])

        for rank in range(size):
            j, row = int(np.argmax(left)), F[sample, rank]
            pivot = left[j]
            if pivot <= _TOLERANCE * largest:
                break
            for k in range(size):
                row[k] = (r[j] * (r[k] - s[k]) - s[j] * r[k]) / n
            for i in range(size):
                if first[i] <= j < first[i] + width[i]:
                    _add_multiple(row, first[i], band[i, j - first[i]], band[i], width[i])
            for earlier in range(rank):
                _add_multiple(row, 0, -F[sample, earlier, j], F[sample, earlier], size)
            for k in range(size):
                row[k] /= np.sqrt(pivot)
                left[k] -= row[k] ** 2
            ranks[sample], most = rank + 1, max(most, rank + 1)
    for sample in range(samples):
        F[sample, ranks[sample] : most] = 0.0
    return F[:, :most], diagonals
