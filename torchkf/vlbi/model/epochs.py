"""Time scales and tidal arguments."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import erfa
import numpy as np


def tai_minus_utc(mjd: np.ndarray) -> np.ndarray:
    """Seconds, at UTC modified Julian dates."""
    with warnings.catch_warnings(action="ignore", category=erfa.ErfaWarning):  # "dubious year" for any future date
        return erfa.dat(*erfa.jd2cal(erfa.DJM0, mjd))


@dataclass(frozen=True)
class Epochs:
    """UTC as a day (MJD) and seconds (T,) from its start. One float would round the Earth's angle to 0.3 mm."""

    day: int
    seconds: np.ndarray

    @property
    def mjd(self) -> np.ndarray:
        return self.day + self.seconds / 86400

    def julian(self, offset: np.ndarray | float = 0.0) -> tuple[float, np.ndarray]:
        """The two-part Julian date in a scale that is ``offset`` seconds ahead of UTC."""
        return erfa.DJM0 + self.day, (self.seconds + offset) / 86400

    @cached_property
    def terrestrial(self) -> tuple[float, np.ndarray]:
        return self.julian(tai_minus_utc(self.mjd) + erfa.TTMTAI)

    @cached_property
    def delaunay(self) -> np.ndarray:
        """GMST + pi, l, l', F, D and Omega in radians (T, 6)."""
        centuries = (self.terrestrial[0] - erfa.DJ00 + self.terrestrial[1]) / erfa.DJC
        series = (erfa.fal03, erfa.falp03, erfa.faf03, erfa.fad03, erfa.faom03)
        sidereal = erfa.gmst06(*self.julian(), *self.terrestrial) + np.pi
        return np.column_stack([sidereal, *(argument(centuries) for argument in series)])

    @cached_property
    def doodson(self) -> np.ndarray:
        """tau, s, h, p, N' and p_s in radians (T, 6)."""
        sidereal, anomaly, solar_anomaly, latitude, elongation, node = self.delaunay.T
        moon = latitude + node
        sun = moon - elongation
        return np.column_stack([sidereal - moon, moon, sun, moon - anomaly, -node, sun - solar_anomaly])


def doodson_multipliers(numbers: list[str]) -> np.ndarray:
    """The multipliers (K, 6) of `Epochs.doodson` that Doodson numbers such as '255.555' stand for."""
    return np.array([[int(digit) for digit in number.replace(".", "")] for number in numbers]) - [0, 5, 5, 5, 5, 5]
