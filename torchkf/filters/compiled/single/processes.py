"""Keeps a continuous-time process's matrices for the steps that come again and again."""

from __future__ import annotations

import torch
from torch import Tensor

from torchkf.filters.compiled.eligibility import need_gradient
from torchkf.kernels.tracing import Untraceable
from torchkf.kernels.tracing.reach import Reach
from torchkf.models.processes import Process

_MOST = 64
_kept: dict[int, tuple[Process, Reach, dict[tuple[float, int, torch.dtype], tuple[Tensor, Tensor]]]] = {}


def discretised(process: Process, dt: float, like: Tensor) -> tuple[Tensor, Tensor] | None:
    """F and Q for a state ``like`` this; None if the process is being trained, or is the user's and may have state."""
    _, reach, matrices = _kept.get(id(process), (None, None, {}))
    if reach is None or not reach.is_unchanged():
        if not all(type(module).__module__.startswith(("torchkf.", "torch.")) for module in process.modules()):
            return None
        try:
            reach, matrices = Reach(process), {}
        except Untraceable:
            return None
        if len(_kept) >= _MOST:
            _kept.clear()
        _kept[id(process)] = process, reach, matrices
    if need_gradient(reach.tensors):
        return None
    key = dt, like.shape[-1], like.dtype
    found = matrices.get(key)
    if found is None:
        if len(matrices) >= _MOST:
            matrices.clear()
        found = matrices[key] = process.for_states(like.real.new_full((), dt), like.shape[-1])
    return found
