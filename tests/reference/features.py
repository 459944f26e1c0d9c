"""The conditional and the serial test as the manual states them, with n-by-n matrices and loops."""

import numpy as np
from scipy import linalg, optimize, stats


def shares(values):
    return (stats.rankdata(values) - 0.5) / len(values)


def normal_scores(u):
    return stats.norm.ppf(u)


def features(values, labels=False):
    """As (n, features)."""
    if labels:
        names, counts = np.unique(values, return_counts=True)
        found = values[:, None] == names[np.argsort(-counts, kind="stable")]
        return found - found.mean(axis=0)
    a, b = (
        np.mean(sign(values, values[:, None]), axis=1)[:, None] for sign in (np.less, np.less_equal)
    )
    j = np.arange(1, 5)
    return np.sqrt(2 / j) * np.cos(np.pi * j * (a + b) / 2) * np.sinc(j * (b - a) / 2)


def tail(score, weights):
    """Of sum w chi²(1), `score` deviations above its mean, by Barndorff-Nielsen's saddlepoint."""
    w = np.maximum(weights, 0) / np.max(weights)
    q = max(w.sum() + score * np.sqrt(2 * w @ w), 1e-6 * w.sum())
    t = optimize.brentq(lambda t: np.sum(w / (1 - 2 * t * w)) - q, -1e12, 0.5 - 1e-12, maxiter=500)
    root = np.sign(t) * np.sqrt(2 * t * q + np.sum(np.log1p(-2 * t * w)))
    slope = t * np.sqrt(np.sum(2 * w**2 / (1 - 2 * t * w) ** 2))
    return stats.norm.sf(root + np.log(slope / root) / root)


def combined(tests):
    scores, pvalues = zip(*tests, strict=True)
    return max(scores), stats.hmean(pvalues)


