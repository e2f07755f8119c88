"""The pixels that hold whatever is not a point source: their grid, their prior and, when many, a basis for them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torchkf.imaging.geometry import baseline_lengths, lift, square_grid, steering_vectors
from torchkf.imaging.information import Terms, design_matrix

# Correlation lengths of the prior's smooth parts, in beams.
_SCALES = (1.0, 2.0, 4.0)
_CHUNK_VALUES = 1 << 22


class DiscGrid(NamedTuple):
    """``side`` x ``side`` direction cosines across a disc of ``radius`` about the zenith; the corners are unused."""

    side: int
    radius: float

    @property
    def pitch(self) -> float:
        return 2 * self.radius / self.side

    @property
    def cosines(self) -> Tensor:
        """(side * side, 2)."""
        return square_grid(self.side, self.pitch)

    @property
    def inside(self) -> Tensor:
        """(side * side,), true in the disc."""
        return self.cosines.norm(dim=-1) < self.radius

    @property
    def axis(self) -> Tensor:
        """(side,), the direction cosine of each row and of each column."""
        return (torch.arange(self.side, dtype=torch.float64) - (self.side - 1) / 2) * self.pitch


def bell(first: Tensor, second: Tensor, deviation: float) -> Tensor:
    """A Gaussian of unit peak between coordinates (a,) and (b,), as (a, b)."""
    # The floor keeps products of these clear of subnormal numbers, which are slow.
    return (-0.5 * ((first[:, None] - second) / deviation).square()).clamp(min=-60).exp()


class Background:
    """Pixel powers ``modes @ state``, or the state itself where ``rank`` is None.

    The modes span the images that the array responds to most, so a fine grid costs no more states than the array has
    visibilities. ``positions`` (antenna, 3) are in wavelengths.
    """

    def __init__(self, grid: DiscGrid, positions: Tensor, rank: int | None = None) -> None:
        self.grid, self.inside = grid, grid.inside.to(positions.device)
        self.directions = lift(grid.cosines[grid.inside]).to(positions.device)
        self.modes = None if rank is None else self._leading_modes(positions, rank)
        self.size = len(self.directions) if self.modes is None else self.modes.shape[1]

    def powers(self, state: Tensor) -> Tensor:
        """(pixel, ...) from (size, ...)."""
        return state if self.modes is None else self.modes @ state

    def on_grid(self, powers: Tensor) -> Tensor:
        """(north, east, k) from (pixel, k), with zeros in the corners."""
        square = powers.new_zeros(len(self.inside), powers.shape[1])
        square[self.inside] = powers
        return square.reshape(self.grid.side, self.grid.side, -1)

    def smoothed(self, powers: Tensor, axis: Tensor, deviation: float) -> Tensor:
        """Images (pixel, k) convolved with a Gaussian of unit peak, on the square grid ``axis``: (points, k)."""
        kernel = bell(axis, self.grid.axis, deviation).to(powers)
        by_rows = (kernel @ self.on_grid(powers).flatten(1)).reshape(len(axis), self.grid.side, -1)
        return (kernel @ by_rows).flatten(0, 1)

    def mode_design(self, steering: Tensor) -> Tensor:
        """The response (M * M, size) to each mode, given the pixels' steering vectors (M, pixel)."""
        assert self.modes is not None
        return _response(steering, self.modes)

    def prior(self, residual: Tensor, positions: Tensor, floor: float) -> Tensor:
        """A covariance (size, size) whose power spectrum is that of the ``residual`` (antenna, antenna).

        It is white, for faint sources, plus smooth parts, for diffuse emission. No visibility is expected to hold
        less power than ``floor``.
        """
        lengths = baseline_lengths(positions[:, :2])
        used = residual.isfinite() & (lengths > 0)
        deviations = [scale / float(lengths.max()) for scale in _SCALES]
        white, *smooth = _spectrum(lengths[used], residual[used].abs().square() + floor, deviations)
        count, device = len(self.directions), self.directions.device
        eye = torch.eye(self.size, dtype=torch.float64, device=device)
        covariance = max(white, floor, 1e-6 * sum(smooth)) / count * eye
        axis, basis = self.grid.axis, eye if self.modes is None else self.modes
        for power, deviation in zip(smooth, deviations, strict=True):
            if power > 0:
                # The Gaussian's sum over the pixels, from its half along one axis.
                area = float(bell(axis[:1] * 0, axis - axis[0], deviation).sum() * 2 - 1) ** 2
                blurred = self.smoothed(basis, axis, deviation)[self.inside]
                covariance += power / (count * area) * (blurred if self.modes is None else self.modes.T @ blurred)
        return (covariance + covariance.T) / 2

    def _leading_modes(self, positions: Tensor, rank: int) -> Tensor:
        """A randomised range of the response, with one power iteration (Halko, Martinsson and Tropp, 2011)."""
        steering, antennas = steering_vectors(positions, self.directions), len(positions)
        rank = min(rank, antennas * (antennas - 1) + 1, len(self.directions))
        probes = torch.randn(antennas**2, rank, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        images = _adjoint(steering, probes.to(positions.device))
        if rank < antennas * (antennas - 1):
            images = _adjoint(steering, _response(steering, images))
        return torch.linalg.qr(images).Q


def _chunks(steering: Tensor) -> Iterator[tuple[slice, Tensor]]:
    step = max(1, _CHUNK_VALUES // len(steering) ** 2)
    for start in range(0, steering.shape[1], step):
        columns = steering[:, start : start + step]
        yield slice(start, start + step), design_matrix(Terms(columns, columns))


def _response(steering: Tensor, images: Tensor) -> Tensor:
    total = images.new_zeros(len(steering) ** 2, images.shape[1])
    for pixels, design in _chunks(steering):
        total.addmm_(design, images[pixels])
    return total


def _adjoint(steering: Tensor, data: Tensor) -> Tensor:
    return torch.cat([design.T @ data for _, design in _chunks(steering)])


def _spectrum(lengths: Tensor, power: Tensor, deviations: list[float]) -> list[float]:
    """Non-negative amounts of a flat spectrum and of Gaussians, fitted to relative errors."""
    u, scale = lengths.cpu().numpy(), float(power.mean())
    shapes = np.stack([np.exp(-2 * (math.pi * deviation * u) ** 2) for deviation in (0, *deviations)], 1)
    # A part that even the shortest baseline resolves out cannot be measured.
    shapes[:, shapes.max(0) < 0.05] = 0
    measured, expected = power.cpu().numpy() / scale, np.ones(len(u))
    for _ in range(3):
        amounts = nnls(shapes / expected[:, None], measured / expected)[0]
        expected = shapes @ amounts + 1e-6
    return (scale * amounts).tolist()
