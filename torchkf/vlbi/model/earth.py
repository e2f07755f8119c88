"""Constants in SI units (IERS Conventions 2010, table 1.1), and local frames."""

import erfa
import numpy as np

from torchkf._support.geodesy import local_axes

MAS = erfa.DMAS2R
EARTH_RADIUS = 6378136.6
ROTATION_RATE = 2 * np.pi * 1.00273781191135448 / 86400  # rad per second of UT1
GM_EARTH = 3.986004418e14
GM_SUN = 1.32712442099e20
GM_MOON = 0.0123000371 * GM_EARTH


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Scalar products (...) of vectors (..., 3)."""
    return np.einsum("...i,...i->...", a, b)


def geodetic(position: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Longitude, latitude (rad) and height (m) on GRS80 of positions (..., 3)."""
    return erfa.gc2gd(2, position)


def horizon_axes(position: np.ndarray) -> np.ndarray:
    """`local_axes` about the ellipsoid's normal at positions (..., 3)."""
    return local_axes(*geodetic(position)[:2])


def from_local(axes: np.ndarray, east: np.ndarray, north: np.ndarray, up: np.ndarray) -> np.ndarray:
    """X, Y, Z (..., 3) of components (...) along `local_axes` (..., 3, 3)."""
    return np.einsum("...i,...ij->...j", np.stack(np.broadcast_arrays(east, north, up), axis=-1), axes)


def eccentricity_vector(position: np.ndarray, vector: np.ndarray, local: bool) -> np.ndarray:
    """X, Y, Z of an eccentricity, which if ``local`` is given north, east and up."""
    return vector[[1, 0, 2]] @ horizon_axes(position) if local else vector
