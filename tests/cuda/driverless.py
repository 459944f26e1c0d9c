"""Real CuPy on a machine with no CUDA driver. Its arrays have true types and shapes, and no values.

CuPy's compiled modules fetch the runtime's functions from Cython's tables when they are imported.
So we fill those tables with stubs first. That leans on CuPy's internals, and its version is pinned.
"""

import ctypes
import sys
from types import ModuleType

import numpy as np

VERSION = "14.2.0"
# An A100's answers, by the numbers of cudaDeviceAttr.
ATTRIBUTES = {1: 1024, 8: 49152, 10: 32, 16: 108, 75: 8, 76: 0}
TO_HOST = 2  # Of cudaMemcpyKind.
C_TYPES = {"PyObject *": ctypes.py_object, "int": ctypes.c_int, "unsigned int": ctypes.c_uint}

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_new_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)(
    ("PyCapsule_New", ctypes.pythonapi)
)
_kept_alive = []


def _stub(module, name, body):
    """Replace a function for Python and for Cython. Its capsule's name is its C signature."""
    capsule = module.__pyx_capi__[name]
    signature = _capsule_name(capsule)
    result, arguments = ctypes.string_at(signature).decode().removesuffix(")").split("(", 1)
    declared = [result, *([] if arguments == "void" else arguments.split(","))]
    types = [C_TYPES.get(each.split(" __pyx")[0].strip(), ctypes.c_ssize_t) for each in declared]
    callback = ctypes.CFUNCTYPE(*types)(body)
    _kept_alive.append((capsule, callback))
    module.__pyx_capi__[name] = _new_capsule(
        ctypes.cast(callback, ctypes.c_void_p), signature, None
    )
    if hasattr(module, name):
        setattr(module, name, body)


class _Memory:
    """Device addresses that nothing backs, and real pinned buffers. A read gives zeros."""

    def __init__(self):
        self.next_address, self.pinned = 2**40, {}

    def allocate(self, size, *_):
        address = self.next_address
        self.next_address += 512 * (size // 512 + 1)
        return address

    def pin(self, size, *_):
        buffer = ctypes.create_string_buffer(size)
        self.pinned[ctypes.addressof(buffer)] = buffer
        return ctypes.addressof(buffer)

    def unpin(self, address, *_):
        del self.pinned[address]

    def copy(self, target, source, size, kind, *_):
        if kind == TO_HOST:
            ctypes.memset(target, 0, size)


class _Cublas(ModuleType):
    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        return 0 if name.isupper() else lambda *_: 1


def _stub_runtime():
    from cupy_backends.cuda import libs
    from cupy_backends.cuda.api import driver, runtime

    answers = {
        None: "deviceSynchronize setDevice free memset memsetAsync eventDestroy eventRecord "
        "eventSynchronize streamSynchronize hostUnregister _ensure_context",
        0: "getDevice streamIsCapturing pointerGetMemoryType eventQuery",
        1: "getDeviceCount eventCreate eventCreateWithFlags",
        13000: "driverGetVersion runtimeGetVersion",
    }
    for answer, names in answers.items():
        for name in names.split():
            _stub(runtime, name, lambda *_, answer=answer: answer)
    memory, card = _Memory(), {"name": b"no device", "warpSize": 32, "major": 8, "minor": 0}
    card["totalGlobalMem"] = 2**36
    bodies = {
        "malloc": memory.allocate,
        "hostAlloc": memory.pin,
        "freeHost": memory.unpin,
        "memcpy": memory.copy,
        "memcpyAsync": memory.copy,
        "deviceGetAttribute": lambda attribute, *_: ATTRIBUTES.get(attribute, 0),
        "getDeviceProperties": lambda *_: card,
    }
    for name, body in bodies.items():
        _stub(runtime, name, body)
    for name, answer in {"moduleLoadData": 0, "moduleGetFunction": 1, "launchKernel": None}.items():
        _stub(driver, name, lambda *_, answer=answer: answer)
    libs.cublas = sys.modules["cupy_backends.cuda.libs.cublas"] = _Cublas("cublas")


def load():
    """Import CuPy. Also returns a dict that gathers, for each kernel, a call that compiles it."""
    _stub_runtime()
    import cupy
    from cupy.cuda import compiler, cub, thrust

    assert cupy.__version__ == VERSION, f"The stubs are for CuPy {VERSION}."
    kernels, compile_module = {}, compiler._compile_module_with_cache

    def put_off(source, options=(), *more, **keywords):
        kernels[source, options] = lambda: compile_module(source, options, *more, **keywords)
        return cupy.cuda.function.Module()

    def reduced(array, operation, axes, kept_axes, out, keepdims, *_):
        each = enumerate(array.shape)
        shape = [size if i in kept_axes else 1 for i, size in each if keepdims or i in kept_axes]
        gives_index = operation in (cub.CUPY_CUB_ARGMAX, cub.CUPY_CUB_ARGMIN)
        return cupy.empty(shape, np.int64 if gives_index else array.dtype)

    compiler._compile_module_with_cache = put_off
    # Thrust and CUB come compiled, and call the runtime themselves.
    thrust.sort = thrust.argsort = lambda *_: None
    cub.device_reduce = cub.device_segmented_reduce = reduced
    cub.device_scan = lambda array, operation: array
    return cupy, kernels
