"""What the residuals say of the errors beyond thermal noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.imaging.synthesis.store import Store

_CLEARLY = 4.0


class GainErrors(NamedTuple):
    """Relative errors of flux that the antennas' remaining gain errors imply: over the run, and from step to step."""

    shared: float
    changing: float


def noise_factors(measured: Tensor, cells: float) -> Tensor:
    """Factors (step,) on the thermal noise, from the scatter of each step's image of so many independent beams.

    They hold what the weights cannot know: channels that are correlated, and sidelobes of what the model lacks.
    """
    known = measured[measured.isfinite()]
    if not len(known):
        return torch.ones_like(measured)
    doubt = 1.2 / math.sqrt(min(max(cells, 4), 30_000))
    usual = float(known.median())
    usual = usual if usual > 1 + 2 * doubt / math.sqrt(len(known)) else 1.0
    return measured.where(measured > usual * (1 + 3 * doubt), usual)


def gain_errors(store: Store, factors: Tensor) -> GainErrors:
    """Fit each antenna's gain at each step to the residuals, and see how far the gains scatter beyond their noise.

    The part of the errors that is common to all antennas cannot be seen, since it looks like a change of the sky. It is
    taken to be what independent antennas would give.
    """
    observation = store.observation
    sums = torch.zeros(len(store), len(observation.stations), dtype=torch.complex128)
    weights = torch.zeros_like(sums.real)
    for step, item in enumerate(store):
        model, rows = item.observed - item.residual, item.baselines.cpu()
        weighted = item.weight * model.conj()
        product, power = (weighted * item.residual).sum(-1).cpu(), (weighted * model).real.sum(-1).cpu()
        for antennas, value in ((observation.antenna1, product), (observation.antenna2, product.conj())):
            sums[step].index_add_(0, antennas[rows], value.to(sums.dtype))
            weights[step].index_add_(0, antennas[rows], power.double())
    sums, weights = sums / factors[:, None] ** 2, weights / factors[:, None] ** 2
    seen = weights > 0
    if not seen.any():
        return GainErrors(0.0, 0.0)
    gains = (sums / weights).where(seen, 0)
    changes = gains - (sums.sum(0) / weights.sum(0)).where(seen.any(0), 0)

    def excess(values: Tensor, freedom: int) -> float:
        surplus = float((values.square() * weights).sum()) - freedom
        return surplus / float(weights.sum()) if surplus > _CLEARLY * math.sqrt(2 * freedom) and freedom else 0.0

    count, antennas = int(seen.sum()), int(seen.any(0).sum())
    shares = weights.sum(0) / weights.sum()
    # A flux has twice the mean error of the amplitudes, and phase errors lower it by their variance.
    leverage = 4 * float(shares.square().sum())
    return GainErrors(
        math.sqrt(leverage * excess(gains.real, count) + excess(gains.imag, count) ** 2),
        math.sqrt(leverage * excess(changes.real, count - antennas) + excess(changes.imag, count - antennas) ** 2 / 4),
    )
