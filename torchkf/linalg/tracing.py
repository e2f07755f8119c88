"""What may be asked of a tensor without breaking a transform, a trace or a device queue."""

from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import is_functorch_wrapped_tensor
from torch.autograd import forward_ad


def has_values(tensor: Tensor) -> bool:
    """Whether the values can be read: not under ``torch.func``, a compiler or a graph's capture, nor if it is fake."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    if type(tensor) not in (Tensor, torch.nn.Parameter):
        return False
    return tensor.is_cpu or not (tensor.is_meta or is_captured(tensor))


def is_captured(tensor: Tensor) -> bool:
    """Whether work on it is being recorded in a CUDA graph, and not yet done."""
    return tensor.is_cuda and torch.cuda.is_current_stream_capturing()


def on_host(tensor: Tensor) -> bool:
    """Whether the values can be read for free. A step may then take a short cut to the same result."""
    return tensor.is_cpu and has_values(tensor)


def readable(tensor: Tensor) -> Any:
    """To look at: a NumPy view where there is one, as on small arrays it costs a fraction of torch's time."""
    return tensor.numpy(force=True) if tensor.is_cpu else tensor.detach()


def is_differentiated(tensor: Tensor) -> bool:
    """Whether any derivative, forward or backward, may be passing through this tensor."""
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    if torch.compiler.is_compiling():
        return False
    return is_functorch_wrapped_tensor(tensor) or forward_ad._current_level >= 0
