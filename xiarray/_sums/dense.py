"""The dense engine: all n² weights, in tiles. It is exact, and serves any kernel and predictors."""

import math
from collections.abc import Callable
from typing import Any

from .._backend import Array, Arrays, Backend
from .._data.flags import Flag
from .engine import (
    Engine,
    KernelSums,
    Route,
    RowFormulas,
    RowSums,
    RowValues,
    SmoothFormulas,
    stored,
)
from .ranks import Segments
from .response import centred
from .weights import relative_weights, sort_x, squared_distances, weights

# The conditional variance changes slowly along x, so this many rows stand for all. Each costs a
# pass over the sample. The coverage tables of bench/studies/inference.py use this number.
_PROBES = 512


def probe_positions(be: Backend, count: Array, n: int) -> Array:
    """Positions spread evenly over `count` of `n` sorted rows. Those from `count` on are spare."""
    probes = min(n, _PROBES)
    step = be.xp.maximum(be.to_real(count) / probes, 1.0)
    return be.to_index((be.arange(probes, be.real) + 0.5) * step)


class DenseEngine(Engine):
    """Takes O(n²) time, and has derivatives."""

    visits_all_pairs = True

    @staticmethod
    def scratch(n: int, route: Route) -> int:
        # A chunk of several samples shares the many small steps around the tiles.
        return n * max(8, len(route.smoothing.classes))

    def mean(self, formulas: SmoothFormulas, squares: bool = False) -> Arrays:
        values = self.at_first_rows(formulas, self.length, squares)
        return tuple(self.sample.mean(self.be, each) for each in values)

    def leave_one_out(self, formulas: RowFormulas, conditional_variance: bool = False) -> RowValues:
        be, shape = self.be, self.sample.y.shape
        if _is_fused(self):
            *values, counted = _fused_leave_one_out(self, formulas)
        else:
            rows = be.xp.broadcast_to(be.arange(shape[-1]), shape)
            *values, counted = self._at_rows(formulas, rows)
        return RowValues(
            tuple(values), counted, self.conditional_variance() if conditional_variance else None
        )

    def mean_of_weights(self, function: Callable[[Array], Arrays]) -> Arrays:
        found = self.map_weights(function, self.geometry.coordinates)
        return tuple(self.sample.mean(self.be, each) for each in found)

    def map_weights(
        self, function: Callable[[Array], Arrays], targets: Arrays, stop: Any = None
    ) -> Arrays:
        """Map tiles of weights, (samples, targets, n), to arrays of (samples, targets).

        `targets` has one array for each coordinate. Those from `stop` on may be skipped.
        """
        be, (samples, n), weigh = self.be, self.sample.y.shape, weights(self.be, self.geometry)

        def tile(*at: Array) -> Arrays:
            found = function(weigh(at))
            be.loops.advance("rows", samples * at[0].shape[-1])
            return found

        length = be.loops.tile_length(targets[0].shape[-1], samples * n)
        return be.loops.map_tiles(tile, targets, length, stop=stop)

    def at_first_rows(self, formulas: SmoothFormulas, length: int, squares: bool) -> Arrays:
        """Each formula of `KernelSums` at so many rows, as (samples, length)."""
        if _is_fused(self):
            return _fused_at_first_rows(self, formulas, length)
        targets = tuple(values[..., :length] for values in self.geometry.coordinates)
        be, pair_sum = self.be, self.kernel.centred_pair_sum()

        def of_weights(w: Array) -> Arrays:
            W, wwH = pair_sum(w)
            sums = KernelSums(W, be.dot(w, w) if squares else None, wwH)
            return tuple(formula(be, sums) for formula in formulas)

        return self.map_weights(of_weights, targets)

    def completed(
        self, formulas: RowFormulas, found: Arrays, failed: Array, noise: float = 0
    ) -> RowValues:
        """Fill in the rows that another engine does not trust.

        `found` has each formula's values, and last the flags on the trusted rows, as (samples, n).
        One exact row may stand for the next few, as far as that adds a standard deviation of no
        more than `noise` to the coefficient. Samples that `failed` are flagged, and so are those
        that would still exceed the limit on work.
        """
        be, xp, sample, n = self.be, self.be.xp, self.sample, self.length
        untrusted = sample.masked(be, ~found[-1], False) & sample.usable & ~failed
        count, rows_in_all = be.count(untrusted), be.to_real(sample.count)
        many = xp.maximum(be.to_real(count), 1.0)
        # One row's loss over S has a variance of about 1 / (12 S).
        stride = xp.minimum(12 * self.S * (rows_in_all * noise) ** 2 / many, many / 8)
        stride = be.to_index(xp.maximum(stride, 1.0))
        picks = (count + stride - 1) // stride
        limit = float(be.settings.max_pairs or math.inf)
        failed = failed | (be.to_real(picks) * rows_in_all > limit)

        def repair() -> Arrays:
            rows = be.sorting.positions(untrusted, xp.full_like(count, n))
            rows = rows[:, : be.loops.capacity(count, n)]
            slots = be.arange(be.loops.capacity(picks, n)) * stride
            picked = xp.minimum(be.take(rows, xp.minimum(slots, rows.shape[-1] - 1)), n - 1)
            exact = self._at_rows(formulas, picked, be.loops.largest(xp.where(failed, 0, picks)))
            nearest = xp.minimum(be.arange(rows.shape[-1]) // stride, picked.shape[-1] - 1)
            room = tuple(xp.concat([each, each[:, :1]], axis=-1) for each in found)
            written = stored(be, room, (rows, *(be.take(each, nearest) for each in exact)))
            return tuple(each[:, :n] for each in written)

        *values, counted = be.loops.when((count > 0) & ~failed, repair, found)
        sample.status.flag(be, Flag.TOO_WIDE, failed)
        return RowValues(tuple(xp.where(failed, xp.nan, v) for v in values), counted | failed)

    def conditional_variance(self) -> Array:
        """`RowValues.conditional_variance` for a scalar x, from rows spread evenly along it."""
        be, xp, sample, (samples, n) = self.be, self.be.xp, self.sample, self.sample.y.shape
        positions = probe_positions(be, sample.count, n)
        probes, used = positions.shape[-1], positions < sample.count
        rows = be.take(sort_x(be, self.geometry).order, xp.where(used, positions, 0))
        length, weigh = be.loops.tile_length(probes, 2 * samples * n), self._weights_of_others()

        def tile(number: int) -> Array:
            slots = number * length + be.arange(length)
            within = xp.minimum(slots, probes - 1)
            running = be.cumsum(weigh(be.take(rows, within))[0])
            below = running / running[..., -1:]
            counted = be.take(used, within) & (slots < probes)
            return xp.sum(xp.where(counted[..., None], below * (1 - below), 0.0), axis=1)

        total = be.loops.reduce(-(-probes // length), tile, xp.add, be.full((samples, n), 0.0))
        return self.response.at_thresholds(be, total) / be.to_real(be.count(used))

    def _at_rows(self, formulas: RowFormulas, rows: Array, stop: Any = None) -> Arrays:
        """Each formula of `RowSums` at `rows`, and which of them count, as (samples, rows)."""
        be, kernel, (samples, n) = self.be, self.kernel, self.sample.y.shape
        diagonal, weigh = self.diagonal, self._weights_of_others()

        def tile(j: Array) -> Arrays:
            w, has_neighbours = weigh(j)
            before = be.cumsum(w, initial=True)
            sums = RowSums(
                own=be.take(diagonal, j),
                w=before[..., -1],
                wM=be.dot(w, kernel.matrix_rows(diagonal, j)),
                ww=2 * be.dot(w, before[..., :-1]),
                wwM=kernel.distinct_pair_sum(diagonal, w, before),
                w_diagonal=be.dot(w, diagonal[:, None, :]),
                w2_diagonal=be.dot(w * w, diagonal[:, None, :]),
            )
            be.loops.advance("rows", samples * j.shape[-1])
            counted = has_neighbours & (j < self.sample.count)
            return *(formula(be, sums) for formula in formulas), counted

        length = be.loops.tile_length(rows.shape[-1], 2 * samples * n)
        return be.loops.map_tiles(tile, (rows,), length, stop=stop)

    def _weights_of_others(self) -> Callable[[Array], tuple[Array, Array]]:
        """A function from rows to `relative_weights` there, with each one's own row left out."""
        be, squares_from = self.be, squared_distances(self.be, self.geometry)

        def of_rows(rows: Array) -> tuple[Array, Array]:
            is_own = be.arange(self.length)[:, None, :] == rows[:, :, None]
            squares = squares_from(self.geometry.at(be, rows))
            return relative_weights(be, be.xp.where(is_own, be.xp.inf, squares))

        return of_rows


# The Gaussian kernel's sums by one compiled loop or CUDA kernel, with no tile of weights.


# The distances of a wider vector come sooner from matrix products.
_MOST_COORDINATES = 16
# The rows of one launch: enough to fill a device twice, and few enough to show progress.
_ROWS_AT_ONCE = 2**19
# The pairs of one call of the loop. That is about a millisecond, so two threads share a short sum.
_PAIRS_AT_ONCE = 2**21
# Classes become one more coordinate, on which no weight crosses from one to the next.
_BETWEEN_CLASSES = 1e9


def _is_fused(engine: Engine) -> bool:
    """Whether a compiled loop or a CUDA kernel makes the sums. Neither has a derivative."""
    be, (smoothing, coordinates, *_) = engine.be, engine.geometry
    samples, n = engine.sample.y.shape
    if smoothing.kernel != "gaussian" or smoothing.classes.count(False) > _MOST_COORDINATES:
        return False
    has_body = be.kernels(__name__) or be.compiled(__name__, samples * n * n)
    return has_body is not None and not any(map(be.tracks_gradient, coordinates))


def _fused_at_first_rows(engine: Engine, formulas: SmoothFormulas, length: int) -> Arrays:
    """`DenseEngine.at_first_rows`."""
    row_means = engine.kernel.row_means(engine.diagonal)
    w, _, _, wwM, wf, w2_diagonal, w2 = _fused_sums(
        engine, _classes(engine), length, row_means, False
    )
    sums = KernelSums(w, w2, centred(wwM + w2_diagonal, wf, w, engine.S))
    return tuple(formula(engine.be, sums) for formula in formulas)


def _fused_leave_one_out(engine: Engine, formulas: RowFormulas) -> Arrays:
    """Each formula at every row, and which rows count."""
    be, diagonal, classes = engine.be, engine.diagonal, _classes(engine)
    sums = RowSums(diagonal, *_fused_sums(engine, classes, engine.length, diagonal, True)[:-1])
    counted = (be.arange(engine.length) < engine.sample.count) & (sums.w > 0)
    if classes is not None:
        counted = counted & (classes.at_rows(be, classes.sizes) > 1)
    return *(formula(be, sums) for formula in formulas), counted


def _classes(engine: Engine) -> Segments | None:
    """The rows that agree in every predictor of classes; `None` if all are numeric."""
    labels = engine.geometry.split(engine.be)[1]
    return None if labels is None else Segments.of_any_labels(engine.be, engine.sample, labels)


def _fused_sums(
    engine: Engine, classes: Segments | None, length: int, factor: Array, leaves_out: bool
) -> Arrays:
    """The sums of `dense_sums` at the first `length` rows."""
    be, xp, response, shape = engine.be, engine.be.xp, engine.response, engine.sample.y.shape
    axes = [values for is_class, values in engine.geometry.with_kinds() if not is_class]
    if classes is not None:
        axes.append(_BETWEEN_CLASSES * be.to_real(classes.row_numbers(be)))
    x, kernels = xp.concat([xp.reshape(each, (-1, *shape)) for each in axes]), be.kernels(__name__)
    of_y = (
        be.contiguous(xp.broadcast_to(a, shape)) for a in (response.start, engine.diagonal, factor)
    )
    shared = x, response.count, *of_y, response.nominal, leaves_out

    def tile(rows: Array) -> Arrays:
        sums, threads = be.empty((7, shape[0], rows.shape[-1])), shape[0] * rows.shape[-1]
        if kernels is None:
            be.compiled(__name__).dense_sums(*shared, rows, sums)
        else:
            kernels.launch("dense_sums", threads, *shared, rows, sums)
        be.loops.advance("rows", threads)
        return tuple(sums)

    at_once = 64 * math.ceil(_PAIRS_AT_ONCE / (64 * math.prod(shape)))
    return be.loops.map_tiles(tile, (be.arange(length),), _ROWS_AT_ONCE if kernels else at_once)
