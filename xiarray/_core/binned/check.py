"""The check (B.3): estimates of how far a table's profile g is from the exact one."""

from __future__ import annotations

from ..._backend import Array, Arrays, Backend
from ..ranks.response import Response
from .grid import Window

# Interpolation is checked against rules with fewer nodes, or fewer powers. Two of each, since on a
# lattice any one may agree by chance. The weights allow for how slowly each may converge.
ROUGHER_RULES = {(4, 0): 16.0, (10, 0): 8.0, (0, 1): 2.0, (0, 2): 0.2}


def tolerance(be: Backend) -> float:
    """For the sum of the estimates, which is usually several times the error."""
    return 8e-9 if be.has_float64 else 5e-6


def node_errors(
    be: Backend, response: Response, window: Window, rows: Array, W: Array, g: Array
) -> Array:
    """Three estimates for the blocks and one for the cut-off, as (samples, 4, nodes).

    Each is multiplied by the `rows` that the window answers for in the node's cell.
    """
    xp, grain, finest, W = be.xp, window.grain, g[:, 0, :], W[:, 0, :]
    steps = xp.abs(g[:, 1:, :] - g[:, :-1, :]) / be.asarray([[2.0], [8.0]], be.real)
    # All levels miss a pattern in x that repeats within every block, so one node is done exactly.
    busiest = xp.argmax(rows, axis=-1, keepdims=True)
    exact = _exact_profile(be, response, window, busiest, be.take(W, busiest))
    missed = xp.broadcast_to(xp.abs(exact - be.take(finest, busiest)), W.shape)
    beyond = (xp.roll(W, grain.page, axis=-1) + xp.roll(W, -grain.page, axis=-1)) / W
    cut_off = 2 * grain.last_weight * beyond * xp.sqrt(xp.abs(finest))
    return xp.concat([steps, xp.stack([missed, cut_off], axis=1)], axis=1) * rows[:, None, :]


def page_errors(be: Backend, of_nodes: Array, by_rule: Array, page: int) -> Array:
    """One estimate for each page. `by_rule` has the sums by our rule, then by the rougher."""
    xp, (samples, kinds, _) = be.xp, of_nodes.shape
    both = xp.concat([of_nodes, by_rule[:, 1:, :] - by_rule[:, :1, :]], axis=1)
    pages = xp.abs(xp.sum(xp.reshape(both, (samples, both.shape[1], -1, page)), axis=-1))
    weights = be.asarray([[weight] for weight in ROUGHER_RULES.values()], be.real)
    return xp.max(pages[:, :kinds, :], axis=1) + xp.sum(weights * pages[:, kinds:, :], axis=1)


def passing(be: Backend, errors: Array, allowed: Array) -> Array:
    """Flag all if their sum is `allowed`, and else the smallest."""
    # Where most are large, those that are picked for being small are often so by chance.
    allowed = allowed / be.clip(be.total(errors) / allowed, 1.0, 8.0)
    others = errors[:, None, :]
    smaller = be.xp.where(others <= errors[:, :, None], others, 0.0)
    return (be.xp.sum(smaller, axis=-1) <= allowed) & (errors <= allowed)


def _exact_profile(be: Backend, response: Response, window: Window, node: Array, W: Array) -> Array:
    n, at = response.n, window.node_value(be, node)

    def step(state: Arrays, x: Array, start: Array) -> tuple[Arrays, Arrays]:
        v = be.numerics.gaussian(x, at)[:, 0, :] * (n / W) - 1
        # Padding has L = 0.
        L, running = be.xp.maximum(n - be.to_real(start), 0.0), be.cumsum(v) + state[0]
        return (running[:, -1:], state[1] + be.dot(v * L, 2 * running - v)[:, None]), ()

    rows, zero = (window.axes[0].values, response.ranking.start), be.xp.zeros_like(W)
    length = rows[0].shape[-1]
    tile = be.loops.tile_length(length, 4 * W.shape[0])
    return be.loops.scan_tiles(step, (zero, zero), rows, tile, fills=(0, length))[0][1] / n**3
