"""Dirty images by direct Fourier transform, for looking at residuals."""

import math

import torch
from torch import Tensor

from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.radio.frame import Frame
from torchkf.radio.jones.algebra import phasor


class DirtyImage:
    """A naturally weighted Stokes I image of the steps added so far. It has the w-term, and no gridding error.

    Args:
        width: of the square field, in direction cosines.
        pixels: along a side. Rows run north and columns run west, as the sky is drawn.
        taper: weight the baselines down by a Gaussian that falls to 1/e at this many wavelengths.
    """

    def __init__(self, width: float, pixels: int = 64, *, taper: float = math.inf) -> None:
        axis = (torch.arange(pixels, dtype=torch.float64) - pixels // 2) * (width / pixels)
        m, l = torch.meshgrid(axis, -axis, indexing="ij")
        self._offsets = torch.stack([l, m, (1 - l**2 - m**2).clamp_min(0).sqrt() - 1]).flatten(1)
        self.width, self.pixels, self.taper = width, pixels, taper
        self._sum: Tensor | float = 0.0
        self._weight: Tensor | float = 0.0
        self._variance: Tensor | float = 0.0

    def add(self, frame: Frame, visibilities: Tensor, weight: Tensor) -> None:
        """Add one step: ``visibilities`` (..., baseline, channel, correlation) of the frame's channels, and weights."""
        observation = frame.observation
        parallel = [place for place, (row, column) in enumerate(observation.hands) if row == column]
        per_metre = frame.frequencies / SPEED_OF_LIGHT
        taper = (-((frame.uvw[:, :2].norm(dim=-1)[:, None] * per_metre / self.taper) ** 2)).exp()
        weight = weight[..., parallel].double()
        weighted = (visibilities[..., parallel] * weight).sum(-1) * taper
        # Single precision takes the products, so they are brought near one first.
        unit = weighted.abs().max().clamp_min(1e-300)
        matrices = weighted.new_zeros(*weighted.shape[:-2], frame.stations, frame.stations, len(per_metre))
        matrices[..., observation.antenna1, observation.antenna2, :] = weighted / unit
        paths = frame.antenna_uvw @ self._offsets.to(weighted.device)
        # With uvw = a[p] - a[q], the sum over baselines is a quadratic form in the stations' phasors.
        for matrix, scale in zip(matrices.to(torch.complex64).unbind(-1), per_metre, strict=True):
            steering = phasor(paths * scale, torch.complex64)
            self._sum = self._sum + unit * torch.linalg.vecdot(steering, matrix @ steering, dim=-2).real.double()
        self._weight = self._weight + (weight.sum(-1) * taper).sum()
        self._variance = self._variance + (weight.sum(-1) * taper**2).sum() / 2

    @property
    def image(self) -> Tensor:
        """(..., pixel, pixel), in the visibilities' unit: a point source shows its flux."""
        return torch.as_tensor(self._sum / self._weight).unflatten(-1, (self.pixels, self.pixels))

    @property
    def thermal_noise(self) -> float:
        """The rms of a pixel if the data are noise whose complex variance is the inverse of their weight."""
        return float(self._variance**0.5 / self._weight)
