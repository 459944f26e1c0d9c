"""What a null distribution needs to know of x and of y: a few sums of the matrices A and H."""

from functools import lru_cache
from typing import NamedTuple, Self

from .._backend import Array, Arrays, Backend
from .ranks import Segments, run_flags
from .response import Response, kernel_of
from .sample import Sample

# `MatrixSummary.peaks` is read after setting aside each of these numbers of rows. Each gives a
# valid bound, so more of them would only sharpen the far tail a little, and cost time.
SET_ASIDE = (0, 1, 2, 4, 8, 16, 32, 64, 128, 256)


class MatrixSummary(NamedTuple):
    """One of the two matrices. Each array is (samples, 1 or more)."""

    # For the moments (P.1) and the shape (P.2).
    trace: Array
    squares: Array  # The sum of all squared entries.
    diagonal: Array  # The sum of squared diagonal entries.
    eigenvalues: Array  # The leading ones, on any scale.
    multiplicity: Array  # How many times each of them counts.

    # For the far tail: how much rests on single rows.
    peaks: Array  # The most that one row adds; for A, of those left after each of `SET_ASIDE`.
    skew: Array  # For A, its factor of D in (R.2); for H, the root of its factor.
    discreteness: (
        Array  # Near 1 if a row moves the form by one fixed step, near 0 if by any amount.
    )
    non_modal: Array  # How many rows do not have the most common value.

    def rows(self, be: Backend, numbers: Array) -> Self:
        """The samples that the 1-d `numbers` name. A single one stays as it is, and broadcasts."""
        if self.trace.shape[0] == 1:
            return self
        return type(self)(*(be.xp.take(array, numbers, axis=0) for array in self))


def leverage_peaks(be: Backend, leverage: Array, counts: Array) -> Array:
    """`MatrixSummary.peaks`, from the diagonal of A for groups of `counts` rows each."""
    xp, last = be.xp, leverage.shape[-1] - 1
    order = be.sorting.argsort(-leverage)
    passed = (
        be.cumsum(be.take(counts, order))[:, None, :] <= be.asarray(SET_ASIDE, be.real)[:, None]
    )
    return be.take(leverage, be.take(order, xp.minimum(be.count(passed)[..., 0], last)))


# Summaries of A and of H that follow from ranks alone.


# The eigenvalues of H come from so many thresholds or classes, and the leading few are kept. They
# fall as 1 / j², and set only the shape of the distribution: its mean and variance are exact. More
# would cost time in every p-value. The size tables of bench/studies/inference.py use these.
_THRESHOLD_BINS = 24
_LEADING_OF_H = 8
# The scratch that `response_summary` needs for a sample, however short.
RESPONSE_SUMMARY_SIZE = _THRESHOLD_BINS**2 // 2


class ResponseMoments(NamedTuple):
    """What sets the noise of a loss. It is much quicker to find than a `response_summary`."""

    S: Array
    H: Array  # H_kk of (M.2), the squared distance of a row's indicators from their mean.
    squares: Array  # The sum of all squares of H, once it is scaled to a trace of 1.
    rarity: Array  # The mean of (H_kk / S)². It is about 1, or 1 / p for events of a small share p.

    @classmethod
    def of(cls, be: Backend, response: Response, S: Array) -> Self:
        """For a response whose entries are rows. Padding has an H of 0."""

        def diagonal() -> Array:
            kernel = kernel_of(be, response)
            M = kernel.diagonal()
            H = M - 2 * kernel.row_means(M) - S
            return be.xp.where(response.start < response.count, H, 0.0)

        size = response.order.shape[-1]
        H, squares = be.loops.together(size, diagonal, lambda: _response_squares(be, response))
        return cls(S, H, squares, be.dot(H, H)[:, None] / (response.n * S**2))


