"""Checks on the options that the kernel estimators share."""

import itertools
from typing import Any

from .._backend import Array, Arrays, HashablePartial, backend_of, is_array
from .._core.base.design import Smoothing
from .._core.statistics.family import Family
from .columns import Kind
from .frames import read_column
from .options import check_choice, check_flag, check_number
from .pairs import Pair
from .types import KernelName


def read_family(k: Any, l: Any, r: Any, s: Any) -> Family:
    return Family(
        check_number("k", k, 0),
        check_number("l", l, 0),
        check_number("r", r, 0, closed=True),
        check_number("s", s, 0, closed=True),
    )


def read_smoothing(
    pair: Pair, kernel: Any, bandwidth: Any, rank_x: Any
) -> tuple[Smoothing, Arrays]:
    """The kind of weights, and the bandwidths of each predictor (or none)."""
    if callable(kernel):
        _try_kernel(pair, kernel)
        digest = pair.backend.loops.fingerprint(kernel, pair.backend.full((1, 2, 2), 0.0))
        kernel = HashablePartial.of(_call_kernel, kernel=HashablePartial.of(kernel), digest=digest)
    else:
        check_choice("kernel", kernel, KernelName)
    smoothing = Smoothing(kernel, pair.classes, check_flag("rank_x", rank_x))
    return smoothing, _read_bandwidths(pair, bandwidth)


def _call_kernel(distances: Array, *, kernel: HashablePartial, digest: Any) -> Array:
    """A new `digest` of the kernel keeps a compiler from reusing the program of an earlier call."""
    return kernel(distances)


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
    be, xp, dimensions = pair.backend, pair.backend.xp, len(pair.classes)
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
    values = xp.broadcast_to(values, (*values.shape[:-1], dimensions))
    edges = itertools.accumulate((column.width for column in pair.predictors), initial=0)
    return tuple(values[..., start:stop] for start, stop in itertools.pairwise(edges))