def step_heights(values, signal, d, design_effect):
    """(G.4) at each value that has a step below it."""
    count, found = len(values), {}
    signal, squares = (
        np.array([each[values == value].mean() for value in np.sort(values)])
        for each in (signal, signal**2)
    )
    for value in np.unique(values):
        p = np.sum(values < value)
        room = min(p, count - p)
        h = min(room // 2, count // 8)
        if room >= 8 * design_effect:
            near, far = (signal[p : p + w].sum() - signal[p - w : p].sum() for w in (h, 2 * h))
            sides = slice(p - 2 * h, p), slice(p, p + 2 * h)
            v = max(1, np.mean([squares[s].mean() - signal[s].mean() ** 2 for s in sides]))
            if (4 * near - far) ** 2 / (20 * h * v) > (10 + 2 * np.log(d)) * design_effect:
                found[value] = round(64 * near**2 / (2 * h))
    return found


def cut_at_steps(z, parts, signals, design_effect):
    (n, d), signals = z.shape, signals.copy()
    for rows in parts:
        signals[rows] -= signals[rows].mean(axis=0)
    scores = np.column_stack([normal_scores(shares(column)) for column in z.T])
    cubic = np.hstack([np.ones((n, 1)), scores, scores**2, scores**3])
    signals -= cubic @ np.linalg.lstsq(cubic, signals, rcond=None)[0]
    signals /= signals.std(axis=0)

    def cut(rows, depth):
        if depth == 4 or 0.6 * len(rows) <= 2 * ((d + 1) * (d + 2) / 2 + d):
            return [rows]
        steps = [
            (-height, np.sum(z[rows, j] < value), j, value)
            for j in range(d)
            for signal in signals[rows].T
            for value, height in step_heights(z[rows, j], signal, d, design_effect).items()
        ]
        if not steps:
            return [rows]
        *_, j, value = min(steps)
        return cut(rows[z[rows, j] < value], depth + 1) + cut(rows[z[rows, j] >= value], depth + 1)

    return [part for rows in parts for part in cut(rows, 0)]


def strata(z, classes, y, design_effect=1, labels=False):
    """If `y` holds `labels`, they are at most four."""
    n, d = z.shape
    found = [np.flatnonzero(classes == label) for label in np.unique(classes)]
    signals = features(y, True) if labels else normal_scores(shares(y))[:, None]
    found = cut_at_steps(z, found, signals, design_effect) if d else found
    least = design_effect * (n / design_effect) ** 0.25 * (d + 1) * (d + 2) / 2
    least, turn, idle = np.ceil(least - 1e-9), 0, 0
    while idle < d:
        halves = []
        for rows in found:
            upper = shares(z[rows, turn % d]) > 0.5
            fits = min(upper.sum(), (~upper).sum()) >= least
            halves += [rows[upper], rows[~upper]] if fits else [rows]
        found, turn, idle = halves, turn + 1, (idle + 1) * (len(halves) == len(found))
    return found


def span(terms):
    left, values, _ = np.linalg.svd(terms, full_matrices=False)
    return left[:, values**2 > 1e-9 * len(terms)]


def residual_maker(z, parts, root=1, design_effect=1):
    """For values that have been multiplied by `root`, the root of their weights."""
    (n, d), u = z.shape, np.reshape([shares(column) for column in z.T], z.shape[::-1]).T
    M, root = np.eye(n), root * np.ones((n, 1))
    for rows in parts:
        linear = np.hstack([normal_scores(u[rows]), z[rows]])
        linear = (linear - linear.mean(axis=0)) / np.where(
            np.ptp(linear, axis=0), linear.std(axis=0), np.inf
        )
        squares = [linear[:, i] * linear[:, j] for i in range(d) for j in range(i, d)]
        basis = span(root[rows] * np.column_stack([np.ones(len(rows)), linear, *squares]))
        M[np.ix_(rows, rows)] -= basis @ basis.T
    if d:
        degree = int(np.ceil(2 * (n / design_effect) ** (1 / 3) / np.sqrt(d) - 1e-9))
        terms = [np.polynomial.chebyshev.chebvander(2 * c - 1, degree)[:, 1:] for c in u.T]
        basis = span(M @ (root * np.hstack(terms)))
        M -= basis @ basis.T
    return M, np.column_stack([np.ones(n), np.cos(np.pi * u) / np.sqrt(max(d, 1))])


def products(*factors):
    return np.array(
        [np.ravel(np.prod(np.meshgrid(*row), axis=0)) for row in zip(*factors, strict=True)]
    )


def conditional_test(x, y, z, classes=None, labels=(False, False)):
    """`z` is (n, d), and `labels` says which of x and y hold three or more."""
    n = len(x)
    parts = strata(z, np.zeros(n) if classes is None else classes, y, labels=labels[1])
    M, waves = residual_maker(z, parts)
    m = np.maximum(np.diag(M), 1e-6)

    def residuals(values, is_labels):
        if not is_labels and np.unique(values, return_counts=True)[1].max() <= 0.05 * n:
            values = np.round(M @ normal_scores(shares(values)) / np.sqrt(m) * 2**20)
        return M @ features(values, is_labels)

    r, s = map(residuals, (x, y), labels)
    r2, s2, freedom = np.sum(r * r, axis=1), np.sum(s * s, axis=1), [m[p].sum() for p in parts]
    expected = sum(
        r2[p].sum() * s2[p].sum() / max(f, 1) for p, f in zip(parts, freedom, strict=True)
    )
    widening = max(1, expected / (1.25 * np.sum(r2 * s2 / m)))

    def test(v, share):
        S, own = (v.T / m) @ v, np.sum(v * v, axis=1) / m
        variance = 2 * share * (np.sum(S * S) - own @ own + own.max() ** 2)
        score = (np.sum(v.sum(axis=0) ** 2) / widening - np.trace(S)) / np.sqrt(variance)
        return score, tail(score, np.linalg.eigvalsh(S))

    tests = [test(m[:, None] * products(waves, r, s), 1)]
    if classes is not None:
        kept = [
            (np.isin(np.arange(n), p), f) for p, f in zip(parts, freedom, strict=True) if f > 2.5
        ]
        members = np.column_stack([inside / np.sqrt(f) for inside, f in kept])
        share = np.mean([(1 - 1 / f) ** 1.5 for _, f in kept])
        tests.append(test(products(members, r[:, :4], s[:, :4]), share))
    return combined(tests)


def serial_test(x, y, lag, labels=(False, False)):
    def test(F, G, S=None):
        n = len(F)
        if S is None:
            c = np.array([np.ravel(F.T @ np.roll(G, h, axis=0)) for h in range(n)])
            S = c.T @ c / (n * (n - 1))
        t = np.array([t for t in range(n) if 0 <= t - lag < n])
        F2, G2 = np.sum(F * F, axis=1), np.sum(G * G, axis=1)
        R = np.mean(F2[t - lag] * G2[t]) / (F2.mean() * G2.mean())
        factor = (R - 1) ** 2 / (2 * (R * np.log(R) - R + 1)) if R > 1.01 else 1
        value, w = np.sum((F[t - lag].T @ G[t]) ** 2) / len(t) / factor, np.linalg.eigvalsh(S)
        score = (value - w.sum()) / np.sqrt(2 * w @ w)
        return score, tail(score, w)

    def whitened(F):
        rest = F[1:] - np.sum(F[1:] * F[:-1], axis=0) / np.sum(F * F, axis=0) * F[:-1]
        rest = rest - rest.mean(axis=0)
        return rest * linalg.norm(F, axis=0) / linalg.norm(rest, axis=0)

    F = features(x, labels[0])
    if y is None:
        return test(F, F, np.kron(F.T @ F, F.T @ F) / len(F) ** 2)
    G = features(y, labels[1])
    return combined([test(F, G), test(whitened(F), whitened(G))])
