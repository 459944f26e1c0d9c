"""PyTorch, which threads each call itself."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any

import array_api_compat.torch as standard
import numpy as np
import torch
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

from .arrays import Array, Arrays, Tree, tree_leaves, tree_map
from .backend import Backend, amended
from .handover import HostWork, map_arrays
from .loops import Loops
from .numerics import Numerics
from .on_cuda import Launcher, has_cupy, has_few_rows, row_by_row
from .on_numpy import numpy_backend
from .random import RANDOM_LIMIT, Random, stream_seed
from .sorting import Sorting

NO_EIGENVALUES = ("mps",)
# Rows this many times as long as their number are quicker one by one, as timed on an H100.
_LONG_ROW = 2**14


def _extreme(
    of_tensors: Callable[..., Array], clamp: Callable[..., Array], a: Array, b: Any
) -> Array:
    """The standard functions would upload a Python scalar, and `clamp` does not."""
    return of_tensors(a, b) if isinstance(b, torch.Tensor) else clamp(a, b)


def _cumulative_sum(values: Array, *, axis: int, **options: Any) -> Array:
    """A GPU gives a row of a stack one block of threads, and along an inner axis one thread."""
    if not values.is_cuda or options:
        return standard.cumulative_sum(values, axis=axis, **options)
    rows, add_up = values.movedim(axis, -1), partial(torch.cumsum, dim=-1)
    is_few = has_few_rows(rows, -1, _LONG_ROW)
    return (row_by_row(torch, add_up, rows) if is_few else add_up(rows)).movedim(-1, axis)


NAMESPACE = amended(
    standard,
    cumulative_sum=_cumulative_sum,
    maximum=partial(_extreme, standard.maximum, torch.clamp_min),
    minimum=partial(_extreme, standard.minimum, torch.clamp_max),
    moveaxis=torch.movedim,  # Its alias has no rule for `vmap`.
)


def _layers(tensor: Array) -> Iterator[Array]:
    """A tensor, and those that `torch.func`'s transforms have wrapped in it."""
    yield tensor
    if (inner := torch.func.debug_unwrap(tensor, recurse=False)) is not tensor:
        yield from _layers(inner)


def _is_mapped(tensor: Array, depth: int | None = None) -> bool:
    return any(layer.ndim > tensor.ndim for layer in list(_layers(tensor))[:depth])


def _records_gradient(tensor: Array) -> bool:
    return torch.is_grad_enabled() and any(layer.requires_grad for layer in _layers(tensor))


def _has_tangent(tensor: Array) -> bool:
    """Whether it is differentiated in forward mode. The wrapper of `vmap` cannot be asked."""
    return not _is_mapped(tensor, 2) and forward_ad.unpack_dual(tensor).tangent is not None


def _is_in_transform() -> bool:
    """Inside `torch.func.grad` even a new tensor is a wrapper, with no memory of its own."""
    return len(list(_layers(torch.empty(0)))) > 1


def _with_leaves(tree: Tree, arrays: Sequence[Array]) -> Tree:
    remaining = iter(arrays)
    return tree_map(lambda _: next(remaining), tree)


def _over_mapped_axis(function: Callable[..., Tree], inputs: Tree) -> Tree:
    """`function(mapped, inputs)`, where the inputs have the `mapped` axes of a `vmap` first."""
    outputs = None

    def of_leaves(mapped: tuple[int, ...], arrays: Sequence[Array]) -> Arrays:
        nonlocal outputs
        outputs = function(mapped, _with_leaves(inputs, arrays))
        return tuple(tree_leaves(outputs))

    found = _OverMappedAxis.apply(of_leaves, *tree_leaves(inputs))
    return _with_leaves(outputs, found)


class _OverMappedAxis(torch.autograd.Function):
    """Turn the axis of a `vmap` into one of the batch, where values can be read."""

    @staticmethod
    def setup_context(*_: Any) -> None:
        """There is no backward rule, since `vmap` below runs plain tensor code."""

    @staticmethod
    def forward(run: Callable[..., Arrays], *arrays: Array) -> Arrays:
        return run((), arrays)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], run: Callable[..., Arrays], *arrays: Array) -> Any:
        each = zip(arrays, axes[1:], strict=True)
        moved = [array[None] if axis is None else array.movedim(axis, 0) for array, axis in each]
        results = run((info.batch_size,), moved)
        return results, (0,) * len(results)


