"""Eight floats that one instruction works on, as a type for compiled loops.

Left to itself, Numba vectorises a short loop only after checks that cost as much as the loop. Lanes
add and multiply with each other and with floats. On a CPU with narrower vectors, LLVM splits them.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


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
