"""Process noise that finds its own level."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchkf.linalg.basics import diagonal
from torchkf.linalg.cholesky import solve_semidefinite
from torchkf.linalg.covariance import Covariance, Dense, Diagonal, Factor
from torchkf.models import checks
from torchkf.models.calls import named_inputs, needs
from torchkf.models.noise import Noise
from torchkf.models.per_step import store
from torchkf.models.update import Update

_LEVEL = "process_noise_level"


class AdaptiveNoise(Noise):
    """The process noise ``base`` times a level that follows the data, for each sequence of a batch.

    In a consistent filter the updates' steps dx have the covariance by which they shrink P. Their
    ratio, measured in the prior's metric, moves the logarithm of the level; it settles where the
    filter is consistent. The level is ``belief.memory["process_noise_level"]``.

    Args:
        base: a covariance (..., n, n), a number, or a noise module. It gives the shape and the first level.
        window: about how many steps the level takes to change by a factor e. Longer is steadier.
        limits: the lowest and highest level.

    Example:
        >>> import torchkf
        >>> kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(1, 1, torchkf.AdaptiveNoise(0.01), 1))
        >>> bool(kf([0, 5, 10, 15], torchkf.Gaussian(0, 1)).final.memory["process_noise_level"] > 10)
        True
    """

    base: Tensor | Noise

    def __init__(
        self, base: Tensor | Noise | float, *, window: float = 20.0, limits: tuple[float, float] = (1e-6, 1e6)
    ) -> None:
        super().__init__()
        base = checks.as_part("base", base)
        store(self, "base", torch.tensor(base, dtype=torch.float64) if isinstance(base, int | float) else base)
        if isinstance(self.base, Tensor):
            checks.check_covariance("base", self.base)
        self.window = checks.check_positive("window", window)
        self.limits = checks.check_positive("limits", limits[0]), checks.check_positive("limits", limits[1])
        checks.check_positive("the width of limits", math.log(limits[1] / limits[0]))

    def forward(
        self, state: Tensor, *, memory: Mapping[str, Tensor], dt: Tensor | None = None, step: int | None = None
    ) -> Covariance:
        base = self.base
        if not isinstance(base, Tensor):
            wanted = needs(base)
            inputs = named_inputs("base", wanted, {"memory": memory, "dt": dt, "step": step})
            base = base(*[state][: wanted.state], **inputs)
        noise = base if isinstance(base, Covariance) else (Dense if base.ndim else Diagonal)(base)
        level = memory.get(_LEVEL, state.real.new_ones(())).unsqueeze(-1)
        if isinstance(noise, Diagonal):
            return Diagonal(level * noise.values)
        if isinstance(noise, Dense):
            return Dense(level.unsqueeze(-1) * noise.values)
        return Factor(level.sqrt().unsqueeze(-1) * noise.scale)

    def remember(self, memory: Mapping[str, Tensor], update: Update) -> dict[str, Tensor]:
        if _LEVEL not in memory:  # no process noise has come before the first update
            return {_LEVEL: torch.ones_like(update.nis)}
        before, move = update.prior.spread.matrix, (update.belief.mean - update.prior.mean).unsqueeze(-1)
        seen = (move.conj() * solve_semidefinite(before, move)).real.sum((-2, -1))
        expected = diagonal(solve_semidefinite(before, before - update.belief.spread.matrix)).sum(-1)
        informative = expected > torch.finfo(expected.dtype).eps ** 0.5
        excess = (seen / torch.where(informative, expected, 1) - 1) * informative
        # One wild datum may raise the level by a factor e at most.
        level = (memory[_LEVEL] * (excess / self.window).clamp(-1, 1).exp()).clamp(*self.limits)
        if update.prior.flat is not None:  # the update of a diffuse belief says nothing about the process noise
            level = level.masked_fill(update.prior.flat.any((-2, -1)), 1)
        return {_LEVEL: level}
