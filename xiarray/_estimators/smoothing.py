"""The options that the kernel estimators share, and the choice between exact and fast."""

from __future__ import annotations

import math
from typing import Any

from .._backend import Array, Arrays, Bound, backend_of, is_array
from .._core.coefficient import coefficient
from .._core.kernels import KERNEL_NAMES, Kernel, Smoothing
from .._core.profile import Family
from .._inputs.columns import Kind
from .._inputs.frames import read_column
from .._inputs.options import check_choice, check_flag, check_number
from .._inputs.pairs import Pair
from .._inputs.samples import Recipe

METHODS = ("auto", "exact", "fast")


def coefficient_recipe(
    pair: Pair,
    family: Family,
    *,
    kernel: Kernel = "gaussian",
    bandwidth: Any = "silverman",
    rank_x: bool = False,
    method: str = "auto",
) -> Recipe:
    smoothing, bandwidths = read_smoothing(pair, kernel, bandwidth, rank_x)
    obstacle = None
    if family != Family():
        obstacle = "k = 1, l = 2 and r = s = 0"
    elif kernel != "gaussian" and not all(pair.classes):
        obstacle = "the Gaussian kernel"
    differentiated = [*(column.values for column in pair.predictors), *bandwidths]
    fast = choose_fast(pair, pair.classes, method, obstacle, differentiated)
    core = Bound.of(coefficient, smoothing=smoothing._replace(fast=fast), family=family)
    return Recipe(core, scratch_cost(pair, fast, by_sorting=family == Family()), bandwidths)


def scratch_cost(pair: Pair, fast: bool, *, by_sorting: bool = True) -> int:
    """Elements in a tile of one sample. Tiles may be cut smaller, but not below this."""
    if all(pair.classes) and by_sorting:
        return 2 * pair.n
    # A chunk of several samples shares the many small steps around the tiles.
    return pair.n * (2 if fast else 8)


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


def read_smoothing(
    pair: Pair, kernel: Any, bandwidth: Any, rank_x: Any
) -> tuple[Smoothing, Arrays]:
    """The smoother, on the exact path, and one bandwidth for each coordinate (or none)."""
    if callable(kernel):
        _try_kernel(pair, kernel)
        kernel = Bound.of(kernel)  # Hashable, whatever it was.
    else:
        check_choice("kernel", kernel, KERNEL_NAMES)
    smoothing = Smoothing(kernel, pair.classes, check_flag("rank_x", rank_x), fast=False)
    return smoothing, _read_bandwidths(pair, bandwidth)


def _try_kernel(pair: Pair, kernel: Any) -> None:
    be = pair.backend
    distances = be.full((1, 2, 2), 0.0)
    weights = kernel(distances)
    if not is_array(weights) or tuple(weights.shape) != (1, 2, 2):
        raise TypeError(
            "`kernel` must map an array of scaled distances to an array of weights of the same "
            f"shape and library; it returned {type(weights).__name__}."
        )
    if be.warns and not bool(be.xp.all((be.to_real(weights) > 0) & be.xp.isfinite(weights))):
        raise ValueError(f"`kernel` must be positive and finite at 0; got {weights[0, 0, 0]}.")


def _read_bandwidths(pair: Pair, bandwidth: Any) -> Arrays:
    be, xp, dimensions = pair.backend, pair.backend.xp, len(pair.predictors)
    if isinstance(bandwidth, str):
        if bandwidth != "silverman":
            raise ValueError(f"`bandwidth` must be 'silverman' or positive; got {bandwidth!r}.")
        return ()
    if isinstance(bandwidth, int | float) or bandwidth is None:
        bandwidth = check_number("bandwidth", bandwidth, 0)
    column = read_column(bandwidth, "bandwidth")
    if column.kind is not Kind.NUMBER or column.missing is not None or column.time_unit:
        raise TypeError(f"`bandwidth` must be 'silverman' or plain numbers; got {bandwidth!r}.")
    values = column.values
    owner = backend_of({"bandwidth": values})
    sound = (values > 0) & owner.xp.isfinite(values)
    if owner.is_concrete(values) and not bool(owner.xp.all(sound)):
        raise ValueError(f"`bandwidth` must be positive and finite; got {bandwidth!r}.")
    if owner.warns:  # A few numbers from the host may join data anywhere.
        values = be.asarray(values.astype(float), be.real)
    else:
        backend_of({"x": pair.response.values, "bandwidth": values})

    wanted = (*pair.batch, dimensions) if pair.is_vector else pair.batch
    shape = (*[1] * (len(wanted) - values.ndim), *values.shape)
    if len(shape) > len(wanted) or any(a not in (1, b) for a, b in zip(shape, wanted, strict=True)):
        each = "coordinate" if pair.is_vector else "sample of the batch"
        raise ValueError(
            f"`bandwidth` must be one number, or one for each {each}: it must broadcast to "
            f"{wanted}; got shape {tuple(values.shape)}."
        )
    values = xp.reshape(be.to_real(values), shape if pair.is_vector else (*shape, 1))
    return tuple(values[..., i % values.shape[-1], None] for i in range(dimensions))