@contextmanager
def _cupy_on_stream(device: Any) -> Iterator[None]:
    """Have CuPy queue its work behind PyTorch's."""
    import cupy

    address = torch.cuda.current_stream(device).cuda_stream
    stream = SimpleNamespace(__cuda_stream__=lambda: (0, address))
    with cupy.cuda.Device(device.index), cupy.cuda.Stream.from_external(stream):
        yield


def _as_cupy(tensor: Array) -> Array:
    import cupy

    return cupy.from_dlpack(tensor.detach())


class TorchSorting(Sorting):
    def sort_with_order(self, values: Array) -> Arrays:
        return tuple(torch.sort(values, stable=True))

    def unsort(self, order: Array, values: Array) -> Array:
        target = torch.empty(order.shape, dtype=values.dtype, device=self.be.device)
        return target.scatter(-1, order, values.expand(order.shape))

    def scatter(self, target: Array, indices: Array, values: Array) -> Array:
        # Under `vmap` of `grad`, a write in place would fall back to a loop.
        return (target.scatter_ if self.be.is_eager else target.scatter)(-1, indices, values)

    def searchsorted(self, ascending: Array, queries: Array, side: Any = "left") -> Array:
        if not self.be.is_eager:  # Unless both are mapped, `vmap` warns of a copy.
            queries = queries + torch.zeros_like(ascending[:, :1])
        if ascending.shape[0] == 1:
            ascending = ascending[0]
        else:
            queries = queries.expand(ascending.shape[0], -1)
        return torch.searchsorted(ascending.contiguous(), queries.contiguous(), side=side)


class TorchLoops(Loops):
    @property
    def preferred_tile(self) -> int:
        return 2**19 if self.be.on_host else super().preferred_tile

    def map_tiles(
        self, function: Callable[..., Arrays], arrays: Arrays, length: int, *, stop: Any = None
    ) -> Arrays:
        plain = all(len(list(_layers(array))) == 1 for array in arrays)
        if plain and any(map(_records_gradient, arrays)) and length < arrays[0].shape[-1]:
            # Recompute tiles on the way back, or autograd would keep all n² weights.
            function = partial(checkpoint, function, use_reentrant=False, preserve_rng_state=False)
        return super().map_tiles(function, arrays, length)

    def holds_nowhere(self, flags: Array) -> bool:
        # Under `vmap`, that is in none of the mapped samples.
        return super().holds_nowhere(torch.func.debug_unwrap(flags))

    def map_samples(
        self,
        function: Callable[..., Tree],
        inputs: Tree,
        batch: tuple[int, ...],
        *,
        cost: int,
        seed: Any = None,
    ) -> Tree:
        def run(mapped: tuple[int, ...], inputs: Tree) -> Tree:
            return self.map_samples(function, inputs, (*mapped, *batch), cost=cost, seed=seed)

        arrays = tree_leaves(inputs)
        hidden = any(_is_mapped(array) and not _is_mapped(array, 2) for array in arrays)
        if hidden and self.be.is_eager:
            unread = _UnreadBackend(*(getattr(self.be, field.name) for field in fields(self.be)))
            return unread.loops.map_samples(function, inputs, batch, cost=cost, seed=seed)
        if self.be.is_eager and any(map(_is_mapped, arrays)):
            return _over_mapped_axis(run, inputs)
        return super().map_samples(function, inputs, batch, cost=cost, seed=seed)

    def hand_over(self, work: HostWork, inputs: Tree, seed: Any = None) -> Tree:
        be = self.be
        assert be.host is not None
        if not any(map(_is_mapped, tree_leaves(inputs))):
            inputs = tree_map(lambda array: be.to_host(be.readable(array)), inputs)
            found = work.run(be.host, inputs, seed)
            return map_arrays(lambda values: torch.from_numpy(np.asarray(values)), found)
        if not work.is_batched:
            return work.function(be, inputs, seed)
        return _over_mapped_axis(lambda _, own: self.hand_over(work, own, seed), inputs)


