"""The skies and arrays that the imaging experiments share, and the batched run of the covariance filter."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from experiments.common import data_folder
from torchkf import ExtendedKalmanFilter, StateSpaceModel
from torchkf.imaging import CovarianceObservation, Site, square_grid, steering_vectors
from torchkf.imaging.geometry import baseline_lengths
from torchkf.imaging.sky.celestial import site_axes
from torchkf.radio.io.layouts import read_layout

_VLA = Site(34.07872, -107.61833)


def vla_steering(data: str | None, side: int, pitch: float) -> Tensor:
    """(27, side * side) for the VLA's D configuration looking at the zenith; ``pitch`` is in beams."""
    earth_fixed = torch.as_tensor(read_layout(data_folder(data) / "layouts" / "vla_d.csv").positions)
    ground = ((earth_fixed - earth_fixed.mean(0)) @ torch.from_numpy(site_axes(_VLA)).T)[:, :2]
    return steering_vectors(ground / baseline_lengths(ground).max(), square_grid(side, pitch))


def spiral(side: int, sources: int, brightest: float) -> Tensor:
    """An image (side * side,) of point sources on a spiral arm, fading outwards to a third of ``brightest``."""
    image = torch.zeros(side, side, dtype=torch.float64)
    for k in range(sources):
        along = k / max(sources - 1, 1)
        radius, angle = (0.1 + 0.8 * along) * (side - 1) / 2, 2.6 * math.pi * along**0.75
        row, column = (round((side - 1) / 2 + radius * wave(angle)) for wave in (math.sin, math.cos))
        image[row, column] = brightest * (1 - 2 * along / 3)
    return image.flatten()


def quarter_turn(side: int) -> Tensor:
    """The permutation (pixel, pixel) that turns an image by 90 degrees."""
    return torch.eye(side**2, dtype=torch.float64)[torch.arange(side**2).reshape(side, side).rot90().flatten()]


def turning(image: Tensor, steps: int) -> Tensor:
    """(step, pixel): the image, turned by 90 degrees at every step."""
    side = math.isqrt(len(image))
    return torch.stack([image.reshape(side, side).rot90(k).flatten() for k in range(steps)])


class Run(NamedTuple):
    """Means and variances (run, step, pixel)."""

    mean: Tensor
    variance: Tensor

    def achieved(self, truth: Tensor) -> Tensor:
        """The mean squared error (step,), summed over the pixels."""
        return (self.mean - truth).square().sum(-1).mean(0)

    @property
    def predicted(self) -> Tensor:
        """The mean trace (step,) of the filter's own covariance."""
        return self.variance.sum(-1).mean(0)


def run_from_first_matrix(model: StateSpaceModel, covariances: Tensor, *, batch: int = 10) -> Run:
    """Filter (run, step, M, M) from the distortionless start, ``batch`` runs at a time."""
    observation, kf, parts = model.observation, ExtendedKalmanFilter(model), []
    assert isinstance(observation, CovarianceObservation)
    for runs in covariances.split(batch):
        first, *later = runs.unbind(1)
        start = observation.start(first)
        steps = [(update.belief.mean, update.belief.variance.clone()) for update in kf.steps(later, kf.predict(start))]
        parts.append([torch.stack(values, 1) for values in zip((start.mean, start.variance), *steps, strict=True)])
    return Run(*(torch.cat(values) for values in zip(*parts, strict=True)))


def decibels(ratio: Tensor) -> Tensor:
    """Of a ratio of powers."""
    return 10 * ratio.log10()
