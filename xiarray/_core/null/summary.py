"""What the null law needs to know of the matrices A and H."""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, Backend

# `Summary.peaks` is read after setting aside this many rows.
SET_ASIDE = (0, 1, 2, 4, 8, 16, 32, 64, 128, 256)


class Summary(NamedTuple):
    """One of the two matrices. Each array is (samples, 1 or more)."""

    # For the moments (P.1) and the shape (P.2).
    trace: Array
    squares: Array  # The sum of all squared entries.
    diagonal: Array  # The sum of squared diagonal entries.
    eigenvalues: Array  # The leading ones, on any scale.
    multiplicity: Array  # How many times each of them counts.

    # For the far tail: how much rests on single rows.
    peaks: Array  # The most that one row adds; for A, of those left after each of `SET_ASIDE`.
    skew: Array  # For A, its factor of D in (R.2); for H, the root of its factor.
    lattice: Array  # Near 1 if a row moves the form by one fixed step, near 0 if by any amount.
    outside: Array  # The rows outside the commonest value.


def leverage_peaks(be: Backend, leverage: Array, counts: Array | None = None) -> Array:
    """`Summary.peaks`, from the diagonal entry of each row, or of groups of `counts` rows."""
    xp, last = be.xp, leverage.shape[-1] - 1
    if counts is None:
        places = be.asarray([[max(last - rows, 0) for rows in SET_ASIDE]], be.index)
        return be.take(be.sorting.sort(leverage), places)
    order = be.sorting.argsort(-leverage)
    passed = (
        be.cumsum(be.take(counts, order))[:, None, :] <= be.asarray(SET_ASIDE, be.real)[:, None]
    )
    return be.take(leverage, be.take(order, xp.minimum(be.count(passed)[..., 0], last)))
