"""The tests and the estimate for rows in groups as the manual states them, with loops."""

import itertools

import numpy as np

from reference.features import (
    combined,
    features,
    normal_scores,
    products,
    residual_maker,
    shares,
    strata,
    tail,
)


def members(groups):
    return [np.flatnonzero(groups == label) for label in np.unique(groups)]


def sums_test(parts, a=None, b=None, added=0):
    """(H.1). `parts` has each group's rows of r, of s and of the cosines, as (rows, features)."""
    n = np.array([len(r) for r, _, _ in parts])
    w, r_means, s_means, c_means = (
        n**-0.5,
        *(np.array([part[k].mean(axis=0) for part in parts]) for k in range(3)),
    )
    share = w * n / (w @ n)
    a, b = (1 + 0 * n, 1 - share) if a is None else (a, b)
    r_centred, s_centred = r_means - share @ r_means, s_means - share @ s_means
    whole = np.array([products(r, s, c).sum(axis=0) for r, s, c in parts]) + added
    A = w[:, None] * (whole - n[:, None] * products(r_means, s_means, c_means))
    B = (w * n)[:, None] * products(r_centred, s_centred, c_means)
    u = np.sqrt(a)[:, None] * A + np.sqrt(b)[:, None] * B

    def variances(k, centred):
        within = sum(np.sum((p[k] - p[k].mean(axis=0)) ** 2) for p in parts) / max(sum(n - 1), 1)
        effects = share @ np.sum(centred**2, axis=1) / (share @ b) - share @ (within / n)
        return within, np.maximum(effects + within / n, 0)

    (r_in, r_of), (s_in, s_of) = variances(0, r_centred), variances(1, s_centred)
    expected = w**2 @ (a * (n - 1) * r_in * s_in + b**3 * n**2 * r_of * s_of)
    widening = max(1, expected / (1.25 * np.sum(u[:, :: c_means.shape[1]] ** 2)))
    K = u @ u.T
    variance = 2 * (np.sum(K * K) - np.sum(np.diag(K) ** 2))
    score = (np.sum((a @ A + b @ B) ** 2) / widening - np.trace(K)) / np.sqrt(variance)
    return score, max(tail(score, np.linalg.eigvalsh(u.T @ u)), 2.0 ** (1 - len(n)))


def independence_test(x, y, groups, labels=(False, False)):
    r = np.hstack([features(column, labels[0]) for column in np.atleast_2d(x)])
    s = features(y, labels[1])
    return sums_test([(r[g], s[g], np.ones((len(g), 1))) for g in members(groups)])


def conditional_test(x, y, z, groups, classes=None):
    """`z` is (n, d)."""
    n, rows = len(x), members(groups)
    root = np.array([np.sum(groups == label) for label in groups])[:, None] ** -0.25
    root /= np.sqrt(np.mean(root**2))
    fastest = [features(column)[:, -1] for column in z.T]
    largest = max([1, *(sum(f[g].sum() ** 2 for g in rows) / (f @ f) for f in fastest)])
    design_effect = 1 + 4 * (largest - 1)
    parts = strata(z, np.zeros(n) if classes is None else classes, y, design_effect)
    M, cosines = residual_maker(z, parts, root, design_effect)

    def residuals(values):
        if np.unique(values, return_counts=True)[1].max() <= 0.05 * n:
            rest = M @ (root[:, 0] * normal_scores(shares(values))) / root[:, 0]
            values = np.round(rest / np.sqrt(np.diag(M)) * 2**20)
        return M @ (root * features(values)) / root

    b = np.array([M[np.ix_(g, g)].sum() / len(g) for g in rows]).clip(0)
    a = np.array(
        [(np.diag(M)[g].sum() - m) / max(len(g) - 1, 1) for g, m in zip(rows, b, strict=True)]
    )
    r, s = residuals(x), residuals(y)
    return sums_test([(r[g], s[g], cosines[g]) for g in rows], a.clip(0), b)


