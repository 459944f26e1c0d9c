"""How loops are compiled with Numba, and the type of eight lanes that they work on.

They release the GIL and start no threads of their own, so they are safe across a fork. Python takes
an interrupt only between calls, so callers keep each call short.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# A product and a sum may be fused, but nothing is reordered. Division by zero is as in NumPy.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}

# For a helper of a loop. Numba's cache notices changes only to the loop's own file, so after
# editing anything else that a loop uses, delete the `__pycache__` beside it.
inlined = numba.njit(forceinline=True, **_OPTIONS)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` at its first call, or load it from the cache on disk."""
    try:
        loop = numba.njit(function, nogil=True, cache=True, **_OPTIONS)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written to.
        loop = numba.njit(function, nogil=True, **_OPTIONS)
    return lambda *arguments: loop(*map(_plain, arguments))


def _plain(value: Any) -> Any:
    """Numba would compile again for an array that is strided or read-only, so those are copied."""
    if isinstance(value, np.ndarray):
        return value if value.flags.carray else value.copy()
    return tuple(map(_plain, value)) if isinstance(value, tuple) else value


# Eight floats that one instruction works on, as a type for compiled loops.
#
# Left to itself, Numba vectorises a short loop only after checks that cost as much as the loop.
# Lanes add and multiply with each other and with floats. On a CPU with narrower vectors, LLVM
# splits them.


LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def in_whole_lanes(table: Any) -> Any:
    """With zeros up to a multiple of the lanes, and so placed that none straddle a cache line."""
    rows, width = table.shape
    padded = LANES * math.ceil(width / LANES)
    room = np.zeros(rows * padded + LANES)
    aligned = room[-room.ctypes.data // 8 % LANES :][: rows * padded].reshape(rows, padded)
    aligned[:, :width] = table
    return aligned


class _Lanes(types.Type):
    """Their type in Numba."""


_LANES = _Lanes("lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """A pointer to the lanes that begin at the entry `index` of an array of this `kind`."""
    view = context.make_array(kind)(context, builder, array)
    indices = cgutils.unpack_tuple(builder, index)
    entry = cgutils.get_item_pointer(context, builder, kind, view, indices)
    return builder.bitcast(entry, _VECTOR.as_pointer())


def _spread(builder: Any, value: Any) -> Any:
    """Lanes as they are, or a float in every lane."""
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(None), value, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, LANES)(None))


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The entries of a contiguous array from the tuple `index` on. No bound is checked."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8, typ=_VECTOR)

    return _LANES(array, index), code


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring what `load` would read into the cache, so that a later write need not wait."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, *values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # For a write, into the nearest cache, as data.
        builder.call(function, [address, *map(cgutils.int32_t, (1, 3, 1))])

    return types.void(array, index), code


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write where `load` reads."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=8)

    return types.void(array, index, lanes), code


@intrinsic
def zeros(_: Any) -> Any:
    """Lanes that all hold 0."""
    return _LANES(), lambda *_: _VECTOR(None)


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), _VECTOR])
        add = cgutils.get_or_insert_function(builder.module, kind, "llvm.vector.reduce.fadd.v8f64")
        return builder.call(add, [ir.DoubleType()(0), *values], fastmath=["reassoc"])

    return types.float64(lanes), code


@intrinsic
def minimum(_: Any, first: Any, second: Any) -> Any:
    """The smaller in each lane. Here and below, a float may stand for lanes."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = (_spread(builder, value) for value in values)
        return builder.select(builder.fcmp_ordered("<", a, b), a, b)

    return _LANES(first, second), code


@intrinsic
def where_equal(_: Any, first: Any, second: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` in the lanes where the first two are equal, and `otherwise` in the rest."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, *choices = (_spread(builder, value) for value in values)
        return builder.select(builder.fcmp_ordered("==", a, b), *choices)

    return _LANES(first, second, chosen, otherwise), code


# A float this large has no fraction, so a sum with it is rounded, and ends in the whole number.
_ROUNDER = 1.5 * 2.0**52
# log 2 in two parts. The first is so short that its products with whole numbers are exact.
_LOG_2 = 2977044472 / 2**32, -4.2009150726810846e-11
# Taylor's series of exp, highest power first. Within log(2) / 2 of 0 it is right to rounding.
_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))


@intrinsic
def _times_power_of_two(_: Any, lanes: Any, rounded: Any) -> Any:
    """`rounded` is the exponent plus `_ROUNDER`. The result must be a normal number."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers = ir.VectorType(ir.IntType(64), LANES)
        bits, exponent = (builder.bitcast(value, integers) for value in values)
        return builder.bitcast(builder.add(bits, builder.shl(exponent, integers(52))), _VECTOR)

    return _LANES(lanes, rounded), code


@inlined
def exp(lanes: Any) -> Any:
    """For lanes between -700 and 700. LLVM's own would take them one at a time."""
    rounded = lanes * (1 / math.log(2)) + _ROUNDER
    whole = rounded - _ROUNDER
    rest, series = lanes - whole * _LOG_2[0] - whole * _LOG_2[1], zeros() + _SERIES[0]
    for coefficient in _SERIES[1:]:
        series = series * rest + coefficient
    return _times_power_of_two(series, rounded)


def _define(operation: Any, instruction: str) -> None:
    """Let a binary `operation` take lanes on one side or on both."""

    @type_callable(operation)
    def result_type(_: Any) -> Any:
        return lambda first, second: _LANES if _LANES in (first, second) else None

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = (_spread(builder, value) for value in values)
        return getattr(builder, instruction)(*operands, flags=["contract"])

    for kinds in ((_Lanes, _Lanes), (_Lanes, types.float64), (types.float64, _Lanes)):
        lower_builtin(operation, *kinds)(code)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
