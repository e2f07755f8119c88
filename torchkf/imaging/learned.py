"""What ``torchkf fit`` needs to train an evolution for ``torchkf image --checkpoint``. Importing it loads Lightning."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchkf.filters import Filter, KalmanFilter
from torchkf.learn.datasets.data import SequenceData, Split, check_simulation_size, split_sizes
from torchkf.learn.datasets.sequences import Sequences
from torchkf.linalg import Covariance, Diagonal
from torchkf.models import Gaussian, Noise, StateSpaceModel, checks
from torchkf.models.learnable import RecurrentEvolution

__all__ = ["LightCurveData", "light_curve_filter"]

_CURVES = 8
# The share of the curves that do not vary, and the range of the others' correlation times in steps.
_STEADY_SHARE, _TIMESCALES = 0.4, (3.0, 30.0)
# The imager's random walks, as a variance over that of the noise: from a background pixel to a bright source.
_ASSUMED_RATES = (3e-3, 30.0)


class _AssumedWalk(Noise):
    def forward(self, *, memory: Mapping[str, Tensor]) -> Covariance:
        return Diagonal(memory["assumed_rate"])


def light_curve_filter(*, hidden: int = 16) -> Filter:
    """The filter to train on `LightCurveData`. Untrained, it is the imager's random walk of each power.

    Args:
        hidden: Size of each pixel's recurrent state.
    """
    walk = StateSpaceModel(1.0, 1.0, _AssumedWalk(), 1.0)
    evolution = RecurrentEvolution(hidden=hidden, quantity="image")
    return KalmanFilter(evolution.attach(walk, pool_batch=True), "standard", validate=False)


class LightCurveData(SequenceData):
    """Simulated powers of pixels and sources in noise of unit variance: some steady, the others twinkling smoothly.

    Args:
        sequences: How many sets of eight light curves to make for training, validation and test.
        steps: The length of each.
        batch_size: Sets in a training batch.
        seed: Fixes the data.
    """

    def __init__(
        self,
        *,
        sequences: Sequence[int] = (1024, 64, 128),
        steps: int = 40,
        batch_size: int = 32,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size=batch_size, seed=seed)
        self.sizes, self.steps = split_sizes("sequences", sequences), checks.check_count("steps", steps, 2)

    def make(self, split: Split, generator: torch.Generator) -> Sequences:
        shape = (self.sizes[split], _CURVES, 1)
        check_simulation_size(2 * math.prod(shape) * self.steps, split)

        def spread(low: float, high: float) -> Tensor:
            return low * (high / low) ** torch.rand(shape, dtype=torch.float64, generator=generator)

        def normal() -> Tensor:
            return torch.randn(shape, dtype=torch.float64, generator=generator)

        assumed, kept = spread(*_ASSUMED_RATES), (-1 / spread(*_TIMESCALES)).exp()
        pace = assumed.sqrt() * spread(0.1, 2.0) * (torch.rand(shape, generator=generator) >= _STEADY_SHARE)
        slope, powers = pace * normal(), [10 * normal()]
        for _ in range(self.steps - 1):
            slope = kept * slope + (1 - kept**2).sqrt() * pace * normal()
            powers.append(powers[-1] + slope)
        prior = Gaussian.from_variance(torch.zeros_like(assumed), 100.0).with_memory({"assumed_rate": assumed})
        return Sequences(torch.stack([power + normal() for power in powers], -2), prior, torch.stack(powers, -2))