def serial_test(x, y, groups, lag):
    """(H.5), for under 24 series, which are all each other's peers."""
    rows = members(groups)
    lengths = np.array(list(map(len, rows)))
    usual = np.sort(lengths)[min(len(rows), 12) // 2]
    point, weight = np.zeros((2, len(x)))
    for g in rows:
        point[g], weight[g] = (2 * np.arange(len(g)) + 1) * usual // (2 * len(g)), len(g) ** -0.5
    mean_at_point = (point[:, None] == point) * weight
    mean_at_point /= mean_at_point.sum(axis=1, keepdims=True)
    m = np.array([1 - max(len(g) / usual, 1) * np.diag(mean_at_point)[g].mean() for g in rows])

    def own_features(values):
        F = np.zeros((len(x), 4))
        for g in rows:
            F[g] = features(values[g])
        return F

    def whitened(F):
        later, earlier = (np.concatenate([g[part] for g in rows]) for part in np.s_[1:, :-1])
        rest = np.zeros_like(F)
        slope = np.sum(F[later] * F[earlier], axis=0) / np.sum(F[earlier] ** 2, axis=0)
        rest[later] = F[later] - slope * F[earlier]
        return rest * np.linalg.norm(F, axis=0) / np.linalg.norm(rest, axis=0)

    def test(*both):
        F, G = ([(f := a - mean_at_point @ a)[g] - f[g].mean(axis=0) for g in rows] for a in both)
        times = [np.array([t for t in range(T) if 0 <= t - lag < T]) for T in lengths]
        parts = [
            (f[t - lag], g[t], np.ones((len(t), 1))) for f, g, t in zip(F, G, times, strict=True)
        ]
        bias = [(len(f) - lag) / len(f) / (len(f) - 1) * products(f, f).sum(axis=0) for f in F]
        return sums_test(parts, m, m, np.array(bias) if y is None else 0)

    F = own_features(x)
    if y is None:
        return test(F, F)
    G = own_features(y)
    return combined([test(F, G), test(whitened(F), whitened(G))])


def stretch_ranks(x, groups):
    """Each row's mid-rank among the stretches, from the median; and how many there are."""
    ranks, count, previous = np.zeros(len(x)), 0, None
    for value in np.unique(x):
        here = set(groups[x == value])
        first = count - 1 if len(here) == 1 and here == previous else count
        count, previous = first + len(here), here
        ranks[x == value] = (first + count - 1) / 2
    return ranks - (count - 1) / 2, count


def distances(y, nominal):
    if nominal:
        return 1.0 * (y[:, None] != y)
    L = np.mean(y >= y[:, None], axis=1)
    return np.abs(L[:, None] - L) / 2


def pair_weights(slices, groups):
    """(H.2), as a weight for each pair."""
    partners = np.all(slices[:, None] == slices, axis=-1) & (groups[:, None] != groups)
    weights = np.zeros(partners.shape)
    for label in np.unique(slices, axis=0):
        inside = np.ix_(*[np.all(slices == label, axis=-1)] * 2)
        weights[inside] = partners[inside] * inside[0].size / max(partners[inside].sum(), 1)
    return weights / max(partners.any(axis=1).sum(), 1)


def loss(cuts, y, groups, nominal):
    """(H.3)."""
    d, across = distances(y, nominal), groups[:, None] != groups
    weights = np.mean([pair_weights(slices, groups) for slices in cuts], axis=0)
    overall, own = d[across].mean(), np.sum(d * across, axis=1) / across.sum(axis=1)
    e, q = np.sum(weights * d) / overall, weights.sum(axis=1) @ (2 * own / overall - 1)
    return (e + max(0.5 - q, 0)) / max(q, 0.5)


def even(rows):
    return 2 * max(np.round(rows / 2), 1)


def sliced_loss(numbers, widths, classes, y, groups, nominal):
    """Of the two cuts, the first has a slice about the median. A row on a cut goes inwards."""
    ranks = [stretch_ranks(x, groups)[0] for x in numbers]
    cuts = [
        [np.sign(r) * np.ceil(np.abs(r) / w - shift) for r, w in zip(ranks, widths, strict=True)]
        for shift in (0.5, 0)
    ]
    return loss([np.column_stack([*cut, *classes]) for cut in cuts], y, groups, nominal)


def usual_widths(numbers, groups):
    counts, p = [stretch_ranks(x, groups)[1] for x in numbers], len(numbers)
    return [even(0.6 ** (1 / p) * count * max(counts) ** (-1 / (p + 2))) for count in counts]


def lag(x, groups, width):
    ties = np.array([len(set(groups[x == value])) for value in x])
    return np.sqrt(np.mean(np.maximum((width + 1) ** 2 - (ties - 1) ** 2, 0)))


def candidates(numbers, y, groups, classes=(), nominal=False):
    """(H.4) for each width, from the usual one down."""
    usual = usual_widths(numbers, groups)
    widths = [
        [2 * w for w in usual],
        *([even(2 * (w / 2) ** (1 - k / 3)) for w in usual] for k in range(4)),
    ]
    found = [(w, sliced_loss(numbers, w, classes, y, groups, nominal)) for w in widths]
    results = []
    for (wide, first), (narrow, second) in itertools.pairwise(found):
        each = zip(numbers, narrow, wide, strict=True)
        c = min(0.6, *(lag(x, groups, a) / (lag(x, groups, b) or 1) for x, a, b in each))
        results.append(min(1 - (second - c * c * first) / (1 - c * c), 1))
    return results