class TorchNumerics(Numerics):
    def add_rows(self, table: Array, index: Array, columns: Iterable[Array]) -> Array:
        rows = torch.stack(list(columns), dim=-1)
        return table.scatter_add_(1, index[..., None].expand(rows.shape), rows)

    def eigenvalues(self, symmetric: Array) -> Array:
        return super().eigenvalues(self._at_solver(symmetric)).to(self.be.device)

    def eigensystem(self, symmetric: Array) -> Arrays:
        return tuple(a.to(self.be.device) for a in super().eigensystem(self._at_solver(symmetric)))

    def _at_solver(self, symmetric: Array) -> Array:
        # MPS has none. These matrices are small summaries, not the data.
        return symmetric.cpu() if self.be.device.type in NO_EIGENVALUES else symmetric

    def ndtri(self, probabilities: Array) -> Array:
        is_lacking = self.be.device.type == "mps"
        return (super().ndtri if is_lacking else torch.special.ndtri)(probabilities)

    def _erfc(self, values: Array) -> Array:
        # MPS has this, but no `log_ndtr`, so that keeps its portable body.
        return torch.special.erfc(values)


class TorchRandom(Random):
    def seed(self, rng: Any) -> Any:
        if isinstance(rng, torch.Generator):
            return int(torch.randint(2**62, (), generator=rng, device=rng.device))
        return super().seed(rng)

    def generator(self, seed: Any, stream: Any) -> Any:
        device = "cpu" if self.be.device.type == "meta" else self.be.device
        return torch.Generator(device).manual_seed(stream_seed(seed, stream))

    def draw(self, generator: Any, distribution: str, shape: tuple[int, ...]) -> tuple[Array, Any]:
        method = torch.randn if distribution == "normal" else torch.rand
        return method(
            shape, generator=generator, dtype=self.be.real, device=self.be.device
        ), generator

    def integers(self, seed: Any, stream: Any, shape: tuple[int, ...]) -> Array:
        generator = self.generator(seed, stream)
        return torch.randint(RANDOM_LIMIT, shape, generator=generator, device=self.be.device)


class TorchBackend(Backend):
    sorting = cached_property(TorchSorting)
    loops = cached_property(TorchLoops)
    numerics = cached_property(TorchNumerics)
    random = cached_property(TorchRandom)

    @property
    def is_eager(self) -> bool:
        return bool(self.device.type != "meta")

    @property
    def on_host(self) -> bool:
        return bool(self.device.type == "cpu")

    @property
    def host(self) -> Backend | None:
        can_read = self.on_host and not _is_in_transform()
        return numpy_backend(self.settings) if can_read and self.settings.has_numba else None

    def kernels(self, module: str) -> Any:
        if self.device.type != "cuda" or self.settings.engine == "numpy" or not has_cupy():
            return None
        on_stream = partial(_cupy_on_stream, self.device)
        return None if _is_in_transform() else Launcher(module, _as_cupy, on_stream)

    def tracks_gradient(self, array: Array) -> bool:
        return _records_gradient(array) or any(map(_has_tangent, _layers(array)))

    def is_concrete(self, array: Array) -> bool:
        return self.is_eager and not _is_mapped(array)

    def contiguous(self, values: Array) -> Array:
        return values.contiguous()

    def to_host(self, array: Array) -> Array:
        return array.detach().cpu().numpy()

    def stop_gradient(self, values: Array) -> Array:
        return values.detach()

    def orderable(self, values: Array) -> Array:
        # PyTorch's wide unsigned types support almost no operation.
        if values.dtype == torch.uint64:
            return values.view(torch.int64) ^ torch.iinfo(torch.int64).min
        if values.dtype in (torch.uint16, torch.uint32):
            return values.to(torch.int64)
        return super().orderable(values)

    def take(self, values: Array, indices: Array) -> Array:
        samples = max(values.shape[0], indices.shape[0])
        return torch.gather(values.expand(samples, -1), -1, indices.expand(samples, -1))


class _UnreadBackend(TorchBackend):
    """For `vmap` of `grad`, whose tensors have no single value to read."""

    is_eager = on_host = False

    def kernels(self, module: str) -> None:
        return None
