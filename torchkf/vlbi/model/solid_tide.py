"""Solid Earth tide and pole tide (IERS Conventions 2010, 7.1.1 and 7.1.4). The permanent tide is left in."""

import erfa
import numpy as np

from torchkf._support.geodesy import local_axes
from torchkf.vlbi.model.earth import EARTH_RADIUS, GM_EARTH, GM_MOON, GM_SUN, dot, from_local
from torchkf.vlbi.model.epochs import Epochs, doodson_multipliers

# Tables 7.3a and 7.3b in mm: radial in phase and out of phase, transverse in phase and out of phase.
_DIURNAL = {
    "135.655": (-0.08, 0.00, -0.01, 0.01),
    "145.545": (-0.10, 0.00, 0.00, 0.00),
    "145.555": (-0.51, 0.00, -0.02, 0.03),
    "155.655": (0.06, 0.00, 0.00, 0.00),
    "162.556": (-0.06, 0.00, 0.00, 0.00),
    "163.555": (-1.23, -0.07, 0.06, 0.01),
    "165.545": (-0.22, 0.01, 0.01, 0.00),
    "165.555": (12.00, -0.78, -0.67, -0.03),
    "165.565": (1.73, -0.12, -0.10, 0.00),
    "166.554": (-0.50, -0.01, 0.03, 0.00),
    "167.555": (-0.11, 0.01, 0.01, 0.00),
}
_ZONAL = {
    "055.565": (0.47, 0.16, 0.23, 0.07),
    "057.555": (-0.20, -0.11, -0.12, -0.05),
    "065.455": (-0.11, -0.09, -0.08, -0.04),
    "075.555": (-0.13, -0.15, -0.11, -0.07),
    "075.565": (-0.05, -0.06, -0.05, -0.03),
}


def solid_tide(epochs: Epochs, positions: np.ndarray, sun: np.ndarray, moon: np.ndarray) -> np.ndarray:
    """Displacements (T, S, 3) of stations (S, 3) by the Sun and the Moon (T, 3); all ITRS, in metres."""
    longitude, latitude = erfa.c2s(positions)
    axes = local_axes(longitude, latitude)
    displacement = from_local(axes, *_frequency_dependence(epochs, longitude, latitude))
    for gm, body in ((GM_SUN, sun[:, None]), (GM_MOON, moon[:, None])):
        distance = np.linalg.norm(body, axis=-1)
        height = gm / GM_EARTH * EARTH_RADIUS**4 / distance**3
        elastic = _elastic(axes[:, 2], body / distance[..., None], EARTH_RADIUS / distance)
        body_longitude, declination = erfa.c2s(body)
        lagged = from_local(axes, *_band_dependence(latitude, longitude - body_longitude, declination))
        displacement += height[..., None] * (elastic + lagged)
    return displacement


def _elastic(up: np.ndarray, toward: np.ndarray, parallax: np.ndarray) -> np.ndarray:
    """Degrees 2 and 3, eqs. 7.2, 7.5 and 7.6."""
    cosine, flattening = dot(up, toward), 1.5 * up[:, 2] ** 2 - 0.5
    love, shida = 0.6078 - 0.0006 * flattening, 0.0847 + 0.0002 * flattening
    radial = love * (1.5 * cosine**2 - 0.5) + 0.292 * parallax * (2.5 * cosine**3 - 1.5 * cosine)
    transverse = 3 * shida * cosine + 0.015 * parallax * (7.5 * cosine**2 - 1.5)
    return radial[..., None] * up + transverse[..., None] * (toward - cosine[..., None] * up)


def _band_dependence(latitude: np.ndarray, hour: np.ndarray, declination: np.ndarray) -> tuple[np.ndarray, ...]:
    """East, north and up from the l(1) terms and the out-of-phase Love numbers, eqs. 7.8 to 7.11."""
    sin, cos, sin2, cos2 = np.sin(latitude), np.cos(latitude), np.sin(2 * latitude), np.cos(2 * latitude)
    daily = 1.5 * np.sin(2 * declination) * np.exp(1j * hour)
    twice = 1.5 * np.cos(declination) ** 2 * np.exp(2j * hour)
    east = 0.0007 * (sin * daily.real + cos * twice.real) + sin * (0.0012 * cos2 * daily - 0.0012 * sin2 * twice).imag
    north = 0.0007 * (cos2 * daily - sin2 * twice / 2).imag - 0.0012 * (sin**2 * daily + sin2 * twice).real
    return east, north, (0.0025 * sin2 * daily + 0.0022 * cos**2 * twice).imag / 2


def _frequency_dependence(epochs: Epochs, longitude: np.ndarray, latitude: np.ndarray) -> tuple[np.ndarray, ...]:
    """East, north and up in metres, eqs. 7.12 and 7.13."""

    def sums(table: dict[str, tuple[float, float, float, float]], sign: int) -> np.ndarray:
        terms = np.array(list(table.values())) / 1000
        waves = np.exp(1j * epochs.doodson @ doodson_multipliers(list(table)).T)
        return (waves @ (terms[:, ::2] + sign * 1j * terms[:, 1::2])).T[..., None]

    radial, transverse = sums(_DIURNAL, 1) * np.exp(1j * longitude)
    slow_radial, slow_transverse = sums(_ZONAL, -1).real
    north = transverse.imag * np.cos(2 * latitude) + slow_transverse * np.sin(2 * latitude)
    up = radial.imag * np.sin(2 * latitude) + slow_radial * (1.5 * np.sin(latitude) ** 2 - 0.5)
    return transverse.real * np.sin(latitude), north, up


def secular_pole(epochs: Epochs) -> np.ndarray:
    """x and y (T, 2) in mas, from the 2018 update of section 7.1.4."""
    return np.array([55.0, 320.5]) + np.outer((epochs.mjd - erfa.DJM00) / erfa.DJY, [1.677, 3.460])


def pole_tide(positions: np.ndarray, wobble: np.ndarray) -> np.ndarray:
    """Displacements (T, S, 3) in metres for the pole's offset (T, 2) in mas from its secular place, eq. 7.26."""
    longitude, latitude = erfa.c2s(positions)
    turned = 1e-6 * (wobble[:, :1] + 1j * wobble[:, 1:]) * np.exp(1j * longitude)
    east, north = 9 * np.sin(latitude) * turned.imag, -9 * np.cos(2 * latitude) * turned.real
    return from_local(local_axes(longitude, latitude), east, north, -33 * np.sin(2 * latitude) * turned.real)
