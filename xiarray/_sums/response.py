"""The sorted response: its order, and its empirical distribution."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

from .._backend import Array, Backend
from .ranks import Segments, rank
from .sample import Sample, complete_sample


class Response(NamedTuple):
    """The entries of y in ascending order. A run of equal entries is a level.

    Usually each row is an entry. A sparse column leaves out most of its zeros, and for rows in
    chunks an entry is a whole block of rows. For padding, `start` and `stop` equal `count`.
    """

    order: Array  # The row of each entry.
    start: Array  # How many rows are smaller.
    stop: Array  # How many are no larger.
    tied: bool  # False only if each row has a value of its own.
    count: Array
    n: Array  # The count, as a float.
    nominal: bool  # Whether the order of the levels means nothing.

    def of_first_sample(self) -> Self:
        """The response of the first sample alone."""
        return type(self)(*(each if isinstance(each, bool) else each[:1, :] for each in self))

    def sizes(self, be: Backend) -> Array:
        """At the last entry of each level, how many rows it has; 0 at the other entries."""
        if not self.tied:
            return self.stop - self.start
        is_last = be.xp.roll(be.sorting.changes(self.start), -1, axis=-1)
        return be.xp.where(is_last, self.stop - self.start, 0)

    def F(self, be: Backend) -> Array:
        """F_i, the share of rows with Y_k <= Y_i."""
        # A compiler may turn n / n into n * (1 / n), which need not be 1.
        return be.xp.where(self.stop < self.count, be.to_real(self.stop) / self.n, 1.0)

    def dF(self, be: Backend) -> Array:
        """The share of the thresholds at each entry; 0 where F = 1."""
        return be.to_real(self.threshold_counts(be)) / self.n

    def at_thresholds(self, be: Backend, running: Array) -> Array:
        """A `running` sum over the rows, with each row's whole level in it."""
        return be.take(running, self.stop - 1) if self.tied else running

    def threshold_counts(self, be: Backend, strictly_below: bool = False) -> Array:
        """The w_t of (Q.1): at the end of each level but the top one, how many rows it has.

        If `strictly_below`, as in Chatterjee's coefficient, those of the next level up count.
        """
        xp, sizes = be.xp, self.sizes(be)
        if strictly_below:
            sizes = xp.where(sizes > 0, xp.roll(self.stop - self.start, -1, axis=-1), 0)
        return xp.where(self.stop < self.count, sizes, 0)


def sort_response(be: Backend, sample: Sample) -> Response:
    """Sort each sample's y."""
    order, start, stop, tied = rank(be, sample, sample.y)
    start, stop = sample.rows_before(be, start), sample.rows_before(be, stop)
    return Response(
        order, start, stop, tied, sample.count, be.to_real(sample.count), sample.nominal
    )


def sort_columns(be: Backend, values: Array, rows: Array | None = None, n: int = 0) -> Response:
    """The same for complete columns, (columns, entries), each taken as an ordered response.

    With `rows`, each column has `n` rows, and `values` holds those that `rows` names: all that are
    not zero, and at least one that is.
    """
    xp, sample = be.xp, complete_sample(be, be.orderable(values))
    response = sort_response(be, sample)
    if rows is None:
        return response
    absent, negative, zero = n - values.shape[-1], be.count(sample.y < 0), be.count(sample.y == 0)
    positions, (order, start, stop, *_) = be.arange(values.shape[-1]), response
    return response._replace(
        order=be.take(rows, order),
        start=xp.where(positions >= negative + zero, start + absent, start),
        stop=xp.where(positions >= negative, stop + absent, stop),
        tied=True,
        count=sample.count + absent,
        n=response.n + absent,
    )


def ranks_of(be: Backend, response: Response) -> Array:
    """R_i, the number of rows with Y_k <= Y_i, in row order."""
    return be.sorting.unsort(response.order, be.xp.astype(response.stop, be.rank_dtype, copy=False))


# The response kernel M(y, y') of (M.1), in which ordered and nominal responses differ.
#
# M is the mean product of two rows' indicators: min(L, L') for an ordered y, and 1{y = y'} for a
# nominal one. No statistic changes if a constant is added to M. Each kernel is shifted so that M_kk
# has mean 0, which keeps digits where y is nearly constant; the mean of all M_kl is then -S.
#
# All rows here are in the order of y.


class ResponseKernel(ABC):
    """Sums of M over the rows of a `Response`."""

    # Whether the indicators are those of thresholds drawn from y, and not of fixed classes.
    has_thresholds = True

    def __init__(self, be: Backend, response: Response) -> None:
        self.be, self.response, self.n = be, response, response.n

    @abstractmethod
    def variance(self) -> Array:
        """S, the variance of the indicators: the mean of M_kk less that of M_kl."""

    @abstractmethod
    def diagonal(self) -> Array:
        """M_kk for each row; 0 for padding."""

    @abstractmethod
    def row_means(self, diagonal: Array) -> Array:
        """For each row k, the mean of M_kl over l."""

    @abstractmethod
    def matrix_rows(self, diagonal: Array, rows: Array) -> Array:
        """M between each of `rows` and all, as (samples, rows, n)."""

    @abstractmethod
    def distinct_pair_sum(self, diagonal: Array, w: Array, before: Array) -> Array:
        """The sum of w_k w_l M_kl over k != l, as (samples, targets).

        `w` is (samples, targets, n), and `before` its running sum, with a zero first.
        """

    @abstractmethod
    def centred_pair_sum(self) -> Callable[[Array], tuple[Array, Array]]:
        """A function from weights, (samples, targets, n), to their sum and that of w_k w_l H_kl."""

    @abstractmethod
    def pair_terms(self, diagonal: Array, classes: Segments) -> Array:
        """By position in the `classes`: terms that add up to each class's sum of M_kl."""

    @abstractmethod
    def sums_in_classes(self, classes: Segments) -> tuple[Array, Array]:
        """There too: M_kk, and its sum of M_kl over the class, shifted class by class."""


