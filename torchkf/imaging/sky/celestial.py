"""Where the fixed stars and the Sun stand, to within an arcminute and without Earth-orientation tables.

Times are seconds since 1970 (UTC). UT1 - UTC, polar motion, aberration and refraction are left out.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkf._support.geodesy import local_axes

_JULIAN_DATE_OF_1970 = 2440587.5


class Site(NamedTuple):
    """Geodetic latitude and east longitude, in degrees."""

    latitude: float
    longitude: float


def site_axes(site: Site) -> np.ndarray:
    """The rotation (3, 3) from Earth-fixed axes to east, north and up."""
    return local_axes(math.radians(site.longitude), math.radians(site.latitude))


def celestial_to_local(site: Site, times: Tensor | float) -> Tensor:
    """Rotations (..., 3, 3) from ICRS to east, north and up at ``times`` (...)."""
    import erfa

    days = np.asarray(times, dtype=float) / 86400
    to_earth = erfa.c2t00b(_JULIAN_DATE_OF_1970, days, _JULIAN_DATE_OF_1970, days, 0.0, 0.0)
    return torch.from_numpy(site_axes(site) @ to_earth)


def sun(times: Tensor | float) -> Tensor:
    """The Sun's ICRS unit vectors (..., 3)."""
    import erfa

    # The ufunc returns its "outside 1900-2100" flag instead of warning; the accuracy there is still ample.
    earth = erfa.ufunc.epv00(_JULIAN_DATE_OF_1970, np.asarray(times, dtype=float) / 86400)[0]["p"]
    return torch.from_numpy(-earth / np.linalg.norm(earth, axis=-1, keepdims=True))


def equatorial(right_ascension: Tensor, declination: Tensor) -> Tensor:
    """ICRS unit vectors (..., 3) from angles (...) in degrees."""
    ra, dec = right_ascension.deg2rad(), declination.deg2rad()
    return torch.stack([ra.cos() * dec.cos(), ra.sin() * dec.cos(), dec.sin()], -1)


def to_equatorial(directions: Tensor) -> tuple[Tensor, Tensor]:
    """Right ascension and declination (...) in degrees of ICRS unit vectors (..., 3)."""
    x, y, z = directions.unbind(-1)
    return torch.atan2(y, x).rad2deg() % 360, torch.atan2(z, torch.hypot(x, y)).rad2deg()


def site_at(position: np.ndarray) -> Site:
    """The site of an Earth-fixed position (3,) in metres."""
    import erfa

    longitude, latitude, _ = erfa.gc2gd(1, position)
    return Site(math.degrees(latitude), math.degrees(longitude))
