"""The leave-one-out loss (D.1) of each row, from all n² weights.

With I_j(t) = 1{Y_j <= t}, the mean of I_j I_k over the thresholds is the smaller of L_j and L_k.
Every loss is therefore a sum over rows, (D.4), with no sum over thresholds. For a nominal y, the
same holds with L = 0, and with -1 in place of the smaller L where two classes differ.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..._backend import Array, Arrays, Backend
from ..kernel.design import Design, Path, Smoothing, nearest_first_weights
from ..nominal.mixture import Mixture
from ..ranks.ordering import mid_ranks
from ..ranks.response import Response, centred_L
from ..sample import Sample

# Below this chance that two draws by the weights differ, a row has in effect one neighbour.
_ONE_NEIGHBOUR = 1e-6
# With less weight than this on pairs of other rows, a row's own term drowns the rest.
_LEAST_PAIRS = 0.1
# No row is trusted whose sum over pairs is off by more than this share.
_ROUGHEST = 0.02


class Losses(NamedTuple):
    """For each row j, in the order of y, a mean over the thresholds."""

    brier: Array  # (D.1), the unbiased form of (I_j - F(. | X_j))².
    plugin: Array  # C_j (1 - C_j)
    squared: Array  # (I_j - C_j)²
    counted: Array  # False for padding, and for a row alone in its class.


class NeighbourSums(NamedTuple):
    """For each row j, sums over the other rows k and l."""

    w: Array  # w_k
    wL: Array  # w_k L_k
    w_gap: Array  # w_k |L_j - L_k|
    ww: Array  # w_k w_l over k != l
    wwL: Array  # w_k w_l min(L_k, L_l) over k != l
    w2L: Array  # w_k² L_k

    @classmethod
    def without_own(cls, sums: Arrays, L: Array, with_own: Array) -> NeighbourSums:
        """From sums over all rows, in which a row's own weight is 1.

        `sums` are of w, w L, w², w² L and w_k w_l min(L_k, L_l). `with_own` is the sum of
        w_k min(L_j, L_k).
        """
        w, wL, w2, w2L, all_pairs = sums
        others, w2L, twice = w - 1, w2L - L, 2 * with_own
        ww, wwL = others * others - w2 + 1, all_pairs - twice + L - w2L
        return cls(others, wL - L, L * w + wL - twice, ww, wwL, w2L)

    @classmethod
    def among_classes(cls, w: Array, w2: Array, D: Array, unlike: Array) -> NeighbourSums:
        """The same for a nominal y. `unlike` is the weight of the other classes."""
        return cls.without_own((w, 0.0, w2, 0.0, -D), 0.0, -unlike)

    def interpolated_losses(self, be: Backend, error: Array, allowed: Array | float) -> Losses:
        """The losses, and which can be trusted. `error` is that of W², interpolated alike.

        The sum over pairs is the hardest to interpolate. W² shows its error, and divides it out.
        """
        xp, ww = be.xp, self.ww + error
        enough = xp.abs(error) / xp.minimum(allowed + 0 * error, _ROUGHEST)
        return self._replace(ww=ww).losses(
            be, (ww > xp.maximum(enough, _LEAST_PAIRS)) & (self.w > 0)
        )

    def losses(self, be: Backend, counted: Array) -> Losses:
        """Equation (D.4), or (U.3)."""
        gap, L = self.w_gap / self.w, self.wL / self.w
        several = self.ww >= _ONE_NEIGHBOUR * self.w**2
        brier = gap - L + self.wwL / be.xp.where(several, self.ww, 1.0)
        plugin = L - (self.wwL + self.w2L) / self.w**2
        return Losses(be.xp.where(several, brier, gap / 2), plugin, gap - plugin, counted)


def rank_bandwidth(n: Array, p: int) -> Array:
    """The h of (D.1), for p numeric predictors."""
    return 0.25 * n ** (-1 / (p + 2))


def rank_design(
    be: Backend, sample: Sample, response: Response, classes: tuple[bool, ...], path: Path
) -> Design:
    """The first `len(classes)` predictors as mid-ranks over the bandwidth, in the order of y."""
    h = rank_bandwidth(response.n, classes.count(False))
    coordinates = tuple(
        values if is_class else mid_ranks(be, sample, values) / h
        for is_class, values in zip(classes, sample.predictors, strict=False)
    )
    design = Design(Smoothing("gaussian", classes, True, path), coordinates, sample)
    return design.reordered(be, response.ranking.order)


def held_out_weights(be: Backend, design: Design, rows: Array) -> tuple[Array, Array]:
    targets = tuple(be.take(values, rows) for values in design.coordinates)
    is_own = be.places(design.coordinates[0].shape[-1])[:, None, :] == rows[:, :, None]
    return nearest_first_weights(be, design, targets, is_own)


def exact_losses(
    be: Backend, design: Design, response: Response, rows: Array, stop: Any = None
) -> Losses:
    """The losses of `rows`."""
    L, start = centred_L(be, design.sample, response), response.ranking.start
    L_k = L[:, None, :]

    def nominal(w: Array, j: Array) -> NeighbourSums:
        W, _, D = Mixture.of_rows(be, w, response)
        unlike = be.dot(w, be.to_real(start[:, None, :] != be.take(start, j)[..., None]))
        ww = 2 * be.dot(w[..., 1:], be.cumsum(w[..., :-1]))
        return NeighbourSums(W, 0.0, 2 * unlike, ww, -D, 0.0)

    def ordered(w: Array, j: Array) -> NeighbourSums:
        running, wL = be.cumsum(w), w * L_k
        # L falls along the rows, so of a pair the later row has the smaller.
        before = running[..., :-1]
        return NeighbourSums(
            w=running[..., -1],
            wL=be.total(wL)[..., 0],
            w_gap=be.dot(w, be.xp.abs(L_k - be.take(L, j)[..., None])),
            ww=2 * be.dot(w[..., 1:], before),
            wwL=2 * be.dot(wL[..., 1:], before),
            w2L=be.dot(wL, w),
        )

    def tile(j: Array) -> Arrays:
        w, found = held_out_weights(be, design, j)
        sums = (nominal if design.sample.nominal else ordered)(w, j)
        be.loops.advance("rows", L.shape[0] * j.shape[-1])
        return tuple(sums.losses(be, found & (j < design.sample.count)))

    length = be.loops.tile_length(rows.shape[-1], 2 * L.shape[0] * L.shape[1])
    return Losses(*be.loops.map_tiles(tile, (rows,), length, stop=stop))


def no_losses(be: Backend, samples: int, n: int) -> Arrays:
    """Room for `Losses` and a spare row. Until they are `completed`, the flags mean "trusted"."""
    return tuple(be.full((samples, n + 1), 0, dtype) for dtype in (*[be.real] * 3, be.xp.bool))


def stored(be: Backend, losses: Arrays, found: Arrays) -> Arrays:
    """`found` holds some rows, and then their losses."""
    pairs = zip(losses, found[1:], strict=True)
    return tuple(be.sorting.scatter(old, found[0], new) for old, new in pairs)


def completed(
    be: Backend, design: Design, response: Response, losses: Arrays, wanted: Array, noise: float
) -> tuple[Losses, Array]:
    """Compute exactly the rows that are not trusted, in the `wanted` samples.

    A row stands for the next few, as far as that adds no more than `noise` to the coefficient.
    With `noise`, samples that would still exceed the limit on work are flagged.
    """
    xp, sample, n = be.xp, design.sample, losses[0].shape[-1] - 1
    doubtful = sample.masked(be, ~losses[-1][:, :n], False) & sample.usable & wanted
    count = be.count(doubtful)
    many = xp.maximum(be.to_real(count), 1.0)
    # One row's loss over S has a variance of about 1 / (12 S).
    stride = xp.minimum(12 * response.S * (response.n * noise) ** 2 / many, many / 8)
    stride = be.to_index(xp.maximum(stride, 1.0))
    picks = (count + stride - 1) // stride
    limit = be.settings.max_pairs if noise else None
    refused = be.to_real(picks) * response.n > float(limit or math.inf)

    def repair() -> Arrays:
        rows = be.sorting.positions(doubtful, xp.full_like(count, n))
        rows = rows[:, : be.loops.capacity(count, n)]
        slots = be.places(be.loops.capacity(picks, n)) * stride
        picked = xp.minimum(be.take(rows, xp.minimum(slots, rows.shape[-1] - 1)), n - 1)
        stop = be.loops.largest(xp.where(refused, 0, picks))
        exact = exact_losses(be, design, response, picked, stop)
        nearest = xp.minimum(be.places(rows.shape[-1]) // stride, picked.shape[-1] - 1)
        return stored(be, losses, (rows, *(be.take(each, nearest) for each in exact)))

    losses = be.loops.when((count > 0) & ~refused, repair, losses)
    return Losses(*(array[:, :n] for array in losses)), refused
