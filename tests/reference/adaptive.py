"""Equations (A.1) to (A.4) and (V.1) as they are written, on matrices of all pairs."""

import numpy as np
from scipy import stats

import reference


def even(rows):
    return 2 * max(round(rows / 2), 1)


def mates(x, width, shift):
    """[j, k] is the weight of row k among the others of j's slice. Cuts mirror about the median."""
    from_median = stats.rankdata(x) - (len(x) + 1) / 2
    labels = np.sign(from_median) * np.ceil(abs(from_median) / width - shift)
    same = (labels[:, None] == labels) & ~np.eye(len(x), dtype=bool)
    return same / np.maximum(same.sum(axis=1, keepdims=True), 1), labels


def indicators(y, nominal):
    """Their squared distances add up to the loss."""
    return reference.one_hot(y) if nominal else reference.indicators(y) / np.sqrt(len(y))


def at_width(x, y, width, nominal, xi):
    """The loss (A.1), its margin (A.2), and the mean lag."""
    n, below, ranks = len(y), indicators(y, nominal), stats.rankdata(x)
    H = (below - below.mean(axis=0)) @ (below - below.mean(axis=0)).T
    distance = np.diag(H)[:, None] + np.diag(H) - 2 * H
    distance -= 0 if nominal else 2 / 3 * (y[:, None] != y) / n
    cuts = [mates(x, width, shift) for shift in (0, 0.5)]
    w = cuts[0][0] + cuts[1][0]
    kept = w.sum(axis=1) @ np.diag(H) / (2 * np.trace(H))
    loss = np.sum(w * distance) / (2 * n) / (distance.sum() / (n * (n - 1)))
    loss = loss / kept if kept >= 0.5 else 2 * (loss + 0.5 - kept)

    slices = sum(np.sum(np.unique(labels, return_counts=True)[1] > 1) for _, labels in cuts)
    H, rarity = H / np.trace(H), np.mean(np.diag(H) ** 2) / np.diag(H).mean() ** 2
    variance = 4 * np.sum(H**2) * (1 + np.clip((rarity - 1) * xi, 0, 1)) * slices / w.sum() ** 2
    lag = np.sum(w * abs(ranks[:, None] - ranks)) / w.sum()
    return loss, np.sqrt(variance), 2.5 * rarity / (n * width), lag


def choice(x, y, nominal=False):
    """The estimate; its bias, error and hidden bias; the width for psi; whether it narrowed."""
    xi = (reference.nominal_debiased if nominal else reference.xi_debiased)(x, y)
    bandwidth = 0.25 * len(x) ** (2 / 3)
    widths = [even(2 * max((bandwidth / 2) ** (1 / 3), 2) ** power) for power in (2, 1, 0)]
    with np.errstate(all="ignore"):
        losses, sds, pairs, lags = np.transpose([at_width(x, y, m, nominal, xi) for m in widths])
    margins = np.array([2.45, 3.1, 3.8]) * sds + pairs

    def is_beaten(loss):
        return any((margins < 1) & (losses < (loss - 1e-6) * (1 - margins)))

    smallness = np.clip((500 / len(x) - 1) / 4, 0, 1)
    if not is_beaten(1 - xi):
        hidden = np.fmax(smallness * 2.5 * ((1 - xi) * (1 - 0.3 * sds[2]) - losses[2]), 0)
        bias = [1.5 * max(1 - xi - losses[0], 0), 0.7 * (1 - xi) * sds[0]]
        return xi, *np.where(np.isfinite(losses[0]), bias, 0), hidden, 2 * even(bandwidth), False
    wide = 1 if is_beaten(losses[0]) else 0
    gain = max(losses[wide] - losses[wide + 1], 0)
    ratio = min(lags[wide + 1] / lags[wide], 0.6) if lags[wide] else 0
    estimate = min(1 - losses[wide + 1] + gain * ratio**2 / (1 - ratio**2), 1)
    return estimate, gain * (ratio + smallness / 2), 0, 0, 2 * widths[wide + 1], True


def xi_debiased(x, y, nominal=False):
    return choice(x, y, nominal)[0]


def interval(x, y, nominal=False, level=0.95):
    """The estimate, both ends, and the standard error."""
    (xi, bias, bias_error, hidden, width, is_narrowed), n = choice(x, y, nominal), len(y)
    below, by_slice = indicators(y, nominal), mates(x, width, 0.5)[0]
    has_mates = by_slice.any(axis=1)
    apart = (below[:, None, :] - below) ** 2 / 2
    half_distance = apart.sum(axis=2)
    if is_narrowed:
        counted, others = has_mates, np.sum(by_slice > 0, axis=1)
        among_mates = np.einsum("jk,jl,kl->j", by_slice, by_slice, half_distance)
        to_mates = np.sum(by_slice * half_distance, axis=1)
        unbiased = 2 * to_mates - among_mates * others / np.maximum(others - 1, 1)
        psi = np.where(others > 1, unbiased, to_mates)
    else:
        w, counted = reference.held_out_weights(x)
        psi = np.sum((below - w @ below) ** 2, axis=1)
    spread = (below - below.mean(axis=0)) ** 2
    psi -= (1 - xi) * spread.sum(axis=1)
    if not nominal:
        conditional_variance = np.einsum("jk,jkt->t", by_slice, apart) / max(has_mates.sum(), 1)
        psi += n * (conditional_variance - (1 - xi) * spread.mean(axis=0))
    first = np.var(psi[counted], ddof=1) / counted.sum() / (spread.sum() / (n - 1)) ** 2
    H = (reference.nominal_matrix if nominal else reference.response_matrix)(y)
    error = reference.standard_error(first, x, H)
    margin = stats.norm.isf((1 - level) / 2) * error
    allowance = min(bias + 2 * (np.hypot(error, bias_error) - error), xi)
    return xi, *np.clip([xi - margin, xi + margin + max(allowance, hidden)], 0, 1), error


def jump(x, y, nominal=False):
    """The jump of (V.1), the rise after it, and the jump's standard error, from all pairs."""
    values, run, sizes = np.unique(x, return_inverse=True, return_counts=True)
    levels, tied = stats.rankdata(y, "dense"), (sizes[run] > 1) & (sizes[run] <= len(x) / 8)
    if len(values) < 12 or not tied.any():
        return 0, 0, 1
    distance = levels[:, None] != levels if nominal else abs(levels[:, None] - levels)

    def at_lag(lag):
        sides = [run + s for s in (-lag, lag)]
        sides = [np.where((a < 0) | (a >= len(values)), b, a) for a, b in (sides, sides[::-1])]
        partners = [(run == side[:, None]) & ~np.eye(len(x), dtype=bool) for side in sides]
        return sum((p * distance)[tied].sum(axis=1) / p[tied].sum(axis=1) for p in partners) / 2

    within, adjacent, second, far = map(at_lag, (0, 1, 2, 4))
    rise = max(np.mean(second - adjacent), np.mean(far - adjacent) / 3)
    return np.mean(adjacent - within), rise, np.sqrt(2 * np.var(adjacent - within) / tied.sum())


def has_no_jump(x, y, nominal=False):
    """By so much that the package's few partners cannot find one."""
    size, rise, error = jump(x, y, nominal)
    return size <= 2 * error or size < rise
