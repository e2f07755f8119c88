"""Simulated tracks whose angles cross the cut. The functions take torch tensors and NumPy arrays alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

import torchkf
from torchkf import Manifold


class Scene(NamedTuple):
    transition: Callable[[Any], Any]
    observation: Callable[[Any], Any]
    process_noise: list[float]  # variances, as are the next two
    observation_noise: list[float]
    prior_variance: list[float]
    prior_mean: list[float]
    state: Manifold | None = None
    sensor: Manifold | None = None

    def model(self) -> torchkf.StateSpaceModel:
        noises = np.diag(self.process_noise), np.diag(self.observation_noise)
        manifolds = {"state_manifold": self.state, "observation_manifold": self.sensor}
        return torchkf.StateSpaceModel(self.transition, self.observation, *noises, **manifolds)

    def prior(self) -> torchkf.Gaussian:
        return torchkf.Gaussian(np.array(self.prior_mean), np.diag(self.prior_variance)).on(self.state)

    def simulate(self, runs: int, steps: int, generator: torch.Generator) -> tuple[torch.Tensor, torch.Tensor]:
        """The states and the observations, (runs, steps, size)."""

        def noisy(value: torch.Tensor, variance: list[float], manifold: Manifold | None) -> torch.Tensor:
            return torchkf.Gaussian(value, np.diag(variance)).on(manifold).sample(generator=generator)

        track = [self.prior().sample((runs,), generator=generator)]
        for _ in range(steps - 1):
            track.append(noisy(self.transition(track[-1]), self.process_noise, self.state))
        states = torch.stack(track, -2)
        return states, noisy(self.observation(states), self.observation_noise, self.sensor)


def _parts(x: Any) -> tuple[Any, ...]:
    return (torch, *x.unbind(-1)) if isinstance(x, torch.Tensor) else (np, *x)


def straight(state: Any) -> Any:
    library, x, y, u, v = _parts(state)
    return library.stack([x + u, y + v, u, v], -1)


def bearings(state: Any) -> Any:
    """From stations at the origin and at (-60, 80)."""
    library, x, y, *_ = _parts(state)
    return library.stack([library.arctan2(y, x), library.arctan2(y - 80, x + 60)], -1)


def radar(state: Any) -> Any:
    library, x, y, *_ = _parts(state)
    return library.stack([library.sqrt(x * x + y * y), library.arctan2(y, x)], -1)


def driving(state: Any) -> Any:
    library, x, y, heading = _parts(state)
    return library.stack([x + library.cos(heading), y + library.sin(heading), heading + 0.05], -1)


def spinning(q: Any) -> Any:
    """A turn of 0.3 rad about the body's axis (2, 1, 2) / 3."""
    library, w, x, y, z = _parts(q)
    a, b, c, d = (float(each) for each in (np.cos(0.15), *np.sin(0.15) * np.array([2, 1, 2]) / 3))
    first, second = w * a - x * b - y * c - z * d, w * b + x * a + y * d - z * c
    return library.stack([first, second, w * c - x * d + y * a + z * b, w * d + x * c - y * b + z * a], -1)


def vectors(q: Any) -> Any:
    """The world's first and last axes, as the body sees them."""
    library, w, x, y, z = _parts(q)
    north = [w * w + x * x - y * y - z * z, 2 * (x * y - w * z), 2 * (x * z + w * y)]
    return library.stack([*north, 2 * (x * z - w * y), 2 * (y * z + w * x), w * w - x * x - y * y + z * z], -1)


_FLIGHT = {"process_noise": [0.01] * 4, "prior_variance": [4, 4, 0.04, 0.04], "prior_mean": [-100.0, 12, 0, -1]}
SCENES = {
    "bearings only": Scene(straight, bearings, observation_noise=[1e-4] * 2, sensor=Manifold([0, 1]), **_FLIGHT),
    "range and bearing": Scene(straight, radar, observation_noise=[1, 1e-4], sensor=Manifold([1]), **_FLIGHT),
    "heading": Scene(
        driving, lambda x: x, [0.01, 0.01, 0.002], [1, 1, 0.04], [1, 1, 0.04], [0, 0, 2.6], Manifold([2]), Manifold([2])
    ),
    "attitude": Scene(spinning, vectors, [1e-4] * 3, [0.01] * 6, [0.03] * 3, [0.0, 0, 0, 1], Manifold(quaternions=[0])),
}
SCENES["gravity only"] = SCENES["attitude"]._replace(
    observation=lambda q: vectors(q)[..., 3:], observation_noise=[0.01] * 3
)
