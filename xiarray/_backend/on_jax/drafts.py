"""Compile brief work on a CPU without optimising it, until it has been called often."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterator
from functools import cache, lru_cache
from typing import Any

import jax

# A draft compiles in a quarter of the time and runs five times as long, so after this many calls
# it has cost a fair share of what it saved. Calls are counted, not timed, to keep runs repeatable.
_CALLS_OF_A_DRAFT = 16
_UNOPTIMISED = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 2,
}


def draft_or_final(compiled: Any, static: int, *arguments: Any) -> Any:
    """Call a `jit` function, whose first `static` arguments are static, on concrete arrays."""
    types = tuple(map(jax.typeof, jax.tree.leaves(arguments[static:])))
    if next(_calls(compiled, arguments[:static], types)) < _CALLS_OF_A_DRAFT:
        return _draft(compiled, static)(*arguments)
    return compiled(*arguments)


@lru_cache(maxsize=4096)
def _calls(*signature: Hashable) -> Iterator[int]:
    return itertools.count()


@cache
def _draft(compiled: Any, static: int) -> Callable[..., Any]:
    try:  # XLA's options come and go between its versions.
        jax.jit(lambda: 0, compiler_options=_UNOPTIMISED).lower().compile()
    except jax.errors.JaxRuntimeError:
        return compiled
    function = compiled.__wrapped__
    return jax.jit(function, static_argnums=range(static), compiler_options=_UNOPTIMISED)
