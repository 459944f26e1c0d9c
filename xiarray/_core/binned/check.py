"""The check (B.3): estimates of how far a table's profile g is from the exact one."""

from __future__ import annotations

from ..._backend import Array, Arrays, Backend
from ..kernel.design import Design
from ..ranks.response import Response
from .grid import Window

# Interpolation is checked against rules with fewer nodes, or fewer powers. Two of each, since on a
# lattice any one may agree by chance. The weights allow for how slowly each may converge.
ROUGHER_RULES = {(4, 0): 16.0, (10, 0): 8.0, (0, 1): 2.0, (0, 2): 0.2}


def tolerance(be: Backend) -> float:
    """For the sum of the estimates, which is usually several times the error."""
    return 8e-9 if be.has_float64 else 5e-6


def node_errors(
    be: Backend, design: Design, response: Response, window: Window, W: Array, g: Array
) -> Array:
    """Three estimates for the blocks and one for the cut-off, as (samples, 4, nodes)."""
    xp, grain, finest, W = be.xp, window.grain, g[:, 0, :], W[:, 0, :]
    steps = xp.abs(g[:, 1:, :] - g[:, :-1, :]) / be.asarray([[2.0], [8.0]], be.real)
    # All levels miss a pattern in x that repeats within every block, so one node is done exactly.
    busiest = xp.argmax(W * be.to_real(window.owned(be)), axis=-1, keepdims=True)
    exact = _exact_profile(be, design, response, window, busiest, be.take(W, busiest))
    missed = xp.broadcast_to(xp.abs(exact - be.take(finest, busiest)), W.shape)
    beyond = (xp.roll(W, grain.page, axis=-1) + xp.roll(W, -grain.page, axis=-1)) / W
    cut_off = 2 * grain.last_weight * beyond * xp.sqrt(xp.abs(finest))
    return xp.concat([steps, xp.stack([missed, cut_off], axis=1)], axis=1)


def passing(be: Backend, errors: Array, allowed: Array) -> Array:
    """Flag all if their sum is `allowed`, and else the smallest."""
    # Those that are picked for being small are often so by chance.
    allowed = be.xp.where(be.total(errors) <= allowed, allowed, allowed / 8)
    others = errors[:, None, :]
    smaller = be.xp.where(others <= errors[:, :, None], others, 0.0)
    return (be.xp.sum(smaller, axis=-1) <= allowed) & (errors <= allowed)


def _exact_profile(
    be: Backend, design: Design, response: Response, window: Window, node: Array, W: Array
) -> Array:
    n, count, at = response.n, design.sample.count, window.node_value(be, node)

    def step(state: Arrays, x: Array, start: Array) -> tuple[Arrays, Arrays]:
        v = be.numerics.gaussian(x, at)[:, 0, :] / W - 1 / n
        # Padding has L = 0.
        L, running = be.to_real(be.xp.maximum(count - start, 0)), be.cumsum(v) + state[0]
        return (running[:, -1:], state[1] + be.total(v * L * (2 * running - v))), ()

    rows, zero = (window.axes[0].values, response.ranking.start), be.xp.zeros_like(W)
    length = rows[0].shape[-1]
    tile = be.loops.tile_length(length, 4 * W.shape[0])
    return be.loops.scan_tiles(step, (zero, zero), rows, tile, fills=(0, length))[0][1] / n
