"""From a window's sums at its nodes to values at its rows, for any kind of response."""

from collections.abc import Callable
from typing import NamedTuple

from ...._backend import Array, Arrays, Backend
from ..sums import KernelSums, RowFormulas, RowSums
from .fill import RowTile
from .windows import Window

# The total weight is raised to this, so that no formula divides by 0. No row is interpolated from
# a node so far from all rows.
LEAST_WEIGHT = 1e-6
# Interpolated sums include a row's own weight of 1, which is then subtracted. With less weight than
# this on pairs of other rows, that leaves too few digits. Larger values send more rows to the dense
# engine; these two pass the designs of bench/binned_study.py.
_LEAST_PAIRS = 0.1
# The largest relative error of that weight with which a row is still trusted.
_ROUGHEST = 0.02


class GridSums(NamedTuple):
    """What one window gives for a mean."""

    sums: KernelSums  # Each is (samples, 1, nodes).
    moments: Array  # Of all rows, as (samples, 1, cells..., powers). They are the quadrature.


class RowPass(NamedTuple):
    """What the windows so far have given for the rows."""

    found: Arrays  # As from `empty_rows`.
    conditional_variance: Array | None  # If asked for, at the end of each block.


def row_reader(
    be: Backend,
    formulas: RowFormulas,
    window: Window,
    totals: Arrays,
    powers: int,
) -> Callable[..., Arrays]:
    """A function from a tile of rows, their M_jj and their sums of w_k M_jk to what `stored` takes.

    `totals` are those of `RowSums.without_own` at the nodes, each (samples, 1, nodes), or for the
    two diagonal ones `None` if they are 0.
    The function's `shift` is a constant that M has, and that those sums lack.
    """
    xp, W, n = be.xp, totals[0], window.axes[0].values.shape[-1]
    at_nodes = xp.concat([W * W, *(each for each in totals if each is not None)], axis=1)
    shared = be.contiguous(xp.permute_dims(window.to_cells(be, at_nodes, powers), (0, 2, 1, 3)))

    def read(tile: RowTile, own: Array, wM: Array, shift: float = 0) -> Arrays:
        square, *found = xp.unstack(tile.basis.read(be, shared, tile.cell), axis=-1)
        at_rows = tuple(0.0 if each is None else found.pop(0) for each in totals)
        w = at_rows[0]
        others = RowSums.without_own(own, wM + shift * w if shift else wM, at_rows)
        others, trusted = _corrected(be, others, square - w * w)
        rows = xp.where(tile.counted & be.take(window.owned, tile.cell), tile.rows, n)
        return rows, *(formula(be, others) for formula in formulas), trusted

    return read


def _corrected(be: Backend, sums: RowSums, error: Array) -> tuple[RowSums, Array]:
    """Interpolated sums made consistent, and flags on the rows that can be trusted.

    `wwM` is the hardest to interpolate. The square of the total weight has much the same `error`,
    so adding that to `ww` makes the two cancel in their ratio.
    """
    ww, enough = sums.ww + error, be.xp.abs(error) / _ROUGHEST
    return sums._replace(ww=ww), (ww > be.xp.maximum(enough, _LEAST_PAIRS)) & (sums.w > 0)
