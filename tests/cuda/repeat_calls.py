"""Repeat on real CuPy the calls that the stand-in recorded, and compile their kernels.

`make check-cuda` runs it. It compares types, shapes and errors, and looks for float32 in the source
of our own kernels. No kernel runs.
"""

import functools
import importlib
import os
import pickle
import re
import statistics
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import driverless
import numpy as np

# These call cuSOLVER, cuFFT or cuRAND, which cannot start without a device.
NOT_REPEATED = ("cupy.linalg.eig", "cupy.linalg.solve", "cupy.fft.", "cupy.random.")
# The length of their results follows the values, of which there are none.
VALUE_SHAPED = ("cupy.nonzero", "cupy.unique")

os.environ["CUPY_CACHE_IN_MEMORY"] = "1"  # So that no kernel comes from an earlier run.
cupy, kernels = driverless.load()


def rebuilt(value):
    """An argument from its description. An array gets the strides that it had."""
    if isinstance(value, tuple | list):
        return type(value)(map(rebuilt, value))
    if not isinstance(value, dict):
        return value
    shape, dtype, strides = value["shape"], value["dtype"], value["strides"]
    if strides is None:
        return np.zeros(shape, dtype)
    reach = sum(abs(step) * size for step, size in zip(strides, shape, strict=True)) + 16
    return cupy.ndarray(shape, dtype, cupy.cuda.alloc(2 * reach) + reach, strides)


def outline(result, with_lengths):
    """What must agree, from a real result or from a description."""
    if isinstance(result, tuple | list):
        return [outline(each, with_lengths) for each in result]
    if isinstance(result, cupy.ndarray):
        result = {"shape": result.shape, "dtype": result.dtype}
    if isinstance(result, dict):
        return result["dtype"].name, result["shape"] if with_lengths else len(result["shape"])
    return type(result).__name__


def has_mask(index):
    parts = index if isinstance(index, tuple) else (index,)
    return any(isinstance(part, dict) and part["dtype"].kind == "b" for part in parts)


def difference(name, arguments, options, expected):
    """How real CuPy departs from the stand-in on one call, if it does."""
    importlib.import_module("cupy" if name.startswith("cupy.") else name.rpartition(".")[0])
    package, *path = name.split(".")
    by_mask = name.endswith("__getitem__") and has_mask(arguments[1])
    with_lengths = not (by_mask or name.startswith(VALUE_SHAPED))
    try:
        function = functools.reduce(getattr, path, sys.modules[package])
        result = function(*rebuilt(arguments), **{k: rebuilt(v) for k, v in options.items()})
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    found, expected = outline(result, with_lengths), outline(expected, with_lengths)
    return None if found == expected else f"gave {found}, and the stand-in {expected}"


def narrow_kernels():
    """Our own kernels that never ran, or whose generated source has a float32."""
    package = Path(importlib.import_module("xiarray").__file__).parent
    paths = [path for path in package.glob("*/*_cuda.py") if path.stem != "on_cuda"]
    modules = [importlib.import_module(f"xiarray.{path.parent.name}.{path.stem}") for path in paths]
    for name, kernel in (item for module in modules for item in vars(module).items()):
        if hasattr(kernel, "_cached_codes") and not kernel._device:
            sources = [result.code for result in kernel._cached_codes.values()]
            if not sources or any(re.search(r"\bfloat\b|\.\d+f\b", code) for code in sources):
                yield name


def compile_time(compile_kernel):
    start = time.perf_counter()
    compile_kernel()
    return time.perf_counter() - start


def main(path):
    calls = [pickle.loads(call) for call in pickle.loads(Path(path).read_bytes())]
    names, problems = Counter(), {}
    for name, arguments, options, expected in calls:
        if not name.startswith(NOT_REPEATED):
            names[name] += 1
            if problem := difference(name, arguments, options, expected):
                problems.setdefault(
                    (name, problem[:30]), f"{name}{arguments} {options}\n    {problem}"
                )
    for name in narrow_kernels():
        problems[name] = f"The kernel {name} was never launched, or computes in float32."
    left_out = sorted({call[0] for call in calls} - set(names))
    print(f"Repeated {names.total():,} different calls of {len(names)} functions on real CuPy.")
    print(f"Not repeated: {', '.join(left_out)}.")
    print(*problems.values(), f"{len(problems)} kinds of call differed.", sep="\n", flush=True)

    # The first goes alone, since NVRTC can fail to load its own library from two threads at once.
    first, *others = kernels.values()
    times = [compile_time(first)]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        times += pool.map(compile_time, others)
    print(
        f"NVRTC compiled {len(times)} kernels for sm_80, in {statistics.median(times):.2f} s each "
        f"(the median; at most {max(times):.1f} s)."
    )
    return 1 if problems or not names else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
