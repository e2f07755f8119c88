"""The delay from an antenna whose two axes do not meet."""

import numpy as np

from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.vlbi.model.earth import dot, geodetic
from torchkf.vlbi.session import Station

# Richmond's equatorial mount was built for another latitude: its axis is 39.06 degrees high, 0.12 west of north.
_RICHMOND = np.radians([39.06, -0.12])


def fixed_axis(station: Station) -> np.ndarray:
    """East, north and up components of the axis that does not move."""
    altitude, azimuth = {
        "AZEL": (np.pi / 2, 0.0),
        "EQUA": (float(geodetic(station.position)[1]), 0.0),
        "X-YN": (0.0, 0.0),
        "X-YE": (0.0, np.pi / 2),
        "RICH": tuple(_RICHMOND),
    }[station.mount]
    return pointing(np.array(azimuth), np.array(altitude))


def pointing(azimuth: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """East, north and up components (..., 3) of a direction."""
    return np.stack([np.sin(azimuth) * np.cos(elevation), np.cos(azimuth) * np.cos(elevation), np.sin(elevation)], -1)


def axis_offset_delay(offset: np.ndarray, axis: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Seconds, for an offset in metres and the refracted direction to the source."""
    return -offset / SPEED_OF_LIGHT * np.sqrt(np.maximum(1 - dot(axis, direction) ** 2, 0))
