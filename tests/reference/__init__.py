"""The formulas as they are written, with no regard for speed. Nothing here imports xiarray."""

import itertools

import numpy as np
from scipy import stats
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import cdist

KERNELS = {
    "gaussian": lambda u: np.exp(-(u**2) / 2),
    "epanechnikov": lambda u: 0.75 * (1 - u**2) * (abs(u) <= 1),
    "triangular": lambda u: (1 - abs(u)) * (abs(u) <= 1),
    "biweight": lambda u: 15 / 16 * (1 - u**2) ** 2 * (abs(u) <= 1),
}


def each(formula, *arrays, **options):
    """A formula of one sample on each row of a batch, without its incomplete pairs."""
    results = []
    for sample in zip(*arrays, strict=True):
        keep = ~np.any([np.isnan(a).reshape(len(a), -1).any(axis=1) for a in sample], axis=0)
        results.append(formula(*(a[keep] for a in sample), **options))
    return np.array(results)


def indicators(y):
    """[k, i] is 1{Y_k <= Y_i}."""
    return (y[:, None] <= y[None, :]).astype(float)


def weights(x, categorical=False, kernel="gaussian", bandwidth=None, rank_x=False):
    """[j, k] is w_k(X_j), with rows that sum to 1."""
    columns = x.reshape(len(x), -1).T
    p, n = columns.shape
    w = np.ones((n, n))
    for d, column in enumerate(columns):
        if categorical:
            w *= column[:, None] == column
            continue
        column = stats.rankdata(column) / n if rank_x else column
        rule = 1.06 * np.std(column, ddof=1) * n ** (-1 / (4 + p))
        h = rule if bandwidth is None else np.broadcast_to(bandwidth, p)[d]
        w *= KERNELS.get(kernel, kernel)((column - column[:, None]) / h)
    return w / w.sum(axis=1, keepdims=True)


def numerator(x, y, **smoothing):
    below = indicators(y)
    return np.mean((weights(x, **smoothing) @ below - below.mean(axis=0)) ** 2)


def xi_plus(x, y, **smoothing):
    cdf = indicators(y).mean(axis=0)
    return numerator(x, y, **smoothing) / np.mean(cdf * (1 - cdf))


def xi_general(x, y, k, l, r, s, **smoothing):
    below = indicators(y)[:, y < y.max()]
    cdf, conditional = below.mean(axis=0), weights(x, **smoothing) @ below
    stress = cdf**r * (1 - cdf) ** s
    return np.mean(abs(conditional**k - cdf**k) ** l / stress) / np.mean(
        abs(below - cdf**k) ** l / stress
    )


def chatterjee_in_order(y):
    """Equation (1.1) for responses that are already in the order of x."""
    n, ranks, above = len(y), indicators(y).sum(axis=0), indicators(y).sum(axis=1)
    return 1 - n * np.abs(np.diff(ranks)).sum() / (2 * np.sum(above * (n - above)))


def chatterjee_over_all_orders(x, y, unordered=False):
    """The mean over every tie-break, by listing them."""
    runs = [y[x == value] for value in np.unique(x)]
    values = [
        chatterjee_in_order(np.concatenate(arrangement))
        for sequence in (itertools.permutations(runs) if unordered else [runs])
        for arrangement in itertools.product(*map(itertools.permutations, sequence))
    ]
    return np.mean(values)


def adjacency(x, unordered=False):
    """[k, l] is half the chance that rows k and l end up adjacent."""
    _, run, sizes = np.unique(x, return_inverse=True, return_counts=True)
    m, apart = sizes[run], abs(run[:, None] - run)
    across = (apart > 0) / len(sizes) if unordered else (apart == 1) / 2
    return ((apart == 0) / m + across / np.outer(m, m)) * (1 - np.eye(len(x)))


def chatterjee(x, y, unordered=False):
    n, ranks, above = len(y), indicators(y).sum(axis=0), indicators(y).sum(axis=1)
    jumps = np.sum(adjacency(x, unordered) * abs(ranks[:, None] - ranks))
    return 1 - n * jumps / (2 * np.sum(above * (n - above)))


def held_out_weights(x, classes=()):
    """Leave-one-out weights, and which rows have any neighbour. `classes` lists columns."""
    columns = x.reshape(len(x), -1).T
    p, n = columns.shape
    h = 0.25 * n ** (-1 / (p - len(classes) + 2))
    squares = np.diag(np.full(n, np.inf))
    for d, column in enumerate(columns):
        u = stats.rankdata(column) / n / h
        gaps = (u[:, None] - u) ** 2
        squares += np.where(gaps > 0, np.inf, 0) if d in classes else gaps
    counted = np.isfinite(squares).any(axis=1)
    w = np.exp(-(squares[counted] - squares[counted].min(axis=1, keepdims=True)) / 2)
    return w / w.sum(axis=1, keepdims=True), counted


