"""The test of independence between two time series, or of one from its past."""

import math

from ..._backend import Array, Arrays, Backend
from ..base.sample import Sample
from ..null.saddlepoint import log_harmonic_mean, log_tail
from .features import features, inner, outer, summed


def serial_test(
    be: Backend, sample: Sample, lags: Array, *, classes: tuple[int, int], alone: bool, many: bool
) -> Arrays:
    """The score of (S.2) and its log p; if `many`, with an axis for the lags."""
    F = features(be, sample, sample.x, classes[0])
    if alone:
        tests = [_at_lags(be, F, F, lags, _covariance_of_noise(be, F))]
    else:
        G = features(be, sample, sample.y, classes[1])
        pairs = (F, G), (_whitened(be, F), _whitened(be, G))
        tests = [_at_lags(be, *pair, lags, _bartletts_covariance(be, *pair)) for pair in pairs]
    return joined_tests(be, tests, many)


def joined_tests(be: Backend, tests: list[Arrays], many: bool) -> Arrays:
    """One result from those of the plain features and the whitened ones, each (samples, lags)."""
    xp = be.xp
    scores, log_p = (xp.stack(each, axis=-1) for each in zip(*tests, strict=True))
    results = xp.max(scores, axis=-1), xp.minimum(log_harmonic_mean(be, log_p)[..., 0], 0.0)
    return tuple(result[:, None, :] if many else result for result in results)


def _whitened(be: Backend, F: Array) -> Array:
    """Each feature of `F`, (samples, features, n), less its regression on the row before."""
    xp, before = be.xp, be.xp.maximum(be.sum(F * F), be.tiny)
    rest = F[..., 1:] - be.sum(F[..., 1:] * F[..., :-1]) / before * F[..., :-1]
    rest = rest - xp.mean(rest, axis=-1, keepdims=True)
    return rest * xp.sqrt(before / xp.maximum(be.sum(rest * rest), be.eps * before + be.tiny))


def _bartletts_covariance(be: Backend, F: Array, G: Array) -> Array:
    """(S.1) by Parseval's identity, as (samples, products, products)."""
    xp, n, size = be.xp, F.shape[-1], F.shape[1] * G.shape[1]

    def part(first: Array, second: Array, weights: Array) -> Array:
        both = outer(be, xp.conj(first) * weights, second)
        return sum(inner(be, half, half) for half in (1 * xp.real(both), 1 * xp.imag(both)))

    # All but the highest frequency stand for their mirror images too.
    weights = xp.sqrt(1 + be.to_real(2 * be.arange(n // 2 + 1) < n))
    spectra = (xp.fft.rfft(a, axis=-1) / math.sqrt(n) for a in (F, G))
    return summed(be, part, (*spectra, weights), (F.shape[0], size, size)) / (n - 1)


def _covariance_of_noise(be: Backend, F: Array) -> Array:
    """What (S.1) estimates if the rows are independent."""
    each, size = inner(be, F, F) / F.shape[-1], F.shape[1] ** 2
    return be.xp.reshape(each[:, :, None, :, None] * each[:, None, :, None, :], (-1, size, size))


def _at_lags(be: Backend, F: Array, G: Array, lags: Array, S: Array) -> Arrays:
    """The score (S.2) of the features `F` and `G` and its log p, each as (samples, lags)."""
    xp, (samples, width, n) = be.xp, F.shape
    F2, G2 = (xp.sum(a * a, axis=1) for a in (F, G))
    usual = be.sum(F2) / n * (be.sum(G2) / n)
    weights = be.numerics.eigenvalues(S)
    mean, sd = be.sum(weights), xp.sqrt(2 * be.sum(weights**2))

    def some(lags: Array) -> Arrays:
        count, positions = lags.shape[-1], be.arange(n) - lags.T
        inside, positions = (positions >= 0) & (positions < n), xp.reshape(positions % n, (-1,))
        past = xp.reshape(xp.take(F, positions, axis=-1), (samples, width, count, n))
        past = xp.moveaxis(xp.where(inside, past, 0.0), 1, 2)
        pairs = be.to_real(n - xp.abs(lags))
        value = xp.sum(inner(be, past, G[:, None, ...]) ** 2, axis=(2, 3)) / pairs
        crowding = be.dot(xp.sum(past * past, axis=2), G2[:, None, :]) / (pairs * usual)
        score = (value / _bennetts_factor(be, crowding) - mean) / sd
        each = xp.broadcast_to(weights[:, None, :], (samples, count, weights.shape[-1]))
        log_p = log_tail(be, score[..., None], each)[..., 0]
        return xp.where(sd > 0, score, 0.0), xp.where(sd > 0, log_p, 0.0)

    length = be.loops.tile_length(lags.shape[-1], samples * width * n)
    return be.loops.map_tiles(some, (lags[:1, :],), length)


def _bennetts_factor(be: Backend, crowding: Array) -> Array:
    """Where rare events meet `crowding` times too often, it turns the tail into Poisson's."""
    excess = be.xp.maximum(crowding - 1, 0.01)
    factor = excess**2 / (2 * ((1 + excess) * be.xp.log1p(excess) - excess))
    return be.xp.where(crowding > 1.01, factor, 1.0)
