"""Where the channels of a recurrent evolution lie in a state vector."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchkf._support.errors import InputError
from torchkf.linalg.tracing import has_values
from torchkf.models.gaussian import Gaussian
from torchkf.models.learnable.history import Marginals


class Channels(nn.Module):
    """Views a state (..., n) as (..., channels, order): each channel's value, then its rate.

    Args:
        order: 1 for values alone, 2 for values and rates.
        indices: The states that are values, then those that are rates, or None for the whole state in that order.
        basis: (values, channels): the pattern of each channel over the values. None makes each value a channel.
    """

    index: Tensor | None
    basis: Tensor | None
    analysis: Tensor | None

    def __init__(self, order: int, indices: Tensor | None, basis: Tensor | None) -> None:
        super().__init__()
        self.order, self.last = order, -1
        if indices is not None and has_values(indices):
            if indices.dtype != torch.long or len(indices) == 0 or indices.min() < 0:
                raise InputError("values and rates must be lists of state indices, not empty and not negative")
            if len(indices.unique()) < len(indices):
                raise InputError("values and rates name a state twice")
            self.last = int(indices.max())
        self.register_buffer("index", indices, persistent=False)
        self.register_buffer("basis", basis, persistent=False)
        self.register_buffer("analysis", None if basis is None else torch.linalg.pinv(basis), persistent=False)

    def read(self, x: Tensor) -> Tensor:
        """(..., n) -> (..., channels, order)."""
        if x.is_complex() or x.shape[-1] <= self.last or (self.index is None and x.shape[-1] % self.order):
            raise InputError(f"a state of {x.shape[-1]} {x.dtype} entries does not hold the evolution's real channels")
        z = (x if self.index is None else x[..., self.index.to(x.device)]).unflatten(-1, (self.order, -1)).mT
        return z if self.analysis is None else self.analysis.to(x) @ z

    def marginals(self, belief: Gaussian) -> Marginals:
        mean = self.read(belief.mean)
        if self.analysis is None:
            variance = self.read(belief.variance)
        else:
            cov, W = belief.cov, self.analysis.to(mean)
            blocks = self._slots(cov.shape[-1], cov).view(self.order, -1)
            variance = torch.stack([((W @ cov[..., each[:, None], each]) * W).sum(-1) for each in blocks], -1)
        return Marginals(mean, variance.clamp_min(torch.finfo(mean.dtype).tiny ** 0.5))

    def vector(self, z: Tensor, n: int) -> Tensor:
        """(..., channels, order) -> (..., n), with zeros for the other states."""
        flat = (z if self.basis is None else self.basis.to(z) @ z).mT.flatten(-2)
        return flat if self.index is None else pad(flat, (0, 1))[..., self._sources(n, z)]

    def matrix(self, blocks: Tensor, n: int, *, covariance: bool) -> Tensor:
        """Each channel's own map or covariance (..., channels, order, order) as a matrix (..., n, n) of the state."""
        blocks = blocks.movedim(-3, -1)
        if self.basis is None or self.analysis is None:
            spread = torch.diag_embed(blocks)
        else:
            right = self.basis.mT if covariance else self.analysis
            spread = (self.basis.to(blocks) * blocks[..., None, :]) @ right.to(blocks)
        flat = spread.transpose(-3, -2).flatten(-4, -3).flatten(-2)
        if self.index is None:
            return flat
        sources = self._sources(n, blocks)
        return pad(flat, (0, 1, 0, 1))[..., sources[:, None], sources]

    def others(self, x: Tensor) -> Tensor:
        """True (n,) for the states that belong to no channel."""
        return torch.ones(x.shape[-1], dtype=torch.bool, device=x.device).index_fill(0, self._slots(x.shape[-1], x), 0)

    def _slots(self, n: int, like: Tensor) -> Tensor:
        return torch.arange(n, device=like.device) if self.index is None else self.index.to(like.device)

    def _sources(self, n: int, like: Tensor) -> Tensor:
        """For each state its place among the slots, or one past their end."""
        slots = self._slots(n, like)
        return slots.new_full((n,), len(slots)).index_copy(0, slots, torch.arange(len(slots), device=like.device))
