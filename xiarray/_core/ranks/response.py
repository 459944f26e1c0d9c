"""The empirical distribution of y, at the thresholds Y_i in ascending order."""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, Backend
from ..sample import Sample
from .ordering import Ranking, rank


class Response(NamedTuple):
    """What every form of xi_plus needs of y. Padding has F = 1 and dF = 0."""

    ranking: Ranking
    n: Array  # As a float.
    S: Array  # S_n = mean F_i (1 - F_i), the denominator of (3.1) and (3.2); or G.

    def F(self, be: Backend) -> Array:
        """F_i, the share of rows with Y_k <= Y_i."""
        R = be.to_real(self.ranking.stop)
        # A compiler may turn n / n into n * (1 / n), which need not be 1.
        return be.xp.where(self.n > R, R / self.n, 1.0)

    def unlike(self, be: Backend) -> Array:
        """1 - p_c, the share of rows with another value of y."""
        return (self.n - be.to_real(self.ranking.stop - self.ranking.start)) / self.n

    def dF(self, be: Backend) -> Array:
        """The share of each distinct threshold, put at the end of its run; 0 where F = 1."""
        start, stop = self.ranking.start, self.ranking.stop
        is_last = (stop == be.places(stop.shape[-1]) + 1) & (be.to_real(stop) < self.n)
        return be.xp.where(is_last, be.to_real(stop - start) / self.n, 0.0)


def read_response(be: Backend, sample: Sample) -> Response:
    ranking, n = rank(be, sample, sample.y), be.to_real(sample.count)
    if sample.nominal:
        size = be.to_real(ranking.stop - ranking.start)
        return Response(ranking, n, sample.mean(be, n - size) / n)
    if not ranking.tied:
        return Response(ranking, n, (1 - 1 / (n * n)) / 6)
    R = be.to_real(ranking.stop)
    return Response(ranking, n, sample.mean(be, R * (n - R)) / (n * n))


def centred_L(be: Backend, sample: Sample, response: Response) -> Array:
    """L_i, the share of rows with Y_k >= Y_i, less its mean.

    The sums that use it ignore such a shift, and keep their digits by it.
    """
    L = be.xp.maximum(response.n - be.to_real(response.ranking.start), 0.0) / response.n
    return sample.masked(be, L - sample.mean(be, L))


def marginal_losses(be: Backend, sample: Sample, F: Array, split: Array) -> Array:
    """mean_i (I_k - F_i)² for each row k, whose indicator is 1 from threshold `split` on."""
    below = be.cumsum(sample.masked(be, F**2), initial=True)
    above = be.cumsum(sample.masked(be, (1 - F) ** 2), initial=True)
    return (be.take(below - above, split) + above[:, -1:]) / be.to_real(sample.count)
