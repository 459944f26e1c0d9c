"""Choose the engine for a call, and refuse work that would take too long."""

import math
from collections.abc import Callable, Sequence

from .._backend import Array, HashablePartial, Tree
from .._data.options import Method, check_choice
from .._data.pairs import Pair
from .._sums.by_class import ClassEngine
from .._sums.chunked import ChunkedEngine
from .._sums.dense import DenseEngine
from .._sums.engine import Route
from .._sums.grid import GridEngine
from .._sums.lattice import LatticeEngine
from .._sums.margins import SUBSAMPLE
from .._sums.scales import usual_span
from .._sums.stencils import Resolution, binned_resolution
from .._sums.sweep import Sweep
from .._sums.weights import Smoothing
from .evaluate import Plan, Work, is_in_chunks

# A node of one block costs about as much as this many kernel evaluations.
_NODE_COST = 25
# On a GPU, the lattice's many small calls take as long as so many kernel evaluations.
_LAUNCHES = 2**27


def choose_engine(
    pair: Pair,
    smoothing: Smoothing,
    method: str,
    *,
    narrowing: float = 1,
    obstacle: str | None = None,
    differentiated: Sequence[Array] = (),
    needs_rows: bool = False,
) -> Route:
    """The engine for the predictors of `pair`.

    The bandwidth will be up to `narrowing` times under the usual one. `obstacle` is a need of the
    fast engines that is not met. If it `needs_rows`, those of a sharded sample are gathered.
    """
    be, n, classes = pair.backend, pair.n, smoothing.classes
    dimensions, leaves_out = classes.count(False), smoothing.leaves_out
    check_choice("method", method, Method)
    has_gradient = any(map(be.tracks_gradient, differentiated))
    has_lattice = dimensions == 1 and not (obstacle or has_gradient)
    if has_lattice and method in ("auto", "fast") and _may_sweep(pair):
        return Route(smoothing, LatticeEngine)
    span = narrowing * usual_span(n, dimensions, smoothing.rank_x, leaves_out)
    unmet = {
        "fast": "one numeric coordinate" if dimensions > 1 else obstacle,
        "binned": "at most two numeric coordinates" if dimensions > 2 else obstacle,
    }
    if unmet.get(method):
        others = "'auto' or 'exact'" if unmet["binned"] else "'binned', 'auto' or 'exact'"
        raise ValueError(f"`method={method!r}` needs {unmet[method]}. Use {others}.")
    if has_gradient and dimensions and method in ("fast", "binned"):
        raise ValueError(f"`method={method!r}` has no derivative. Use 'auto' or 'exact'.")

    if is_in_chunks(pair, if_sharded=method == "binned" and not needs_rows):
        return Route(smoothing, ChunkedEngine)
    if not dimensions:
        return Route(smoothing, ClassEngine)
    if method == "binned":
        return _on_grid(pair, smoothing, n, span, leaves_out)
    may_be_fast = method == "auto" and not (has_gradient or unmet["fast"])
    if method == "fast" or (may_be_fast and _fast_is_cheaper(pair)):
        return Route(smoothing, LatticeEngine)
    if method == "auto":
        names = "`method='exact'`" if unmet["binned"] else "`method='binned'` or `method='exact'`"
        check_work(pair, n * n, f"Use {names} where the function has it, or")
    return Route(smoothing, DenseEngine)


def with_subsample(pair: Pair, route: Route) -> Route:
    """For rows in chunks, with an engine for the leave-one-out loss of a subsample in memory."""
    n = SUBSAMPLE if pair.lazy else min(pair.n, SUBSAMPLE)
    if Sweep.serves(pair.backend):
        in_memory = Route(route.smoothing, LatticeEngine)
    else:
        in_memory = _on_grid(pair, route.smoothing, n, usual_span(n, 1, True, True), True)
    return route._replace(subsample=in_memory)


def plan_for(pair: Pair, formula: Callable[..., Tree], route: Route) -> Plan:
    """The plan for a formula that takes a `route`."""
    return Plan(
        HashablePartial.of(formula, route=route),
        route.engine.scratch(pair.n, route),
        engine=route.engine,
        work=dense_work(pair, route),
        watched=route.engine.watched(route.smoothing),
    )


def dense_work(pair: Pair, *routes: Route) -> Work | None:
    """What a progress bar will count, with one pass for each of `routes` that is dense."""
    passes = sum(route.engine.visits_all_pairs for route in routes)
    return Work("rows", passes * pair.n) if passes else None


def _on_grid(pair: Pair, smoothing: Smoothing, n: int, span: float, leaves_out: bool) -> Route:
    dimensions = smoothing.classes.count(False)
    resolution = binned_resolution(n, span, leaves_out, dimensions)
    resolution = resolution.with_blocks(1) if pair.nominal else resolution
    _check_memory(pair, resolution, dimensions)
    return Route(smoothing, GridEngine, _within_limits(pair, resolution))


def _check_memory(pair: Pair, resolution: Resolution, dimensions: int) -> None:
    settings, least = pair.backend.settings, 2 * resolution.least_bytes(dimensions)
    if least > settings.memory:
        raise ValueError(
            f"`method='binned'` needs {least:.1e} bytes for its smallest grid, and the budget is "
            f"{settings.memory:.1e}. Raise it with `xiarray.config(memory=...)`, or use 'auto'."
        )


def _within_limits(pair: Pair, resolution: Resolution) -> Resolution:
    settings = pair.backend.settings
    most_cells = (settings.max_pairs or math.inf) / (_NODE_COST * resolution.blocks)
    return resolution._replace(memory=settings.memory // 2, most_cells=most_cells)


def is_over_limit(pair: Pair) -> bool:
    """Whether the n² pairs of one sample exceed the limit on work."""
    return pair.n * pair.n > (pair.backend.settings.max_pairs or math.inf)


def _may_sweep(pair: Pair) -> bool:
    """The sweep costs about what 64 targets of the dense engine do."""
    n = pair.n
    work: float = math.prod(pair.batch) * pair.repeats * n * (n - 64)
    # Work that is handed over has loaded Numba already, and `vmap` may hide its batch.
    if is_over_limit(pair) or (n > 64 and pair.backend.host is not None):
        work = math.inf
    return pair.lazy is None and Sweep.serves(pair.worker, work)


def _fast_is_cheaper(pair: Pair) -> bool:
    """The lattice costs about what 400 targets do; run eagerly, also its many small calls."""
    be, n = pair.backend, pair.n
    calls = (2 * be.loops.preferred_tile if be.on_host else _LAUNCHES) if be.is_eager else 0
    return is_over_limit(pair) or math.prod(pair.batch) * pair.repeats * n * (n - 400) > calls


def check_work(pair: Pair, evaluations: int, way_out: str, cause: str | None = None) -> None:
    """Refuse work over the limit. By default its `cause` is the number of rows."""
    limit = pair.backend.settings.max_pairs
    if limit is not None and evaluations > limit:
        cause = cause or f"`x` has {pair.n:,} rows"
        raise ValueError(
            f"{cause}, which need {evaluations:.1e} evaluations for each sample; "
            f"the limit is {limit:.0e}. {way_out} lift the limit with "
            "`xiarray.config(max_pairs=None)`."
        )
