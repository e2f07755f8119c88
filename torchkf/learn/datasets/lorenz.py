"""The Lorenz benchmark of Revach et al. (2022): its data, and the filters that are compared on it."""

from typing import Literal

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.filters import ExtendedKalmanFilter, Filter
from torchkf.learn.datasets.data import SequenceData, Split, check_simulation_size, split_sizes
from torchkf.learn.datasets.lorenz_system import RungeKuttaStep, TaylorStep, rotation
from torchkf.learn.datasets.sequences import Sequences
from torchkf.learn.gain import LearnedGainFilter
from torchkf.models import Gaussian, StateSpaceModel, checks
from torchkf.models.learnable import CorrectionNetwork, LearnableDiagonalNoise, Residual

_ATTRACTOR_CENTRE, _ATTRACTOR_SPREAD = (0.0, 0.0, 25.0), 10.0
_RUN_IN_STEPS = 800


class LorenzData(SequenceData):
    """Trajectories of the Lorenz system at steps of 0.02, whose first state is known exactly.

    Test sequences start at (1, 1, 1), as published. The others start at random, half of them near that point and
    half on the attractor, so that none repeats a test trajectory even without process noise. The test sequences of
    a system without process noise all share one.

    Args:
        dynamics: "taylor" for the fifth-order Taylor step, or "continuous" for the differential equation itself.
        process_variance: q^2, added at each step.
        observation_variance: r^2.
        rotation_degrees: The observation is the state turned by this angle about each axis.
        sequences: How many for training, validation and test.
        steps: Their lengths, after the known first state.
        supervised: Whether the training and validation sets come with their true states.
        batch_size: Sequences in a training batch.
        seed: Fixes the data.
        fresh: Draw new training sequences in every epoch. The published benchmark does not.
    """

    def __init__(
        self,
        *,
        dynamics: Literal["taylor", "continuous"] = "taylor",
        process_variance: float = 1e-4,
        observation_variance: float = 1e-2,
        rotation_degrees: float = 0.0,
        sequences: tuple[int, int, int] = (256, 64, 100),
        steps: tuple[int, int, int] = (100, 200, 2000),
        supervised: bool = True,
        batch_size: int = 64,
        seed: int = 0,
        fresh: bool = False,
    ) -> None:
        super().__init__(batch_size=batch_size, seed=seed, fresh=fresh)
        if dynamics not in ("taylor", "continuous"):
            raise InputError(f"dynamics must be taylor or continuous, not {dynamics!r}")
        self.advance = TaylorStep(5) if dynamics == "taylor" else RungeKuttaStep(4)
        self.q = checks.check_positive("process_variance", process_variance) ** 0.5 if process_variance else 0.0
        self.r = checks.check_positive("observation_variance", observation_variance) ** 0.5
        self.H, self.supervised = rotation(rotation_degrees), supervised
        self.counts, self.steps = split_sizes("sequences", sequences), split_sizes("steps", steps)

    def make(self, split: Split, generator: torch.Generator) -> Sequences:
        count, steps = self.counts[split], self.steps[split]
        check_simulation_size(6 * count * steps, split)
        states = [torch.ones(count, 3, dtype=torch.float64) if split == "test" else self._starts(count, generator)]
        for _ in range(steps):
            states.append(self.advance(states[-1]) + self.q * _normal(states[0], generator))
        x = torch.stack(states, 1)
        y = x @ self.H.mT + self.r * _normal(x, generator)
        return Sequences(y, Gaussian(states[0], 0.0), x if self.supervised or split == "test" else None)

    def _starts(self, count: int, generator: torch.Generator) -> Tensor:
        x = 1 + 2 * torch.randn(count, 3, dtype=torch.float64, generator=generator)
        run_in = torch.randint(-_RUN_IN_STEPS, _RUN_IN_STEPS, (count, 1), generator=generator)
        plain = RungeKuttaStep()
        for step in range(_RUN_IN_STEPS):
            x = torch.where(step < run_in, plain(x), x)
        return x


def lorenz_filter(
    *,
    order: int = 5,
    process_variance: float = 1e-4,
    observation_variance: float = 1e-2,
    transition_network: list[int] | None = None,
    observation_network: list[int] | None = None,
    learned_gain: float | None = None,
) -> Filter:
    """An extended filter with learnable noise that is given the Taylor step of ``order``, and H = I.

    Args:
        order: Of the Taylor step.
        process_variance: Where the learnable q^2 starts.
        observation_variance: Where the learnable r^2 starts.
        transition_network: Hidden widths of a correction to the step, if there is to be one.
        observation_network: Likewise for the observation; an empty list gives an affine correction.
        learned_gain: If given, make a `LearnedGainFilter` that starts from this multiple of the identity instead.
    """
    identity = torch.eye(3, dtype=torch.float64)
    transition = _corrected(TaylorStep(checks.check_count("order", order, 1)), transition_network)
    observation = _corrected(identity, observation_network)
    model = StateSpaceModel(transition, observation, process_variance, observation_variance)
    if learned_gain is not None:
        return LearnedGainFilter(model, learned_gain * identity, scale=observation_variance**0.5)
    Q, R = (LearnableDiagonalNoise(each * identity.diagonal()) for each in (process_variance, observation_variance))
    return ExtendedKalmanFilter(model.replace(process_noise=Q, observation_noise=R))


def _corrected(physics: nn.Module | Tensor, hidden: list[int] | None) -> nn.Module | Tensor:
    if hidden is None:
        return physics
    network = CorrectionNetwork(3, 3, hidden=hidden, centre=_ATTRACTOR_CENTRE, spread=_ATTRACTOR_SPREAD, size=0.1)
    return Residual(physics, network.double())


def _normal(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(like.shape, dtype=like.dtype, generator=generator)