class OrderedKernel(ResponseKernel):
    """M = min(L_k, L_l). L falls along the rows, so of two rows the later has the smaller."""

    def variance(self) -> Array:
        be, n = self.be, self.n
        if not self.response.tied:
            return (1 - 1 / (n * n)) / 6
        R = be.to_real(self.response.stop)
        return be.divide(be.sum(R * (n - R)) / n, n * n)

    def diagonal(self) -> Array:
        be, start, count = self.be, self.response.start, self.response.count
        has_padding = be.loops.may_hold(start[:, -1:] >= count)
        # 1 - L has a small mean wherever S is small, so it keeps the digits that L would lose.
        below = be.to_real(be.xp.where(start < count, start, 0) if has_padding else start) / -self.n
        below -= be.sum(below) / self.n
        return be.xp.where(start < count, below, 0.0) if has_padding else below

    def row_means(self, diagonal: Array) -> Array:
        # The diagonal adds up to 0, so the later rows add up to minus the running sum.
        means = (self.be.arange(diagonal.shape[-1], self.be.real) + 1) * diagonal
        means -= self.be.cumsum(diagonal)
        means /= self.n
        return means

    def matrix_rows(self, diagonal: Array, rows: Array) -> Array:
        return self.be.xp.minimum(diagonal[:, None, :], self.be.take(diagonal, rows)[..., None])

    def distinct_pair_sum(self, diagonal: Array, w: Array, before: Array) -> Array:
        return 2 * self.be.dot(w * diagonal[:, None, :], before[..., :-1])

    def centred_pair_sum(self) -> Callable[[Array], tuple[Array, Array]]:
        be = self.be
        F, dF = self.response.F(be)[:, None, :], self.response.dF(be)[:, None, :]

        def of_weights(w: Array) -> tuple[Array, Array]:
            running = be.cumsum(w)
            excess = running - F * running[..., -1:]
            return running[..., -1], be.dot(excess * excess, dF)

        return of_weights

    def pair_terms(self, diagonal: Array, classes: Segments) -> Array:
        return (2 * classes.earlier(self.be) + 1) * self.be.take(diagonal, classes.order)

    def sums_in_classes(self, classes: Segments) -> tuple[Array, Array]:
        be, start = self.be, self.be.take(self.response.start, classes.order)
        # Measured from the first row of its class, L is exactly 0 where y is constant there.
        L = be.to_real(be.take(start, be.take(classes.edges, classes.number)) - start) / self.n
        running = be.cumsum(L, initial=True)
        later = be.take(be.take(running, classes.edges[:, 1:]), classes.number) - running[:, :-1]
        return L, classes.earlier(be) * L + later


class NominalKernel(ResponseKernel):
    """M = -1 where two classes differ, and 0 where they agree."""

    has_thresholds = False

    def variance(self) -> Array:
        sizes = self.be.to_real(self.response.sizes(self.be))
        return self.be.divide(self.be.sum(sizes * (self.n - sizes)), self.n * self.n)

    def diagonal(self) -> Array:
        return self.be.full(self.response.order.shape, 0.0)

    def row_means(self, diagonal: Array) -> Array:
        response = self.response
        return self.be.to_real(response.stop - response.start - response.count) / self.n

    def matrix_rows(self, diagonal: Array, rows: Array) -> Array:
        start = self.response.start
        return -self.be.to_real(start[:, None, :] != self.be.take(start, rows)[..., None])

    def distinct_pair_sum(self, diagonal: Array, w: Array, before: Array) -> Array:
        xp, start = self.be.xp, self.response.start
        if start.shape[0] == 1:
            earlier_classes = xp.take(before, start[0, :], axis=-1)
        else:
            positions = xp.broadcast_to(start[:, None, :], w.shape)
            earlier_classes = xp.take_along_axis(before, positions, axis=-1)
        return -2 * self.be.dot(w, earlier_classes)

    def centred_pair_sum(self) -> Callable[[Array], tuple[Array, Array]]:
        be, diagonal, S = self.be, self.diagonal(), self.variance()
        means = self.row_means(diagonal)[:, None, :]

        def of_weights(w: Array) -> tuple[Array, Array]:
            before = be.cumsum(w, initial=True)
            W, pairs = before[..., -1], self.distinct_pair_sum(diagonal, w, before)
            return W, centred(pairs, be.dot(w, means), W, S)

        return of_weights

    def pair_terms(self, diagonal: Array, classes: Segments) -> Array:
        return self.sums_in_classes(classes)[1]

    def sums_in_classes(self, classes: Segments) -> tuple[Array, Array]:
        be, sorting = self.be, self.be.sorting
        begins = sorting.changes(be.take(self.response.start, classes.order))
        start, stop = sorting.run_bounds(begins | sorting.changes(classes.number))
        return self.diagonal(), be.to_real(stop - start) - be.take(classes.sizes, classes.number)


def kernel_of(be: Backend, response: Response) -> ResponseKernel:
    """The kernel that suits the response."""
    return (NominalKernel if response.nominal else OrderedKernel)(be, response)


def centred(pairs: Array, means: Array, W: Array, S: Array) -> Array:
    """(M.2): the sum of w_k w_l H_kl, from those of w_k w_l M_kl, of w_k `row_means` and of w."""
    return pairs - W * (2 * means + W * S)
