"""The delays of an antenna: its two axes do not meet, it grows with warmth, and it sags under its weight."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.vlbi.model.earth import dot, geodetic
from torchkf.vlbi.session import Mount, Station

# Richmond's equatorial mount was built for another latitude: its axis is 39.06 degrees high, 0.12 west of north.
_RICHMOND = np.radians([39.06, -0.12])


@dataclass(frozen=True)
class AntennaStructure:
    """An entry of antenna-info. The expansions are in metres for a kelvin (Nothnagel 2009)."""

    mount: Mount
    axis_offset: float
    reference_celsius: float
    vertical: float  # of the foundation and the pillar
    offset: float  # of the axis offset
    optical: float  # from the moving axis to the vertex, less the path to the focus

    def thermal_delay(self, celsius: np.ndarray, elevation: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """Seconds; none where the temperature is NaN. ``reach`` is of `axis_reach`."""
        growth = self.vertical * np.sin(elevation) + self.offset * reach + self.optical
        return -np.nan_to_num(celsius - self.reference_celsius) * growth / SPEED_OF_LIGHT


@dataclass(frozen=True)
class Sag:
    """The extra delay in ps at some elevations in degrees, from gravity's deformation, between two dates (MJD)."""

    elevation: np.ndarray
    picoseconds: np.ndarray
    start: float = -np.inf
    end: float = np.inf

    def delay(self, elevation: np.ndarray, mjd: np.ndarray) -> np.ndarray:
        """Seconds, for an elevation in radians."""
        degrees = np.clip(np.degrees(elevation), self.elevation[0], self.elevation[-1])
        return 1e-12 * CubicSpline(self.elevation, self.picoseconds)(degrees) * (self.start <= mjd) * (mjd < self.end)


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


def axis_reach(axis: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """How much nearer the source a metre of axis offset brings the antenna, for the refracted direction."""
    return np.sqrt(np.maximum(1 - dot(axis, direction) ** 2, 0))
