"""How CUDA kernels are written, and the one that a backend needs. `cupyx.jit` compiles them.

They compute in float64. No thread writes where another does, so a repeated launch gives the same
digits. The last block has spare threads, which do nothing. Arrays have the samples first, and `i`
is a thread's sample.

Arrays are indexed in full. A view of one row can fail an assertion in CuPy, since an axis of length
1 may have any stride.
"""

import warnings
from typing import Any

import cupy
from cupyx import jit

from .arrays import Array
from .on_cuda import BLOCK


def _compiled(device: bool) -> Any:
    """In NumPy's mode a bare 0.0 is float64. In the default one it would be float32."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # "Experimental".
        return jit.rawkernel(mode="numpy", device=device)


# CuPy warns of a decorator unless its name holds "rawkernel".
rawkernel, device_rawkernel = _compiled(device=False), _compiled(device=True)


@device_rawkernel
def thread() -> Any:
    return cupy.int64(jit.blockIdx.x) * BLOCK + cupy.int64(jit.threadIdx.x)


@device_rawkernel
def bisect_row(ascending: Array, i: int, low: int, high: int, value: Any, right: bool) -> int:
    """`searchsorted` in a range of row `i`."""
    while low < high:
        middle = (low + high) >> 1
        if ascending[i, middle] < value or (right and ascending[i, middle] == value):
            low = middle + 1
        else:
            high = middle
    return low


@rawkernel
def searchsorted(ascending: Array, queries: Array, right: bool, out: Array) -> None:
    """A thread has one query."""
    i, k = thread() // out.shape[1], thread() % out.shape[1]
    if i < out.shape[0]:
        out[i, k] = bisect_row(
            ascending, i, 0, cupy.int64(ascending.shape[1]), queries[i, k], right
        )
