"""What the residuals say of the errors beyond thermal noise."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.imaging.synthesis.points import fringes, offsets, row_chunks
from torchkf.imaging.synthesis.store import Store

_CLEARLY = 4.0


class GainErrors(NamedTuple):
    """Variances of an antenna's log amplitude and phase: of their changes from step to step, and of their means.

    ``leverage`` is the variance of a lone source's relative flux for a unit variance of the amplitudes.
    """

    amplitude: float = 0.0
    phase: float = 0.0
    mean_amplitude: float = 0.0
    mean_phase: float = 0.0
    leverage: float = 0.0

    @property
    def loss(self) -> float:
        """The share of every flux that the phase errors take away."""
        return self.phase + self.mean_phase

    @property
    def changing(self) -> float:
        """The relative error of a lone source's flux from step to step."""
        return math.sqrt(self.leverage * self.amplitude + self.phase**2 / 4)

    @property
    def shared(self) -> float:
        """That of its mean flux."""
        return math.sqrt(self.leverage * self.mean_amplitude + self.loss**2)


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


def step_variance(thermal: Tensor, factors: Tensor, from_gains: Tensor) -> Tensor:
    """Variances (step, source). The ``factors`` (step,) already hold the gains' mean effect over the image."""
    return (thermal * factors[:, None] ** 2).maximum(thermal + from_gains)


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
        for ends, value in ((observation.antenna1, product), (observation.antenna2, product.conj())):
            sums[step].index_add_(0, ends[rows], value.to(sums.dtype))
            weights[step].index_add_(0, ends[rows], power.double())
    sums, weights = sums / factors[:, None] ** 2, weights / factors[:, None] ** 2
    seen = weights > 0
    if not seen.any():
        return GainErrors()
    totals, count, antennas = weights.sum(0), int(seen.sum()), int(seen.any(0).sum())
    means = (sums.sum(0) / totals).where(totals > 0, 0)
    changes = (sums / weights - means).where(seen, 0)

    def excess(values: Tensor, weight: Tensor, freedom: int) -> float:
        surplus = float((values.square() * weight).sum()) - freedom
        return surplus / float(weight.sum()) if freedom and surplus > _CLEARLY * math.sqrt(2 * freedom) else 0.0

    return GainErrors(
        excess(changes.real, weights, count - antennas),
        excess(changes.imag, weights, count - antennas),
        excess(means.real, totals, antennas),
        excess(means.imag, totals, antennas),
        4 * float((totals / totals.sum()).square().sum()),
    )


def gain_variances(store: Store, steps: Sequence[int], cosines: Tensor, gains: GainErrors) -> tuple[Tensor, Tensor]:
    """What the gain errors add to the variance of a flux measured at ``cosines`` (source, 2).

    They scatter the light of the whole model, most of all near its bright sources. Returns the part (step, source)
    that is new at each step, and the part (source,) that the steps share.
    """
    observation, count = store.observation, len(cosines)
    changing = torch.zeros(len(steps), count, dtype=torch.float64)
    total, weight = changing.new_zeros(len(observation.stations), count, 2), 1e-300
    for row, item in enumerate(store[step] for step in steps) if any(gains[:4]) and count else ():
        paths, model = offsets(cosines).to(item.uvw) @ item.uvw.T, (item.observed - item.residual) * item.weight
        sums = torch.zeros_like(total)
        for rows in row_chunks(item, count):
            cos, sin = fringes(paths[:, rows], store.frequencies).unbind(1)
            shares = torch.view_as_real((torch.complex(cos, -sin) * model[rows]).sum(-1).T).double().cpu()
            baselines = item.baselines[rows].cpu()
            sums.index_add_(0, observation.antenna1[baselines], shares)
            sums.index_add_(0, observation.antenna2[baselines], shares * shares.new_tensor([1.0, -1.0]))
        here = max(float(item.weight.sum()), 1e-300)
        changing[row] = (sums / here).square().sum(0) @ sums.new_tensor([gains.amplitude, gains.phase])
        total, weight = total + sums, weight + here
    return changing, (total / weight).square().sum(0) @ total.new_tensor([gains.mean_amplitude, gains.mean_phase])
