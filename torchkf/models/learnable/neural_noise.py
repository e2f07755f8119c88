"""Noise whose level a small network sets at each step."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.linalg import Covariance, Dense, Diagonal, Factor
from torchkf.linalg.basics import abs2, safe_reciprocal
from torchkf.models import checks
from torchkf.models.calls import needs
from torchkf.models.learnable.network import CorrectionNetwork, bounded, checked_columns, with_controls
from torchkf.models.noise import Noise
from torchkf.models.per_step import store
from torchkf.models.update import Update

_SURPRISE = "innovation_surprise"


class _ScaledNoise(Noise):
    base: Tensor | Noise

    def __init__(
        self, base: Tensor | Noise | float, network: CorrectionNetwork, *, controls: Sequence[int] | None = None
    ) -> None:
        super().__init__()
        store(self, "base", torch.tensor(base, dtype=torch.float64) if isinstance(base, int | float) else base)
        if isinstance(self.base, Tensor):
            checks.check_covariance("base", self.base)
        elif not isinstance(base, Noise) or needs(base).state or needs(base).required:
            raise InputError("base must be a number, a covariance, or a noise module that is constant")
        self.network, self.columns = network, checked_columns(controls)

    def _factors(self, x: Tensor, control: Tensor | None) -> Tensor:
        return bounded(self.network(with_controls(self.network, x, control, self.columns))).exp()

    def _constant(self, like: Tensor) -> Covariance:
        base = self.base if isinstance(self.base, Tensor) else self.base()
        noise = base if isinstance(base, Covariance) else (Dense if base.ndim else Diagonal)(base)
        return noise if noise.values.ndim else Diagonal(noise.values.to(like.real.dtype)[None])


class StateDependentNoise(_ScaledNoise):
    """``base`` with its standard deviations times ``exp(network(mean of the state))``.

    The network has one output for each entry of the noise, or one for all. Inputs beyond the state's are the
    step's controls, or those of their columns that ``controls`` lists, as for `Residual`.
    """

    def forward(self, state: Tensor, *, control: Tensor | None = None) -> Covariance:
        return rescaled(self._constant(state), self._factors(state, control))


class InnovationDependentNoise(_ScaledNoise):
    """``base`` with its standard deviations times ``exp(network(surprise))``, for a surprise (..., m).

    As observation noise it sees the present innovation, ``surprise = log(1 + |innovation|^2 / base variance)``,
    and so can learn to discount outliers. As process noise it sees the last one, over its expected variance,
    and so can learn to follow manoeuvres. The network has one output for each entry of the noise, or one for all.
    After the surprise it takes the step's controls, or those of their columns that ``controls`` lists.
    """

    def forward(
        self,
        state: Tensor,
        *,
        memory: Mapping[str, Tensor],
        innovation: Tensor | None = None,
        control: Tensor | None = None,
    ) -> Covariance:
        base = self._constant(state)
        if innovation is not None:
            surprise = _surprise(innovation, base.variance)
        else:
            surprise = memory.get(_SURPRISE, state.real.new_zeros(len(self.network.centre) - len(self.columns or ())))
        return rescaled(base, self._factors(surprise, control))

    def remember(self, memory: Mapping[str, Tensor], update: Update) -> dict[str, Tensor]:
        if update.innovation is None or update.expected is None:
            raise InputError("InnovationDependentNoise needs innovations, which a structured observation does not give")
        return {_SURPRISE: _surprise(update.innovation, update.expected.variance)}


def rescaled(noise: Covariance, factors: Tensor) -> Covariance:
    """The covariance of ``factors * x`` for real factors (..., n), in the same form."""
    if isinstance(noise, Diagonal):
        return Diagonal(noise.values * factors.square())
    if isinstance(noise, Dense):
        return Dense(noise.values * factors[..., :, None] * factors[..., None, :])
    return Factor(noise.scale * factors[..., None])


def _surprise(innovation: Tensor, variance: Tensor) -> Tensor:
    return (abs2(innovation) * safe_reciprocal(variance, variance > 0)).log1p()
