"""Matrices with fixed and free entries."""

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.linalg.basics import matvec
from torchkf.models import checks


class LearnableMatrix(nn.Module):
    """The map x (..., b) -> M x (..., a), for a transition or an observation.

    Args:
        initial: The starting matrix (..., a, b), real or complex.
        free: True where an entry is learned; broadcasts against ``initial``. By default all are.
    """

    affine = True
    initial: Tensor
    free: Tensor

    def __init__(self, initial: Tensor, *, free: Tensor | None = None) -> None:
        super().__init__()
        initial = checks.as_tensor("initial", initial)
        checks.check_shape("initial", initial, "a", "b")
        checks.check_finite("initial", initial)
        self.register_buffer("initial", initial.detach().clone())
        self.register_buffer("free", free_entries(free, initial))
        self.change = nn.Parameter(self.initial.new_zeros(self.initial.shape))  # contiguous, as L-BFGS needs

    @property
    def matrix(self) -> Tensor:
        """The present value (..., a, b)."""
        return self.initial + self.free * self.change

    def forward(self, x: Tensor) -> Tensor:
        matrix = self.matrix
        dtype = torch.promote_types(x.dtype, matrix.dtype)
        checks.check_shape("the learnable matrix", matrix, "a", x.shape[-1], why=f" for {x.shape[-1]} states")
        return matvec(matrix.to(dtype), x.to(dtype))

    def jacobian(self, x: Tensor) -> Tensor:
        return self.matrix


def free_entries(free: Tensor | None, value: Tensor) -> Tensor:
    """A Boolean mask with the shape of ``value``."""
    if free is None:
        return torch.ones_like(value, dtype=torch.bool)
    mask = torch.as_tensor(free, device=value.device)
    if mask.dtype != torch.bool:
        raise InputError(f"free must be Boolean, not {mask.dtype}")
    try:
        return mask.expand(value.shape).clone()
    except RuntimeError as error:
        raise InputError(f"free has shape {list(mask.shape)}; expected {list(value.shape)}") from error
