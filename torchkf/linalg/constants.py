"""Python's numbers as tensors. Making one costs a device a launch, so those that come again are kept."""

import functools
import math

import torch
from torch import Tensor

from torchkf.linalg.tracing import has_values

Numbers = float | tuple[float, ...]


def constant(numbers: Numbers, like: Tensor, size: int | None = None) -> Tensor:
    """A number, a vector, or with ``size`` a multiple of the identity, in the type of ``like``. Never write to it."""
    # A captured or traced graph must own what it reads, and to a dictionary -0 is 0.
    negative_zero = isinstance(numbers, float) and numbers == 0 and math.copysign(1, numbers) < 0
    if not has_values(like) or torch._C._len_torch_dispatch_stack() or negative_zero:
        return _made(numbers, size, like)
    stream = torch.cuda.current_stream(like.device).cuda_stream if like.is_cuda else None
    return kept(numbers, size, like.dtype, like.device, stream)


@functools.lru_cache(maxsize=256)
def kept(numbers: Numbers, size: int | None, dtype: torch.dtype, device: torch.device, stream: int | None) -> Tensor:
    """Each ``stream`` has its own, since another might read it before it is written."""
    with torch.inference_mode(False):
        return _made(numbers, size, torch.empty(0, dtype=dtype, device=device))


def _made(numbers: Numbers, size: int | None, like: Tensor) -> Tensor:
    """With no copy from the host, for which a device would wait."""
    if isinstance(numbers, tuple):
        return torch.stack([like.new_full((), number) for number in numbers])
    return like.new_full((), numbers) if size is None else torch.diag_embed(like.new_full((size,), numbers))
