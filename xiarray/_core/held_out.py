"""Leave-one-out losses of the conditional CDF, from all n² weights.

With I_j(t) = 1{Y_j <= t}, the mean of I_j I_k over the thresholds is the smaller of the tails
L_j / n and L_k / n. Every loss is therefore a sum over rows, with no sum over thresholds.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from .._backend import Array, Arrays, Backend
from .._inputs.samples import Sample
from .kernels import Design, Smoothing, nearest_first_weights
from .ranks import Response, mid_ranks

# Below this chance that two draws by the weights differ, a row has in effect one neighbour.
_ONE_NEIGHBOUR = 1e-6


class Losses(NamedTuple):
    """For each row j, in the order of y, a mean over the thresholds."""

    brier: Array  # The unbiased form of (I_j - F(. | x_j))².
    plugin: Array  # C_j (1 - C_j)
    squared: Array  # (I_j - C_j)²
    counted: Array  # False for padding, and for a row alone in its class.


class NeighbourSums(NamedTuple):
    """Sums over the other rows k and l, with weights w and tails L."""

    weight: Array  # w_k
    tail: Array  # w_k L_k
    distance: Array  # w_k |L_j - L_k|
    pairs: Array  # w_k w_l over k != l
    pair_tail: Array  # w_k w_l min(L_k, L_l) over k != l
    square_tail: Array  # w_k² L_k

    def losses(self, be: Backend, counted: Array) -> Losses:
        distance, tail = self.distance / self.weight, self.tail / self.weight
        several = self.pairs >= _ONE_NEIGHBOUR * self.weight**2
        brier = distance - tail + self.pair_tail / be.xp.where(several, self.pairs, 1.0)
        plugin = tail - (self.pair_tail + self.square_tail) / self.weight**2
        return Losses(be.xp.where(several, brier, distance / 2), plugin, distance - plugin, counted)


def bandwidth(count: Array, dimensions: int) -> Array:
    return 0.25 * count ** (-1 / (dimensions + 2))


def rank_design(
    be: Backend, sample: Sample, response: Response, classes: tuple[bool, ...], fast: bool
) -> Design:
    """The first `len(classes)` predictors as mid-ranks over the bandwidth, in the order of y."""
    width = bandwidth(response.count, classes.count(False))
    coordinates = tuple(
        values if is_class else mid_ranks(be, sample, values) / width
        for is_class, values in zip(classes, sample.predictors, strict=False)
    )
    design = Design(Smoothing("gaussian", classes, True, fast), coordinates, sample)
    return design.reordered(be, response.ranking.order)


def held_out_weights(be: Backend, design: Design, rows: Array) -> tuple[Array, Array]:
    targets = tuple(be.take(values, rows) for values in design.coordinates)
    is_own = be.places(design.coordinates[0].shape[-1])[:, None, :] == rows[:, :, None]
    return nearest_first_weights(be, design, targets, is_own)


def exact_losses(be: Backend, design: Design, tail: Array, rows: Array, stop: Any = None) -> Losses:
    """The losses of `rows`. `tail` may be shifted by any constant."""
    tails = tail[:, None, :]

    def tile(own: Array) -> Arrays:
        weight, found = held_out_weights(be, design, own)
        running, weighted_tail = be.cumsum(weight), weight * tails
        # Tails fall along the rows, so of a pair the later row has the smaller.
        before = running[..., :-1]
        sums = NeighbourSums(
            weight=running[..., -1],
            tail=be.xp.sum(weighted_tail, axis=-1),
            distance=be.dot(weight, be.xp.abs(tails - be.take(tail, own)[..., None])),
            pairs=2 * be.dot(weight[..., 1:], before),
            pair_tail=2 * be.dot(weighted_tail[..., 1:], before),
            square_tail=be.dot(weighted_tail, weight),
        )
        return tuple(sums.losses(be, found & (own < design.sample.count)))

    length = be.loops.tile_length(rows.shape[-1], 2 * tail.shape[0] * tail.shape[1])
    return Losses(*be.loops.map_tiles(tile, (rows,), length, stop=stop))


def mean_variance(be: Backend, design: Design, response: Response) -> Array:
    """mean_k C_k (1 - C_k) at each threshold, for a scalar predictor.

    It changes slowly with k, so in a large sample 512 rows spread evenly along x stand for all.
    """
    xp, sample = be.xp, design.sample
    samples, n = design.coordinates[0].shape
    probes = min(n, 512)
    places = be.to_index(
        (be.places(probes, be.real) + 0.5) * xp.maximum(response.count / probes, 1.0)
    )
    used = places < sample.count
    rows = be.take(be.sorting.argsort(design.coordinates[0]), xp.where(used, places, 0))
    length = be.loops.tile_length(probes, 2 * samples * n)

    def tile(number: Any) -> Array:
        slots = number * length + be.places(length)
        within = xp.minimum(slots, probes - 1)
        running = be.cumsum(held_out_weights(be, design, be.take(rows, within))[0])
        cdf = running / running[..., -1:]
        counted = be.take(used, within) & (slots < probes)
        return xp.sum(xp.where(counted[..., None], cdf * (1 - cdf), 0.0), axis=1)

    total = be.loops.reduce(-(-probes // length), tile, xp.add, be.full((samples, n), 0.0))
    return be.take(total, response.ranking.stop - 1) / be.to_real(be.count(used))
