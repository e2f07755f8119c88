"""A model's transition and process noise with a recurrent evolution's corrections applied."""

from collections.abc import Mapping
from typing import Protocol

import torch
from torch import Tensor, nn

from torchkf.linalg import Covariance, Dense, Diagonal
from torchkf.linalg.basics import as_matrix, identity
from torchkf.linalg.tracing import on_host
from torchkf.models.bound import Evolution
from torchkf.models.calls import needs
from torchkf.models.gaussian import Gaussian
from torchkf.models.learnable.channels import Channels
from torchkf.models.learnable.history import HistoryNetwork, StepCorrection
from torchkf.models.learnable.neural_noise import rescaled
from torchkf.models.maps import Map
from torchkf.models.noise import Noise
from torchkf.models.processes import Process
from torchkf.models.schedule import Schedule
from torchkf.models.state_space import StateSpaceModel, is_function
from torchkf.models.update import Update

Memory = Mapping[str, Tensor]

# Across a longer gap the classical dynamics carry on alone.
_MAX_CORRECTED_STEPS = 2.0

# The recurrent state, then the fields of a `StepCorrection`. Saved beliefs hold these names.
_MEMORY = ("state", "coupling", "drift", "log_scale")


class Corrector(Protocol):
    """What the corrected parts need of a `RecurrentEvolution`, which documents each member."""

    network: HistoryNetwork
    rate: float | None
    step: float | None

    def own_step(self, like: Tensor, dt: Tensor | None) -> tuple[Tensor, Tensor]: ...

    def context(self, variance: Tensor, descriptors: Tensor | None) -> Tensor: ...


