"""A stand-in for CuPy, backed by NumPy. It runs no CUDA, and shows nothing about a GPU's speed.

It has two devices. It refuses work on an array that is not on the current one, a NumPy array as
an operand, and any silent copy to the host. `calls` lists what was asked of it, and `costs` counts
the work. If CUPY_STAND_IN_RECORD names a file, each different call is saved there, for tests/cuda
to repeat.
"""

import atexit
import collections
import os
import pickle
import sys
import threading
import weakref
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np

__version__ = "stand-in"
# NumPy has these names, and CuPy does not.
LACKING = {
    "cupy": """False_ ScalarType True_ asmatrix block bmat busday_count busday_offset busdaycalendar
        bytes_ character clongdouble complex256 datetime64 datetime_as_string datetime_data
        einsum_path errstate flexible float128 frompyfunc fromregex geomspace get_include getbufsize
        geterr geterrcall histogram_bin_edges info insert is_busday isnat little_endian longdouble
        matrix matvec memmap nanpercentile nanquantile ndenumerate nditer nested_iters object_
        polyder polydiv polyint recarray record sctypeDict setbufsize seterr seterrcall show_runtime
        spacing str_ timedelta64 typecodes unstack vecdot vecmat void""",
    "cupy.linalg": """diagonal matrix_norm multi_dot outer svdvals tensordot trace vecdot
        vector_norm""",
    "cupy.fft": "",
}
calls = collections.deque(maxlen=100_000)
costs = collections.Counter()  # Of kernels, the bytes that they move, sorts, and the host's reads.
_current = threading.local()
_record_file, _recorded = os.environ.get("CUPY_STAND_IN_RECORD"), set()
if _record_file:
    atexit.register(lambda: Path(_record_file).write_bytes(pickle.dumps(_recorded)))


class Device:
    def __init__(self, device=None):
        self.id = getattr(_current, "id", 0) if device is None else getattr(device, "id", device)
        self._before = []

    def __enter__(self):
        self._before.append(Device().id)
        _current.id = self.id
        return self

    def __exit__(self, *_):
        _current.id = self._before.pop()

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __hash__(self):
        return self.id

    def __repr__(self):
        return f"<stand-in device {self.id}>"


class Pool:
    """Counts the bytes of arrays. `total_bytes` is the most that were alive at once."""

    def __init__(self):
        self._sizes, self._peak = {}, 0

    def hold(self, values):
        owner = values if values.base is None else values.base
        if owner.nbytes > 1024 and id(owner) not in self._sizes:
            self._sizes[id(owner)] = owner.nbytes
            weakref.finalize(owner, self._sizes.pop, id(owner))
            self._peak = max(self._peak, sum(self._sizes.copy().values()))

    def total_bytes(self):
        return self._peak

    def free_all_blocks(self):
        self._peak = 0


_pool = Pool()


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values, device=None):
        self._values, self.device = np.asarray(values), device or Device()
        _pool.hold(self._values)

    def __getattr__(self, name):
        if name in ("shape", "ndim", "size", "dtype", "nbytes", "itemsize", "flags", "strides"):
            return getattr(self._values, name)
        if name in ("astype", "reshape", "ravel", "view", "copy", "swapaxes", "transpose", "take"):
            method = on_device(getattr(np.ndarray, name), f"cupy.ndarray.{name}")
            return lambda *arguments, **options: method(self, *arguments, **options)
        raise AttributeError(name)

    @property
    def T(self):
        return ndarray(self._values.T, self.device)

    def get(self):
        costs["reads"] += 1
        return self._values.copy()

    def tolist(self):
        return self.get().tolist()

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __reduce__(self):
        return ndarray, (self._values, self.device)

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[i] for i in range(len(self)))


def _unwrapped(value):
    if isinstance(value, ndarray):
        if value.device != Device():
            raise ValueError(f"The array is on {value.device}, and {Device()} is current.")
        return value._values
    if isinstance(value, np.ndarray) and value.ndim:
        raise TypeError("Unsupported type numpy.ndarray.")
    return type(value)(map(_unwrapped, value)) if type(value) in (list, tuple) else value


def _wrapped(value):
    if isinstance(value, np.ndarray | np.generic):
        return ndarray(value)
    return tuple(map(_wrapped, value)) if isinstance(value, tuple | list) else value


def _described(value):
    """With each array's layout in its place. One on the host has no strides."""
    if isinstance(value, ndarray | np.ndarray):
        strides = value.strides if isinstance(value, ndarray) else None
        return {"shape": value.shape, "dtype": value.dtype, "strides": strides}
    return type(value)(map(_described, value)) if type(value) in (list, tuple) else value


def _record(name, arguments, options, result):
    if _record_file:
        options = {key: _described(value) for key, value in options.items()}
        _recorded.add(pickle.dumps((name, _described(arguments), options, _described(result))))
    return result


