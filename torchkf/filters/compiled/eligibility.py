"""Whether the kernels, which read and write memory behind torch's back, may be given these tensors."""

import os
from collections.abc import Iterable

import torch
from torch import Tensor
from torch.autograd import forward_ad

FEWEST_STEPS = 32
"""Summed over the batch. Torch takes a few milliseconds over fewer, which is not worth loading a kernel for."""


def suits_linear(form: str, y: Tensor, states: int, *, woodbury: bool) -> bool:
    """Whether the kernels beat torch's blocked factorisations at this size, and its Woodbury update if that applies."""
    steps, observations = y.shape[-2:]
    # The kernels factorise the whole innovation covariance, which pays only while torch's step is mostly overhead.
    if woodbury and y.numel() // steps * observations**2 > 1e6:
        return False
    if form in ("sqrt", "ud"):
        return states + observations <= 96
    return form in ("standard", "joseph") and max(states, observations) <= 512


def suits_nonlinear(y: Tensor, states: int) -> bool:
    """Each function needs a kernel of its own, which must save about the half second that it takes to compile."""
    steps, observations = y.shape[-2:]
    return max(states, observations) <= 10 and (steps >= 256 or y.numel() // observations >= 10_000)


def torch_is_watching() -> bool:
    """Whether something that must see every operation is active: a compiler, a tracer or a function transform."""
    return bool(
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack()
        or forward_ad._current_level >= 0
    )


def are_plain(tensors: Iterable[Tensor | None], dtype: torch.dtype) -> bool:
    """Whether all are ordinary, non-empty CPU tensors of ``dtype``, itself float32 or float64."""
    # On Windows the machine code would need the C runtime's stack probes to be linked in.
    return (
        os.name == "posix"
        and dtype in (torch.float32, torch.float64)
        and all(
            type(tensor) in (Tensor, torch.nn.Parameter)
            and tensor.dtype == dtype
            and tensor.is_cpu
            and tensor.layout == torch.strided
            and torch._C._has_storage(tensor)
            and tensor.numel() > 0
            for tensor in tensors
            if tensor is not None
        )
    )


def need_gradient(tensors: Iterable[Tensor | None]) -> bool:
    return torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in tensors)
