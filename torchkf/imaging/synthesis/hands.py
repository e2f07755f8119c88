"""The parallel hands of a step: their mean is the total intensity, and their difference shows the receivers' noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.visibilities.data import Observation, Visibilities

# The mean and the standard deviation of the logarithm of an exponential variable.
LOG_MEAN, LOG_SIGMA = -0.5772157, math.pi / math.sqrt(6)
# A visibility that lacks a hand is left out, as long as this share of the step's has both.
_PAIRED = 0.25
# Hands that agree better than this share of their amplitude, in the image, are of a simulation without noise.
_NOISELESS = 1e-4


class ReceiverNoise(NamedTuple):
    """The inverse variance that the receivers alone give a step's image, and the baselines that tell it; or zeros."""

    precision: float
    baselines: int


class Hands(NamedTuple):
    """``data`` and ``weight`` (baseline, channel, hand)."""

    data: Tensor
    weight: Tensor

    @staticmethod
    def of(step: Visibilities, observation: Observation) -> "Hands":
        """Without zeros and autocorrelations."""
        hands = [place for place, (row, column) in enumerate(observation.hands) if row == column]
        data = step.data[..., hands].to(torch.complex64)
        return Hands(data, step.weight[..., hands].float() * (data != 0) * (step.uvw != 0).any(-1)[:, None, None])

    @property
    def paired(self) -> bool:
        """Whether enough of the visibilities have both hands that the others can be left out."""
        present = self.weight > 0
        return bool(present.all(-1).sum() >= _PAIRED * present.any(-1).sum())

    def intensity(self) -> tuple[Tensor, Tensor]:
        """The mean of the hands and its weight. One hand alone takes polarisation for flux, so it is a last resort."""
        data, weight = self
        if self.paired:
            given = data.shape[-1] ** 2 / (1 / weight).sum(-1)
            return data.mean(-1).where(given > 0, 0), given
        given = weight.sum(-1)
        return (data * (weight / given[..., None])).where(weight > 0, 0).sum(-1), given

    def noise(self) -> ReceiverNoise:
        """Unpolarised emission cancels in the difference. Channels are summed first, since they may be correlated."""
        if self.data.shape[-1] != 2:
            return ReceiverNoise(0.0, 0)
        given = self.weight.amin(-1)
        means = (self.data * (given / given.sum(-1, keepdim=True))[..., None]).where(given[..., None] > 0, 0).sum(1)
        halves = means.diff()[:, 0].abs().double() / 2
        if not (count := int((halves > 0).sum())):
            return ReceiverNoise(0.0, 0)
        # A geometric mean, which outliers hardly move, with the bias of its inverse taken out.
        power = math.exp(2 * float(halves[halves > 0].log().mean()) - LOG_MEAN + LOG_SIGMA**2 / (2 * count))
        least = (_NOISELESS * float(means[halves > 0].abs().median())) ** 2
        return ReceiverNoise(1 / max(power / (2 * count), least), count)