def _arrays(value):
    if isinstance(value, tuple | list):
        return [array for each in value for array in _arrays(each)]
    return [value._values] if isinstance(value, ndarray) else []


def _count(name, arguments, result):
    """A view is free. A kernel reads each argument once, and a gather only what it writes."""
    read, written = _arrays(arguments), _arrays(result)
    is_view = written and any(np.may_share_memory(written[0], array) for array in read)
    if name == "empty" or (is_view and not name.startswith("__i")):
        return
    if name in ("take", "take_along_axis", "__getitem__"):
        read = [*written, *read[1:]]
    sizes = (array[tuple(slice(None if step else 1) for step in array.strides)] for array in read)
    moved = sum(array.nbytes for array in (*sizes, *written))
    costs.update(kernels=1, bytes=moved, sorts=name in ("sort", "argsort"))


def on_device(function, name):
    """NumPy's `function` in the place of the one that CuPy calls `name`."""

    def call(*arguments, **options):
        first = next((a for a in arguments if isinstance(a, ndarray)), None)
        facts = (None, None) if first is None else (first.shape, first.dtype)
        calls.append((function.__name__, *facts, options.get("axis"), options.get("dtype")))
        plain = {key: _unwrapped(value) for key, value in options.items()}
        with np.errstate(all="ignore"):
            result = _wrapped(function(*_unwrapped(arguments), **plain))
        _count(function.__name__, arguments, result)
        return _record(name, arguments, options, result)

    call.__name__ = function.__name__
    if isinstance(function, np.ufunc):
        call.at = on_device(function.at, f"{name}.at")
    return call


def _add_operators():
    binary = ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"]
    binary += ["and", "or", "xor", "lshift", "rshift"]
    others = ["lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert", "getitem", "setitem"]
    for name in (*others, *binary, *(f"{kind}{name}" for kind in "ri" for name in binary)):
        method = on_device(getattr(np.ndarray, f"__{name}__"), f"cupy.ndarray.__{name}__")
        setattr(ndarray, f"__{name}__", method)
    for read in (bool, int, float):
        setattr(ndarray, f"__{read.__name__}__", lambda self, read=read: read(self.get()))


def asarray(values, dtype=None, blocking=False):
    own = values._values if isinstance(values, ndarray) else np.array(values)
    return _record("cupy.asarray", (values, dtype), {}, ndarray(np.asarray(own, dtype)))


def empty(shape, dtype=float, order="C"):
    """Poisoned, so that an entry that no thread writes is noticed."""
    return np.full(shape, np.nan if np.dtype(dtype).kind == "f" else -7).astype(dtype)


empty = on_device(empty, "cupy.empty")


def _argsort(values, axis=-1, kind=None):
    return np.argsort(values, axis, "stable")  # As CuPy's always is.


_argsort.__name__ = "argsort"
argsort = on_device(_argsort, "cupy.argsort")


def asnumpy(array):
    return array.get()


class Generator:
    def __init__(self, seed=None):
        calls.append(("Generator", None, None, None, None))
        own, device = np.random.default_rng(seed), Device()

        def drawing(method):
            def draw(*arguments, **options):
                assert Device() == device, "The generator's states are on another device."
                return on_device(method, f"cupy.random.{method.__name__}")(*arguments, **options)

            return draw

        for name in ("integers", "random", "standard_normal"):
            setattr(self, name, drawing(getattr(own, name)))


def _module(name, **members):
    module = sys.modules[f"cupy.{name}"] = ModuleType(f"cupy.{name}")
    module.__dict__.update(members, __all__=list(members))
    return module


def _copied(source):
    path = source.__name__.replace("numpy", "cupy")
    plain = {"isdtype", "result_type", "issubdtype", "can_cast", "broadcast_shapes"}
    plain.add("min_scalar_type")
    members = {}
    for name in sorted(set(source.__all__) - {"test", *LACKING[path].split()}):
        member = getattr(source, name)
        if name[0] != "_" and not isinstance(member, ModuleType):
            computes = callable(member) and not isinstance(member, type) and name not in plain
            members[name] = on_device(member, f"{path}.{name}") if computes else member
    return members


def get_default_memory_pool():
    return _pool


_add_operators()
_runtime = SimpleNamespace(
    getDeviceCount=lambda: 2,
    getDeviceProperties=lambda _: {"name": b"a stand-in", "totalGlobalMem": 2**36},
)
cuda = _module("cuda", Device=Device, runtime=_runtime)
cuda.device = _module("cuda.device", Device=Device)
random = _module("random", Generator=Generator, default_rng=Generator)
linalg, fft = _module("linalg", **_copied(np.linalg)), _module("fft", **_copied(np.fft))
_shared = {name: member for name, member in _copied(np).items() if name not in globals()}
__all__ = [*_shared, "argsort", "asarray", "empty", "ndarray", "cuda", "random"]
# The names that would hide Python's own stay out of this module's globals.
__getattr__ = lambda name: _shared[name] if name in _shared else getattr(object(), name)  # noqa: E731
