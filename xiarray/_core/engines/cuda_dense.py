"""The dense engine's sums for the Gaussian kernel by one CUDA kernel, with no tile of weights."""

from collections.abc import Callable

from ..._backend import Array, Arrays
from ..base.response_kernel import centred
from .engine import Engine
from .sums import KernelSums, RowFormulas, RowSums, SmoothFormulas

# The distances of a wider vector come sooner from matrix products.
_MOST_COORDINATES = 16
# The rows of one launch: enough to fill a device twice, and few enough to show progress.
_ROWS_AT_ONCE = 2**19


def serves(engine: Engine) -> bool:
    """The kernel takes numbers alone, and has no derivative."""
    be, (smoothing, coordinates, _) = engine.be, engine.design
    is_gaussian = smoothing.kernel == "gaussian" and not any(smoothing.classes)
    if be.kernels is None or not is_gaussian or len(smoothing.classes) > _MOST_COORDINATES:
        return False
    return not any(map(be.tracks_gradient, coordinates))


def at_first_rows(engine: Engine, formulas: SmoothFormulas, length: int) -> Arrays:
    """`DenseEngine.at_first_rows`."""

    def of_sums(_: Array, w: Array, *others: Array) -> Arrays:
        *_, wwM, wf, w2_diagonal, w2 = others
        sums = KernelSums(w, w2, centred(wwM + w2_diagonal, wf, w, engine.S))
        return tuple(formula(engine.be, sums) for formula in formulas)

    return _map_rows(engine, of_sums, length, engine.kernel.row_means(engine.diagonal), False)


def leave_one_out(engine: Engine, formulas: RowFormulas) -> Arrays:
    """Each formula at every row, and which rows count."""
    be = engine.be

    def of_sums(rows: Array, *found: Array) -> Arrays:
        sums = RowSums(be.take(engine.diagonal, rows), *found[:-1])
        counted = (rows < engine.sample.count) & (sums.w > 0)
        return *(formula(be, sums) for formula in formulas), counted

    return _map_rows(engine, of_sums, engine.length, engine.diagonal, True)


def _map_rows(
    engine: Engine, of_sums: Callable[..., Arrays], length: int, factor: Array, leaves_out: bool
) -> Arrays:
    """`of_sums(rows, *sums)` over the first `length` rows, with the sums of `dense_sums`."""
    be, xp, response, shape = engine.be, engine.be.xp, engine.response, engine.sample.y.shape
    x = xp.concat([xp.reshape(each, (-1, *shape)) for each in engine.design.coordinates])
    of_y = xp.broadcast_to(response.start, shape), engine.diagonal, factor, response.nominal

    def tile(rows: Array) -> Arrays:
        sums, threads = be.empty((7, shape[0], rows.shape[-1])), shape[0] * rows.shape[-1]
        be.kernels.launch("dense_sums", threads, x, response.count, *of_y, leaves_out, rows, sums)
        be.loops.advance("rows", threads)
        return of_sums(rows, *sums)

    return be.loops.map_tiles(tile, (be.arange(length),), _ROWS_AT_ONCE)
