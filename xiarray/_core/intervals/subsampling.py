"""A standard error for Chatterjee's coefficient, for which the bootstrap fails."""

from __future__ import annotations

import math
from typing import Any

from ..._backend import RANDOM_LIMIT, Array, Backend
from ..flags import Flag, Outcome
from ..ranks.chatterjee import chatterjee
from ..sample import Sample, padded_sample, repeat_samples

_SUBSAMPLES = 512


def subsampled_chatterjee(
    be: Backend, sample: Sample, *, unordered: bool, rows: int, seed: Any
) -> Outcome:
    """Equations (1.1) and (I.3). One shuffle is cut into m subsamples of m = sqrt(n) rows."""
    xp, (samples, n) = be.xp, sample.y.shape
    options: dict[str, Any] = {"ties": "average", "unordered": unordered, "normalize": False}
    (xi,), _ = chatterjee(be, sample, **options)
    side = max(2, math.isqrt(n))
    m = xp.maximum(be.count(be.places(side + 1)[:, 1:] ** 2 <= sample.count), 2)
    grid = be.places(side * side)
    places = xp.minimum(grid // side * m + grid % side, n - 1)
    sizes = repeat_samples(be, m, side)
    valid = None if sample.valid is None else be.places(side) < sizes

    def add_shuffle(stream: Any) -> Array:
        keys = sample.masked(be, be.random.integers(seed, stream, (1, rows))[:, :n], RANDOM_LIMIT)
        chosen = be.take(be.sorting.argsort(keys), places)
        columns = [xp.reshape(be.take(c, chosen), (-1, side)) for c in (sample.x, sample.y)]
        part = padded_sample(be, columns, sizes, valid, sizes > 0)._replace(nominal=sample.nominal)
        gaps = xp.reshape(chatterjee(be, part, **options).values[0], (samples, side)) - xi
        used = xp.isfinite(gaps) & (be.places(side) < m)
        gaps = xp.where(used, gaps, 0.0)
        return xp.concat([be.total(term) for term in (be.to_real(used), gaps, gaps**2)], axis=-1)

    shuffles = math.ceil(_SUBSAMPLES / math.isqrt(rows))
    sums = be.loops.reduce(shuffles, add_shuffle, xp.add, be.full((samples, 3), 0.0))
    used, total, squares = sums[:, :1], sums[:, 1:2], sums[:, 2:]
    defined = (used > 1) & (sample.count >= 4)
    variance = xp.maximum(squares - total**2 / used, 0.0) / (used - 1)
    # Short subsamples vary less than 1 / m would suggest.
    scale = be.to_real(m) + xp.sqrt(be.to_real(m)) / 2
    error = xp.sqrt(variance * scale / be.to_real(sample.count))
    return Outcome((xi, xp.where(defined, error, xp.nan)), {Flag.NO_SUBSAMPLES: ~defined})
