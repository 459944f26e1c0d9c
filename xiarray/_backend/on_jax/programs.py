"""Tell whether a user's function still computes what it did when it was compiled.

JAX knows a function by its identity, so it would miss a change in a variable that the function
reads from outside.
"""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np


def fingerprint(function: Callable[..., Any], *arguments: Any) -> Any:
    """A digest of the program that `function` traces to now, with the values of its constants."""
    program = jax.make_jaxpr(lambda *own: function(*own))(*arguments)
    digest = hashlib.sha256(str(program).encode())
    for constant in _constants(program):
        if isinstance(constant, jax.core.Tracer) or not getattr(
            constant, "is_fully_addressable", True
        ):
            return object()  # It has no value here, so nothing is equal to it.
        is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
        with jax.ensure_compile_time_eval():
            digest.update(
                np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()
            )
    return digest.digest()


def _constants(part: Any) -> Iterator[Any]:
    """The arrays and numbers in a program, and in those that it calls."""
    for each in part if isinstance(part, tuple) else ():
        yield from _constants(each)
    yield from getattr(part, "consts", ())
    for equation in getattr(part, "eqns", ()):
        yield from (operand.val for operand in equation.invars if hasattr(operand, "val"))
        yield from _constants(tuple(equation.params.values()))
