"""Noise modules: covariances with structure."""

from typing import ClassVar

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.linalg.covariance import Covariance, Diagonal, Factor
from torchkf.models import checks
from torchkf.models.per_step import PerStep, store


class Noise(nn.Module):
    """Base class of noise modules.

    ``forward`` returns a `torchkf.linalg.Covariance` or a matrix (..., n, n). It may take the state's
    mean as its first argument, and by name any of ``dt``, ``time``, ``control``, ``step``, ``memory``
    and, as observation noise, ``innovation``. One that takes nothing is evaluated once for a whole sequence.
    """


class StoredNoise(Noise):
    """A noise that is one stored tensor, which may be a parameter or vary in time."""

    kind: ClassVar[type[Covariance]]
    values: Tensor | PerStep

    def forward(self, *, step: int | None = None) -> Covariance:
        if not isinstance(self.values, PerStep):
            return self.kind(self.values)
        if step is None:
            raise InputError(f"this {type(self).__name__} varies in time: pass step=")
        return self.kind(self.values.values.select(-1 - self.kind.event_ndim, step))


class DiagonalNoise(StoredNoise):
    """Independent entries with ``variance`` (..., m), or one number for all. Nothing m x m is ever formed."""

    kind = Diagonal

    def __init__(self, variance: Tensor | PerStep | float) -> None:
        super().__init__()
        if isinstance(variance, int | float):
            variance = torch.tensor(variance, dtype=torch.float64)
        store(self, "values", variance if isinstance(variance, PerStep) else checks.as_tensor("variance", variance))
        checks.check_variance("DiagonalNoise's variance", known_values(self.values))


class FactorNoise(StoredNoise):
    """The covariance ``scale @ scale^H`` for ``scale`` (..., n, k): valid for any values, and of any rank."""

    kind = Factor

    def __init__(self, scale: Tensor | PerStep) -> None:
        super().__init__()
        store(self, "values", scale if isinstance(scale, PerStep) else checks.as_tensor("scale", scale))
        checks.check_shape("FactorNoise's scale", stored_tensor(self.values), "n", "k")
        checks.check_finite("FactorNoise's scale", known_values(self.values))


def stored_tensor(part: Tensor | PerStep) -> Tensor:
    return part.values if isinstance(part, PerStep) else part


def known_values(part: Tensor | PerStep) -> Tensor:
    """The stored tensor, with zero for each NaN that a pass may find it has no use for."""
    tensor = stored_tensor(part)
    return tensor.masked_fill(tensor.isnan(), 0) if isinstance(part, PerStep) and part.has_gaps else tensor