def response_summary(
    be: Backend, response: Response, *, strictly_below: bool = False
) -> MatrixSummary:
    """H, scaled to a trace of 1: the covariance of the indicators 1{Y_k <= t}.

    With `strictly_below` the indicators are 1{Y_k < t}, as for Chatterjee's coefficient.
    """
    if response.nominal:
        return _nominal_summary(be, response)
    if not response.tied:
        return _untied_response_summary(be, response.n)
    xp, n, counted = be.xp, response.n, response.threshold_counts(be, strictly_below)
    sizes = be.to_real(response.sizes(be))
    F, survival, w = _thresholds(be, response, counted)
    below, above = w * F**2, w * survival**2
    squares = _ordered_squares(be, below, above)
    on_diagonal = be.sum(above) + be.cumsum(below - above) - (below - above)
    diagonal = be.sum(sizes * on_diagonal**2) / n**2

    passed = be.cumsum(counted)
    marks = _evenly_spread(be, be.to_real(passed[:, -1:]))
    positions = xp.minimum(be.sorting.searchsorted(passed, marks, "right"), w.shape[-1] - 1)
    eigenvalues = _bridge_eigenvalues(be, be.take(F, positions), be.take(survival, positions))

    # For two levels this is their skewness. It is 0 for any y that is about evenly spread.
    span, one = be.sum(w), xp.ones_like(n)
    skew = xp.sqrt(xp.maximum(span * squares - 4, 0.0))
    non_modal = n - xp.max(sizes, axis=-1, keepdims=True)
    discreteness = xp.maximum(squares**4, be.sum(xp.where(counted > 1, below * above, 0.0)))
    return MatrixSummary(
        one, squares, diagonal, eigenvalues, one, span / n, skew, discreteness, non_modal
    )


def _response_squares(be: Backend, response: Response) -> Array:
    if response.nominal:
        return _nominal_squares(be, be.to_real(response.sizes(be)), response.n)[0]
    if not response.tied:
        return untied_squares(response.n)
    F, survival, w = _thresholds(be, response, response.threshold_counts(be))
    return _ordered_squares(be, w * F**2, w * survival**2)


def _thresholds(be: Backend, response: Response, counted: Array) -> Arrays:
    """F and 1 - F at each entry, and the weight of its thresholds for which H has a trace of 1."""
    n = response.n
    F, survival = be.to_real(response.stop) / n, be.to_real(response.count - response.stop) / n
    w = be.to_real(counted) / n
    return F, survival, w / be.sum(w * F * survival)


def _ordered_squares(be: Backend, below: Array, above: Array) -> Array:
    return be.sum(above * (2 * be.cumsum(below) - below))


def _nominal_squares(be: Backend, sizes: Array, n: Array) -> tuple[Array, Array]:
    """The sum of the squares of H, and the part of it that is within the classes."""
    p, q = sizes / n, (n - sizes) / n
    G = be.sum(p * q)
    own = be.sum((p * q / G) ** 2)
    return own + 2 * be.sum(p**2 * be.cumsum(p**2, initial=True)[:, :-1]) / G**2, own


def untied_squares(n: Array) -> Array:
    """The sum of the squares of H if y has no ties. It tends to Chatterjee's tau² of 2 / 5."""
    return (2 * n**2 + 7) / (5 * (n**2 - 1))


def _untied_response_summary(be: Backend, n: Array) -> MatrixSummary:
    """`response_summary` if each row has a level of its own. Its sums then have closed forms."""
    squares, one = untied_squares(n), be.xp.ones_like(n)
    diagonal = 3 * (2 * n**2 - 3) / (5 * n * (n**2 - 1))
    if be.inspects_data and be.loops.holds_nowhere(n != n[:1, :]):
        eigenvalues = one * _untied_eigenvalues_for(be, float(n[0, 0]))
    else:
        eigenvalues = _untied_eigenvalues(be, n)
    rarity = 6 / (n + 1), 0 * one, squares**4, n - 1
    return MatrixSummary(one, squares, diagonal, eigenvalues, one, *rarity)


def _untied_eigenvalues(be: Backend, n: Array) -> Array:
    below = be.to_real(_evenly_spread(be, n - 1)) + 1
    return _bridge_eigenvalues(be, below / n, (n - below) / n)


@lru_cache(maxsize=64)
def _untied_eigenvalues_for(be: Backend, n: float) -> Array:
    """They depend on n alone, so the samples of a batch share them, and so do later calls."""
    return _untied_eigenvalues(be, be.full((1, 1), n))


def _evenly_spread(be: Backend, thresholds: Array) -> Array:
    """The numbers of a few of so many `thresholds`, which stand for all."""
    return be.to_index((be.arange(_THRESHOLD_BINS, be.real) + 0.5) / _THRESHOLD_BINS * thresholds)


def _bridge_eigenvalues(be: Backend, F: Array, survival: Array) -> Array:
    """H has the leading eigenvalues of a Brownian bridge, at evenly spread thresholds."""
    lower, upper = (be.xp.minimum(each[:, :, None], each[:, None, :]) for each in (F, survival))
    return be.numerics.eigenvalues(lower * upper)[:, -_LEADING_OF_H:]


