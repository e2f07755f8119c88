"""The simulation of Robert-Dautun (2022): a 6 x 6 array watches a 10 x 10 image that turns by 90 degrees a step."""

from dataclasses import dataclass

import torch
from torch import Tensor

from experiments.imaging.scenes import quarter_turn, spiral
from torchkf import Gaussian, StateSpaceModel
from torchkf.imaging import VisibilityObservation, simulate_covariances, square_grid, steering_vectors
from torchkf.imaging.beamforming import model_covariance

WAVELENGTH = 0.3
_SIDE_METRES, _SIDE = 8.57, 10


@dataclass
class Scene:
    """``snr`` is the sky's total power over the receivers' noise; the state noise is a pixel's, at each step.

    ``jitter`` (metres) scatters the antennas about the grid, to places that the filter knows.
    """

    runs: int = 100
    steps: int = 12
    snr: float = 10.0
    samples: int = 36
    state_noise_mean: float = 0.0005
    state_noise_sigma: float = 0.002
    jitter: float = 0.0
    seed: int = 0


class GridArray:
    """The true geometry (in wavelengths), images (run, step, pixel) and visibilities (run, step, 36, 36)."""

    def __init__(self, scene: Scene) -> None:
        self.scene, self.generator = scene, torch.Generator().manual_seed(scene.seed)
        spacing = _SIDE_METRES / 5 / WAVELENGTH
        # Neighbouring antennas see neighbouring pixels 0.7 of a turn apart, so that no two pixels alias.
        self.positions, self.directions = square_grid(6, spacing), square_grid(_SIDE, 0.7 / spacing)
        if scene.jitter:
            self.positions += scene.jitter / WAVELENGTH * self.normal(36, 2)
        self.steering = steering_vectors(self.positions, self.directions)
        self.reference, self.transition = spiral(_SIDE, 14, 1.0), quarter_turn(_SIDE)
        self.noise = float(self.reference.sum()) / scene.snr
        images = [self.reference.expand(scene.runs, -1)]
        for _ in range(scene.steps - 1):
            change = scene.state_noise_mean + scene.state_noise_sigma * self.normal(*images[0].shape)
            images.append(images[-1] @ self.transition.T + change)
        self.images = torch.stack(images, 1)
        silence = self.images.new_zeros(scene.runs, scene.steps, 1)
        self.visibilities = torch.stack([model_covariance(self.steering, run) for run in self.images])
        self.visibilities += simulate_covariances(
            self.steering[:, :1], silence, scene.samples, receiver_noise=self.noise, generator=self.generator
        )

    def normal(self, *shape: int) -> Tensor:
        """Unit normal draws."""
        return torch.randn(shape, dtype=torch.float64, generator=self.generator)

    def model(self, observation: VisibilityObservation) -> StateSpaceModel:
        """The true dynamics."""
        noise = self.scene.state_noise_sigma**2 * torch.eye(_SIDE**2, dtype=torch.float64)
        mean = torch.full_like(self.reference, self.scene.state_noise_mean)
        return observation.model(self.transition, noise, process_mean=mean)


def spread_prior(image: Tensor) -> Gaussian:
    """Eq. 6: every pixel is as uncertain as the first image (..., pixel) is varied."""
    return Gaussian.from_variance(image, image.var(-1, keepdim=True).expand_as(image))
