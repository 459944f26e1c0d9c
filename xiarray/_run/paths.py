"""Choose between the exact path and the walk, and refuse work that would take too long."""

from __future__ import annotations

import math

from .._backend import Array
from .._core.ranks.ordering import joint_classes
from .._inputs.options import check_choice
from .._inputs.pairs import Pair
from .recipe import Work

METHODS = ("auto", "exact", "fast")


def scratch_cost(pair: Pair, fast: bool, *, by_sorting: bool = True) -> int:
    """Elements in a tile of one sample. Tiles may be cut smaller, but not below this."""
    if all(pair.classes) and by_sorting:
        return 2 * pair.n
    # A chunk of several samples shares the many small steps around the tiles.
    return pair.n * (2 if fast else 8)


def exact_work(pair: Pair, fast: bool, passes: int = 1) -> Work | None:
    return None if fast or all(pair.classes) else Work("rows", passes * pair.n)


def choose_fast(
    pair: Pair,
    classes: tuple[bool, ...],
    method: str,
    obstacle: str | None = None,
    differentiated: list[Array] | None = None,
) -> bool:
    """Whether to take the fast path. `obstacle` is a need of that path which is not met."""
    be, n = pair.backend, pair.n
    check_choice("method", method, METHODS)
    if len(classes) > 1 and not all(classes):
        obstacle = "a scalar `x`"
    if method == "fast" and obstacle:
        raise ValueError(f"`method='fast'` needs {obstacle}. Use 'auto' or 'exact'.")
    if all(classes) or method == "exact":
        return False
    if any(map(be.tracks_gradient, differentiated or [])):
        if method == "fast":
            raise ValueError("`method='fast'` has no derivative. Use 'auto' or 'exact'.")
    elif method == "fast" or (not obstacle and _fast_is_cheaper(pair)):
        return True
    check_work(pair, n * n, "Use `method='exact'` where the function has it, or")
    return False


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
    """For one pass over the rows for each class."""
    check_work(pair, pair.n * _most_classes(pair), "Use `method='exact'`, or")


def _most_classes(pair: Pair) -> int:
    """The classes of the sample with most, counted only where the limit on work is in doubt."""
    be, xp, n = pair.backend, pair.backend.xp, pair.n
    limit = be.settings.max_pairs
    columns = [column.values for column in pair.predictors]
    if limit is None or n * n <= limit or not all(map(be.is_concrete, columns)):
        return 1
    flat = tuple(be.orderable(xp.reshape(column, (-1, n))) for column in columns)
    return int(xp.max(be.count(be.sorting.changes(be.sorting.sort(joint_classes(be, flat))))))
