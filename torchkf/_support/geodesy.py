"""Geometry that the applications share."""

import math
from collections.abc import Iterable

import numpy as np

SPEED_OF_LIGHT = 299_792_458.0  # m/s


def is_on_earth(position: Iterable[float]) -> bool:
    """Whether Earth-centred x, y and z in metres lie near the surface."""
    return 6.3e6 < math.hypot(*position) < 6.4e6


def local_axes(longitude: np.ndarray | float, latitude: np.ndarray | float) -> np.ndarray:
    """Unit vectors east, north and up, as rows (..., 3, 3), at a place on a sphere; angles (...) in radians."""
    east = np.stack([-np.sin(longitude), np.cos(longitude), np.zeros_like(longitude)], axis=-1)
    up = np.stack([np.cos(longitude) * np.cos(latitude), np.sin(longitude) * np.cos(latitude), np.sin(latitude)], -1)
    return np.stack([east, np.cross(up, east), up], axis=-2)
