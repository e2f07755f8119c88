"""Residuals of a run of baselines, and the gate that keeps interference out of them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.radio.kernels.fit import LOG_FLOOR, SMALL_RESIDUAL, UNLOCKED
from torchkf.radio.solver.evidence.snapshot import Snapshot, power

GATE = 14.0  # normal noise exceeds this many times its mean power once in a million


def passes(misfit: Tensor, strength: Tensor, limit: Tensor, excused: Tensor | None) -> Tensor:
    """The gate on w |r|^2, which is wider where the residual has been put down to the model."""
    return _within(misfit, strength, limit, SMALL_RESIDUAL if excused is None else SMALL_RESIDUAL + excused)


def _within(misfit: Tensor, strength: Tensor, limit: Tensor, share: Tensor | float) -> Tensor:
    return misfit <= torch.maximum(limit, share * strength)


class Gates(NamedTuple):
    """What the stations' locks and residual levels mean for each baseline. All but ``partner`` are (baseline, 1, 1).

    Attributes:
        limit, share: w |r|^2 passes if it is under the first, or under the second times w |m|^2.
        used: 1 if both stations are locked, and otherwise 0.
        partner: (2, baseline, 1) for each end, 1 if the other is locked.
    """

    limit: Tensor
    share: Tensor
    used: Tensor
    partner: Tensor

    @classmethod
    def of(cls, ends: Tensor, locked: Tensor, levels: Tensor, device: torch.device) -> "Gates":
        """Found where the arguments are, and moved to ``device`` in one piece."""
        partner = locked.float()[ends.flip(0)]
        used = partner[0] * partner[1]
        columns = [(GATE * levels).float()[ends].amax(0), SMALL_RESIDUAL + UNLOCKED * (1 - used), used]
        table = torch.cat([torch.stack(columns), partner]).to(device, non_blocking=True)[..., None]
        return cls(table[0, ..., None], table[1, ..., None], table[2, ..., None], table[3:])

    def during(self, rows: slice) -> "Gates":
        """Those of a run of baselines."""
        return Gates(self.limit[rows], self.share[rows], self.used[rows], self.partner[:, rows])


def summed(parts: Tensor) -> Tensor:
    """The model (baseline, channel, product), from its ``parts`` by direction."""
    return parts[:, 0] if parts.shape[1] == 1 else parts.sum(1)


class BaselineFit:
    """A run of baselines against their model. Arrays are (baseline, channel, product).

    Attributes:
        parts: the model by direction, (baseline, direction, channel, product).
        weight: zero where the gate has closed.
        strength, cross: w |m|^2 and w r conj(m).
    """

    def __init__(self, parts: Tensor, snapshot: Snapshot, rows: slice, gates: Gates) -> None:
        self.parts, self.gates, self.given, self.model = parts, gates, snapshot.weight[rows], summed(parts)
        self.residual = snapshot.data[rows] - self.model
        self.misfit = self.given * power(self.residual)
        strength = self.given * power(self.model)
        share = gates.share if snapshot.excused is None else gates.share + snapshot.excused[rows]
        self.valid = self.given.detach().sign()
        self.kept = self.valid * _within(self.misfit.detach(), strength.detach(), gates.limit, share)
        self.weight = self.given * self.kept
        self.strength = strength * self.kept
        self.cross = torch.view_as_real((self.residual * self.model.conj()).mul_(self.weight))

    def tallies(self) -> list[Tensor]:
        """The first six columns of `Tally`, for each datum. Only the misfit has a gradient."""
        logarithm = (self.misfit.detach() + LOG_FLOOR).log() * self.valid
        strength, cross = self.strength.detach(), self.cross.detach()[..., 0]
        return [self.valid, logarithm, self.kept, self.misfit * self.kept, strength, cross]
