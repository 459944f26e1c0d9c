"""Choose among the exact path, the walk and the table, and refuse work that would take too long."""

from __future__ import annotations

import math

from .._backend import Array
from .._core.binned.grain import Grain, checked_grain, nominal_grain, unchecked_grain
from .._core.held_out.losses import rank_bandwidth
from .._core.kernel.design import EXACT, Path
from .._core.ranks.ordering import joint_classes
from .._inputs.columns import Column, class_count
from .._inputs.options import check_choice
from .._inputs.pairs import Pair
from .recipe import Work

METHODS = ("auto", "exact", "fast", "binned")
# In a smaller sample, a table that is fine enough to pass its check costs more than the walk.
_WORTH_A_TABLE = 120_000
# A node of one block costs about as much as this many kernel evaluations.
_NODE_COST = 25


def scratch_cost(pair: Pair, *paths: Path, by_sorting: bool = True) -> int:
    """Elements in a tile of one sample. Tiles may be cut smaller, but not below this."""
    if all(pair.classes) and by_sorting:
        return 2 * pair.n
    tables = (path.grain.blocks * path.grain.usual_cells for path in paths if path.grain)
    # A chunk of several samples shares the many small steps around the tiles.
    return max([pair.n * (8 if paths[-1].is_exact else 2), *tables])


def exact_work(pair: Pair, path: Path, passes: int = 1) -> Work | None:
    return Work("rows", passes * pair.n) if path.is_exact and not all(pair.classes) else None


def choose_path(
    pair: Pair,
    classes: tuple[bool, ...],
    method: str,
    span: float | None = None,
    obstacle: str | None = None,
    differentiated: list[Array] | None = None,
) -> Path:
    """`span` is as in `Grain`; `None` stands for held-out losses.

    `obstacle` is a need of the walk and the table that is not met.
    """
    be, n, dimensions = pair.backend, pair.n, classes.count(False)
    check_choice("method", method, METHODS)
    unmet = {
        "fast": "a scalar `x`" if len(classes) > 1 and dimensions else obstacle,
        "binned": "at most two numeric coordinates" if dimensions > 2 else obstacle,
    }
    if unmet.get(method):
        others = "'auto' or 'exact'" if unmet["binned"] else "'binned', 'auto' or 'exact'"
        raise ValueError(f"`method={method!r}` needs {unmet[method]}. Use {others}.")
    if all(classes) or method == "exact":
        return EXACT
    held_out, span = span is None, span or 1 / rank_bandwidth(n, dimensions)
    if any(map(be.tracks_gradient, differentiated or [])):
        if method != "auto":
            raise ValueError(f"`method={method!r}` has no derivative. Use 'auto' or 'exact'.")
    elif method == "binned":
        grain = unchecked_grain(n, span, held_out, dimensions)
        grain = grain.with_blocks(1) if pair.nominal else grain
        _check_memory(pair, grain, dimensions)
        return Path(False, _within_limits(pair, grain))
    elif method == "fast" or (not unmet["fast"] and _fast_is_cheaper(pair)):
        if pair.nominal:
            return Path(True, _within_limits(pair, nominal_grain(span)))
        grain = checked_grain(n, span, held_out)._replace(memory=be.settings.memory // 2)
        fits = n >= _WORTH_A_TABLE and grain.least_bytes(1) <= grain.memory
        return Path(True, grain if fits else None)
    names = "`method='exact'`" if unmet["binned"] else "`method='binned'` or `method='exact'`"
    check_work(pair, n * n, f"Use {names} where the function has it, or")
    return EXACT


def _check_memory(pair: Pair, grain: Grain, dimensions: int) -> None:
    settings, least = pair.backend.settings, 2 * grain.least_bytes(dimensions)
    if least > settings.memory:
        raise ValueError(
            f"`method='binned'` needs {least:.1e} bytes for its smallest table, and the budget is "
            f"{settings.memory:.1e}. Raise it with `xiarray.config(memory=...)`, or use 'auto'."
        )


def _within_limits(pair: Pair, grain: Grain) -> Grain:
    settings = pair.backend.settings
    most_cells = (settings.max_pairs or math.inf) / (_NODE_COST * grain.blocks)
    return grain._replace(memory=settings.memory // 2, most_cells=most_cells)


def _fast_is_cheaper(pair: Pair) -> bool:
    """The fast path costs about what 400 targets do; run eagerly, also its many small calls."""
    be, n = pair.backend, pair.n
    calls = (2 if be.on_host else 16) * be.loops.preferred_tile if be.can_read else 0
    over_limit = n * n > (be.settings.max_pairs or math.inf)
    return over_limit or math.prod(pair.batch) * pair.repeats * n * (n - 400) > calls


def check_work(pair: Pair, evaluations: int, way_out: str) -> None:
    limit = pair.backend.settings.max_pairs
    if limit is not None and evaluations > limit:
        raise ValueError(
            f"`x` has {pair.n:,} rows, which need {evaluations:.1e} evaluations for each sample; "
            f"the limit is {limit:.0e}. {way_out} lift the limit with "
            "`xiarray.config(max_pairs=None)`."
        )


def check_class_work(pair: Pair) -> None:
    """For one pass over the rows for each class. They are counted only if the limit is in doubt."""
    be, n = pair.backend, pair.n
    if n * n > (be.settings.max_pairs or math.inf) and all(
        be.is_concrete(c.values) for c in pair.predictors
    ):
        flat = tuple(be.orderable(be.xp.reshape(c.values, (-1, n))) for c in pair.predictors)
        classes = class_count(be, Column(joint_classes(be, flat)))
        check_work(pair, n * classes, "Use `method='exact'`, or")
