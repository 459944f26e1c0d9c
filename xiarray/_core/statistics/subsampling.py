"""A standard error for Chatterjee's coefficient, for which the bootstrap fails."""

import math
from typing import Any

from ..._backend import RANDOM_LIMIT, Array, Arrays, Backend
from ..base.sample import Sample, repeat_samples
from ..base.status import Flag
from .chatterjee import chatterjee
from .standard_errors import standard_error

# With so many, the standard error is itself uncertain by 3%, as 1 / sqrt(2 * 512) says.
_SUBSAMPLES = 512


def subsampled_chatterjee(
    be: Backend, sample: Sample, *, unordered: bool, rows: int, seed: Any
) -> Arrays:
    """Equations (1.1) and (I.3). One shuffle is cut into m subsamples of m = sqrt(n) rows."""
    xp, (samples, n) = be.xp, sample.y.shape
    options: dict[str, Any] = {"ties": "average", "unordered": unordered, "normalize": False}
    (xi,) = chatterjee(be, sample, **options)
    side = max(2, math.isqrt(n))
    m = xp.maximum(be.count(be.arange(side + 1)[:, 1:] ** 2 <= sample.count), 2)
    grid = be.arange(side * side)
    positions = xp.minimum(grid // side * m + grid % side, n - 1)
    sizes = repeat_samples(be, m, side)

    def add_shuffle(stream: Any) -> Array:
        keys = sample.masked(be, be.random.integers(seed, stream, (1, rows))[:, :n], RANDOM_LIMIT)
        chosen = be.take(be.sorting.argsort(keys), positions)
        columns = [xp.reshape(be.take(c, chosen), (-1, side)) for c in (sample.x, sample.y)]
        # A subsample that has no coefficient gives NaN, and is left out.
        part = sample.resampled(be, columns, sizes)
        differences = xp.reshape(chatterjee(be, part, **options)[0], (samples, side)) - xi
        used = xp.isfinite(differences) & (be.arange(side) < m)
        differences = xp.where(used, differences, 0.0)
        return xp.concat(
            [be.sum(term) for term in (be.to_real(used), differences, differences**2)], axis=-1
        )

    shuffles = math.ceil(_SUBSAMPLES / math.isqrt(rows))
    sums = be.loops.reduce(shuffles, add_shuffle, xp.add, be.full((samples, 3), 0.0))
    used, total, squares = sums[:, :1], sums[:, 1:2], sums[:, 2:]
    defined = (used > 1) & (sample.count >= 4)
    variance = xp.maximum(squares - total**2 / used, 0.0) / (used - 1)
    # Short subsamples vary less than 1 / m would suggest.
    scale = be.to_real(m) + xp.sqrt(be.to_real(m)) / 2
    count = be.to_real(sample.count)
    error = standard_error(be, variance * scale / count, xp.ones_like(count), count)
    sample.status.flag(be, Flag.NO_SUBSAMPLES, ~defined)
    return xi, xp.where(defined, error, xp.nan)
