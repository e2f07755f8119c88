"""Fake CUDA tensors that can also be indexed, which a CPU build of torch refuses to do by itself."""

from contextlib import contextmanager

import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only


class _Indexing(TorchFunctionMode):
    """Fake tensors hold no values, so an index only has to give the right shape, and mix no devices."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name == "to" and args[0].device.type == "cpu":
            device, dtype, *_ = torch._C._nn._parse_to(*args[1:], **kwargs)
            return torch.ops.aten._to_copy(args[0], device=device, dtype=dtype)
        if not args or not isinstance(args[0], torch.Tensor) or args[0].device.type != "cuda":
            return func(*args, **kwargs)
        if name == "__invert__":
            return args[0].bitwise_not()
        if name == "contiguous":
            return args[0].clone(memory_format=torch.contiguous_format)
        if name not in ("__getitem__", "__setitem__", "copy_"):
            return func(*args, **kwargs)
        for tensor in tree_leaves(args[1:]):
            if isinstance(tensor, torch.Tensor) and tensor.ndim and tensor.device.type != "cuda":
                raise RuntimeError(f"{name} mixes a CUDA tensor with one on {tensor.device}")
        result = func(*tree_map_only(torch.Tensor, lambda each: torch.empty(each.shape, dtype=each.dtype), args))
        return None if result is None else args[0].new_empty(result.shape)


@contextmanager
def fake_cuda():
    """Inside, ``device="cuda"`` works with no GPU. Reverse-mode autograd does not: it aborts the process."""
    with FakeTensorMode(), _Indexing():
        yield
