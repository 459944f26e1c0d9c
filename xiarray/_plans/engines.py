"""Choose the engine for a call, and refuse work that would take too long."""

import math
from collections.abc import Callable, Sequence
from itertools import compress

from .._backend import Array, Arrays, HashablePartial
from .._core.base.design import Smoothing
from .._core.base.ranks import joint_classes
from .._core.base.scales import usual_span
from .._core.base.status import Flag
from .._core.engines.by_class import ClassEngine
from .._core.engines.chunked.chunked_engine import ChunkedEngine
from .._core.engines.chunked.subsample import SUBSAMPLE
from .._core.engines.dense import DenseEngine
from .._core.engines.engine import Smoother
from .._core.engines.grid.grid_engine import GridEngine
from .._core.engines.grid.resolution import Resolution, binned_resolution
from .._core.engines.lattice.lattice_engine import LatticeEngine
from .._inputs.columns import Column, class_count
from .._inputs.options import check_choice
from .._inputs.pairs import Pair
from .._inputs.types import Method
from .._run.chunked import is_in_chunks
from .._run.plan import Plan, Work

# A node of one block costs about as much as this many kernel evaluations.
_NODE_COST = 25
# The lattice's sums at its nodes take as much scratch as this many rows, however short a sample is.
_LEAST_LATTICE = 256
# On a GPU, the lattice's many small calls take as long as so many kernel evaluations.
_LAUNCHES = 2**27


def choose_engine(
    pair: Pair,
    smoothing: Smoothing,
    method: str,
    use: str = "mean",
    *,
    narrowing: float = 1,
    obstacle: str | None = None,
    differentiated: Sequence[Array] = (),
    may_be_rough: bool = False,
) -> Smoother:
    """The engine for the first predictors of `pair`, as many as `smoothing` covers.

    `use` names what will be computed: a "mean" as for xi_plus; the leave-one-out "loss" of
    xi_debiased, or its "standard error"; or a "conditional loss" of xi_conditional. The bandwidth
    will be up to `narrowing` times under the usual one.

    `obstacle` is a need of the fast engines that is not met. With `may_be_rough`, the errors of
    `method="binned"` are acceptable wherever it is quicker.
    """
    be, n, classes = pair.backend, pair.n, smoothing.classes
    dimensions, leaves_out = classes.count(False), use != "mean"
    check_choice("method", method, Method)
    if dimensions == 1 and method in ("auto", "fast") and not obstacle and _may_sweep(pair):
        return Smoother(smoothing, LatticeEngine)
    span = narrowing * usual_span(n, dimensions, smoothing.rank_x, leaves_out)
    if may_be_rough and dimensions and _bins_are_cheaper(pair, classes, span):
        method = "binned"
    unmet = {
        "fast": "one numeric coordinate" if dimensions > 1 else obstacle,
        "binned": "at most two numeric coordinates" if dimensions > 2 else obstacle,
    }
    if unmet.get(method):
        others = "'auto' or 'exact'" if unmet["binned"] else "'binned', 'auto' or 'exact'"
        raise ValueError(f"`method={method!r}` needs {unmet[method]}. Use {others}.")
    has_gradient = any(map(be.tracks_gradient, differentiated))
    if has_gradient and dimensions and method in ("fast", "binned"):
        raise ValueError(f"`method={method!r}` has no derivative. Use 'auto' or 'exact'.")

    if is_in_chunks(pair, if_sharded=method == "binned" and use in ("mean", "loss")):
        return Smoother(smoothing, ChunkedEngine)
    if not dimensions:
        return Smoother(smoothing, ClassEngine)
    if method == "binned":
        return _on_grid(pair, smoothing, n, span, leaves_out)
    may_be_fast = method == "auto" and not (has_gradient or unmet["fast"])
    if method == "fast" or (may_be_fast and _fast_is_cheaper(pair)):
        return Smoother(smoothing, LatticeEngine)
    if method == "auto":
        names = "`method='exact'`" if unmet["binned"] else "`method='binned'` or `method='exact'`"
        check_work(pair, n * n, f"Use {names} where the function has it, or")
    return Smoother(smoothing, DenseEngine)


