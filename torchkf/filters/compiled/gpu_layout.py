"""Arranges a batch for the CUDA kernels, in torch's own views: each sequence is a group of its own."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchkf.filters.compiled.layout import BatchLayout
from torchkf.kernels.cuda.driver import GpuPlan
from torchkf.kernels.kalman.system import is_vector


class GpuLayout(BatchLayout):
    on_host = False

    def __init__(self, batch: Sequence[int]) -> None:
        super().__init__(batch, batch)

    def plan(self, like: Tensor, steps: int, states: int, observations: int, *, unrolled: bool) -> GpuPlan:
        return GpuPlan(like.dtype, like.device, self.groups, steps, states, observations)

    def allocate(self, like: Tensor, *shape: int) -> Tensor:
        return like.new_empty(shape)

    def arrange(self, name: str, tensor: Tensor) -> Tensor:
        axes = 1 if is_vector(name) else 2
        tensor, tail = tensor.detach().resolve_neg(), tensor.shape[-1 - axes :]
        if not tensor[(0,) * (tensor.ndim - axes)].is_contiguous():
            distinct = tuple(slice(1 if stride == 0 else None) for stride in tensor.stride()[:-axes])
            tensor = tensor[distinct].contiguous().expand(tensor.shape)
        if tensor.numel() > math.prod(tail):
            tensor = tensor.expand(*self.batch, *tail)
        return tensor.reshape(-1, *[1] * (2 - axes), *tail)

    def borrow(self, name: str, tensor: Tensor) -> Tensor:
        return self.arrange(name, tensor)

    def restore_totals(self, array: Tensor) -> Tensor:
        return array.view(self.batch).detach()

    def restore(self, name: str, array: Tensor) -> Tensor:
        return array.view(*self.batch, *array.shape[-2 if is_vector(name) else -3 :]).detach()

    def add(self, totals: dict[str, Tensor], terms: Mapping[str, Tensor]) -> None:
        if terms:
            torch._foreach_add_([totals[name] for name in terms], [*terms.values()])

    def summed(self, gradients: Mapping[str, tuple[Tensor, torch.Size]]) -> dict[str, Tensor]:
        """Those of the inputs that the whole batch shares take two launches, however many they are."""
        shared = {name: pair for name, pair in gradients.items() if pair[0].numel() == self.groups * pair[1].numel()}
        if len(shared) < 3 or self.groups == 1:
            return super().summed(gradients)
        total = torch.cat([gradient.reshape(self.groups, -1) for gradient, _ in shared.values()], 1).sum(0)
        pieces = total.split([shape.numel() for _, shape in shared.values()])
        others = super().summed({name: pair for name, pair in gradients.items() if name not in shared})
        return others | {name: x.view(shape) for (name, (_, shape)), x in zip(shared.items(), pieces, strict=True)}

    def has_nan(self, *arrays: Tensor) -> bool:
        """While a graph is captured nothing can be read, and a NaN is left for the caller to find."""
        if torch.cuda.is_current_stream_capturing():
            return False
        joined = arrays[0] if len(arrays) == 1 else torch.cat([array.flatten() for array in arrays])
        return math.isnan(joined.sum().item())
