"""The second pass's model of change: a random walk about a drift that is itself a random walk."""

import torch
from torch import Tensor

from torchkf.models.processes import Process
from torchkf.radio.jones.term import Quantity

FIRST_RATE_VARIANCE = 9.0  # (natural units a step)^2


def drifts(quantity: Quantity) -> bool:
    """Whether it gets a rate. Amplitudes have no steady trend, and per-patch values are too many to double."""
    return not quantity.logarithmic and quantity.per != "patch"


class LocalTrend(Process):
    """k values, then the rates of those at the indices ``drifting`` (r,).

    In unit time the values gain the variance ``level`` (..., k) and the rates the variance ``rate`` (..., r). This
    spans the random walk, the smoothing spline and the straight line.
    """

    def __init__(self, level: Tensor, rate: Tensor, drifting: Tensor) -> None:
        super().__init__()
        self.level, self.rate, self.drifting = level, rate, drifting

    def forward(self, dt: Tensor) -> tuple[Tensor, Tensor]:
        k, r, dt = self.level.shape[-1], len(self.drifting), dt[..., None]
        values, rates = self.drifting, torch.arange(k, k + r, device=dt.device)
        transition = torch.diag_embed(dt.new_ones(*dt.shape[:-1], k + r))
        transition[..., values, rates] = dt
        noise = torch.diag_embed(torch.cat([self.level * dt, self.rate * dt], -1))
        noise[..., values, values] += self.rate * dt**3 / 3
        noise[..., values, rates] = noise[..., rates, values] = self.rate * dt**2 / 2
        return transition, noise
