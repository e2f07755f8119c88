"""A motion of the image that can be learned from data."""

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.linalg.basics import identity


class ConvolutionTransition(nn.Module):
    """The same linear mixing of neighbours at every pixel of a ``side`` x ``side`` image: drift, diffusion and decay.

    ``kernel`` (2 reach + 1, 2 reach + 1) is the image that a pixel of unit power becomes in one step. It starts as no
    motion. What drifts over an edge is lost, or with ``wrap`` comes back at the other.
    """

    def __init__(self, side: int, *, reach: int = 1, wrap: bool = False, dtype: torch.dtype | None = None) -> None:
        super().__init__()
        if not 0 <= reach < side:
            raise InputError(f"reach must be from 0 to side - 1, not {reach} for a side of {side}")
        self.side, self.reach, self.wrap = side, reach, wrap
        self.kernel = nn.Parameter(nn.functional.pad(torch.ones(1, 1, dtype=dtype), (reach,) * 4))

    def forward(self, state: Tensor) -> Tensor:
        """The next image (..., side * side)."""
        images = state.reshape(-1, 1, self.side, self.side)
        images = nn.functional.pad(images, (self.reach,) * 4, mode="circular" if self.wrap else "constant")
        return nn.functional.conv2d(images, self.kernel.flip(0, 1)[None, None]).reshape(state.shape)

    def jacobian(self, state: Tensor) -> Tensor:
        """The transition matrix (pixel, pixel), which one batch of images shares."""
        return self(identity(self.side**2, state)).mT
