"""Constants and local frames."""

import erfa
import numpy as np

LIGHT_SPEED = erfa.CMPS
MAS = erfa.DMAS2R
EARTH_RADIUS = 6378136.6
ROTATION_RATE = 2 * np.pi * 1.00273781191135448 / 86400  # rad per second of UT1
GM_EARTH = 3.986004418e14
GM_SUN = 1.32712442099e20
GM_MOON = 0.0123000371 * GM_EARTH


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def geodetic(position: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Longitude, latitude (rad) and height (m) on GRS80 of positions (..., 3)."""
    return erfa.gc2gd(2, position)


def local_axes(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Unit vectors east, north and up, as rows (..., 3, 3)."""
    east = np.stack([-np.sin(longitude), np.cos(longitude), np.zeros_like(longitude)], axis=-1)
    up = erfa.s2c(longitude, latitude)
    return np.stack([east, np.cross(up, east), up], axis=-2)


def horizon_axes(position: np.ndarray) -> np.ndarray:
    """`local_axes` about the ellipsoid's normal at positions (..., 3)."""
    return local_axes(*geodetic(position)[:2])


def from_local(axes: np.ndarray, east: np.ndarray, north: np.ndarray, up: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...ij->...j", np.stack(np.broadcast_arrays(east, north, up), axis=-1), axes)


def eccentricity_vector(position: np.ndarray, vector: np.ndarray, local: bool) -> np.ndarray:
    """X, Y, Z of an eccentricity, which if ``local`` is given north, east and up."""
    return vector[[1, 0, 2]] @ horizon_axes(position) if local else vector
