"""The paper's estimator: equations (3.1), (3.2) and (U.1), which are one formula of the sums."""

from ..._backend import Array, Arrays, Backend
from ..base.design import Smoothing
from ..base.sample import Sample
from ..base.status import Flag
from ..engines.engine import Engine, Smoother
from ..engines.sums import KernelSums

# Noise scores about this much where a row's own weight equals that of all the others together.
_MOST_NOISE = 0.4


def profile(be: Backend, sums: KernelSums) -> Array:
    """g(x) of (M.3): the mean squared distance of F(t | x) from F(t) over the thresholds."""
    return sums.wwH / sums.w**2


def inverse_sample_size(be: Backend, sums: KernelSums) -> Array:
    """One over the effective number of rows that weigh on a point. It sets the null mean."""
    return sums.w2 / sums.w**2


def may_lack_neighbours(smoothing: Smoothing, bandwidths: Arrays) -> bool:
    """Silverman's rule gives a scalar x enough neighbours, so only other weights are checked."""
    return len(smoothing.classes) > 1 or (bool(bandwidths) and not all(smoothing.classes))


def flag_own_weight(engine: Engine, inverse_size: Array) -> None:
    """From the mean `inverse_sample_size` of the rows, which is about what noise would score."""
    n = engine.response.n
    engine.sample.status.flag(
        engine.be, Flag.OWN_WEIGHT, (n * inverse_size - 1) / (n - 1) > _MOST_NOISE
    )


def coefficient(engine: Engine, Q: Array) -> Array:
    """xi_plus = Q_n / S_n, from the mean `Q` of the profile over the rows."""
    xp, S = engine.be.xp, engine.S
    # Only rounding makes Q negative. A constant y is flagged, and must not spoil a derivative.
    return xp.maximum(Q, 0.0) / xp.where(S > 0, S, 1.0)


def xi_plus(be: Backend, sample: Sample, *bandwidths: Array, smoother: Smoother) -> Arrays:
    """The coefficient of each sample. With no `bandwidths`, Silverman's rule gives them."""
    engine = smoother.prepare(be, sample, bandwidths)
    if not may_lack_neighbours(smoother.smoothing, bandwidths):
        return (coefficient(engine, *engine.mean([profile])),)
    Q, inverse_size = engine.mean([profile, inverse_sample_size], squares=True)
    flag_own_weight(engine, inverse_size)
    return (coefficient(engine, Q),)


def mean_variance_index(be: Backend, sample: Sample, *, smoother: Smoother) -> Arrays:
    """Q_n of each sample, the numerator alone."""
    (Q,) = smoother.prepare(be, sample).mean([profile])
    return (be.xp.maximum(Q, 0.0),)