def held_out_loss(x, y, classes=(), estimator="brier"):
    (w, counted), below = held_out_weights(x, classes), indicators(y)
    own, c, d = below[counted], w @ below, w**2 @ below
    if estimator == "plugin":
        return np.mean(c * (1 - c))
    spare = 1 - np.sum(w**2, axis=1, keepdims=True)
    usual = own - 2 * own * c + (c**2 - d) / np.maximum(spare, 1e-6)
    return np.mean(np.where(spare < 1e-6, (own - 2 * own * c + c) / 2, usual))


def marginal_loss(y):
    cdf = indicators(y).mean(axis=0)
    return np.mean(cdf * (1 - cdf)) * len(y) / (len(y) - 1)


def xi_debiased(x, y, classes=()):
    return min(1 - held_out_loss(x, y, classes) / marginal_loss(y), 1)


def debiased_standard_error(x, y, classes=()):
    (w, counted), below = held_out_weights(x, classes), indicators(y)
    c, cdf = w @ below, below.mean(axis=0)
    on_loss = np.mean((below[counted] - c) ** 2, axis=1) + np.mean(c * (1 - c), axis=0)[counted]
    on_spread = (np.mean((below - cdf) ** 2, axis=1) + cdf * (1 - cdf))[counted]
    psi = on_loss - (1 - xi_debiased(x, y, classes)) * on_spread
    first = np.var(psi, ddof=1) / marginal_loss(y) ** 2 / len(psi)
    return standard_error(first, x, response_matrix(y))


def second_order(x, H, a=2.5):
    cubes = np.sum((np.unique(x, return_counts=True)[1] / len(x)) ** 3)
    null_variance = 2 * np.sum(H**2) / len(x) ** 2
    rarity = np.sum(np.diag(H) ** 2) - 1 / len(x)
    return a * null_variance * min(4 * cubes, 1) ** 2 + 1.5 * rarity**2


def standard_error(first_order, x, H):
    least = 1800 * np.sum(H**2) / len(x) ** 4
    return np.sqrt(max(first_order + second_order(x, H), least))


def theorem_3_4_standard_error(x, y):
    below = indicators(y)
    cdf, influence = below.mean(axis=0), 0
    for label in np.unique(x):
        member = x == label
        p, within = member.mean(), below[member].mean(axis=0)
        gap = within - cdf
        influence = influence + (
            np.mean(cdf**2 - within**2) * (member - p)
            + 2 * np.mean(gap * (below * member[:, None] - within * p), axis=1)
            - 2 * p * np.mean(gap * (below - cdf), axis=1)
            + p * (gap**2 - np.mean(gap**2))
        )
    return 6 * np.std(influence) / np.sqrt(len(y))


def codec(x, y, given=None, k=1):
    """For data whose neighbours do not tie."""
    n, ranks, above = len(y), indicators(y).sum(axis=0), indicators(y).sum(axis=1)

    def smaller_rank(points):
        points = points.reshape(n, -1)
        distance = cdist(points, points) + np.diag(np.full(n, np.inf))
        return np.minimum(ranks[:, None], ranks[np.argsort(distance)[:, :k]]).mean(axis=1)

    if given is None:
        return np.sum(n * smaller_rank(x) - above**2) / np.sum(above * (n - above))
    without = smaller_rank(given)
    return np.sum(smaller_rank(np.column_stack([given, x])) - without) / np.sum(ranks - without)


def response_matrix(y):
    """H, with trace 1."""
    centred = indicators(y) - indicators(y).mean(axis=0)
    return centred @ centred.T / np.sum(centred**2)


def smoother_matrix(x, **smoothing):
    """A, such that xi_plus is the sum of A times H."""
    centred = weights(x, **smoothing) - 1 / len(x)
    return centred.T @ centred


def ties_matrix(x, unordered=False):
    """A, such that the averaged Chatterjee coefficient is the sum of A times H of -y."""
    n, chances = len(x), adjacency(x, unordered)
    return np.eye(n) - 1 / n - (np.diag(chances.sum(axis=1)) - chances)


def permutation_moments(first, second):
    n = len(first)
    (a, b, c), (d, e, f) = (
        (np.trace(m) ** 2, np.sum(m**2), np.sum(np.diag(m) ** 2)) for m in (first, second)
    )
    variance = 2 * ((n - 1) * b - a) * ((n - 1) * e - d) / ((n - 1) ** 2 * (n + 1) * (n - 2))
    variance += (
        (n * (n + 1) * c - (n - 1) * (a + 2 * b))
        * (n * (n + 1) * f - (n - 1) * (d + 2 * e))
        / ((n + 1) * n * (n - 1) * (n - 2) * (n - 3))
    )
    return np.trace(first) * np.trace(second) / (n - 1), variance


