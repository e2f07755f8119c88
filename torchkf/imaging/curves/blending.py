"""The flux of each source at each step, when the sources' responses overlap.

A step gives information on all the fluxes together. Solving it alone would let every source add noise to its
neighbours, and fails when a small array sees more sources than it has baselines. So each source is measured with the
others held to their mean levels, as tightly as their own variations allow. This is the leave-one-out form of sparse
Bayesian learning (Tipping and Faul, 2003).
"""

from typing import NamedTuple

import torch
from torch import Tensor

_ROUNDS = 6
# A single step this many standard deviations from the level is set free; a whole curve, at this excess of scatter.
_OUTLYING, _SCATTERED = 4.0, 2.5
_CHUNK_VALUES = 1 << 22


class Fluxes(NamedTuple):
    """(step, source) each: the measurements, their variances, and values with most of the noise taken out."""

    measured: Tensor
    variance: Tensor
    model: Tensor

    @property
    def level(self) -> Tensor:
        """(source,), the weighted mean."""
        return (self.measured / self.variance).sum(0) / (1 / self.variance).sum(0)


def separate(matrix: Tensor, vector: Tensor, start: Tensor) -> Fluxes:
    """From each step's information: ``matrix`` (step, source, source), and ``vector`` at the fluxes ``start``."""
    level, freedom = start.mean(0), torch.zeros_like(start)
    vector = vector + (matrix @ (start - level)[..., None])[..., 0]
    for _ in range(_ROUNDS):
        effective, pull = _loosened(matrix, vector, freedom)
        total = effective.sum(0)
        shift = torch.linalg.solve(total + (1e-7 * total.diagonal() + 1e-300).diag(), pull.sum(0))
        pull, precision = pull - effective @ shift, effective.diagonal(dim1=-2, dim2=-1).clamp(min=1e-300)
        deviation, model = pull / precision, level + shift + freedom * pull
        variance = (1 / precision - freedom).maximum(1 / matrix.diagonal(dim1=-2, dim2=-1).clamp(min=1e-300))
        freedom = _freedom(deviation, variance)
    return Fluxes(level + shift + deviation, variance, model)


def _loosened(matrix: Tensor, vector: Tensor, freedom: Tensor) -> tuple[Tensor, Tensor]:
    """The information on the levels, when each flux may leave its level with the variance ``freedom``."""
    both, size = torch.cat([matrix, vector[..., None]], -1), matrix.shape[-1]
    for steps in freedom.any(-1).nonzero()[:, 0].split(max(_CHUNK_VALUES // size**2, 1)):
        system = torch.eye(size, dtype=matrix.dtype) + matrix[steps] * freedom[steps, None]
        both[steps] = torch.linalg.solve(system, both[steps])
    return both[..., :-1], both[..., -1]


def _freedom(deviation: Tensor, variance: Tensor) -> Tensor:
    """The variance of each flux about its level: a share for all its steps, and more for one that stands out."""
    scores = deviation.square() / variance
    capped = scores.clamp(max=_OUTLYING**2)
    scattered = capped.mean(0) > 1 + _SCATTERED * (2 / len(scores)) ** 0.5
    common = ((capped - 1).sum(0) / (1 / variance).sum(0)).clamp(min=0) * scattered
    return common + deviation.square() * (scores > _OUTLYING**2)
