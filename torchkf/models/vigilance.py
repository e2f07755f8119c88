"""Noticing a model function that leaves autograd, or that multiplies along the batch."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import is_functorch_wrapped_tensor
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

_EXITS = {
    Tensor.item: ".item()",
    Tensor.__float__: "float() or the math module",
    Tensor.__complex__: "complex()",
    Tensor.tolist: ".tolist()",
    Tensor.numpy: "NumPy",
    Tensor.__array__: "NumPy",
    Tensor.detach: ".detach()",
    torch.detach: ".detach()",
    Tensor.data.__get__: ".data",  # type: ignore[attr-defined]
    torch.tensor: "torch.tensor()",
    torch.as_tensor: "torch.as_tensor()",
    torch.asarray: "torch.asarray()",
    Tensor.new_tensor: ".new_tensor()",
}
_PRODUCTS = (torch.matmul, torch.mm, Tensor.matmul, Tensor.mm, Tensor.__matmul__)


class CallWatch(TorchFunctionMode):
    """Follows one call on ``state`` without changing it, and reads no values."""

    def __init__(self, state: Tensor) -> None:
        super().__init__()
        self.state, self.recording = state, (torch.is_grad_enabled(), torch.is_inference_mode_enabled())
        self.exit: str | None = None  # by which something that may depend on the state left autograd
        self.across = False  # whether a matrix multiplied the batch of states from the left

    def __torch_function__(self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> Any:
        way = _EXITS.get(func)
        if way is None and (torch.is_grad_enabled(), torch.is_inference_mode_enabled()) != self.recording:
            way = "no_grad or inference_mode"
        if way is not None and any(self._follows(leaf) for leaf in tree_leaves((args, kwargs))):
            self.exit = way
        if way == "NumPy" and is_functorch_wrapped_tensor(args[0]):  # which fails, detached or not
            self.exit = way
        if func in _PRODUCTS and args[-1] is self.state and self.state.ndim > 1:
            self.across = self.across or args[0].shape[-1] > 1
        return func(*args, **(kwargs or {}))

    def _follows(self, leaf: object) -> bool:
        """Whether a derivative is being carried through this tensor, in the mode that ``state`` is in."""
        if not isinstance(leaf, Tensor) or not is_functorch_wrapped_tensor(leaf):
            return False
        return leaf.requires_grad if self.state.requires_grad else forward_ad.unpack_dual(leaf).tangent is not None


def misses_slope(function: Callable[[Tensor], Tensor], state: Tensor, value: Tensor, jacobian: Tensor) -> bool:
    """Whether the function changes around ``state`` in a way that the Jacobian does not show.

    A missing slope is the same on both sides and for steps of any length, which a jump or a curve is not.
    """
    eps = torch.finfo(state.dtype).eps

    def excess(axis: Tensor, column: Tensor, step: Tensor) -> Tensor:
        return (function(state + step * axis) - value) / step - column

    with torch.no_grad():
        for axis, column in zip(torch.eye(state.shape[-1]).to(state), jacobian.unbind(-1), strict=True):
            size = (state * axis).abs().sum(-1, keepdim=True)
            step = eps**0.3 * torch.where(size > eps**0.25, size, 1)
            ahead = excess(axis, column, step)
            wrong = ahead.abs() > 1e-4 * column.abs() + 16 * eps * value.abs() / step
            for factor in (-1.0, 0.25):
                if wrong.any():
                    wrong = wrong & ((excess(axis, column, factor * step) - ahead).abs() < 0.5 * ahead.abs())
            if wrong.any():
                return torch.equal(function(state), function(state))  # one that draws random numbers has no slope
    return False
