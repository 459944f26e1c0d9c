"""Exact Gaussian sums at some rows of one sample, from only the rows that weigh on them."""

import numpy as np

from ..portable.part import Array, Arrays
from .compiler import compiled, inlined

# A row is left out if its weight is under 1e-16 of the nearest row's. This is twice that logarithm.
_REACH = 74.0


@inlined
def _weight(x: Array, j: int, k: int, nearest: float) -> float:
    return 0.0 if j == k else np.exp(-0.5 * ((x[k] - x[j]) ** 2 - nearest))


@compiled
def reaches(x: Array, labels: Array, targets: Array) -> Arrays:
    """Where the neighbours of each target begin and end, and the squared distance of the nearest.

    The rows are sorted by label and then by `x`, and `targets` are ascending positions among them.
    Both ends then ascend too. Rows with another label are no neighbours.
    """
    low, high = targets.copy(), targets + 1
    nearest = np.full(len(targets), np.inf)
    for t, j in enumerate(targets):
        for k in (j - 1, j + 1):
            if 0 <= k < len(x) and labels[k] == labels[j]:
                nearest[t] = min(nearest[t], (x[k] - x[j]) ** 2)
        reach = np.sqrt(nearest[t] + _REACH)
        while low[t] > 0 and labels[low[t] - 1] == labels[j] and x[j] - x[low[t] - 1] < reach:
            low[t] -= 1
        while high[t] < len(x) and labels[high[t]] == labels[j] and x[high[t]] - x[j] < reach:
            high[t] += 1
    return low, high, nearest


@compiled
def neighbour_sums(
    x: Array, first: Array, stop: Array, targets: Array, nearest: Array, L: Array, classes: Array
) -> Array:
    """Sums over the other rows, for M_kl = min(L_k, L_l), less 1 if the two `classes` differ.

    The rows come in the order of y. Row k weighs on the `targets` from `first[k]` to `stop[k]`, and
    weights are relative to the `nearest` row's. The result is (6, targets): the sums of w, of
    w M_jk, of w w and w w M_kl over distinct pairs, of w L and of w² L.
    """
    sums = np.zeros((6, len(targets)))
    current, earlier_classes = np.full(len(targets), -1), np.zeros(len(targets))
    for k in range(len(x)):
        for t in range(first[k], stop[k]):
            j, W = targets[t], sums[0, t]
            if current[t] != classes[k]:
                current[t], earlier_classes[t] = classes[k], W
            w = _weight(x, j, k, nearest[t])
            sums[0, t] += w
            sums[1, t] += w * (min(L[j], L[k]) - (classes[j] != classes[k]))
            sums[2, t] += 2 * w * W
            sums[3, t] += 2 * w * (L[k] * W - earlier_classes[t])
            sums[4, t] += w * L[k]
            sums[5, t] += w * w * L[k]
    return sums


@compiled
def variance_steps(x: Array, first: Array, stop: Array, targets: Array, nearest: Array) -> Array:
    """What each row adds to the targets' sum of C (1 - C), where C is the share of weight so far.

    The arguments are those of `neighbour_sums`.
    """
    totals, shares, steps = np.zeros(len(targets)), np.zeros(len(targets)), np.zeros(len(x))
    for k in range(len(x)):
        for t in range(first[k], stop[k]):
            totals[t] += _weight(x, targets[t], k, nearest[t])
    for k in range(len(x)):
        for t in range(first[k], stop[k]):
            added = _weight(x, targets[t], k, nearest[t]) / totals[t]
            steps[k] += added * (1 - 2 * shares[t] - added)
            shares[t] += added
    return steps
