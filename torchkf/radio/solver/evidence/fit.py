"""Residuals of a run of baselines, and the gate that keeps interference out of them."""

import torch
from torch import Tensor

from torchkf.radio.kernels.fit import LOG_FLOOR, SMALL_RESIDUAL, UNLOCKED
from torchkf.radio.solver.evidence.snapshot import Snapshot, power

GATE = 14.0  # normal noise exceeds this many times its mean power once in a million


def passes(misfit: Tensor, strength: Tensor, limit: Tensor, excused: Tensor | None) -> Tensor:
    """The gate on w |r|^2, which is wider where the residual has been put down to the model."""
    share = SMALL_RESIDUAL if excused is None else SMALL_RESIDUAL + excused
    return misfit <= torch.maximum(limit, share * strength)


class BaselineFit:
    """A run of baselines against their model. Arrays are (baseline, channel, product).

    Attributes:
        parts: the model by direction, (baseline, direction, channel, product).
        weight: zero where the gate has closed.
        used: (baseline,) 1 if both stations are locked, and otherwise 0.
        strength, cross: w |m|^2 and w r conj(m).
    """

    def __init__(self, parts: Tensor, snapshot: Snapshot, rows: slice, limit: Tensor, used: Tensor) -> None:
        self.parts, self.used, self.given = parts, used, snapshot.weight[rows]
        self.model = parts[:, 0] if parts.shape[1] == 1 else parts.sum(1)
        self.residual = snapshot.data[rows] - self.model
        self.misfit = self.given * power(self.residual)
        strength = self.given * power(self.model)
        excused = torch.rsub(used, UNLOCKED, alpha=UNLOCKED)[:, None, None]
        excused = excused if snapshot.excused is None else excused + snapshot.excused[rows]
        self.valid = self.given.detach().sign()
        self.kept = self.valid * passes(self.misfit.detach(), strength.detach(), limit, excused)
        self.weight = self.given * self.kept
        self.strength = strength * self.kept
        self.cross = torch.view_as_real((self.residual * self.model.conj()).mul_(self.weight))

    def tallies(self) -> list[Tensor]:
        """The first six columns of `Tally`, for each datum. Only the misfit has a gradient."""
        logarithm = (self.misfit.detach() + LOG_FLOOR).log() * self.valid
        strength, cross = self.strength.detach(), self.cross.detach()[..., 0]
        return [self.valid, logarithm, self.kept, self.misfit * self.kept, strength, cross]