def leading_eigenvalues(matrix, count):
    if len(matrix) < 50 * count:
        return np.linalg.eigvalsh(matrix)[-count:]
    return eigsh(matrix, count, v0=np.cos(np.arange(len(matrix))), return_eigenvectors=False)


def quadratic_form_pvalue(first, second, lambdas=None):
    """The chi-square shape at the exact moments, with its tail by Imhof's integral."""
    mean, variance = permutation_moments(first, second)
    lambdas = leading_eigenvalues(first, 60) if lambdas is None else lambdas
    w = np.outer(lambdas, leading_eigenvalues(second, 20)).ravel()
    w = w[w > 1e-5 * w.max()] / np.sqrt(2 * np.sum(w**2))
    q = w.sum() + (np.sum(first * second) - mean) / np.sqrt(variance)
    u = (np.arange(4000)[:, None] + 0.5) * 0.05
    angle = np.arctan(w * u).sum(axis=1) / 2 - q * u[:, 0] / 2
    size = u[:, 0] * np.exp(np.log1p((w * u) ** 2).sum(axis=1) / 4)
    return 0.5 + np.sum(np.sin(angle) / size) * 0.05 / np.pi


def one_hot(y):
    return (y[:, None] == np.unique(y)).astype(float)


def gini(y):
    return 1 - np.sum(one_hot(y).mean(axis=0) ** 2)


def nominal_xi_plus(x, y, **smoothing):
    gaps = weights(x, **smoothing) @ one_hot(y) - one_hot(y).mean(axis=0)
    return np.mean(np.sum(gaps**2, axis=1)) / gini(y)


def nominal_loss(x, y, classes=(), estimator="brier"):
    w, counted = held_out_weights(x, classes)
    c, q = w @ one_hot(y), np.sum(w**2, axis=1)
    own, squares = np.sum(c * one_hot(y)[counted], axis=1), np.sum(c**2, axis=1)
    if estimator == "plugin":
        return np.mean(1 - squares)
    usual = 1 - 2 * own + (squares - q) / np.maximum(1 - q, 1e-6)
    return np.mean(np.where(1 - q < 1e-6, 1 - own, usual))


def nominal_debiased(x, y, classes=()):
    return min(1 - nominal_loss(x, y, classes) / (gini(y) * len(y) / (len(y) - 1)), 1)


def nominal_standard_error(x, y, classes=()):
    (w, counted), own = held_out_weights(x, classes), one_hot(y)
    on_loss = np.sum((own[counted] - w @ own) ** 2, axis=1)
    on_spread = np.sum((own - own.mean(axis=0)) ** 2, axis=1)[counted]
    psi = on_loss - (1 - nominal_debiased(x, y, classes)) * on_spread
    first = np.var(psi, ddof=1) / (gini(y) * len(y) / (len(y) - 1)) ** 2 / len(psi)
    return np.sqrt(first + second_order(x, nominal_matrix(y)))


def nominal_chatterjee(x, y, unordered=False):
    changes = np.sum(adjacency(x, unordered) * (y[:, None] != y))
    return 1 - changes / (len(y) * gini(y))


def nominal_matrix(y):
    """H, with trace 1."""
    centred = one_hot(y) - one_hot(y).mean(axis=0)
    return centred @ centred.T / np.sum(centred**2)


def neighbor_chances(points, k):
    """[i, j] is the chance that row j is among the k nearest to row i, over k."""
    points = points.reshape(len(points), -1)
    distance = (cdist(points, points) + np.diag(np.full(len(points), np.inf))).round(9)
    radius = np.sort(distance)[:, k - 1, None]
    sure, tied = distance < radius, distance == radius
    return (
        sure + tied * (k - sure.sum(axis=1, keepdims=True)) / tied.sum(axis=1, keepdims=True)
    ) / k


def averaged_codec(x, y, given=None, k=1, nominal=False):
    n, ranks, above = len(y), indicators(y).sum(axis=0), indicators(y).sum(axis=1)
    drops = y[:, None] != y if nominal else np.maximum(ranks[:, None] - ranks, 0)
    without = n * gini(y) if nominal else np.sum(above * (n - above)) / n
    if given is not None:
        without, x = np.sum(neighbor_chances(given, k) * drops), np.column_stack([given, x])
    return 1 - np.sum(neighbor_chances(x, k) * drops) / without
