"""Loading by the tides of the atmosphere and by the ocean pole tide (IERS Conventions 2010, 7.1.3 and 7.1.5)."""

import numpy as np

from torchkf.vlbi.model.earth import EARTH_RADIUS, GM_EARTH, MAS, ROTATION_RATE, from_local, horizon_axes
from torchkf.vlbi.model.epochs import Epochs

_GRAVITATION, _SEA_WATER, _EQUATORIAL_GRAVITY = 6.67428e-11, 1025.0, 9.7803278
_POLE_TIDE_HEIGHT = np.sqrt(8 * np.pi / 15) * ROTATION_RATE**2 * EARTH_RADIUS**4 / GM_EARTH
_OCEAN_POLE_METRES = 4 * np.pi * _GRAVITATION * EARTH_RADIUS * _SEA_WATER * _POLE_TIDE_HEIGHT / 3 / _EQUATORIAL_GRAVITY
_LOVE_FACTOR = 0.6870 + 0.0036j  # 1 + k2 - h2


def atmospheric_tides(epochs: Epochs, positions: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Displacements (T, S, 3) in metres. ``coefficients`` (S, 12): cos and sin of S1 and S2, mm up, north and east."""
    angle = 2 * np.pi * epochs.seconds / 86400  # UTC for UT1 costs less than 0.001 mm
    waves = np.array([np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)])
    up, north, east = np.einsum("wt,scw->cts", waves, coefficients.reshape(-1, 3, 4)) / 1000
    return from_local(horizon_axes(positions), east, north, up)


def ocean_pole_tide(positions: np.ndarray, wobble: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Displacements (T, S, 3) in metres for the pole's offset (T, 2) in mas from its secular place, eq. 7.29.

    ``coefficients`` (S, 6) are Desai's: up, north and east, each real and imaginary.
    """
    forcing = _OCEAN_POLE_METRES * MAS * (wobble[:, 0] - 1j * wobble[:, 1]) * np.conj(_LOVE_FACTOR)
    up, north, east = np.einsum("pt,scp->cts", [forcing.real, forcing.imag], coefficients.reshape(-1, 3, 2))
    return from_local(horizon_axes(positions), east, north, up)
