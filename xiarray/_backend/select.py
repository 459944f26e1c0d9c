"""Find the backend for the user's arrays or generator. No library is imported before its use."""

import operator
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import array_api_compat as compat

from .arrays import Array
from .backend import Backend
from .on_numpy import numpy_backend
from .settings import current_settings


def host_backend() -> Backend:
    return numpy_backend(current_settings())


def is_array(value: Any) -> bool:
    return bool(compat.is_array_api_obj(value))


def backend_of(arrays: Mapping[str, Array]) -> Backend:
    """The one backend that holds all these arrays, which are keyed by argument name."""
    if not arrays:
        return host_backend()
    (name, first), *others = arrays.items()
    library = _library(first)
    for other_name, other in others:
        if _library(other) != library:
            raise TypeError(
                f"`{name}` is a {library} array and `{other_name}` a {_library(other)} "
                "array. Convert one, so that both come from the same library."
            )
        if library == "numpy":
            continue
        here, there = _device(first), _device(other)
        if here is not None and there is not None and here != there:
            raise ValueError(
                f"`{name}` is on device {here} and `{other_name}` on {there}. "
                "Move one, so that both are on the same device."
            )
    return _backend_for(first)


def backend_of_rng(rng: Any) -> Backend:
    """JAX for a key, CuPy or PyTorch for their generators, else NumPy."""
    torch, cupy = sys.modules.get("torch"), sys.modules.get("cupy")
    if compat.is_jax_array(rng):
        return _backend_for(rng)
    if torch is not None and isinstance(rng, torch.Generator):
        return _backend_for(torch.empty(0, device=rng.device))
    if cupy is not None and isinstance(rng, cupy.random.Generator):
        return _backend_for(cupy.empty(0))
    return host_backend()


def on_device_of(arguments: Iterable[Any]) -> AbstractContextManager[Any]:
    """CuPy works on the current device, whichever holds the arguments, so make theirs current."""
    cupy = sys.modules.get("cupy")
    for argument in arguments if cupy else ():
        if cupy and isinstance(argument, cupy.ndarray):
            return cupy.cuda.Device(argument.device.id)
    return nullcontext()


def untraced() -> Callable[..., Any]:
    """A way to call a function. `torch.compile` would follow it into Numba, and fail there."""
    return _hidden_from_torch() if "torch._dynamo" in sys.modules else operator.call


@cache
def _hidden_from_torch() -> Callable[..., Any]:
    return sys.modules["torch"].compiler.disable(lambda f, /, *own, **named: f(*own, **named))


def _library(array: Array) -> str:
    if compat.is_numpy_array(array):
        return "numpy"
    if compat.is_jax_array(array):
        return "jax"
    return str(compat.array_namespace(array).__name__).removeprefix("array_api_compat.")


def _device(array: Array) -> Any:
    """Where an array is bound to be; `None` if it may move."""
    if not compat.is_jax_array(array):
        return compat.device(array)
    traced = isinstance(array, sys.modules["jax"].core.Tracer)
    return None if traced or not array.committed or len(array.devices()) > 1 else array.device


def _backend_for(array: Array) -> Backend:
    library, settings = _library(array), current_settings()
    if library == "numpy":
        return numpy_backend(settings)
    if library == "jax":
        import jax.numpy as jnp

        from .on_jax.backend import JaxBackend, device_bytes, platform_of

        types, platform = (jnp.result_type(float), jnp.result_type(int)), platform_of(array)
        settings = settings.on_gpu(device_bytes()) if platform == "gpu" else settings
        return JaxBackend(jnp, None, *types, settings, platform, frozenset(), differentiates=False)
    xp, device = compat.array_namespace(array), compat.device(array)
    if library == "torch":
        from . import on_torch

        real = xp.float32 if device.type == "mps" else xp.float64
        if device.type == "cuda":
            card = sys.modules["torch"].cuda.get_device_properties(device)
            settings = settings.on_gpu(card.total_memory)
        return on_torch.TorchBackend(on_torch.NAMESPACE, device, real, xp.int64, settings)
    if library == "cupy":
        from . import on_cupy

        settings = settings.on_gpu(on_cupy.device_bytes(device.id))
        return on_cupy.CupyBackend(on_cupy.NAMESPACE, device, xp.float64, xp.int64, settings)
    dtypes = xp.__array_namespace_info__().dtypes(device=device)
    real, index = dtypes.get("float64", xp.float32), dtypes.get("int64", xp.int32)
    return Backend(xp, device, real, index, settings)