def _nominal_summary(be: Backend, response: Response) -> MatrixSummary:
    """The H of (M.2). Classes past the largest few enter its shape through the multiplicity."""
    xp, n = be.xp, response.n
    sizes = be.sorting.sort(response.sizes(be))
    sizes = be.to_real(sizes[:, -be.loops.capacity(be.count(sizes > 0), sizes.shape[-1]) :])
    p, q = sizes / n, (n - sizes) / n
    G, one = be.sum(p * q), xp.ones_like(n)
    squares, own = _nominal_squares(be, sizes, n)
    diagonal = be.sum(p * (2 * q / G - 1) ** 2) / n

    top = min(_THRESHOLD_BINS, p.shape[-1])
    rows, is_own = p[:, -top:, None], be.arange(top).T == be.arange(top)
    covariance = rows * xp.where(is_own, q[:, -top:, None], -p[:, None, -top:]) / G[..., None]
    eigenvalues = be.numerics.eigenvalues(xp.where(xp.isfinite(covariance), covariance, 0.0))
    eigenvalues = eigenvalues[:, -min(_LEADING_OF_H, top) :]
    multiplicity = xp.maximum(squares / be.sum(eigenvalues**2), 1.0)

    # Either of two events may be rare: a row outside the most common class, or a pair that agrees.
    modal, non_modal = p[:, -1:], q[:, -1:]
    agreeing = xp.maximum(be.sum(p * (sizes - 1)) / (n - 1), 1 / n**2)
    of_rows = xp.maximum(modal - non_modal, 0.0) ** 2 / (modal * non_modal)
    skew = xp.sqrt(xp.maximum(of_rows, (1 - 2 * agreeing) / xp.sqrt(agreeing * (1 - agreeing))))
    rarity = 2 / (n * G), skew, xp.minimum(2 * own, 1.0), n * non_modal
    return MatrixSummary(one, squares, diagonal, eigenvalues, multiplicity, *rarity)


def class_summary(be: Backend, n: Array, sizes: Array) -> MatrixSummary:
    """A for c classes of `sizes` rows, (samples, classes): a projection of rank c - 1."""
    xp = be.xp
    rank = be.to_real(be.count(sizes > 0)) - 1
    leverage = xp.where(sizes > 0, 1 / sizes - 1 / n, 0.0)
    diagonal, non_modal = be.sum(sizes * leverage**2), n - xp.max(sizes, axis=-1, keepdims=True)
    rarity = leverage_peaks(be, leverage, sizes), diagonal / rank**1.5, 1 / rank, non_modal
    return MatrixSummary(rank, rank, diagonal, xp.ones_like(n), rank, *rarity)


def runs_summary(
    be: Backend, sample: Sample, begins: Array | None, unordered: bool
) -> MatrixSummary:
    """A for Chatterjee's coefficient averaged over ties: the chance of being adjacent, less 1 / n.

    `begins` flags the runs of tied x. If x is `unordered`, any two runs may be adjacent.
    """
    xp, n = be.xp, be.to_real(sample.count)
    if begins is None and not unordered:
        return _untied_summary(be, n)
    runs = Segments.of(be, sample, run_flags(be, sample.y, begins))
    m, inverse = runs.sizes, runs.inverse_sizes(be)
    is_run = be.to_real(inverse > 0)
    count = be.sum(is_run)
    if unordered:
        at_an_end = 1 / count
        across = (be.sum(inverse) ** 2 - be.sum(inverse**2)) / count**2
    else:
        numbers = be.arange(inverse.shape[-1], be.real)
        at_an_end = (be.to_real(numbers == 0) + be.to_real(numbers == count - 1)) / 2
        across = be.sum(inverse[:, 1:] * inverse[:, :-1]) / 2
    diagonal = be.sum(m * (at_an_end * inverse - 1 / n) ** 2)
    squares = diagonal + be.sum(is_run - inverse) + across - (n - 1) / n

    # In the far tail the runs act as classes.
    leverage = is_run * (inverse - 1 / n)
    skew = be.sum(m * leverage**2) / (count - 1) ** 1.5
    discreteness = xp.maximum(1 / (count - 1), be.sum(be.to_real(m == 1)) / count)
    rarity = (
        leverage_peaks(be, leverage, m),
        skew,
        discreteness,
        n - xp.max(m, axis=-1, keepdims=True),
    )
    return MatrixSummary(xp.zeros_like(n), squares, diagonal, xp.ones_like(n), count - 1, *rarity)


def _untied_summary(be: Backend, n: Array) -> MatrixSummary:
    """`runs_summary` if no run has two rows."""
    one = be.xp.ones_like(n)
    peaks = (1 - 1 / n) * be.full((1, len(SET_ASIDE)), 1.0)
    moments = 0 * one, (n - 2) / 2 + 1 / n, 1 / 2 - 1 / n
    return MatrixSummary(*moments, one, n - 1, peaks, be.xp.sqrt(n - 1) / n, one, n - 1)
