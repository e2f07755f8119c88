"""The neutral atmosphere: Saastamoinen's zenith delay, Niell's (1996) mapping and Chen and Herring's gradients."""

import numpy as np

_LATITUDES = np.radians([15, 30, 45, 60, 75])
_HYDROSTATIC_MEAN = 1e-3 * np.array(
    [
        [1.2769934, 1.2683230, 1.2465397, 1.2196049, 1.2045996],
        [2.9153695, 2.9152299, 2.9288445, 2.9022565, 2.9024912],
        [62.610505, 62.837393, 63.721774, 63.824265, 64.258455],
    ]
)
_HYDROSTATIC_SEASONAL = 1e-5 * np.array(
    [
        [0.0, 1.2709626, 2.6523662, 3.4000452, 4.1202191],
        [0.0, 2.1414979, 3.0160779, 7.2562722, 11.723375],
        [0.0, 9.0128400, 4.3497037, 84.795348, 170.37206],
    ]
)
_WET = 1e-3 * np.array(
    [
        [0.58021897, 0.56794847, 0.58118019, 0.59727542, 0.61641693],
        [1.4275268, 1.5138625, 1.4572752, 1.5007428, 1.7599082],
        [43.472961, 46.729510, 43.908931, 44.626982, 54.736038],
    ]
)
_PER_KILOMETRE = np.array([2.53e-5, 5.49e-3, 1.14e-3])
_MIDWINTER_MJD = 44266  # 28 January 1980


def standard_pressure(height: np.ndarray) -> np.ndarray:
    """hPa at a height in metres."""
    return 1013.25 * (1 - 2.2557e-5 * np.minimum(height, 1e4)) ** 5.2568


def zenith_hydrostatic_delay(pressure: np.ndarray, latitude: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Metres, from hPa (IERS Conventions 2010, eq. 9.11)."""
    return 0.0022768 * pressure / (1 - 0.00266 * np.cos(2 * latitude) - 0.28e-6 * height)


def niell_coefficients(latitude: np.ndarray, mjd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """a, b and c (3, T, S) of the hydrostatic and of the wet mapping function, at latitudes (S,) and dates (T,)."""
    winter = np.where(latitude < 0, -1, 1) * np.cos(2 * np.pi * (mjd[:, None] - _MIDWINTER_MJD) / 365.25)
    mean, seasonal, wet = (_at(table, latitude)[:, None] for table in (_HYDROSTATIC_MEAN, _HYDROSTATIC_SEASONAL, _WET))
    return mean - winter * seasonal, wet + 0 * winter


def mapping(elevation: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Slant over zenith delay: Marini's continued fraction in a, b and c (3, ...), for an elevation in radians."""
    (a, b, c), sine = coefficients, np.sin(elevation)
    return (1 + a / (1 + b / (1 + c))) / (sine + a / (sine + b / (sine + c)))


def hydrostatic_mapping(elevation: np.ndarray, coefficients: np.ndarray, height: np.ndarray) -> np.ndarray:
    """`mapping` with Niell's correction for a height in metres."""
    per_kilometre = 1 / np.sin(elevation) - mapping(elevation, _PER_KILOMETRE)
    return mapping(elevation, coefficients) + per_kilometre * height / 1000


def gradient_mapping(elevation: np.ndarray) -> np.ndarray:
    """Eq. 9.12 of the Conventions, before the azimuth's sine or cosine."""
    return 1 / (np.sin(elevation) * np.tan(elevation) + 0.0032)


def refraction(elevation: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    """The rise of the apparent elevation in radians (Saemundsson's formula), good enough for axis offsets."""
    degrees = np.degrees(elevation)
    return np.radians(1.02 / 60 / np.tan(np.radians(degrees + 10.3 / (degrees + 5.11)))) * pressure / 1010


def _at(table: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    return np.array([np.interp(np.abs(latitude), _LATITUDES, row) for row in table])
