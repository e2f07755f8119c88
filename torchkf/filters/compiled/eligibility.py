"""Whether the kernels, which read and write memory behind torch's back, may be given these tensors."""

import functools
import os
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor
from torch.autograd import forward_ad

FEWEST_STEPS = 32
"""Summed over the batch. Torch takes a few milliseconds over fewer, which is not worth loading a kernel for."""
LARGEST_WITH_FORMULAS = 10
LARGEST_ON_A_DEVICE = 8
"""States, or observations. A thread holds its sequence's matrices in registers, as far as they go."""

_ORDINARY = Tensor, torch.nn.Parameter


class Declined(Exception):
    """No kernel takes this call, so the plain path does. The message says why; `Filter.explain` shows it."""


def is_on_gpu(tensor: Tensor) -> bool:
    return tensor.is_cuda


def check_length(steps: int, sequences: int) -> None:
    if steps < 2 or steps * sequences < FEWEST_STEPS:
        raise Declined(f"a kernel needs 2 steps, and {FEWEST_STEPS} over the whole batch")


def check_size(y: Tensor, states: int, largest: int, kind: str) -> None:
    if is_on_gpu(y):
        largest, kind = min(largest, LARGEST_ON_A_DEVICE), "on a GPU"
    if max(states, y.shape[-1]) > largest:
        raise Declined(f"kernels {kind} take at most {largest} states and {largest} observations")


def check_linear(form: str, y: Tensor, states: int, *, woodbury: bool) -> None:
    """That the kernels beat torch's blocked factorisations at this size, and its Woodbury update if that applies."""
    steps, observations = y.shape[-2:]
    if form not in ("standard", "joseph", "sqrt", "ud"):
        raise Declined(f"the {form} form has no kernel; standard, joseph, sqrt and ud have")
    # The kernels factorise the whole innovation covariance, which pays only while torch's step is mostly overhead.
    if woodbury and y.numel() // steps * observations**2 > 1e6:
        raise Declined("the Woodbury update is quicker than a kernel for so many observations")
    if form in ("sqrt", "ud") and states + observations > 96:
        raise Declined(f"kernels in the {form} form take at most 96 states and observations together")
    check_size(y, states, 512, "for linear models")


def torch_is_watching() -> bool:
    """Whether something that must see every operation is active: a compiler, a tracer or a function transform."""
    return bool(
        torch.compiler.is_compiling()
        or torch._C._is_tracing()
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack()
        or forward_ad._current_level >= 0
    )


@functools.cache
def why_no_machine_code() -> str | None:
    """What keeps this process from running code that it has compiled, if anything does."""
    if os.name != "posix":  # the machine code would need the C runtime's stack probes to be linked in
        return "kernels do not run on Windows"
    try:
        import llvmlite.binding

        llvmlite.binding.check_jit_execution()
    except (ImportError, OSError) as error:
        return f"this machine does not let a process run code that it has compiled ({error})"
    return None


def are_plain(tensors: Iterable[Tensor | None], dtype: torch.dtype, device: torch.device | None = None) -> bool:
    """Whether all are ordinary, non-empty tensors of ``dtype``, float32 or float64, on ``device`` or else the CPU."""
    for x in tensors:
        if x is not None and not (
            type(x) in _ORDINARY
            and x.dtype is dtype
            and x.layout is torch.strided
            and torch._C._has_storage(x)
            and x.numel()
            and (x.is_cpu if device is None else x.device == device)
        ):
            return False
    return dtype in (torch.float32, torch.float64) and (device is not None or why_no_machine_code() is None)


def check_plain(tensors: Mapping[str, Tensor], like: Tensor) -> None:
    """That a kernel can reach all of them, in the precision and on the device of ``like``."""
    if not are_plain(tensors.values(), like.dtype, like.device):
        name = next(name for name, tensor in tensors.items() if not are_plain([tensor], like.dtype, like.device))
        name = name.removesuffix("_inputs").replace("_", " ")
        raise Declined(f"{name} is not an ordinary, real tensor in the precision and on the device of the data")


def need_gradient(tensors: Iterable[Tensor | None]) -> bool:
    return torch.is_grad_enabled() and torch._C._any_requires_grad(*tensors)
