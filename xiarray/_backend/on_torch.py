"""PyTorch, which threads each call itself."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

import torch
from torch.utils.checkpoint import checkpoint

from .portable.backend import Backend
from .portable.loops import Loops
from .portable.numerics import Numerics
from .portable.part import Array, Arrays
from .portable.random import RANDOM_LIMIT, Random, stream_seed
from .portable.sorting import Sorting


class TorchSorting(Sorting):
    def unsort(self, order: Array, values: Array) -> Array:
        target = torch.empty(order.shape, dtype=values.dtype, device=self.be.device)
        return target.scatter(-1, order, values.expand(order.shape))

    def scatter(self, target: Array, indices: Array, values: Array) -> Array:
        return target.scatter_(-1, indices, values)

    def searchsorted(self, ascending: Array, queries: Array, side: Any = "left") -> Array:
        queries = queries.expand(ascending.shape[0], -1)
        return torch.searchsorted(ascending.contiguous(), queries.contiguous(), side=side)


class TorchLoops(Loops):
    @property
    def preferred_tile(self) -> int:
        return 2**19 if self.be.on_host else super().preferred_tile

    def map_tiles(
        self, function: Callable[..., Arrays], arrays: Arrays, length: int, *, stop: Any = None
    ) -> Arrays:
        if any(map(self.be.tracks_gradient, arrays)) and length < arrays[0].shape[-1]:
            # Recompute tiles on the way back, or autograd would keep all n² weights.
            function = partial(checkpoint, function, use_reentrant=False, preserve_rng_state=False)
        return super().map_tiles(function, arrays, length)


class TorchNumerics(Numerics):
    def add_rows(self, table: Array, index: Array, columns: Iterable[Array]) -> Array:
        rows = torch.stack(list(columns), dim=-1)
        return table.scatter_add_(1, index[..., None].expand(rows.shape), rows)

    def erfc(self, values: Array) -> Array:
        return torch.special.erfc(values)


class TorchRandom(Random):
    def seed(self, rng: Any) -> Any:
        if isinstance(rng, torch.Generator):
            return int(torch.randint(2**62, (), generator=rng, device=rng.device))
        return super().seed(rng)

    def generator(self, seed: Any, stream: Any) -> Any:
        device = self.be.device if self.be.can_read else "cpu"
        return torch.Generator(device).manual_seed(stream_seed(seed, stream))

    def draw(self, generator: Any, law: str, shape: tuple[int, ...]) -> tuple[Array, Any]:
        method = torch.randn if law == "normal" else torch.rand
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
    def can_read(self) -> bool:
        return bool(self.device.type != "meta")

    @property
    def on_host(self) -> bool:
        return bool(self.device.type == "cpu")

    def tracks_gradient(self, array: Array) -> bool:
        return bool(array.requires_grad) and torch.is_grad_enabled()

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
