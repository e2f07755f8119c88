"""How far a real array departs from its model, measured on the data.

Gain errors and coupling between antennas are no image of any sky. Held to thermal noise, a filter explains them with
huge values in the modes that the array hardly sees. So their level is added to the noise; and because they are the same
at every step, their pattern is taken out of all steps but the first, lest they count anew and outweigh the prior.
"""

import torch
from torch import Tensor

from torchkf.models import Gaussian, Information

# Long beside the filter's own memory of a source, so that the pattern does not absorb what the source does.
_PATTERN_MEMORY_STEPS = 100


def most_likely_noise(prior: Gaussian, information: Information) -> tuple[float, Tensor]:
    """The factor on the noise's variance that maximises the marginal likelihood, and the posterior mean under it."""
    scale = prior.scale
    # In this basis the prior is white and the information diagonal, so every trial costs O(n).
    strengths, modes = torch.linalg.eigh(scale.T @ information.matrix @ scale)
    projections = information.vector @ scale @ modes
    trials = torch.logspace(-2, 10, 241, dtype=scale.dtype, device=scale.device)
    total = trials[:, None] + strengths.clamp(min=0)
    unexplained = (information.misfit - (projections.square() / total).sum(-1)).clamp(min=0)
    cost = information.count * trials.log() + (total / trials[:, None]).log().sum(-1) + unexplained / trials
    best = cost.argmin()
    return float(trials[best]), prior.mean + scale @ (modes @ (projections / total[best]))


class Systematics:
    """A ``pattern`` (antenna, antenna) of errors whose ``variance`` is given relative to one step's thermal noise."""

    def __init__(self, variance: float, pattern: Tensor) -> None:
        self.variance, self.pattern = variance, pattern.where(pattern.isfinite(), 0).fill_diagonal_(0)

    def corrected(self, covariance: Tensor) -> Tensor:
        """The matrix without the share of the pattern that is not thermal noise."""
        return covariance - self.pattern * self.variance / (1 + self.variance)

    def follow(self, residual: Tensor) -> None:
        """Let the pattern drift towards the residual of an update, as it does when the sky turns."""
        change = (residual - self.pattern).where(residual.isfinite(), 0).fill_diagonal_(0)
        self.pattern = self.pattern + change / _PATTERN_MEMORY_STEPS