class CorrectedTransition(nn.Module):
    """The transition that `RecurrentEvolution.attach` makes. It is affine in the state wherever the base is."""

    descriptors: Tensor | None

    def __init__(
        self,
        evolution: Corrector,
        base: StateSpaceModel,
        channels: Channels,
        descriptors: Tensor | None,
        pool_batch: bool,
    ) -> None:
        super().__init__()
        self.evolution, self.channels = evolution, channels
        self.base = base.replace(
            observation=1.0, observation_noise=0.0, observation_offset=None, observation_manifold=None
        )
        self.axes = (-3, -2) if pool_batch else (-2,)
        self.register_buffer("descriptors", descriptors, persistent=False)
        depth = sum(isinstance(module, CorrectedTransition) for module in base.modules())
        self.keys = [f"evolution{depth}/{name}" for name in _MEMORY]
        part = base.transition
        self.affine = not is_function(part) or isinstance(part, Process) or getattr(part, "affine", False)
        self.replaces_all = evolution.rate is not None and channels.index is None

    def forward(
        self,
        x: Tensor,
        *,
        memory: Memory,
        dt: Tensor | None = None,
        time: Tensor | None = None,
        control: Tensor | None = None,
        step: int | None = None,
    ) -> Tensor:
        z = self.channels.read(x)
        coupling, drift = self._change(z, memory, dt)
        change = self.channels.vector((coupling * z[..., None, :]).sum(-1) + drift, x.shape[-1])
        if self.replaces_all:
            return x + change
        moved = self.classical(x, memory, dt, time, control, step)[0](x)
        return change + (moved if self.evolution.rate is None else torch.where(self.channels.others(x), moved, x))

    def jacobian(
        self,
        x: Tensor,
        *,
        memory: Memory,
        dt: Tensor | None = None,
        time: Tensor | None = None,
        control: Tensor | None = None,
        step: int | None = None,
    ) -> Tensor:
        n = x.shape[-1]
        change = self.channels.matrix(self._change(self.channels.read(x), memory, dt)[0], n, covariance=False)
        if self.replaces_all:
            return identity(n, x) + change
        F = as_matrix(self.classical(x, memory, dt, time, control, step)[0].linearise(x)[1], n)
        if self.evolution.rate is not None:
            F = torch.where(self.channels.others(x)[:, None], F, identity(n, x))
        return F + change

    def remember(self, memory: Memory, update: Update, *, time: Tensor | None = None) -> dict[str, Tensor]:
        kept: dict[str, Tensor] = {}
        for part in self.base.recurrent_parts():
            kept |= part.remember(memory, update, **({"time": time} if "time" in needs(part.remember).named else {}))
        # While a state is diffuse there is no scale against which to measure an update. A device is not asked.
        diffuse = None if update.prior.flat is None else update.prior.flat.any()
        if diffuse is not None and on_host(diffuse) and diffuse:
            return kept
        network = self.evolution.network
        prior, posterior = map(self.channels.marginals, (update.prior, update.belief))
        if diffuse is not None:
            prior, posterior = (x._replace(variance=x.variance.masked_fill(diffuse, 1)) for x in (prior, posterior))
        state = memory.get(self.keys[0], network.start(posterior.mean))
        descriptors = memory.get("descriptors") if self.descriptors is None else self.descriptors
        context = self.evolution.context(posterior.variance, descriptors)
        state, correction = network(state, prior, posterior, context, self.axes)
        new = dict(zip(self.keys, (state, *correction), strict=True))
        if diffuse is not None:
            new = {key: torch.where(diffuse, memory.get(key, 0.0), value) for key, value in new.items()}
        return kept | new

    def correction(self, z: Tensor, memory: Memory) -> StepCorrection:
        """What the last update asked for, and before the first, nothing."""
        if self.keys[0] in memory:
            return StepCorrection(*(memory[key] for key in self.keys[1:]))
        zero = z.new_zeros(z.shape[-2:])
        return StepCorrection(torch.diag_embed(zero), zero, zero)

    def classical(
        self,
        x: Tensor,
        memory: Memory,
        dt: Tensor | None,
        time: Tensor | None,
        control: Tensor | None,
        step: int | None,
    ) -> tuple[Map, Covariance]:
        """This step's transition and noise in the base model."""
        time, dt = (each if each is None or each.ndim == 0 else each[..., 0] for each in (time, dt))
        evolution = Evolution(self.base, Schedule.of_step(x, step, time, dt, control), x)
        return evolution.at(step, Gaussian.of(x, Diagonal(x.new_zeros(x.shape[-1])), None, memory), factored=False)

    def _change(self, z: Tensor, memory: Memory, dt: Tensor | None) -> tuple[Tensor, Tensor]:
        coupling, drift, _ = self.correction(z, memory)
        if dt is not None and self.evolution.step is not None:
            steps = (dt / self.evolution.step).clamp_max(_MAX_CORRECTED_STEPS)[..., None]
            coupling, drift = coupling * steps[..., None], drift * steps
        if self.evolution.rate is not None:
            coupling = coupling + (self.evolution.own_step(z, dt)[0] - identity(z.shape[-1], z))
        return coupling, drift


class CorrectedNoise(Noise):
    """The process noise that goes with a `CorrectedTransition`."""

    def __init__(self, transition: CorrectedTransition) -> None:
        super().__init__()
        self.transition = transition

    def forward(
        self,
        x: Tensor,
        *,
        memory: Memory,
        dt: Tensor | None = None,
        time: Tensor | None = None,
        control: Tensor | None = None,
        step: int | None = None,
    ) -> Covariance:
        transition, channels, n = self.transition, self.transition.channels, x.shape[-1]
        z = channels.read(x)
        log_scale = transition.correction(z, memory).log_scale
        if transition.evolution.rate is None:
            noise = transition.classical(x, memory, dt, time, control, step)[1]
            return rescaled(noise, channels.vector(log_scale, n).exp())
        own = channels.matrix(
            rescaled(Dense(transition.evolution.own_step(z, dt)[1]), log_scale.exp()).matrix, n, covariance=True
        )
        if transition.replaces_all:
            return Dense(own)
        return Dense(
            own + transition.classical(x, memory, dt, time, control, step)[1].keeping(channels.others(x)).matrix
        )