def with_subsample(pair: Pair, smoother: Smoother) -> Smoother:
    """For rows in chunks, with an engine for the leave-one-out loss of a subsample in memory."""
    n = SUBSAMPLE if pair.lazy else min(pair.n, SUBSAMPLE)
    if pair.backend.compiled("sweep") is not None:
        in_memory = Smoother(smoother.smoothing, LatticeEngine)
    else:
        in_memory = _on_grid(pair, smoother.smoothing, n, usual_span(n, 1, True, True), True)
    return smoother._replace(subsample=in_memory)


def plan_for(pair: Pair, core: Callable[..., Arrays], smoother: Smoother) -> Plan:
    """The plan for a core function that takes a `smoother`."""
    # A chunk of several samples shares the many small steps around the tiles.
    columns = max(8, len(pair.classes)) if smoother.engine is DenseEngine else 2
    rows, grid = pair.n * columns, smoother.resolution
    plan = Plan(
        HashablePartial.of(core, smoother=smoother),
        cost=max(rows, grid.blocks * grid.usual_cells if grid else 0),
        work=dense_work(pair, smoother),
        is_dense=smoother.engine is DenseEngine,
        in_chunks=smoother.engine is ChunkedEngine,
        watched=watched_flags(smoother),
    )
    if smoother.engine is LatticeEngine:
        return plan._replace(cost=max(rows, _LEAST_LATTICE), interpolates=True)
    return plan


def watched_flags(smoother: Smoother) -> tuple[Flag, ...]:
    """Many small classes can take the lattice over the limit on work, which a device must tell."""
    has_classes = smoother.engine is LatticeEngine and any(smoother.smoothing.classes)
    return (Flag.TOO_WIDE,) if has_classes else ()


def dense_work(pair: Pair, *smoothers: Smoother | None) -> Work | None:
    """What a progress bar will count, with one pass for each of `smoothers` that is dense."""
    passes = sum(smoother is not None and smoother.engine is DenseEngine for smoother in smoothers)
    return Work("rows", passes * pair.n) if passes else None


def _on_grid(pair: Pair, smoothing: Smoothing, n: int, span: float, leaves_out: bool) -> Smoother:
    dimensions = smoothing.classes.count(False)
    resolution = binned_resolution(n, span, leaves_out, dimensions)
    resolution = resolution.with_blocks(1) if pair.nominal else resolution
    _check_memory(pair, resolution, dimensions)
    return Smoother(smoothing, GridEngine, _within_limits(pair, resolution))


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


def _is_over_limit(pair: Pair) -> bool:
    """Whether the n² pairs of one sample exceed the limit on work."""
    return pair.n * pair.n > (pair.backend.settings.max_pairs or math.inf)


def _may_sweep(pair: Pair) -> bool:
    """The sweep costs about what 64 targets of the dense engine do."""
    be, n = pair.backend, pair.n
    work = math.inf if _is_over_limit(pair) else math.prod(pair.batch) * pair.repeats * n * (n - 64)
    return pair.lazy is None and be.compiled("sweep", work) is not None


def _fast_is_cheaper(pair: Pair) -> bool:
    """The lattice costs about what 400 targets do; run eagerly, also its many small calls."""
    be, n = pair.backend, pair.n
    calls = (2 * be.loops.preferred_tile if be.on_host else _LAUNCHES) if be.can_read else 0
    return _is_over_limit(pair) or math.prod(pair.batch) * pair.repeats * n * (n - 400) > calls


def _bins_are_cheaper(pair: Pair, classes: tuple[bool, ...], span: float) -> bool:
    """Whether a grid for each class gives leave-one-out sums sooner than the dense engine."""
    be, n, dimensions = pair.backend, pair.n, classes.count(False)
    grid = binned_resolution(n, span, True, dimensions)
    grids = math.prod(class_count(be, c) for c in compress(pair.predictors, classes))
    work = _NODE_COST * grids * grid.blocks * grid.usual_cells**dimensions
    return work < n * n and 2 * grid.least_bytes(dimensions) <= be.settings.memory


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


def check_class_work(pair: Pair) -> None:
    """For one pass over the rows for each class. They are counted only if the limit is in doubt."""
    be, n = pair.backend, pair.n
    if _is_over_limit(pair) and all(be.is_concrete(c.values) for c in pair.predictors):
        flat = tuple(be.orderable(be.xp.reshape(c.values, (-1, n))) for c in pair.predictors)
        classes = class_count(be, Column(joint_classes(be, flat)))
        check_work(pair, n * classes, "Use `method='exact'`, or")
