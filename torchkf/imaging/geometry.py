"""Directions and steering vectors.

A direction is a unit vector (east, north, up). Azimuth runs from north through east.
"""

import math

import torch
from torch import Tensor


def steering_vectors(positions: Tensor, directions: Tensor) -> Tensor:
    """The array response ``exp(+2 pi j p . s)``, (..., antenna, direction); Cano et al. (2024), eq. 28.

    ``positions`` (..., antenna, d) are in wavelengths and ``directions`` (..., direction, d) are direction cosines,
    with d = 2 or 3. A source of power x adds ``x a a^H`` to the covariance.

    Example:
        >>> import torch
        >>> from torchkf.imaging import steering_vectors
        >>> steering_vectors(torch.tensor([[0.0, 0.0], [0.5, 0.0]]), torch.tensor([[0.5, 0.0]])).imag
        tensor([[0.],
                [1.]])
    """
    turns = positions @ directions.mT
    # Whole turns are dropped first, so that the sine keeps its accuracy on long baselines.
    phase = 2 * math.pi * (turns - turns.round())
    return torch.complex(phase.cos(), phase.sin())


def square_grid(side: int, pitch: float) -> Tensor:
    """Direction cosines (side * side, 2) of a centred grid, row by row: east runs along a row, north across rows."""
    axis = (torch.arange(side, dtype=torch.float64) - (side - 1) / 2) * pitch
    return torch.cartesian_prod(axis, axis).flip(-1)


def lift(cosines: Tensor) -> Tensor:
    """Unit vectors (..., 3) in the upper hemisphere from direction cosines (..., 2)."""
    return torch.cat([cosines, (1 - cosines.square().sum(-1, keepdim=True)).clamp(min=0).sqrt()], -1)


def from_horizontal(azimuth: Tensor, elevation: Tensor) -> Tensor:
    """Unit vectors (..., 3) from angles (...) in degrees."""
    az, el = azimuth.deg2rad(), elevation.deg2rad()
    return torch.stack([az.sin() * el.cos(), az.cos() * el.cos(), el.sin()], -1)


def to_horizontal(directions: Tensor) -> tuple[Tensor, Tensor]:
    """Azimuth and elevation (...) in degrees of unit vectors (..., 3)."""
    east, north, up = directions.unbind(-1)
    return torch.atan2(east, north).rad2deg() % 360, torch.atan2(up, torch.hypot(east, north)).rad2deg()


def to_chart(directions: Tensor) -> Tensor:
    """Stereographic coordinates (..., 2), radians near the zenith: smooth both there and at the horizon."""
    return 2 * directions[..., :2] / (1 + directions[..., 2:])


def from_chart(chart: Tensor) -> tuple[Tensor, Tensor]:
    """Unit vectors (..., 3) and their derivatives (..., 2, 3) at stereographic coordinates (..., 2)."""
    shrink = 1 / (1 + chart.square().sum(-1, keepdim=True) / 4)
    directions = torch.cat([chart * shrink, 2 * shrink - 1], -1)
    from_nadir = torch.cat([chart * shrink, 2 * shrink], -1)
    axes = torch.eye(2, 3, dtype=chart.dtype, device=chart.device)
    return directions, shrink[..., None] * (axes - chart[..., None] * from_nadir[..., None, :] / 2)


def baseline_lengths(positions: Tensor) -> Tensor:
    """Distances (antenna, antenna) between positions (antenna, d), in their unit."""
    return (positions[:, None] - positions).norm(dim=-1)
